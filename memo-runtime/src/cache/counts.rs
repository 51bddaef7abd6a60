//! What a shard counts under its lock, and how it times its runs.

use crate::clock::Clock;
use crate::stats::Stats;

/// Reading the clock twice would cost a quick run a good part of its time, so once this many have
/// been quick in a row, only a sample is timed, at first one in this many. Runs that end in quick
/// succession count as quick, as those of a recursion do, each of which lasts as long as all that it
/// calls.
const SAMPLE: u16 = 64;
/// The samples thin out for as long as they stay quick, down to one in this many.
const SPARSEST: u16 = 256;
const QUICK_NANOS: u64 = 10_000;
/// Longer, because a shard sees only some of the runs.
const QUICK_PACE: u64 = 200_000;

/// The counts of a whole cache.
#[derive(Default)]
pub(crate) struct Summary {
    pub(crate) stats: Stats,
    pub(crate) timed_runs: u64,
    pub(crate) timed_nanos: u64,
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Counts {
    misses: u64,
    pub(super) evictions: u64,
    untimed_runs: u16,
    /// How many runs go untimed between two that are timed.
    spared: u16,
    quick_runs: u16,
    /// Only those that took the lock.
    pub(super) hits: u64,
    pub(super) expirations: u64,
    timed_runs: u64,
    timed_nanos: u64,
    /// When a timed run last ended.
    last_end: u64,
}

impl Counts {
    pub(super) fn add_to(&self, all: &mut Summary) {
        all.stats.hits += self.hits;
        all.stats.misses += self.misses;
        all.stats.evictions += self.evictions;
        all.stats.expirations += self.expirations;
        all.timed_runs += self.timed_runs;
        all.timed_nanos = all.timed_nanos.saturating_add(self.timed_nanos);
    }

    pub(super) fn mean_nanos(&self) -> u64 {
        self.timed_nanos / self.timed_runs.max(1)
    }

    /// Counts a run. Returns for how many its time will stand and when it began, or zeros if it is
    /// not to be timed.
    #[inline]
    pub(super) fn begin_run(&mut self, clock: Clock) -> (u16, u64) {
        self.misses += 1;
        self.untimed_runs += 1;
        if self.untimed_runs <= self.spared {
            return (0, 0);
        }
        (std::mem::take(&mut self.untimed_runs), clock.now())
    }

    /// Undoes [`Self::begin_run`].
    pub(super) fn take_back_run(&mut self, stands_for: u16) {
        self.misses -= 1;
        self.untimed_runs = (self.untimed_runs + stands_for).saturating_sub(1);
    }

    /// Notes the end of a timed run. `time_all` says that the policy needs the time of every one.
    pub(super) fn end_run(&mut self, stands_for: u16, began: u64, now: u64, time_all: bool) {
        let (took, runs) = (now.saturating_sub(began), u64::from(stands_for));
        self.timed_runs += runs;
        self.timed_nanos = self.timed_nanos.saturating_add(took.saturating_mul(runs));
        let pace = now.saturating_sub(std::mem::replace(&mut self.last_end, now)) / runs;
        let quick = (took < QUICK_NANOS || pace < QUICK_PACE) && !time_all;
        self.quick_runs = if quick { self.quick_runs.saturating_add(1) } else { 0 };
        self.spared = if self.quick_runs >= SAMPLE { self.quick_runs.min(SPARSEST) - 1 } else { 0 };
    }
}
