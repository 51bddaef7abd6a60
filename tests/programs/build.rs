//! Finds what cargo builds, so that these tests need no earlier step.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;

use serde_json::Value;

static MESSAGES: LazyLock<Vec<Value>> = LazyLock::new(|| {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command.args(["build", "--examples", "--message-format=json-render-diagnostics"]);
    // This selects the same packages as the `cargo test` that is running, so its build is reused.
    if cfg!(feature = "with-sqlite") {
        command.args(["--workspace", "--features=memo-examples/axum,memo-examples/sqlite"]);
    }
    json_lines(&stdout_of(command.output().expect("cargo starts")))
});

fn artifact(name: &str) -> &'static Value {
    let wanted = |message: &&Value| {
        message["reason"] == "compiler-artifact" && message["target"]["name"] == name
    };
    MESSAGES.iter().find(wanted).expect("cargo built it")
}

pub fn json_lines(text: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).expect(line);
    text.lines().map(parse).collect()
}

/// What a program printed, given that it must have succeeded.
#[track_caller]
pub fn stdout_of(output: Output) -> String {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{}\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

pub fn example(name: &str) -> Command {
    Command::new(artifact(name)["executable"].as_str().unwrap())
}

/// A path for a file that a test writes.
pub fn scratch(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

/// A command that compiles `source` against `memo_runtime`, to the scratch file `name`.
pub fn rustc(name: &str, source: &str) -> Command {
    let file = scratch(name).with_extension("rs");
    std::fs::write(&file, source).unwrap();
    let library = |name| Path::new(artifact(name)["filenames"][0].as_str().unwrap());
    let mut command = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    command.arg(file).arg("--edition=2024");
    command.arg("--out-dir").arg(scratch(""));
    let runtime = library("memo_runtime").display();
    command.arg(format!("--extern=memo_runtime={runtime}"));
    for dependency in ["dashmap", "memo_macros"] {
        let folder = library(dependency).parent().unwrap().display();
        command.arg(format!("-Ldependency={folder}"));
    }
    command
}
