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

#[test]
fn the_quickstart_builds_at_most_thirty_crates_and_no_c() {
    let mut tree = Command::new(env!("CARGO"));
    tree.args(["tree", "--prefix=none", "--format={p}"]).current_dir(env!("CARGO_MANIFEST_DIR"));
    let tree = stdout_of(tree.output().unwrap());
    let crates: BTreeSet<Vec<&str>> = tree
        .lines()
        .filter(|line| !line.is_empty())
        .map(|line| line.split(' ').take(2).collect())
        .collect();
    let has = |name: &str| crates.iter().any(|each| each[0] == name);
    assert!(has("memo-examples") && !has("cc") && crates.len() <= 30, "{tree}");
}
