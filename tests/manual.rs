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

/// The path of each page under `docs`.
fn pages() -> Vec<String> {
    let files = fs::read_dir(root().join("docs")).unwrap();
    let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(".md")).map(|name| format!("docs/{name}")).collect()
}

/// The text of a page, without its code blocks.
fn prose(page: impl AsRef<Path>) -> String {
    read(page).split("```").step_by(2).collect()
}

/// The anchor that GitHub gives to each heading of a page.
fn anchors(page: &Path) -> Vec<String> {
    let mut anchors = Vec::new();
    for heading in prose(page).lines().filter(|line| line.starts_with('#')) {
        let mut anchor = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        anchor.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        anchors.push(anchor);
    }
    anchors
}

/// `.ci/packages` checks the same links in the output of rustdoc.
#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in pages().into_iter().chain(["README.md".to_owned()]) {
        for after in prose(&page).split("](").skip(1) {
            let (link, _) = after.split_once(')').unwrap();
            if link.starts_with("https://") {
                continue;
            }
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let source = root().join(&page);
            let target = if file.is_empty() { source } else { source.with_file_name(file) };
            let is_found = target.exists()
                && (anchor.is_empty() || anchors(&target).iter().any(|known| known == anchor));
            if !is_found {
                broken.push(format!("{page}: {link}"));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn every_page_for_users_is_in_the_guide() {
    let guide = read("memo-runtime/src/guide.rs");
    let mut outside = pages();
    outside.retain(|page| {
        let name = Path::new(page).file_stem().unwrap().to_str().unwrap();
        !guide.contains(&format!("\n    {name},\n"))
    });
    outside.sort();
    assert_eq!(outside, ["docs/how-it-works.md", "docs/testing.md"]);
}

#[test]
fn every_page_is_listed_and_has_its_code_tested() {
    let (readme, tested) = (read("README.md"), read("src/lib.rs"));
    for page in pages() {
        assert!(readme.contains(&format!("]({page}) |")), "add {page} to the README's table");
        let has_code = read(&page).contains("```rust");
        assert!(!has_code || tested.contains(&page), "add {page} to src/lib.rs");
    }
}
