//! Random and damaged input to everything that is parsed. See `docs/testing.md`.
//!
//! A procedural macro crate exports nothing but its macros, so its stages are compiled in here.

#[path = "../../memo-macros/src/check.rs"]
mod check;
#[path = "../../memo-macros/src/expand/mod.rs"]
mod expand;
#[path = "../../memo-macros/src/parse/mod.rs"]
mod parse;
#[path = "../../memo-macros/src/scan/mod.rs"]
mod scan;
#[path = "../../memo-macros/src/stages.rs"]
mod stages;

mod attributes;
mod durations;
mod records;

use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

/// Checks `cases` inputs, times `MEMO_EFFORT`, and names the first that fails.
fn fuzz<T: Debug>(cases: u64, mut input: impl FnMut(&mut Rng) -> T, mut check: impl FnMut(&T)) {
    for seed in 0..cases * support::effort() {
        let input = input(&mut Rng::with_seed(seed));
        let passed = catch_unwind(AssertUnwindSafe(|| check(&input))).is_ok();
        assert!(passed, "seed {seed} gave {input:?}");
    }
}

fn pick<T: Clone>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())].clone()
}

/// Makes one to three random changes, which draw on `alphabet`.
fn mutate<T: Clone>(rng: &mut Rng, items: &mut Vec<T>, alphabet: &[T]) {
    for _ in 0..rng.u8(1..=3) {
        let from = rng.usize(..=items.len());
        let to = items.len().min(from + rng.usize(1..4));
        let new = vec![pick(rng, alphabet)];
        let (replaced, by) = match rng.u8(..9) {
            0..2 => (from..from, new),
            2..4 => (from..to.min(from + 1), new),
            4..6 => (from..to, Vec::new()),
            6 => (to..to, items[from..to].to_vec()),
            7 => (from..to, items[from..to].iter().rev().cloned().collect()),
            _ => (from..items.len(), Vec::new()),
        };
        items.splice(replaced, by);
    }
}
