//! Time, as nanoseconds since an arbitrary origin.

use std::sync::Mutex;
use std::sync::PoisonError;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::{platform, raw};

/// A time that never comes, and a span that never ends. Sums of times saturate to it.
pub(crate) const NEVER: u64 = u64::MAX;

/// More than the coarse clock lags. It is normally one tick behind, 10 ms at most, and the kernel
/// forces an update after five missed ticks.
const COARSE_LAG: u64 = 250_000_000;

/// Is told the address of a manual clock that has moved, and its time.
type Listener = fn(usize, u64);

static ON_ADVANCE: Mutex<Option<Listener>> = Mutex::new(None);

pub(crate) fn on_advance(listener: Listener) {
    *ON_ADVANCE.lock().unwrap_or_else(PoisonError::into_inner) = Some(listener);
}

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
    /// A clock that stands still.
    #[must_use]
    pub const fn new() -> Self {
        Self { now: AtomicU64::new(0) }
    }

    /// Moves the clock on. It stops at about 584 years.
    pub fn advance(&self, by: Duration) {
        let later = |now: u64| Some(now.saturating_add(nanos(by)).min(NEVER - 1));
        let _ = self.now.fetch_update(SeqCst, SeqCst, later);
        let listener = *ON_ADVANCE.lock().unwrap_or_else(PoisonError::into_inner);
        listener.inspect(|tell| tell(std::ptr::from_ref(self).addr(), self.now.load(SeqCst)));
    }
}

/// The clock of one cache: the system's, unless it is a manual one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Clock(pub(crate) Option<&'static ManualClock>);

impl Clock {
    /// Tells clocks apart.
    pub(crate) fn address(self) -> usize {
        self.0.map_or(0, |manual| std::ptr::from_ref(manual).addr())
    }

    /// Panics if it is the system's, and the system has none.
    pub(crate) fn need(self) {
        if self.0.is_none() {
            platform::need_clock();
        }
    }

    #[inline]
    pub(crate) fn now(self) -> u64 {
        self.0.map_or_else(raw::clock::precise, |manual| manual.now.load(SeqCst))
    }

    /// Cheaper than [`Self::now`], and a little behind it.
    #[inline]
    pub(crate) fn recent(self) -> u64 {
        if self.0.is_some() {
            return self.now();
        }
        raw::clock::coarse()
    }

    /// `None` if `deadline` has come, to the nanosecond. Otherwise the time, or a little earlier.
    #[inline]
    pub(crate) fn before(self, deadline: u64) -> Option<u64> {
        let recent = self.recent();
        if deadline.saturating_sub(recent) > COARSE_LAG {
            return Some(recent);
        }
        Some(self.now()).filter(|&now| now < deadline)
    }
}
