//! Timed replays of the access traces, from which the break-even on real loads follows.

use std::hint::black_box;

use anyhow::Result;
use memo_benches::table::Target;
use memo_benches::timing::Budget;

use super::mean::arithmetic_mean;
use crate::case::{Case, Sample, Section};
use crate::contestants::{Call, bounded, set_capacity};
use crate::options::Options;
use crate::trace::Trace;
use crate::workload::{check, counted};

pub const SECTION: Section = Section {
    name: "replay",
    about: "Time per call when one thread replays a trace into an empty cache, with the share of hits \
            in brackets. The peers are the two fastest of `hit-ratio`. Each looks up and then inserts, \
            so neither pays for sharing runs. `LRU` is `cached`.",
    rounds: [1, 3],
    cases,
    summary: |rows, _| Vec::from_iter(arithmetic_mean("mean", Target::None, rows)),
};

fn cases(options: &Options) -> Vec<Case> {
    let mut field = bounded::policies();
    field.retain(|contestant| !["moka", "TinyUFO"].contains(&contestant.name));
    let case = |trace: Trace| {
        let name = trace.name.clone();
        Case::new(name, "ns", Target::None, field.clone(), move |call, _| replay(call, &trace))
    };
    Trace::of_keys(options).into_iter().map(case).collect()
}

fn replay(call: Call, trace: &Trace) -> Result<Sample> {
    let keys: &[u64] = &trace.numbers()?;
    set_capacity(trace.capacity);
    let call = black_box(call);
    // The first call builds the cache. It comes before the thread is pinned, so that the cache
    // chooses its shards for the whole machine.
    let build = || check(call, keys[0]);
    let next = move |number| check(call, keys[number as usize]);
    Ok(counted(1, Budget::Calls(keys.len() as u64), build, 0, next).with_hits())
}
