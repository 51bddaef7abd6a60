//! Builds of a generated program with 200 memoized functions.

use std::env::consts::EXE_SUFFIX;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use memo_benches::table::Target;

use crate::case::{Case, Section};
use crate::contestants::{ours, peer};
use crate::options::Options;

pub const SECTION: Section = Section {
    name: "build",
    about: "Builds of a program with 200 memoized functions in ten shapes, 80 of them with types of \
            their own. The size is that of the whole program, without its symbols.",
    rounds: [1, 3],
    cases,
    summary: |_, _| Vec::new(),
};

const FUNCTIONS: usize = 200;
const PACKAGE: &str = env!("CARGO_MANIFEST_DIR");

/// Our options, those of `cached`, a function, and a test of it. `@` is the function's number.
#[rustfmt::skip]
const SHAPES: [[&str; 4]; 10] = [
    ["", "", "fn f@(n: u64) -> u64 { n + @ }", "f@(1) == 1 + @"],
    ["capacity = 100", "max_size = 100", "fn f@(a: u32, b: u32) -> u64 { u64::from(a * b) }", "f@(2, 3) == 6"],
    ["", "", "fn f@() -> Vec<String> { vec![@.to_string()] }", "f@().len() == 1"],
    ["ttl = 60", r#"ttl_secs = 60, key = "String", convert = { name.to_owned() }"#,
        "fn f@(name: &str) -> String { name.to_uppercase() }", r#"f@("a") == "A""#],
    ["capacity = 100, ttl = 60", "max_size = 100, ttl_secs = 60",
        "fn f@(text: String, radix: u32) -> Result<i64, std::num::ParseIntError> { i64::from_str_radix(&text, radix) }",
        r#"f@("ff".into(), 16) == Ok(255)"#],
    ["capacity = 100", r#"max_size = 100, key = "Vec<u8>", convert = { bytes.to_vec() }"#,
        "fn f@(bytes: &[u8]) -> usize { bytes.len() }", "f@(&[1, 2]) == 2"],
    ["ttl = 60", "ttl_secs = 60", "fn f@(id: u64) -> Result<Own@, String> { Ok(Own@::new(id)) }", "f@(1).is_ok()"],
    ["capacity = 100", "max_size = 100", "fn f@(query: Own@) -> Option<u64> { Some(query.id) }", "f@(Own@::new(1)) == Some(1)"],
    ["", "", "fn f@(id: u64, fresh: bool) -> std::sync::Arc<Own@> { Own@::new(id + u64::from(fresh)).into() }", "f@(1, true).id == 2"],
    ["capacity = 100, ttl = 60", "max_size = 100, ttl_secs = 60",
        "async fn f@(id: u64) -> Result<Own@, String> { Ok(Own@::new(id)) }", "finish(f@(1)).is_ok()"],
];

const MANIFEST: &str = r#"[workspace]
[package]
name = "generated"
edition = "2024"
[profile.release]
strip = true
[dependencies]
"#;

const OWN_TYPE: &str = "\
#[derive(Clone, PartialEq, Eq, Hash)]
struct Own@ { id: u64, name: String }
impl Own@ { fn new(id: u64) -> Self { Self { id, name: id.to_string() } } }
";

const FINISH: &str = "\
fn finish<T>(future: impl Future<Output = T>) -> T {
    let mut context = std::task::Context::from_waker(std::task::Waker::noop());
    let std::task::Poll::Ready(value) = std::pin::pin!(future).poll(&mut context) else { panic!() };
    value
}
";

/// The crate whose attribute the program uses. As a number, it is the index of that crate's options
/// in a shape.
#[derive(Clone, Copy, Debug)]
enum Side {
    Ours,
    Cached,
}

fn cases(_: &Options) -> Vec<Case> {
    let case = |name, unit, target, measure: fn(&Path) -> Result<f64>| {
        let field = vec![ours(Side::Ours), peer("cached", Side::Cached)];
        Case::new(name, unit, target, field, move |side, _| Ok(measure(&generate(side)?)?.into()))
    };
    let level = Target::Ratio(1.0);
    vec![
        case("debug, clean build", "s", level, clean_build).slow(),
        case("debug, the crate alone", "s", level, |folder| rebuild(folder, "dev")),
        case("optimized, the crate alone", "s", Target::None, |folder| rebuild(folder, "release"))
            .slow(),
        case("optimized, size", "KiB", Target::None, optimized_size).slow(),
    ]
}

/// Seconds for a debug build of the program and of all that it depends on.
fn clean_build(folder: &Path) -> Result<f64> {
    cargo(folder, &["fetch"])?;
    cargo(folder, &["clean", "--profile", "dev"])?;
    timed_build(folder, "dev")
}

/// Seconds for a build of the program, once its dependencies are built.
fn rebuild(folder: &Path, profile: &str) -> Result<f64> {
    cargo(folder, &["build", "--profile", profile])?;
    cargo(folder, &["clean", "--profile", profile, "--package", "generated"])?;
    timed_build(folder, profile)
}

/// Times a build, then runs the program to check it.
fn timed_build(folder: &Path, profile: &str) -> Result<f64> {
    let start = Instant::now();
    cargo(folder, &["build", "--profile", profile])?;
    let seconds = start.elapsed().as_secs_f64();
    cargo(folder, &["run", "--profile", profile])?;
    Ok(seconds)
}

fn optimized_size(folder: &Path) -> Result<f64> {
    cargo(folder, &["run", "--release"])?;
    let program = folder.join(format!("target/release/generated{EXE_SUFFIX}"));
    Ok(fs::metadata(program)?.len() as f64 / 1024.0)
}

fn cargo(folder: &Path, args: &[&str]) -> Result<()> {
    let mut cargo = Command::new(env!("CARGO"));
    // With a shared target folder or a compiler cache, a clean build would reuse earlier work.
    cargo.env("CARGO_TARGET_DIR", folder.join("target")).env("RUSTC_WRAPPER", "");
    let output = cargo.args(args).current_dir(folder).output()?;
    ensure!(
        output.status.success(),
        "cargo {}: {}",
        args[0],
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

fn generate(side: Side) -> Result<PathBuf> {
    let package = Path::new(PACKAGE);
    let (dependency, attribute) = match side {
        Side::Ours => {
            let path = package.join("../memo-runtime");
            (format!("memo-runtime = {{ path = {path:?} }}"), "memo_runtime::memoize")
        }
        Side::Cached => {
            (r#"cached = { version = "4", features = ["async"] }"#.into(), "cached::macros::cached")
        }
    };
    let (mut items, mut tests) = (String::from(FINISH), String::new());
    for (number, shape) in SHAPES.iter().cycle().take(FUNCTIONS).enumerate() {
        let [.., function, test] = shape;
        let own_type = if function.contains("Own@") { OWN_TYPE } else { "" };
        let item = format!("{own_type}#[{attribute}({})]\n{function}\n", shape[side as usize]);
        items += &item.replace('@', &number.to_string());
        tests += &format!("    assert!({test});\n").replace('@', &number.to_string());
    }

    let folder = package.join(format!("target/generated/{side:?}").to_lowercase());
    fs::create_dir_all(folder.join("src"))?;
    write_if_changed(&folder.join("Cargo.toml"), &format!("{MANIFEST}{dependency}\n"))?;
    write_if_changed(&folder.join("src/main.rs"), &format!("{items}fn main() {{\n{tests}}}\n"))?;
    // The lock file makes the build use the same versions of the crates as the other sections.
    fs::copy(package.join("Cargo.lock"), folder.join("Cargo.lock"))?;
    Ok(folder)
}

/// Leaves a file alone if it already has `text`, so that cargo keeps what it has built from it.
fn write_if_changed(path: &Path, text: &str) -> Result<()> {
    if fs::read_to_string(path).ok().as_deref() != Some(text) {
        fs::write(path, text)?;
    }
    Ok(())
}
