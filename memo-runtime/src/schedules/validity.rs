//! Rejected values and shared errors, against other callers and against invalidation.

use std::time::Duration;

use super::{Count, Value, explore, pause, together};
use crate::{Cache, ManualClock, memoize};

const SECOND: Duration = Duration::from_secs(1);

/// An error that is not `Clone`.
struct Down(u32);

/// A key that has the value 0. Each run returns the next number.
struct Tokens {
    cache: Cache<(), Value>,
    clock: &'static ManualClock,
    runs: Count,
}

impl Tokens {
    fn new() -> Self {
        let clock = Box::leak(Box::new(ManualClock::new()));
        let builder = Cache::builder().ttl(SECOND).stale(SECOND).retry_after(SECOND);
        let cache = builder.clock(clock).build();
        cache.insert((), Value::new(0));
        Self { cache, clock, runs: Count::default() }
    }

    #[memoize(crate = crate, cache = self.cache, key = (), valid_if = |v| is_newer(v, rejected))]
    fn newer_than(&self, rejected: u32) -> Value {
        let number = self.runs.add() + 1;
        pause();
        Value::new(number)
    }

    #[memoize(
        crate = crate, cache = self.cache, key = (),
        clone_error = |e| Down(e.0), stale_if = |_| false,
    )]
    fn revoked(&self) -> Result<Value, Down> {
        let number = self.runs.add() + 1;
        pause();
        Err(Down(number))
    }
}

fn is_newer(value: &Value, rejected: u32) -> bool {
    pause();
    value.number() > rejected
}

#[test]
fn callers_that_reject_one_value_make_one_run() {
    explore(|| {
        let tokens = Tokens::new();
        let call = || assert_eq!(tokens.newer_than(0).number(), 1);
        together(&[&call, &call, &call]);
        let stats = tokens.cache.stats();
        assert_eq!((stats.misses, stats.hits + stats.waits), (1, 2));
        assert_eq!(Value::alive(), [1]);
    });
}

#[test]
fn a_verdict_never_applies_to_a_later_entry() {
    explore(|| {
        let tokens = Tokens::new();
        // The second value may reuse the slot of the first, and the third that of the second.
        let replace = || [9, 0, 9].map(|number| tokens.cache.insert((), Value::new(number)));
        together(&[&|| assert_ne!(tokens.newer_than(0).number(), 0), &|| _ = replace()]);
        assert_eq!(Value::alive().len(), 1);
    });
}

#[test]
fn no_stale_value_is_served_after_a_revocation_has_returned() {
    explore(|| {
        let tokens = Tokens::new();
        tokens.clock.advance(SECOND);
        let call = || {
            if tokens.revoked().is_err() {
                assert!(matches!(tokens.revoked(), Err(Down(1))));
            }
        };
        together(&[&call, &call, &call]);
        assert_eq!((tokens.runs.get(), Value::alive()), (1, vec![]));
    });
}
