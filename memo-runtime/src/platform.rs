//! What the target lacks. Only wasm32-unknown-unknown lacks anything: threads, and without the `js`
//! feature a clock.

use std::time::Duration;

pub(crate) const HAS_THREADS: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));
pub(crate) const HAS_CLOCK: bool = HAS_THREADS || cfg!(feature = "js");

// The attribute calls the next three in a constant, which makes the panic a compile error.

/// For expiry, or `policy = cost`, without a `ManualClock`.
pub const fn need_clock() {
    if !HAS_CLOCK {
        panic!(
            "this target has no clock; enable the `js` feature of memo-runtime, or give `clock` a `ManualClock`"
        );
    }
}

/// For `sweep`.
pub const fn need_sweeper() {
    if !HAS_CLOCK {
        panic!(
            "this target has no threads for `sweep`; remove it, or enable the `js` feature of memo-runtime, which leaves the freeing to ordinary calls"
        );
    }
}

/// For a limit on a task's wait.
pub const fn need_alarm() {
    if !HAS_THREADS {
        panic!(
            "this target has no threads to time a task's wait; remove `wait`, or write `wait = 0`"
        );
    }
}

/// Whether a caller may wait for another's run, for at most `patience`. If not, its time is up.
pub(crate) fn may_wait(blocks: bool, patience: Option<Duration>) -> bool {
    match patience {
        _ if HAS_THREADS => true,
        // Nothing else could run meanwhile.
        _ if blocks => false,
        Some(Duration::ZERO) => false,
        None | Some(Duration::MAX) => true,
        Some(_) => {
            need_alarm();
            false
        }
    }
}
