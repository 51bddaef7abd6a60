//! Paces a caller whose key is leased to another process.
//!
//! A store cannot wake a waiter, so the caller polls with growing pauses. It stops waiting, and
//! shares the lease, when its `wait` is over or when several holders in a row have stored nothing.

use std::time::{Duration, Instant};

use crate::cache::ClaimMode;
use crate::call::miss_state::MAX_FAILED_WAITS;
use crate::store::client::IfHeld;
use crate::store::system::sleep_until;
use crate::trace::WaitTrace;
use crate::wait::WaitMode;

/// The pause between attempts starts at the minimum, and doubles up to the maximum.
const MIN_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// How long a background job waits for another process's refresh. While the job lasts, callers get
/// the stale value and start no other job. The limit frees the job's thread if that refresh is slow.
const JOB_PATIENCE: Duration = Duration::from_millis(250);
/// The longest wait for a run of the caller's own cache. That run may be waiting for the caller, and
/// such a cycle cannot be seen here.
const OWN_RUN_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct LeaseRetry {
    /// How the caller claimed the key in memory.
    pub mode: ClaimMode,
    /// When the caller's `wait` is over.
    deadline: Option<Instant>,
    /// For a background job, when it stops waiting for the refresh of a stale record.
    job_deadline: Option<Instant>,
    /// Until when a lease of the caller's own cache is waited for, and not taken over.
    own_run_deadline: Option<Instant>,
    /// The id of the run that held the lease at the last attempt.
    last_holder: Option<u64>,
    /// How often the lease has changed hands without a record being stored.
    failed_holders: u32,
    pause: Duration,
    trace: Option<WaitTrace>,
}

impl LeaseRetry {
    pub fn new(mode: ClaimMode, deadline: Option<Instant>) -> Self {
        Self {
            mode,
            deadline,
            job_deadline: None,
            own_run_deadline: None,
            last_holder: None,
            failed_holders: 0,
            pause: Duration::ZERO,
            trace: None,
        }
    }

    /// Makes this the pacing of a background job.
    pub fn set_background(&mut self) {
        self.job_deadline = Some(Instant::now() + JOB_PATIENCE);
    }

    /// Makes the caller wait even for a run of its own cache that it could not join in memory. A late
    /// message about the previous value hides such a run, although its result will be stored.
    pub fn wait_for_own_runs(&mut self) {
        self.own_run_deadline = Some(Instant::now() + OWN_RUN_PATIENCE);
    }

    /// Whether to go on waiting for the holder of the lease, although there is a stale record. Only a
    /// background job does. It holds up no caller, so the `wait` limit stops applying to it.
    pub fn waits_despite_stale(&mut self) -> bool {
        let Some(job_deadline) = self.job_deadline else { return false };
        self.deadline = None;
        Instant::now() < job_deadline
    }

    /// Whether an earlier attempt found the lease taken.
    pub fn has_waited(&self) -> bool {
        self.last_holder.is_some()
    }

    /// What the next attempt should do if the lease is taken.
    pub fn if_held(&self) -> IfHeld {
        let timed_out = self.has_waited() && self.deadline.is_some_and(|at| at <= Instant::now());
        let keeps_waiting = self.failed_holders < MAX_FAILED_WAITS && !timed_out;
        let waits_for_own = self.own_run_deadline.is_some_and(|at| Instant::now() < at);
        match self.mode {
            ClaimMode::Refresh => IfHeld::Take,
            ClaimMode::Share if keeps_waiting && waits_for_own => IfHeld::LeaveEvenOwn,
            ClaimMode::Share if keeps_waiting => IfHeld::Leave,
            _ => IfHeld::Share,
        }
    }

    /// Notes that an attempt found the lease held by the run `holder`.
    pub fn note_held_by(&mut self, holder: u64, cache_name: Option<&str>) {
        if self.last_holder.is_some_and(|last| last != holder) {
            self.failed_holders += 1;
        }
        self.last_holder = Some(holder);
        self.pause = (self.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE);
        if self.trace.is_none() {
            self.trace = Some(WaitTrace::begin(cache_name, true));
        }
    }

    /// Waits until the next attempt is due.
    pub fn pause(&self, wait_mode: WaitMode) -> impl Future<Output = ()> + use<> {
        let mut wake_at = Instant::now() + self.pause;
        if let Some(deadline) = self.deadline {
            wake_at = wake_at.min(deadline);
        }
        sleep_until(wait_mode, wake_at)
    }

    /// Ends the trace of the wait, if there was a wait. `got_value` says whether it paid off.
    pub fn finish(&mut self, got_value: bool) {
        if let Some(trace) = self.trace.take() {
            trace.end(got_value);
        }
    }
}
