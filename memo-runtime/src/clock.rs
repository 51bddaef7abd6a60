//! The clocks by which entries expire: the system's clock, and a manual one for tests.
//!
//! A time is a `u64` of nanoseconds since an arbitrary origin. Reading the precise system clock
//! would be a large part of a hit, so a hit reads the kernel's coarse clock, and reads the precise
//! one only when a deadline is near.

use std::sync::Mutex;
use std::sync::PoisonError;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::{platform, raw};

/// A time that never comes, or a duration that never ends. Sums of times saturate to this value.
pub(crate) const NEVER: u64 = u64::MAX;

/// An upper bound on how far the coarse clock is behind, in nanoseconds. That clock is normally one
/// tick behind, which is at most 10 ms, and the kernel forces an update after five missed ticks.
const COARSE_LAG: u64 = 250_000_000;

/// Receives the address and the new time of a manual clock that has advanced.
type AdvanceListener = fn(usize, u64);

static ON_ADVANCE: Mutex<Option<AdvanceListener>> = Mutex::new(None);

/// Sets the one function that is called whenever any manual clock advances.
pub(crate) fn on_advance(listener: AdvanceListener) {
    *ON_ADVANCE.lock().unwrap_or_else(PoisonError::into_inner) = Some(listener);
}

/// Converts a duration to nanoseconds. A duration that does not fit becomes [`NEVER`].
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(NEVER)
}

/// A clock that moves only when told to, for testing expiry without sleeping.
///
/// ```
/// use std::time::Duration;
/// use memo_runtime::{ManualClock, memoize};
///
/// static CLOCK: ManualClock = ManualClock::new();
///
/// #[memoize(ttl = "1h", clock = &CLOCK, handle)]
/// fn motto() -> &'static str {
///     "later"
/// }
///
/// motto();
/// CLOCK.advance(Duration::from_secs(3600));
/// assert_eq!(motto::peek(), None);
/// ```
#[derive(Debug, Default)]
pub struct ManualClock {
    now: AtomicU64,
}

impl ManualClock {
    /// Creates a clock that stands still until it is advanced.
    #[must_use]
    pub const fn new() -> Self {
        Self { now: AtomicU64::new(0) }
    }

    /// Moves the clock forward. The clock stops at about 584 years.
    pub fn advance(&self, by: Duration) {
        let later = |now: u64| Some(now.saturating_add(nanos(by)).min(NEVER - 1));
        let _ = self.now.fetch_update(SeqCst, SeqCst, later);
        let listener = *ON_ADVANCE.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(listener) = listener {
            listener(std::ptr::from_ref(self).addr(), self.now.load(SeqCst));
        }
    }
}

/// The clock of one cache. `None` means the system's clock.
#[derive(Clone, Copy, Default)]
pub(crate) struct Clock(pub(crate) Option<&'static ManualClock>);

impl Clock {
    /// Returns a number that identifies the clock: a manual clock's address, or zero.
    pub(crate) fn address(self) -> usize {
        self.0.map_or(0, |manual| std::ptr::from_ref(manual).addr())
    }

    /// Panics if this is the system's clock and the target has none.
    pub(crate) fn need(self) {
        if self.0.is_none() {
            platform::need_clock();
        }
    }

    /// Returns the precise time.
    #[inline]
    pub(crate) fn now(self) -> u64 {
        match self.0 {
            Some(manual) => manual.now.load(SeqCst),
            None => raw::clock::precise(),
        }
    }

    /// Returns a time that may be a little behind [`Self::now`], but is cheaper to read.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn recent(self) -> u64 {
        if self.0.is_some() {
            return self.now();
        }
        raw::clock::coarse()
    }

    /// Returns `None` if `deadline` has been reached, exact to the nanosecond. Otherwise returns
    /// the current time, which may be a little behind.
    #[inline]
    pub(crate) fn before(self, deadline: u64) -> Option<u64> {
        let recent = self.recent();
        if deadline.saturating_sub(recent) > COARSE_LAG {
            return Some(recent);
        }
        let now = self.now();
        if now < deadline { Some(now) } else { None }
    }
}
