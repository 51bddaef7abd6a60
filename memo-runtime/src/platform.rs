//! Checks for targets that lack threads or a clock.
//!
//! Only `wasm32-unknown-unknown` lacks anything. It has no threads and no files, and it has a clock
//! only with the `js` feature. The attribute calls the `need_*` functions in a constant, which turns
//! their panics into compile errors.

use std::time::Duration;

pub(crate) const HAS_THREADS: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));
pub(crate) const HAS_FILES: bool = HAS_THREADS;
pub(crate) const HAS_CLOCK: bool = HAS_THREADS || cfg!(feature = "js");

/// Panics if the target has no clock. Expiry and `policy = cost` need one, unless they have a
/// `ManualClock`.
pub const fn need_clock() {
    if !HAS_CLOCK {
        panic!(
            "this target has no clock; enable the `js` feature of memo-runtime, or give `clock` a `ManualClock`"
        );
    }
}

/// Panics if the target cannot support `sweep`. With a clock but no threads, ordinary calls free
/// the expired entries.
pub const fn need_sweeper() {
    if !HAS_CLOCK {
        panic!(
            "this target has no threads for `sweep`; remove it, or enable the `js` feature of memo-runtime, which leaves the freeing to ordinary calls"
        );
    }
}

/// Panics if the target has no thread that could end an async wait at its time limit.
pub const fn need_alarm() {
    if !HAS_THREADS {
        panic!(
            "this target has no threads to time a task's wait; remove `wait`, or write `wait = 0`"
        );
    }
}

/// Returns whether a caller can wait for another caller's run, for at most `limit`. If it cannot,
/// the caller acts as if its wait had timed out.
pub(crate) fn may_wait(is_blocking: bool, limit: Option<Duration>) -> bool {
    match limit {
        _ if HAS_THREADS => true,
        // With only one thread, the other run could never finish during a blocking wait.
        _ if is_blocking => false,
        Some(Duration::ZERO) => false,
        None | Some(Duration::MAX) => true,
        Some(_) => {
            need_alarm();
            false
        }
    }
}
