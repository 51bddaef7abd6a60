//! Tests code that expires, without sleeping: the cache reads a clock that the test moves.
//!
//! `cargo run --example manual_clock`

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use memo_runtime::{ManualClock, memoize};

static CLOCK: ManualClock = ManualClock::new();

/// An access token, renewed every hour, or after 25 minutes without use.
///
/// A library would give its tests the manual clock and everyone else the real one:
///
/// ```text
/// #[cfg_attr(test, memoize(ttl = "1h", idle = "25m", clock = &CLOCK))]
/// #[cfg_attr(not(test), memoize(ttl = "1h", idle = "25m"))]
/// ```
#[memoize(ttl = "1h", idle = "25m", clock = &CLOCK)]
fn token(account: &str) -> String {
    static ISSUED: AtomicU32 = AtomicU32::new(1);
    format!("{account}-{}", ISSUED.fetch_add(1, Ordering::Relaxed))
}

fn main() {
    let steps = [
        (0, "billing-1", "issued"),
        (20, "billing-1", "kept"),
        (20, "billing-1", "kept"),
        (19, "billing-1", "kept, at 59 minutes old"),
        (1, "billing-2", "renewed, at exactly an hour old"),
        (25, "billing-3", "renewed, after 25 idle minutes"),
    ];
    for (minutes, expected, why) in steps {
        CLOCK.advance(Duration::from_mins(minutes));
        assert_eq!(token("billing"), expected);
        println!("{minutes:2} minutes later: {expected} {why}");
    }
}
