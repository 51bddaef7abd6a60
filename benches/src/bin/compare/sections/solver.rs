//! A recursive solver that clears its cache and fills it again.

use std::hint::black_box;

use anyhow::Result;
use memo_benches::table::Target;
use memo_benches::timing::{Budget, time};

use crate::case::{Case, Sample, Section};
use crate::contestants::recursive::{self, Solver, TEXTS};
use crate::contestants::take_runs;
use crate::options::Options;

pub const SECTION: Section = Section {
    name: "solver",
    about: "Time per call of an edit-distance solver, keyed by two integers, that clears its cache \
            before each grid. A third of the calls miss. The peers have their default options, and \
            `HashMap` is the standard one, passed by hand.",
    rounds: [3, 15],
    cases,
    summary: |_, _| Vec::new(),
};

/// A sample solves as many grids as make up about this many cells, and at least one.
const CELLS: usize = 200_000;

fn cases(_: &Options) -> Vec<Case> {
    let mut cases = Vec::new();
    for (kind, least, field) in [
        ("shared", 0.8, recursive::shared()),
        ("local", 1.0, recursive::local()),
        ("scoped", 1.0, recursive::scoped()),
    ] {
        cases.extend([30, 300, 1000].map(|side| {
            let (name, target) = (format!("{kind}, {side} × {side}"), Target::Ratio(least));
            let run = move |solver, _| solve(solver, side);
            Case { slow: side * side > CELLS, ..Case::new(name, "ns", target, field.clone(), run) }
        }));
    }
    cases
}

/// Times whole grids after a first one, so that each starts by clearing a full cache.
fn solve(solver: Solver, side: usize) -> Result<Sample> {
    let (expected, cells) = (distance(side), (side + 1) * (side + 1));
    let grid = move |_| {
        assert_eq!(black_box(solver)(side), expected, "wrong value");
        assert_eq!(take_runs(), cells as u64, "the body did not run once for each cell");
    };
    let timing = time(1, Budget::Calls((CELLS / cells).max(1) as u64), |_| {
        grid(0);
        grid
    });
    Ok((timing.nanos / (3 * side * side + 1) as f64).into())
}

/// The answer, found row by row without a cache.
fn distance(side: usize) -> usize {
    let [left, right] = &*TEXTS;
    let mut row: Vec<usize> = (0..=side).collect();
    for (i, letter) in left[..side].iter().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, other) in right[..side].iter().enumerate() {
            let best = (diagonal + usize::from(letter != other)).min(row[j].min(row[j + 1]) + 1);
            diagonal = std::mem::replace(&mut row[j + 1], best);
        }
    }
    row[side]
}
