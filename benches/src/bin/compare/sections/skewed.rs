//! Whole loads of hits and misses, in which a few keys are asked for often and most are rare.

use std::hint::black_box;

use memo_benches::keys::scatter;
use memo_benches::table::Target;

use crate::case::{Case, Section};
use crate::contestants::text::{self, Echo};
use crate::contestants::{Field, bounded, set_capacity, unbounded};
use crate::options::Options;
use crate::sizes::{FULL, SKEWED};
use crate::workload::{Keys, Load, on, skewed};

pub const SECTION: Section = Section {
    name: "skewed",
    about: "Time per call of 100,000 keys, drawn by Zipf's law with exponent 1, into a cache of \
            10,000. The share of hits is in brackets. Text is a `&str` of 25 bytes that gives an \
            `Arc<str>`, and `weight` bounds the same by bytes. `TinyUFO`, `scc` and `fixed-cache` do \
            not share runs, and the last two have room for 16,384 entries.",
    rounds: [3, 15],
    cases,
    summary: |_, _| Vec::new(),
};

const TARGET: Target = Target::Ratio(1.0);

fn cases(_: &Options) -> Vec<Case> {
    let mut cases = Vec::new();
    for threads in [1, 2] {
        let name = |what| format!("{what}, {}", on(threads));
        let numbers = Load { keys: Keys::Skewed, capacity: FULL, threads };
        cases.extend([
            numbers.case(name("numbers"), TARGET, bounded::evicting()),
            texts(name("text"), text::counted(), threads),
            texts(name("weight"), text::weighed(), threads),
        ]);
    }
    cases
}

fn texts(name: String, field: Field<Echo>, threads: usize) -> Case {
    Case::new(name, "ns", TARGET, field, move |echo, budget| {
        set_capacity(FULL);
        let echo = black_box(echo);
        let keys = (0..SKEWED as u64).map(|rank| unbounded::text_key(scatter(rank)));
        let keys: &[String] = &Vec::from_iter(keys);
        let outcome = skewed(threads, budget, move |_, rank| {
            let key = &keys[rank];
            let ends = |text: &str| text.as_bytes().last_chunk::<8>().copied();
            assert!(ends(&echo(key)) == ends(key), "wrong value");
        });
        Ok(outcome.with_hits())
    })
}
