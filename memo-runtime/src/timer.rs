//! Threads for timed work. Each starts when an option first needs it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::fork;

/// Wakes tasks. It runs no code of the user's, so nothing makes it late.
static ALARMS: Timer = Timer::new("memo-timer");
/// Sweeps, which calls `on_evict` and drops values, and so may take any time.
static SWEEPS: Timer = Timer::new("memo-sweep");

/// Returns how long until it should run again, if it should.
type Job = Box<dyn FnMut() -> Option<Duration> + Send>;

struct Agenda {
    jobs: BTreeMap<(Instant, u64), Job>,
    /// When the job of each living [`Alarm`] is due, or last was.
    times: BTreeMap<u64, Instant>,
    /// How many jobs were ever added, which gives each its number.
    added: u64,
    started: bool,
    /// Once it runs. A forked child has a new one.
    thread: Option<Thread>,
    /// When the thread next looks at the jobs unasked. Alarms are mostly dropped long before they
    /// ring, and waking it for each would cost more than the wait that they guard.
    next_look: Option<Instant>,
}

impl Agenda {
    fn put(&mut self, at: Instant, number: u64, job: Job) {
        self.jobs.insert((at, number), job);
        self.times.insert(number, at);
    }
}

/// One thread, and its jobs.
struct Timer {
    name: &'static str,
    agenda: Mutex<Agenda>,
}

impl Timer {
    const fn new(name: &'static str) -> Self {
        let jobs = BTreeMap::new();
        let times = BTreeMap::new();
        let agenda =
            Agenda { jobs, times, added: 0, started: false, thread: None, next_look: None };
        Self { name, agenda: Mutex::new(agenda) }
    }

    fn agenda(&self) -> MutexGuard<'_, Agenda> {
        self.agenda.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add(&'static self, at: Instant, job: Job) -> Alarm {
        let mut agenda = self.agenda();
        if !agenda.started {
            // If the system has no thread to give, the job stays due and the next one tries again.
            agenda.started = fork::spawn_lasting(self.name, || self.serve());
        }
        agenda.added += 1;
        let number = agenda.added;
        agenda.put(at, number, job);
        if agenda.next_look.is_none_or(|look| at < look) {
            agenda.thread.iter().for_each(Thread::unpark);
        }
        Alarm { timer: self, number }
    }

    fn serve(&self) {
        self.agenda().thread = Some(thread::current());
        loop {
            fork::give_way();
            let ((_, number), mut job) = self.next_due();
            let again = job().and_then(|pause| Instant::now().checked_add(pause));
            let mut agenda = self.agenda();
            if let Some(at) = again.filter(|_| agenda.times.contains_key(&number)) {
                agenda.put(at, number, job);
            }
        }
    }

    fn next_due(&self) -> ((Instant, u64), Job) {
        loop {
            let (mut agenda, now) = (self.agenda(), Instant::now());
            let pause = match agenda.jobs.first_entry() {
                Some(first) if first.key().0 <= now => return first.remove_entry(),
                Some(first) => first.key().0 - now,
                None => Duration::MAX,
            };
            agenda.next_look = now.checked_add(pause);
            drop(agenda);
            fork::idle(|| thread::park_timeout(pause));
        }
    }
}

/// A job for a timer, until this is dropped.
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

    /// Runs `job` every `period`, unless that is too long ever to pass. A panic costs only that turn.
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
        let mut agenda = self.timer.agenda();
        let due = agenda.times.remove(&self.number);
        let job = due.and_then(|at| agenda.jobs.remove(&(at, self.number)));
        // A waker's drop is the executor's code.
        drop(agenda);
        drop(job);
    }
}
