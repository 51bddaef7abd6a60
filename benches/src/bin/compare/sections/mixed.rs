//! Loads that a cache built only for small hits would do badly on.

use std::hint::black_box;

use anyhow::{Result, ensure};
use memo_benches::table::Target;
use memo_benches::timing::{Budget, time};

use crate::case::{Case, Sample, Section};
use crate::contestants::recursive::{Solver, solvers};
use crate::contestants::{Call, bounded, set_capacity, take_runs, with_limit};
use crate::options::Options;
use crate::workload::{FULL, Keys, LIVE, Load, ROOMY, check, on, pick};

pub const SECTION: Section = Section {
    name: "mixed",
    about: "Time per call, against the peers that share runs. The share of hits is in brackets.",
    rounds: [3, 31],
    cases,
    summary: |_, _| Vec::new(),
};

const TARGET: Target = Target::Ratio(1.0);

fn cases(_: &Options) -> Vec<Case> {
    let mut cases = Vec::new();
    for threads in [1, 2] {
        let name = |what| format!("{what}, {}", on(threads));
        let load = |keys, capacity| Load { keys, capacity, threads };
        let (skewed, live) = (load(Keys::Skewed, FULL), load(Keys::Live(LIVE), ROOMY));
        let million = load(Keys::Live(1_000_000), 1_200_000);
        cases.extend([
            skewed.case(name("skewed keys"), TARGET, bounded::sharing()),
            skewed.case(name("Arc<str>, skewed keys"), TARGET, bounded::counted_values()),
            live.case(name("Arc<str>, 1,024 keys"), TARGET, bounded::counted_values()),
            invalidations(name("1% invalidations, skewed keys"), skewed),
            invalidations(name("1% invalidations, 1,024 keys"), live),
            million
                .case(name("a million live keys"), TARGET, with_limit(bounded::sharing()))
                .slow(),
        ]);
    }
    cases.push(Case::new("recursive solver, empty cache", "ns", TARGET, solvers(), solve));
    cases
}

/// One call in a hundred invalidates its key first.
fn invalidations(name: String, load: Load) -> Case {
    let run = move |functions: (Call, fn(u64)), budget| {
        let (call, invalidate) = black_box(functions);
        let outcome = load.run(budget, move |number, key| {
            if pick(!number, 100) == 0 {
                invalidate(key);
            }
            check(call, key);
        });
        Ok(outcome.with_hits())
    };
    Case::new(name, "ns", TARGET, bounded::invalidating(), run)
}

/// Solves one grid, which leaves about 90,000 entries. The budget plays no part.
fn solve(solver: Solver, _: Budget) -> Result<Sample> {
    const SIDE: usize = 300;
    let mut row = [1u64; SIDE + 1];
    for _ in 0..SIDE {
        (1..=SIDE).for_each(|x| row[x] = row[x].wrapping_add(row[x - 1]));
    }
    set_capacity(2 * SIDE * SIDE);
    let runs = std::sync::OnceLock::new();
    let timing = time(1, Budget::Calls(1), |_| {
        // This builds the cache. The grid never asks for its corner.
        solver(0, 0);
        take_runs();
        |_| {
            assert_eq!(black_box(solver)(SIDE as u32, SIDE as u32), row[SIDE], "wrong value");
            runs.get_or_init(take_runs);
        }
    });
    let cells = (SIDE * (SIDE + 2)) as u64;
    ensure!(runs.get() == Some(&cells), "the body did not run once for each cell");
    Ok((timing.nanos / (2 * SIDE * SIDE + 1) as f64).into())
}
