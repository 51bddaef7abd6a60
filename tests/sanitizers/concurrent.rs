//! The subjects of `tests/behaviour` in which threads or tasks meet. `.ci/run sanitizers` runs them.

#[path = "../behaviour/background.rs"]
mod background;
#[path = "../behaviour/backoff.rs"]
mod backoff;
#[path = "../behaviour/batches.rs"]
mod batches;
#[path = "../behaviour/callbacks.rs"]
mod callbacks;
#[path = "../behaviour/capacity.rs"]
mod capacity;
#[path = "../behaviour/cycles.rs"]
mod cycles;
#[path = "../behaviour/derived.rs"]
mod derived;
#[path = "../behaviour/expiry.rs"]
mod expiry;
#[path = "../behaviour/failure.rs"]
mod failure;
#[path = "../behaviour/hot_entries.rs"]
mod hot_entries;
#[path = "../behaviour/invalidation.rs"]
mod invalidation;
#[path = "../behaviour/memory.rs"]
mod memory;
#[path = "../behaviour/own_tasks.rs"]
mod own_tasks;
#[path = "../behaviour/owned_caches.rs"]
mod owned_caches;
#[path = "../behaviour/reentrancy.rs"]
mod reentrancy;
#[path = "../behaviour/shared_runs.rs"]
mod shared_runs;
#[path = "../behaviour/tracking.rs"]
mod tracking;
#[path = "../behaviour/usual_miss.rs"]
mod usual_miss;

// The subjects import both names through `crate::`.
extern crate support;
use support::run;
