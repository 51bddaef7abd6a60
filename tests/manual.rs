//! The manual keeps step with the code. Its examples run as the root package's documentation tests.

use std::fs;
use std::path::Path;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap().replace("\r\n", "\n")
}

/// The name of each option, from the macro's own table, which it cannot export.
fn options() -> Vec<String> {
    let source = read("memo-macros/src/parse/names.rs");
    let (table, _) = source.split_once("options![\n").unwrap().1.split_once("\n];").unwrap();
    table.lines().map(|row| row.split('"').nth(1).unwrap().to_owned()).collect()
}

/// The options with which no line of `text` begins, after `prefix`.
fn undescribed(text: &str, prefix: &str) -> Vec<String> {
    let subjects: Vec<&str> = text
        .lines()
        .filter_map(|line| line.strip_prefix(prefix)?.split([' ', '(', '`']).next())
        .collect();
    options().into_iter().filter(|name| !subjects.contains(&name.as_str())).collect()
}

#[test]
fn hovering_over_the_attribute_describes_every_option() {
    assert_eq!(undescribed(&read("memo-macros/src/lib.rs"), "/// - `"), [""; 0]);
}

#[test]
fn the_options_page_describes_every_option() {
    let page = read("docs/options.md");
    let (reference, _) = page.split_once("\n### Handles").unwrap();
    assert_eq!(undescribed(reference, "| `"), [""; 0]);
}

#[test]
fn the_expansion_shown_is_the_real_one() {
    let real = read("tests/expansion/plain.expanded");
    let shown = read("docs/how-it-works.md").contains(&format!("```rust\n{real}"));
    assert!(shown, "copy this into docs/how-it-works.md:\n{real}");
}

#[test]
fn every_page_is_listed_and_has_its_code_tested() {
    let (readme, tested) = (read("README.md"), read("src/lib.rs"));
    let files = fs::read_dir(root().join("docs")).unwrap();
    let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    for page in names.filter(|name| name.ends_with(".md")).map(|name| format!("docs/{name}")) {
        assert!(readme.contains(&format!("]({page}) |")), "add {page} to the README's table");
        let has_code = read(&page).contains("```rust");
        assert!(!has_code || tested.contains(&page), "add {page} to src/lib.rs");
    }
}
