//! Calls that all hit.

use std::hint::black_box;

use anyhow::Result;
use memo_benches::table::{Cell, Role, Row, Target};
use memo_benches::timing::Budget;

use crate::case::{Case, Sample, Section};
use crate::contestants::{
    Call, OURS, Value, bounded, expiring, reference, set_capacity, unbounded, with_limit,
};
use crate::options::Options;
use crate::workload::{Keys, LIVE, ROOMY, WARM_UP, check, counted, pick, scatter};

pub const SECTION: Section = Section {
    name: "hit",
    about: "Time per call among 1,024 live keys, with a capacity of 4,096 where there is one.",
    rounds: [3, 31],
    cases,
    summary,
};

fn cases(_: &Options) -> Vec<Case> {
    let loads = [("1 thread", 1, LIVE), ("2 threads", 2, LIVE), ("2 threads, one key", 2, 1)];
    let target = Target::Ratio(1.0);
    let mut cases = Vec::new();
    for (shape, field) in [
        ("u64", unbounded::number()),
        ("capacity", bounded::all(ROOMY)),
        ("capacity and ttl", expiring::bounded(ROOMY)),
        ("async with ttl", expiring::asynchronous()),
    ] {
        let mut field = with_limit(field);
        field.push(reference("empty call", u64::of));
        cases.extend(loads.map(|(load, threads, used)| {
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
            let key = |index| (format!("customer:{:016x}", key(index)), key(index));
            hits(threads, used, budget, call, key, |call, (text, number)| {
                assert!(call(text).answers(*number), "wrong value");
            })
        };
        Case::new(format!("25-byte &str, {load}"), "ns", target, unbounded::text(), run)
    }));
    // With no argument there is only one key, so the third load would repeat the second.
    cases.extend(loads[..2].iter().map(|&(load, threads, _)| {
        let run = move |call: fn() -> u64, budget| {
            hits(
                threads,
                1,
                budget,
                call,
                |_| (),
                |call, ()| assert!(call().answers(0), "wrong value"),
            )
        };
        Case::new(format!("no argument, {load}"), "ns", target, unbounded::no_argument(), run)
    }));
    cases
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

/// The geometric means of our figures, of each case's best peer's, and of the ratios.
fn summary(rows: &[Row], complete: bool) -> Vec<Row> {
    let mean = |figure: fn(&Row) -> Option<f64>| {
        let logs: Option<f64> = rows.iter().map(|row| Some(figure(row)?.ln())).sum();
        Some((logs? / rows.len() as f64).exp())
    };
    let (Some(ours), Some(peers)) = (mean(Row::ours), mean(|row| Some(row.pair()?.1))) else {
        return Vec::new();
    };
    let cell = |column, role, figure| Cell { column, role, figure, hits: None };
    let target = if complete { Target::Ratio(3.0) } else { Target::None };
    vec![Row {
        best_peer: Some(cell("best of each case", Role::Peer, peers)),
        paired: mean(Row::ratio),
        ..Row::new("geometric mean", "ns", target, vec![cell(OURS, Role::Ours, ours)])
    }]
}
