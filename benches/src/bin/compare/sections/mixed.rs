//! Loads that a cache built only for small hits would do badly on.

use std::hint::black_box;

use memo_benches::keys::pick;
use memo_benches::table::Target;

use crate::case::{Case, Section};
use crate::contestants::{Call, bounded, with_limit, without_moka};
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
        cases.extend([
            live.case(name("u64 to Arc<str>, 1,024 keys"), TARGET, bounded::counted_values()),
            invalidations(name("1% invalidations, skewed keys"), skewed),
        ]);
    }
    // The section `growth` has the same on one thread.
    let million = Load { keys: Keys::Live(1_000_000), capacity: 1_200_000, threads: 2 };
    let field = with_limit(without_moka(bounded::sharing()));
    cases.push(million.case("a million live keys, 2 threads".into(), TARGET, field).slow());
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
