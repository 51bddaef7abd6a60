//! A circuit breaker. After a store has failed, callers skip the store for a while, so that they do
//! not each wait for a time-out of their own.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::clock::{Clock, nanos};

/// How long the breaker stays open after a failure.
const OPEN_FOR: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(in crate::store) struct CircuitBreaker {
    /// The time at which the breaker closes again, or zero if it is closed.
    open_until: AtomicU64,
}

impl CircuitBreaker {
    /// Opens the breaker, or keeps it open for longer.
    pub fn trip(&self) {
        self.open_until.store(Clock::default().now() + nanos(OPEN_FOR), SeqCst);
    }

    /// Whether callers should skip the store.
    pub fn is_open(&self) -> bool {
        let open_until = self.open_until.load(SeqCst);
        if open_until == 0 {
            return false;
        }
        if Clock::default().now() < open_until {
            return true;
        }
        // Zero saves later callers from reading the clock. The exchange fails, as it should, if the
        // breaker has tripped again meanwhile.
        _ = self.open_until.compare_exchange(open_until, 0, SeqCst, SeqCst);
        false
    }
}
