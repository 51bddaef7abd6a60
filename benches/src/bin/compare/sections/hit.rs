//! Calls that all hit.

use std::hint::black_box;

use anyhow::Result;
use memo_benches::keys::{pick, scatter};
use memo_benches::table::Target;
use memo_benches::timing::Budget;

use super::mean::geometric_mean;
use crate::case::{Case, Sample, Section};
use crate::contestants::{
    Call, Field, Value, bounded, expiring, reference, set_capacity, unbounded, with_limit,
};
use crate::options::Options;
use crate::sizes::{LIVE, ROOMY};
use crate::workload::{Keys, WARM_UP, check, counted};

pub const SECTION: Section = Section {
    name: "hit",
    about: "Time per call among 1,024 live keys, with a capacity of 4,096 where there is one.",
    rounds: [3, 15],
    cases,
    summary: |rows, complete| geometric_mean(rows, complete.then_some(2.5)),
};

fn cases(_: &Options) -> Vec<Case> {
    let loads = [("1 thread", 1, LIVE), ("2 threads", 2, LIVE), ("2 threads, one key", 2, 1)];
    let target = Target::Ratio(0.9);
    let mut cases = Vec::new();
    for (shape, field) in [
        ("u64", unbounded::number()),
        ("capacity", bounded::all(ROOMY)),
        ("capacity and ttl", expiring::bounded(ROOMY)),
        ("async with ttl", expiring::asynchronous()),
    ] {
        let mut field = with_limit(field);
        field.push(reference("empty call", u64::of));
        // One key shows contention for one entry, which is the same in every shape.
        let loads = if shape == "u64" { &loads[..] } else { &loads[..2] };
        cases.extend(loads.iter().map(|&(load, threads, used)| {
            let run = move |call: Call, budget| {
                let key = |index| scatter(index as u64);
                hits(threads, used, budget, call, key, |call, &key| check(call, key))
            };
            Case::new(format!("{shape}, {load}"), "ns", target, field.clone(), run)
        }));
    }
    cases.extend(loads.map(|(load, threads, used)| {
        let run = move |call: fn(&str) -> u64, budget| {
            let key = |index| scatter(index as u64);
            let key = |index| (unbounded::text_key(key(index)), key(index));
            hits(threads, used, budget, call, key, |call, (text, number)| {
                assert!(call(text).answers(*number), "wrong value");
            })
        };
        Case::new(format!("25-byte &str, {load}"), "ns", target, unbounded::text(), run)
    }));
    // With no argument there is only one key, so the third load would repeat the second.
    cases.extend(loads[..2].iter().map(|&(load, threads, _)| {
        one_value(format!("no argument, {load}"), target, unbounded::no_argument(), threads)
    }));
    cases
}

/// A case that times functions with nothing in their key.
pub fn one_value(name: String, target: Target, field: Field<fn() -> u64>, threads: usize) -> Case {
    Case::new(name, "ns", target, field, move |call, budget| {
        hits(threads, 1, budget, call, |_| (), |call, ()| assert!(call().answers(0), "wrong value"))
    })
}

/// Fills the cache with every key, then times calls among `used` of them, which is a power of two.
fn hits<F: Copy + Sync, K: Sync>(
    threads: usize,
    used: usize,
    budget: Budget,
    function: F,
    key: impl Fn(usize) -> K,
    call: impl Fn(F, &K) + Copy + Sync,
) -> Result<Sample> {
    set_capacity(ROOMY);
    let function = black_box(function);
    // Keys start at 1, as key 0 is a special case for many hashers.
    let keys: &[K; LIVE] = &std::array::from_fn(|index| key(index + 1));
    let fill = || keys.iter().for_each(|key| call(function, key));
    let call = move |number| call(function, &keys[pick(number, LIVE) & (used - 1)]);
    counted(threads, budget, fill, WARM_UP, call).require(Keys::Live(LIVE))
}
