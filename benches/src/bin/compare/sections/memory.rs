//! Heap bytes that a cache holds.

use std::sync::Barrier;
use std::thread;

use memo_benches::heap;
use memo_benches::keys::{pick, scatter};
use memo_benches::table::Target;

use crate::case::{Case, Section};
use crate::contestants::{Call, Field, bounded, expiring, set_capacity, unbounded};
use crate::options::Options;
use crate::sizes::FULL;
use crate::workload::check;

pub const SECTION: Section = Section {
    name: "memory",
    about: "Bytes requested of the allocator: for each `u64` to `u64` entry of a full cache that four \
            times its capacity in keys have passed through, and in all for a function barely used.",
    rounds: [1, 1],
    cases,
    summary: |_, _| Vec::new(),
};

fn cases(_: &Options) -> Vec<Case> {
    let lean = Target::Ratio(1.0);
    let slot = "a used Slot<u64>, with its own size";
    vec![
        per_entry("per entry of 100,000".into(), lean, bounded::all(100_000), 100_000, 1),
        per_entry("per entry of 1,000,000".into(), lean, bounded::all(1_000_000), 1_000_000, 1),
        barely_used("called once", unbounded::number(), 1),
        barely_used("called once, capacity 10,000 and ttl", expiring::bounded(FULL), 1),
        // A cache may allocate its per-thread parts only on the first hit.
        barely_used("one key called 100 times", unbounded::number(), 100),
        Case::new(slot, "B", Target::AtMost(128.0), unbounded::instances(), |make, _| {
            Ok((heap::kept_by(|| (0..10_000).for_each(|_| _ = make())) / 10_000.0).into())
        }),
    ]
}

fn barely_used(name: &str, field: Field<Call>, calls: usize) -> Case {
    Case::new(name, "B", Target::AtMost(8192.0), field, move |call, _| {
        set_capacity(FULL);
        Ok(heap::kept_by(|| (0..calls).for_each(|_| check(call, 7))).into())
    })
}

/// Bytes per entry while the `threads` that churned the cache are still alive.
pub fn per_entry(
    name: String,
    target: Target,
    field: Field<Call>,
    capacity: usize,
    threads: usize,
) -> Case {
    Case::new(name, "B", target, field, move |call, _| {
        set_capacity(capacity);
        let step = Barrier::new(threads + 1);
        let bytes = thread::scope(|scope| {
            for thread in 0..threads as u64 {
                let step = &step;
                scope.spawn(move || {
                    step.wait();
                    step.wait();
                    let numbers = (thread << 48..).take(4 * capacity / threads);
                    let churned = std::panic::catch_unwind(|| churn(call, numbers));
                    step.wait();
                    step.wait();
                    churned.expect("the values are right");
                });
            }
            // The first wait keeps the start of the threads out of the count. The last wait keeps
            // them alive until the count has ended.
            step.wait();
            let bytes = heap::kept_by(|| {
                step.wait();
                step.wait();
            });
            step.wait();
            bytes
        });
        Ok((bytes / capacity as f64).into())
    })
}

/// Sends fresh keys through the cache. After every fourth, it repeats a recent key, so that the
/// memory which hits allocate is counted too.
fn churn(call: Call, numbers: impl Iterator<Item = u64>) {
    for number in numbers {
        check(call, scatter(number));
        if number % 4 == 0 {
            check(call, scatter(number.wrapping_sub(pick(number, 1000) as u64)));
        }
    }
}
