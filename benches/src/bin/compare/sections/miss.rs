//! Calls that all miss, and evict.

use memo_benches::table::Target;

use crate::case::{Case, Section};
use crate::contestants::bounded;
use crate::options::Options;
use crate::sizes::FULL;
use crate::workload::{Keys, Load, on};

pub const SECTION: Section = Section {
    name: "miss",
    about: "Time per call of fresh keys into a full cache of 10,000. `TinyUFO`, `scc` and \
            `fixed-cache` do not share runs.",
    rounds: [7, 21],
    cases,
    summary: |_, _| Vec::new(),
};

fn cases(_: &Options) -> Vec<Case> {
    let case = |threads, least| {
        let load = Load { keys: Keys::Fresh, capacity: FULL, threads };
        load.case(format!("fresh keys, {}", on(threads)), Target::Ratio(least), bounded::evicting())
    };
    vec![case(1, 0.8), case(2, 1.0)]
}
