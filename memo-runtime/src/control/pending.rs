//! The work that goes on after its call has returned, and [`flush`], which waits for that work.
//!
//! Each `background` job and each queue of invalidations for a store holds a [`PendingWork`], which
//! is listed in one ledger until it is dropped.
//!
//! A busy server may never have an empty ledger, so a flush waits only for the work that began
//! before it did. But a job may start other work just before it ends. So work that begins inside a
//! job has that job's *origin*, and counts as having begun when the job did.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::clock::{Clock, nanos};
use crate::fork;
use crate::platform::HAS_THREADS;
use crate::sync::thread_local;
use crate::wait::{Event, WaitMode, block_on};

static LEDGER: Mutex<Ledger> =
    Mutex::new(Ledger { pending: BTreeMap::new(), next_number: 0, changed: BTreeMap::new() });

thread_local! {
    /// The jobs that this thread is running, with the outermost first. There are several if a
    /// `spawn` runs its job at once.
    static RUNNING_JOBS: RefCell<Vec<WorkId>> = const { RefCell::new(Vec::new()) };
}

/// Returns the jobs that this thread is running, with the outermost first.
fn running_jobs() -> Vec<WorkId> {
    RUNNING_JOBS.try_with(|jobs| jobs.borrow().clone()).unwrap_or_default()
}

/// Whose work something is. A flush waits only for the work of its own owner.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct WorkOwner {
    /// A forked child lacks the threads that would finish its parent's work.
    fork_generation: u32,
    /// The id of the sandbox, in an isolated test.
    sandbox: Option<usize>,
}

impl WorkOwner {
    fn current() -> Self {
        fork::watch();
        #[cfg(feature = "testing")]
        let sandbox = super::Sandbox::current().map(super::Sandbox::id);
        #[cfg(not(feature = "testing"))]
        let sandbox = None;
        Self { fork_generation: fork::generation(), sandbox }
    }
}

/// Names one piece of work. The order of the fields puts all that a flush waits for in one range.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct WorkId {
    owner: WorkOwner,
    /// The origin of the job inside which the work began, or else `number`.
    origin: u64,
    number: u64,
}

struct Ledger {
    /// All unfinished work, and how many flushes are waiting inside each job.
    pending: BTreeMap<WorkId, usize>,
    next_number: u64,
    /// The event that each owner's flushes wait for before they look at `pending` again.
    changed: BTreeMap<WorkOwner, Arc<Event>>,
}

impl Ledger {
    fn lock() -> MutexGuard<'static, Self> {
        LEDGER.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns an id for work that this thread begins now. The work is not listed yet.
    fn new_id(&mut self, owner: WorkOwner) -> WorkId {
        let number = self.next_number;
        self.next_number += 1;
        let origin = running_jobs().iter().map(|job| job.origin).min().unwrap_or(number);
        WorkId { owner, origin, number }
    }

    /// Calls `change` on the ledger, and then has the flushes that wait for `work` look again.
    fn update(work: WorkId, change: impl FnOnce(&mut Self)) {
        let mut ledger = Self::lock();
        change(&mut ledger);
        // A forked child must not wake its parent's tasks.
        if work.owner.fork_generation != fork::generation() {
            return;
        }
        let changed = ledger.changed.remove(&work.owner);
        // Unlock first, because waking a task runs the executor's code.
        drop(ledger);
        if let Some(changed) = changed {
            changed.set();
        }
    }
}

/// Makes [`flush`] wait until this guard is dropped. The default guard stands for no work.
///
/// Dropping the guard wakes tasks, so it should not be dropped while a lock is held.
#[derive(Default)]
pub(crate) struct PendingWork(Vec<WorkId>);

impl PendingWork {
    /// Returns a guard for work that begins now.
    pub(crate) fn begin() -> Self {
        // A forked child needs its threads to send the invalidations that it has inherited.
        crate::fork::resume();
        let mut work = Self::default();
        work.add();
        work
    }

    /// Makes this guard stand also for work that begins now. A queue calls this for each item that
    /// it takes in, and the guard does not grow with the number of items.
    pub(crate) fn add(&mut self) {
        let owner = WorkOwner::current();
        let mut ledger = Ledger::lock();
        let new = ledger.new_id(owner);
        let is_covered = self.0.iter().any(|old| old.owner == owner && old.origin <= new.origin);
        if !is_covered {
            ledger.pending.insert(new, 0);
            self.0.push(new);
        }
    }

    /// Marks this thread as running the job that holds this guard, until the result is dropped.
    pub(crate) fn enter(&self) -> InsideJob {
        let _ = RUNNING_JOBS.try_with(|jobs| jobs.borrow_mut().extend(&self.0));
        InsideJob { ids: self.0.len() }
    }
}

impl Drop for PendingWork {
    fn drop(&mut self) {
        for &id in &self.0 {
            Ledger::update(id, |ledger| _ = ledger.pending.remove(&id));
        }
    }
}

/// See [`PendingWork::enter`]. It is never held across an `await`.
pub(crate) struct InsideJob {
    /// How many ids to take off `RUNNING_JOBS`.
    ids: usize,
}

impl Drop for InsideJob {
    fn drop(&mut self) {
        let _ = RUNNING_JOBS.try_with(|jobs| {
            let mut jobs = jobs.borrow_mut();
            let outer_jobs = jobs.len() - self.ids;
            jobs.truncate(outer_jobs);
        });
    }
}

/// One call of [`flush`] or [`flush_async`].
struct FlushWait {
    owner: WorkOwner,
    /// The flush waits for the work whose origin is less than this.
    end: u64,
    /// The jobs inside which the flush was called. They cannot end before it does.
    enclosing_jobs: Vec<WorkId>,
}

impl FlushWait {
    fn begin() -> Self {
        let owner = WorkOwner::current();
        let end = Ledger::lock().next_number;
        let flush = Self { owner, end, enclosing_jobs: running_jobs() };
        flush.count_in_enclosing_jobs(|flushes| flushes + 1);
        flush
    }

    /// Changes the number of flushes that are waiting inside each of the enclosing jobs.
    fn count_in_enclosing_jobs(&self, change: fn(usize) -> usize) {
        for job in &self.enclosing_jobs {
            Ledger::update(*job, |ledger| {
                if let Some(flushes) = ledger.pending.get_mut(job) {
                    *flushes = change(*flushes);
                }
            });
        }
    }

    /// Returns the event to wait for, or `None` if the work is finished.
    fn next_change(&self) -> Option<Arc<Event>> {
        let at_origin = |origin| WorkId { owner: self.owner, origin, number: 0 };
        // A job that flushes would wait for ever for itself, or for another job that flushes.
        let is_awaited = |flushes: usize| flushes == 0 || self.enclosing_jobs.is_empty();
        let mut ledger = Ledger::lock();
        let mut earlier_work = ledger.pending.range(at_origin(0)..at_origin(self.end));
        if !earlier_work.any(|(_, &flushes)| is_awaited(flushes)) {
            return None;
        }
        Some(Arc::clone(ledger.changed.entry(self.owner).or_default()))
    }

    /// Returns true when the work is finished, or false after `timeout`.
    async fn wait(self, wait_mode: WaitMode, timeout: Duration) -> bool {
        let clock = Clock::default();
        let began = clock.now();
        // Only another thread can end a wait at a deadline.
        let deadline = if HAS_THREADS { Instant::now().checked_add(timeout) } else { None };
        // With only one thread, no job could go on during a blocking wait.
        let can_wait = HAS_THREADS || wait_mode == WaitMode::Async;
        while let Some(changed) = self.next_change() {
            if !can_wait || clock.now().saturating_sub(began) >= nanos(timeout) {
                return false;
            }
            changed.wait(wait_mode, deadline).await;
        }
        true
    }
}

impl Drop for FlushWait {
    fn drop(&mut self) {
        self.count_in_enclosing_jobs(|flushes| flushes - 1);
    }
}

/// Waits until every `background` job has ended or been dropped, and every invalidation that is
/// queued for a store has been sent. Returns false if `timeout` passed first.
///
/// Call it when a server shuts down, or at the end of a command-line program. It waits for the work
/// that began before the call, and for any work that those jobs start. It cancels nothing. This
/// blocks the thread, so async code should call [`flush_async`].
///
/// ```
/// use std::time::Duration;
/// use memo_runtime::{ManualClock, flush, memoize};
///
/// static CLOCK: ManualClock = ManualClock::new();
///
/// #[memoize(ttl = "1m", stale = "1h", background = std::thread::spawn, clock = &CLOCK, handle)]
/// fn motto() -> &'static str {
///     "later"
/// }
///
/// motto();
/// CLOCK.advance(Duration::from_secs(60));
/// motto(); // Returns the stale value, and starts a job.
/// assert!(flush(Duration::from_secs(30)));
/// assert_eq!(motto::peek(), Some("later"));
/// ```
pub fn flush(timeout: Duration) -> bool {
    block_on(FlushWait::begin().wait(WaitMode::Blocking, timeout))
}

/// As [`flush`], on any executor.
///
/// ```
/// async fn shut_down() {
///     if !memo_runtime::flush_async(std::time::Duration::from_secs(5)).await {
///         eprintln!("some refreshes did not finish");
///     }
/// }
/// ```
pub async fn flush_async(timeout: Duration) -> bool {
    FlushWait::begin().wait(WaitMode::Async, timeout).await
}
