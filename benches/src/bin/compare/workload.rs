//! The streams of keys that the timed sections send through a contestant.
//!
//! A key is a hash of the call's number. So the order never repeats, and the branch predictor
//! cannot learn it. There is also no long list of keys that would take room in the processor's
//! caches.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};
use memo_benches::keys::{Zipf, pick, scatter};
use memo_benches::table::Target;
use memo_benches::timing::{Budget, time};

use crate::case::{Case, Sample};
use crate::contestants::{Field, Value, set_capacity, take_runs};
use crate::sizes::{LIVE, SKEWED};

/// Calls `function`, and checks what it returns.
#[inline(always)]
pub fn check<V: Value>(function: fn(u64) -> V, key: u64) {
    assert!(function(key).answers(key), "wrong value");
}

/// How a case names its number of threads.
pub fn on(threads: usize) -> String {
    format!("{threads} thread{}", if threads == 1 { "" } else { "s" })
}

#[derive(Clone, Copy)]
pub enum Keys {
    /// An even choice among this many keys, which all fit.
    Live(usize),
    /// No key twice.
    Fresh,
    /// [`SKEWED`] keys by Zipf's law with exponent 1.
    Skewed,
}

/// Keys sent into a cache of some capacity by some threads.
#[derive(Clone, Copy)]
pub struct Load {
    pub keys: Keys,
    pub capacity: usize,
    pub threads: usize,
}

impl Load {
    /// A case that times plain calls.
    pub fn case<V: Value>(self, name: String, target: Target, field: Field<fn(u64) -> V>) -> Case {
        Case::new(name, "ns", target, field, move |function, budget| {
            let function = black_box(function);
            self.run(budget, move |_, key| check(function, key)).require(self.keys)
        })
    }

    /// Times `call`, which gets the call's number and its key, once the cache has settled.
    pub fn run(self, budget: Budget, call: impl Fn(u64, u64) + Copy + Sync) -> Outcome {
        set_capacity(self.capacity);
        let settle = |keys: usize| (keys / self.threads) as u64;
        match self.keys {
            Keys::Live(count) => {
                let fill = || (0..count as u64).for_each(|index| call(index, scatter(index)));
                let key = move |number| scatter(pick(number, count) as u64);
                counted(self.threads, budget, fill, WARM_UP, move |number| {
                    call(number, key(number))
                })
            }
            Keys::Fresh => {
                let call = move |number| call(number, scatter(number));
                counted(self.threads, budget, || (), settle(3 * self.capacity), call)
            }
            Keys::Skewed => skewed(self.threads, budget, move |number, rank| {
                call(number, scatter(rank as u64));
            }),
        }
    }
}

/// Times `call`, which gets the call's number and a rank below [`SKEWED`], once a cache has settled.
pub fn skewed(threads: usize, budget: Budget, call: impl Fn(u64, usize) + Copy + Sync) -> Outcome {
    let zipf = &Zipf::new(SKEWED as u32);
    let warm_up = (2 * SKEWED / threads) as u64;
    counted(threads, budget, || (), warm_up, move |number| call(number, zipf.pick(number)))
}

/// The number of untimed calls on each thread after a live set is filled. They let the caches'
/// per-thread state settle.
pub const WARM_UP: u64 = 8 * LIVE as u64;

/// What the timed calls cost, and how many of them ran the body.
pub struct Outcome {
    nanos: f64,
    calls: u64,
    runs: u64,
}

impl Outcome {
    /// The figure, with the share of hits beside it.
    pub fn with_hits(self) -> Sample {
        let hits = 100.0 * (1.0 - self.runs as f64 / self.calls as f64);
        Sample { figure: self.nanos, hits: Some(hits) }
    }

    /// Returns the figure, or an error if a live key missed or a fresh key hit.
    pub fn require(self, keys: Keys) -> Result<Sample> {
        let Self { nanos, calls, runs } = self;
        let expected = match keys {
            Keys::Live(_) => 0,
            Keys::Fresh => calls,
            Keys::Skewed => return Ok(self.with_hits()),
        };
        ensure!(runs == expected, "{calls} calls ran the body {runs} times, not {expected}");
        Ok(nanos.into())
    }
}

/// Times `call` and counts runs of the body, after `fill` and `warm_up` calls on each thread.
pub fn counted(
    threads: usize,
    budget: Budget,
    fill: impl Fn() + Sync,
    warm_up: u64,
    call: impl Fn(u64) + Copy + Sync,
) -> Outcome {
    /// Adds its thread's runs to the total when the thread is done.
    struct Tally<'a>(&'a AtomicU64);
    impl Drop for Tally<'_> {
        fn drop(&mut self) {
            self.0.fetch_add(take_runs(), Relaxed);
        }
    }

    let runs = AtomicU64::new(0);
    let timing = time(threads, budget, |thread| {
        fill();
        // Warm-up calls have the top bit of their number set, so they never repeat a timed call's
        // number.
        let first = (1 << 63) | (thread as u64) << 48;
        (first..first + warm_up).for_each(call);
        take_runs();
        let tally = Tally(&runs);
        move |number| {
            let _ = &tally;
            call(number);
        }
    });
    Outcome { nanos: timing.nanos, calls: timing.calls, runs: runs.into_inner() }
}
