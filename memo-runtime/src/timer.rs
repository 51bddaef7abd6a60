//! Background threads that run jobs at given times.
//!
//! One thread wakes async tasks whose `wait` limit has passed, and another runs the periodic
//! `sweep` of caches. They are separate so that a slow sweep cannot delay a wake-up. Each thread
//! starts when an option first needs it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::fork;

/// Wakes tasks. This thread runs no user code, so nothing can delay it.
static ALARMS: Timer = Timer::new("memo-timer");
/// Runs sweeps. They call `on_evict` and drop values, so they can take any length of time.
static SWEEPS: Timer = Timer::new("memo-sweep");

/// Work for a timer. It returns the delay until its next run, or `None` if it is finished.
type TimerJob = Box<dyn FnMut() -> Option<Duration> + Send>;

/// The jobs of one timer, and the state of its thread.
struct Schedule {
    /// The jobs by due time and number. A job is not in this map while it runs.
    jobs: BTreeMap<(Instant, u64), TimerJob>,
    /// The latest due time of each job whose [`Alarm`] still exists, by the job's number.
    due_times: BTreeMap<u64, Instant>,
    /// The number of the job that was added last.
    last_number: u64,
    started: bool,
    /// The timer's thread, once it is running. A forked child has a new thread.
    thread: Option<Thread>,
    /// When the thread will wake by itself. Only a job that is due earlier unparks it. Most alarms
    /// are cancelled long before they are due, and waking the thread for each would cost more than
    /// the wait that the alarm limits.
    next_wake: Option<Instant>,
}

impl Schedule {
    fn insert(&mut self, at: Instant, number: u64, job: TimerJob) {
        self.jobs.insert((at, number), job);
        self.due_times.insert(number, at);
    }
}

/// One background thread and its jobs.
struct Timer {
    name: &'static str,
    schedule: Mutex<Schedule>,
}

impl Timer {
    const fn new(name: &'static str) -> Self {
        let jobs = BTreeMap::new();
        let due_times = BTreeMap::new();
        let schedule = Schedule {
            jobs,
            due_times,
            last_number: 0,
            started: false,
            thread: None,
            next_wake: None,
        };
        Self { name, schedule: Mutex::new(schedule) }
    }

    fn schedule(&self) -> MutexGuard<'_, Schedule> {
        self.schedule.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Schedules `job` for the time `at`, and starts the thread if necessary.
    fn add(&'static self, at: Instant, job: TimerJob) -> Alarm {
        fork::resume();
        let mut schedule = self.schedule();
        if !schedule.started {
            // If the thread cannot start, the job stays scheduled and the next `add` tries again.
            schedule.started = fork::spawn_lasting(self.name, || self.serve());
        }
        schedule.last_number += 1;
        let number = schedule.last_number;
        schedule.insert(at, number, job);
        if schedule.next_wake.is_none_or(|wake| at < wake) {
            if let Some(thread) = &schedule.thread {
                thread.unpark();
            }
        }
        Alarm { timer: self, number }
    }

    /// The thread's main loop. Jobs run with the schedule unlocked.
    fn serve(&self) {
        self.schedule().thread = Some(thread::current());
        loop {
            fork::give_way();
            let ((_, number), mut job) = self.wait_for_due_job();
            let next_time = job().and_then(|pause| Instant::now().checked_add(pause));
            let mut schedule = self.schedule();
            let is_cancelled = !schedule.due_times.contains_key(&number);
            match next_time {
                Some(at) if !is_cancelled => schedule.insert(at, number, job),
                _ => {
                    // Unlock first, because dropping the job may run an executor's code.
                    drop(schedule);
                    drop(job);
                }
            }
        }
    }

    /// Blocks until a job is due. Removes that job, and returns it with its due time and number.
    fn wait_for_due_job(&self) -> ((Instant, u64), TimerJob) {
        loop {
            let mut schedule = self.schedule();
            let now = Instant::now();
            let pause = match schedule.jobs.first_entry() {
                Some(first) if first.key().0 <= now => return first.remove_entry(),
                Some(first) => first.key().0 - now,
                None => Duration::MAX,
            };
            schedule.next_wake = now.checked_add(pause);
            drop(schedule);
            fork::idle(|| thread::park_timeout(pause));
        }
    }
}

/// A scheduled job. Dropping the alarm cancels the job.
pub(crate) struct Alarm {
    timer: &'static Timer,
    number: u64,
}

impl Alarm {
    /// Wakes a task at a given time.
    pub(crate) fn set(at: Instant, waker: Waker) -> Self {
        let ring = move || {
            let _ = catch_unwind(AssertUnwindSafe(|| waker.wake_by_ref()));
            None
        };
        ALARMS.add(at, Box::new(ring))
    }

    /// Runs `job` once every `period`. A panic in `job` ends only that one run. Returns `None` if
    /// the period is too long ever to pass.
    pub(crate) fn every(period: Duration, job: impl Fn() + Send + 'static) -> Option<Self> {
        let period = period.max(Duration::from_millis(1));
        let turn = move || {
            let _ = catch_unwind(AssertUnwindSafe(&job));
            Some(period)
        };
        Some(SWEEPS.add(Instant::now().checked_add(period)?, Box::new(turn)))
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let mut schedule = self.timer.schedule();
        let due = schedule.due_times.remove(&self.number);
        let job = due.and_then(|at| schedule.jobs.remove(&(at, self.number)));
        // Unlock first, because dropping a waker runs the executor's code.
        drop(schedule);
        drop(job);
    }
}
