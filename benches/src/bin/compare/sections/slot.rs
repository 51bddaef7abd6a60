//! Hits on the one value that an instance keeps.

use memo_benches::table::Target;

use super::hit::one_value;
use crate::case::{Case, Section};
use crate::contestants::unbounded;
use crate::options::Options;
use crate::workload::on;

pub const SECTION: Section = Section {
    name: "slot",
    about: "Time per call of a method that keeps a `u64` in a `Slot`, against a `OnceLock`.",
    rounds: [3, 15],
    cases,
    summary: |_, _| Vec::new(),
};

fn cases(_: &Options) -> Vec<Case> {
    let case = |threads| {
        one_value(
            format!("Slot, {}", on(threads)),
            Target::Ratio(0.33),
            unbounded::field(),
            threads,
        )
    };
    vec![case(1), case(2)]
}
