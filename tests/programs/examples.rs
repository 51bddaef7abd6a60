//! Each example runs, and shows what it says it shows.

use std::collections::BTreeSet;
use std::process::Command;

use crate::build::{example, stdout_of};

/// Runs an example, and checks that it prints these pieces in this order.
#[track_caller]
fn prints(name: &str, pieces: &[&str]) -> String {
    let output = stdout_of(example(name).output().unwrap());
    let mut rest = output.as_str();
    for piece in pieces {
        let Some((_, after)) = rest.split_once(piece) else {
            panic!("{piece:?} is missing or out of order in:\n{output}");
        };
        rest = after;
    }
    output
}

#[test]
fn quickstart_solves_looks_up_and_shares_a_run() {
    let ways = "321335886 ways";
    let shared = "100 callers shared 1 run";
    prints("quickstart", &[ways, ways, "Accra", "later", "Lima", shared]);
}

#[test]
fn geometry_computes_only_what_has_changed() {
    let output = prints(
        "geometry",
        &[
            "again\n  perimeter 12.0, width 4.0",
            "quarter\n  (computing the width)\n  perimeter 12.0, width 3.0",
            "perimeter 14.0, width 3.0",
        ],
    );
    assert_eq!(output.matches("computing the perimeter").count(), 3);
    assert_eq!(output.matches("computing the width").count(), 4);
}

#[test]
#[cfg(feature = "with-sqlite")]
fn service_shows_writes_rides_out_an_outage_and_reports() {
    let pieces = [
        "http://127.0.0.1:",
        "2 coffee 420\n",
        "2 coffee 450\n",
        " 0.9\n",
        " 0.9\n",
        "upstream off",
        "EUR -> 200",
        "GBP -> 502",
        "report -> 200",
        "2 queries for 4 ids",
        "service::products",
    ];
    prints("service", &pieces);
}

#[test]
fn spreadsheet_recomputes_only_the_cells_that_a_change_reaches() {
    let pieces = [
        "total = 132\n",
        "set shipping to 8\n  recomputed: shipping, total\n  total = 128\n",
        "set quantity to 5\n  recomputed: quantity, net, tax, total\n  total = 158\n",
        "set tax to 0\n  recomputed: tax, total\n  total = 133\n",
        "set rate to 0.1\n  recomputed: nothing\n",
    ];
    prints("spreadsheet", &pieces);
}

#[test]
fn manual_clock_renews_a_token_twice() {
    prints("manual_clock", &["billing-1", "billing-2", "billing-3"]);
}

/// A tree of dependencies for each default member, with the features that they have together.
/// Each line has a crate's name, its version and its features, and a blank line ends each tree.
fn default_dependency_trees() -> String {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command.args(["tree", "--no-dedupe", "--prefix=none", "--format={p} [{f}]"]);
    stdout_of(command.output().unwrap())
}

#[test]
fn the_quickstart_builds_at_most_thirty_crates() {
    let trees = default_dependency_trees();
    let tree = trees.split("\n\n").find(|tree| tree.starts_with("memo-examples ")).unwrap();
    let crates: BTreeSet<Vec<&str>> =
        tree.lines().map(|line| line.split(' ').take(2).collect()).collect();
    assert!(crates.len() <= 30, "{tree}");
}

#[test]
fn the_examples_get_the_default_features_of_the_runtime() {
    let trees = default_dependency_trees();
    let runtime = trees.lines().find(|line| line.starts_with("memo-runtime ")).unwrap();
    assert!(runtime.ends_with(" []"), "{runtime}");
}

#[test]
fn the_default_members_need_no_c_compiler() {
    let trees = default_dependency_trees();
    assert!(!trees.lines().any(|line| line.starts_with("cc ")), "{trees}");
}
