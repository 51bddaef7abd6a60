//! Loads that a cache built only for small hits would do badly on.

use std::hint::black_box;

use memo_benches::keys::pick;
use memo_benches::table::Target;

use crate::case::{Case, Section};
use crate::contestants::{Call, bounded, with_limit};
use crate::options::Options;
use crate::sizes::{FULL, LIVE, ROOMY};
use crate::workload::{Keys, Load, check, on};

pub const SECTION: Section = Section {
    name: "mixed",
    about: "Time per call, against the peers that share runs. The share of hits is in brackets.",
    rounds: [3, 15],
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
