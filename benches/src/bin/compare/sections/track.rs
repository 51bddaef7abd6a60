//! What `track` costs, and how quickly a change spreads.

use std::time::Instant;

use anyhow::Result;
use memo_benches::heap;
use memo_benches::keys::pick;
use memo_benches::table::{Cell, Role, Row, Target};
use memo_benches::timing::{Budget, time};

use crate::case::{Case, Sample, Section};
use crate::contestants::tracked::{self, CELLS, Dependants, FIRST_LEAF, Tree};
use crate::contestants::{Contestant, OURS, incremental, take_runs};
use crate::options::Options;
use crate::sizes::{FULL, LIVE, ROOMY};
use crate::workload::{Keys, Load, on};

pub const SECTION: Section = Section {
    name: "track",
    about: "The tree is binary, has 100,001 cells, and sums its leaves. `untracked` is the same \
            function without `track`, whose caller invalidates each dependant by \
            hand. Filling and bytes are for each cell, and invalidating is for each dependant. \
            The skewed load is that of the section `skewed`, with a body that makes three calls.",
    rounds: [3, 15],
    cases,
    summary,
};

/// How many leaves a sample changes.
const CHANGES: u64 = 20;

fn cases(_: &Options) -> Vec<Case> {
    let for_scale = |tree| Contestant { role: Role::Reference, ..tree };
    let (tracked, untracked, salsa) =
        (tracked::tree(), tracked::untracked_tree(), incremental::tree());
    let (third, beside_untracked) =
        (Target::Ratio(0.33), vec![tracked, untracked, for_scale(salsa)]);
    let hits = Load { keys: Keys::Live(LIVE), capacity: ROOMY, threads: 1 };
    let mut cases = vec![
        hits.case("hit on a tracked entry".into(), Target::Ratio(0.95), tracked::derived()),
        Case::new(
            "tree: change a leaf, read the root",
            "µs",
            Target::Ratio(0.5),
            vec![tracked, salsa, for_scale(untracked)],
            |tree, _| change(tree),
        ),
        Case::new("tree: fill", "ns", third, beside_untracked.clone(), |tree, _| {
            let timing = time(1, Budget::Calls(1), |_| {
                // Setting a leaf makes `salsa` create its inputs now, so that they are not timed.
                (tree.set)(FIRST_LEAF, 0);
                |_| fill(tree)
            });
            Ok((timing.nanos / CELLS as f64).into())
        }),
        Case::new("tree: bytes", "B", third, beside_untracked, |tree, _| {
            Ok((heap::kept_by(|| fill(tree)) / CELLS as f64).into())
        }),
    ];
    for (shape, chain) in [("fan", false), ("chain", true)] {
        cases.extend([(10_000, "10,000"), (100_000, "100,000")].map(|(count, size)| {
            let name = format!("invalidate a {shape} of {size}");
            let run = move |dependants, _| invalidate(dependants, count, chain);
            Case::new(name, "ns", Target::None, tracked::dependants(), run)
        }));
    }
    for threads in [1, 2] {
        let load = Load { keys: Keys::Skewed, capacity: FULL, threads };
        cases.push(load.case(skewed_name(threads), Target::None, tracked::three_inputs()));
    }
    cases
}

fn skewed_name(threads: usize) -> String {
    format!("skewed, {}", on(threads))
}

/// Says whether `track` costs more on two threads than on one.
fn summary(rows: &[Row], _: bool) -> Vec<Row> {
    let ratio = |threads| rows.iter().find(|row| row.name == skewed_name(threads))?.ratio();
    let (Some(one), Some(two)) = (ratio(1), ratio(2)) else { return Vec::new() };
    let cell = Cell { column: OURS, role: Role::Ours, figure: two / one, hits: None };
    let name = "skewed: the ratio on 2 threads over that on 1";
    vec![Row::new(name, "times", Target::AtLeast(0.8), vec![cell])]
}

fn fill(tree: Tree) {
    assert_eq!(((tree.root)(), take_runs()), (0, CELLS), "the body did not run once for each cell");
}

fn change(tree: Tree) -> Result<Sample> {
    let timing = time(1, Budget::Calls(CHANGES), |_| {
        fill(tree);
        move |turn| {
            // A different leaf each time, far from the last.
            let stretch = (CELLS - FIRST_LEAF) / CHANGES;
            (tree.set)(FIRST_LEAF + turn * stretch + pick(turn, stretch as usize) as u64, 1);
            assert_eq!((tree.root)(), turn + 1, "wrong value");
            assert!(take_runs() <= 17, "cells ran that the change did not reach");
        }
    });
    Ok((timing.nanos / 1e3).into())
}

fn invalidate(dependants: Dependants, count: u64, chain: bool) -> Result<Sample> {
    (0..=count).for_each(|n| _ = (dependants.entry)(n, chain));
    let start = Instant::now();
    assert_eq!((dependants.invalidate)(count), 0, "some dependants are left");
    Ok((start.elapsed().as_secs_f64() * 1e9 / count as f64).into())
}
