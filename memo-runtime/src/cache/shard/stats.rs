//! The counts that a shard keeps under its lock, and the timing of its runs.
//!
//! `report` shows the mean run time, and the `cost` policy needs each run's time. Reading the clock
//! twice would be a large part of a quick miss. So while runs stay quick, only a sample is timed,
//! and each timed run stands for the untimed ones before it.

use crate::cache::shared::SharedState;
use crate::stats::Stats;

/// Sampling begins after this many quick runs in a row, and then times one run in this many.
const FIRST_SAMPLE_INTERVAL: u16 = 64;
/// The interval grows for as long as the samples stay quick, up to this.
const MAX_SAMPLE_INTERVAL: u16 = 256;
/// A run that takes less than this is quick.
const QUICK_RUN_NANOS: u64 = 10_000;
/// Runs also count as quick if they end less than this far apart. That covers a recursion, where
/// each run lasts as long as all that it calls. It is longer because a shard sees only some runs.
const QUICK_GAP_NANOS: u64 = 200_000;

/// The counts of a whole cache.
#[derive(Default)]
pub(crate) struct Summary {
    pub(crate) stats: Stats,
    pub(crate) timed_runs: u64,
    pub(crate) timed_nanos: u64,
}

#[derive(Default)]
#[repr(C)]
pub(in crate::cache) struct ShardStats {
    misses: u64,
    pub(super) evictions: u64,
    runs_since_sample: u16,
    /// How many runs go untimed between two samples.
    runs_to_skip: u16,
    quick_samples_in_a_row: u16,
    /// Only the hits that took the lock. Reader slots and the front cache count the others.
    pub(in crate::cache) hits: u64,
    pub(super) expirations: u64,
    timed_runs: u64,
    timed_nanos: u64,
    last_sample_end: u64,
}

impl ShardStats {
    pub(in crate::cache) fn add_to(&self, summary: &mut Summary) {
        summary.stats.hits += self.hits;
        summary.stats.misses += self.misses;
        summary.stats.evictions += self.evictions;
        summary.stats.expirations += self.expirations;
        summary.timed_runs += self.timed_runs;
        summary.timed_nanos = summary.timed_nanos.saturating_add(self.timed_nanos);
    }

    pub(in crate::cache) fn mean_run_nanos(&self) -> u64 {
        self.timed_nanos / self.timed_runs.max(1)
    }

    /// Counts a miss. Returns how many runs this one's time will stand for, and its start time.
    /// Both are zero if the run is not timed.
    #[inline]
    pub(in crate::cache) fn begin_run(&mut self, shared: &SharedState) -> (u16, u64) {
        self.misses += 1;
        if !shared.needs_times {
            return (0, 0);
        }
        self.runs_since_sample += 1;
        if self.runs_since_sample <= self.runs_to_skip {
            return (0, 0);
        }
        (std::mem::take(&mut self.runs_since_sample), shared.clock.now())
    }

    /// Undoes [`Self::begin_run`].
    pub(in crate::cache) fn undo_begin_run(&mut self, sample_weight: u16) {
        self.misses -= 1;
        self.runs_since_sample = (self.runs_since_sample + sample_weight).saturating_sub(1);
    }

    /// Records the end of a timed run, and decides how many runs to skip before the next sample.
    pub(in crate::cache) fn end_timed_run(
        &mut self,
        sample_weight: u16,
        started_at: u64,
        now: u64,
        time_every_run: bool,
    ) {
        let run_time = now.saturating_sub(started_at);
        let runs = u64::from(sample_weight);
        self.timed_runs += runs;
        self.timed_nanos = self.timed_nanos.saturating_add(run_time.saturating_mul(runs));

        let gaps = now.saturating_sub(self.last_sample_end);
        self.last_sample_end = now;
        let is_quick = run_time < QUICK_RUN_NANOS || gaps < runs * QUICK_GAP_NANOS;
        let streak = if is_quick && !time_every_run {
            self.quick_samples_in_a_row.saturating_add(1)
        } else {
            0
        };
        self.quick_samples_in_a_row = streak;
        self.runs_to_skip =
            if streak >= FIRST_SAMPLE_INTERVAL { streak.min(MAX_SAMPLE_INTERVAL) - 1 } else { 0 };
    }
}
