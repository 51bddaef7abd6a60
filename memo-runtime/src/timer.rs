//! One thread for all timed work. It starts when an option first needs it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Returns how long until it should run again, if it should.
type Job = Box<dyn FnMut() -> Option<Duration> + Send>;

struct Agenda {
    jobs: BTreeMap<(Instant, u64), Job>,
    /// When the job of each living [`Alarm`] is due, or last was.
    times: BTreeMap<u64, Instant>,
    /// How many jobs were ever added, which gives each its number.
    added: u64,
    started: bool,
    /// When the thread next looks at the jobs unasked. Alarms are mostly dropped long before they
    /// ring, and waking it for each would cost more than the wait that they guard.
    next_look: Option<Instant>,
}

static AGENDA: Mutex<Agenda> = Mutex::new(Agenda {
    jobs: BTreeMap::new(),
    times: BTreeMap::new(),
    added: 0,
    started: false,
    next_look: None,
});
static CHANGED: Condvar = Condvar::new();

fn agenda() -> MutexGuard<'static, Agenda> {
    AGENDA.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Agenda {
    fn put(&mut self, at: Instant, number: u64, job: Job) {
        self.jobs.insert((at, number), job);
        self.times.insert(number, at);
    }
}

fn add(at: Instant, job: Job) -> Alarm {
    let mut agenda = agenda();
    if !agenda.started {
        // If the system has no thread to give, the job stays due and the next one tries again.
        agenda.started = std::thread::Builder::new().name("memo-timer".into()).spawn(serve).is_ok();
    }
    agenda.added += 1;
    let number = agenda.added;
    agenda.put(at, number, job);
    if agenda.next_look.is_none_or(|look| at < look) {
        CHANGED.notify_one();
    }
    Alarm(number)
}

fn serve() {
    loop {
        let ((_, number), mut job) = next_due();
        if let Some(at) = job().and_then(|pause| Instant::now().checked_add(pause))
            && let mut agenda = agenda()
            && agenda.times.contains_key(&number)
        {
            agenda.put(at, number, job);
        }
    }
}

fn next_due() -> ((Instant, u64), Job) {
    let mut agenda = agenda();
    loop {
        let now = Instant::now();
        let pause = match agenda.jobs.first_entry() {
            Some(first) if first.key().0 <= now => return first.remove_entry(),
            Some(first) => first.key().0 - now,
            None => Duration::MAX,
        };
        agenda.next_look = now.checked_add(pause);
        agenda = CHANGED.wait_timeout(agenda, pause).unwrap_or_else(PoisonError::into_inner).0;
    }
}

/// A job for the timer, until this is dropped.
pub(crate) struct Alarm(u64);

impl Alarm {
    /// Wakes a task at a given time.
    pub(crate) fn set(at: Instant, waker: std::task::Waker) -> Self {
        let ring = move || {
            let _ = catch_unwind(AssertUnwindSafe(|| waker.wake_by_ref()));
            None
        };
        add(at, Box::new(ring))
    }

    /// Runs `job` every `period`, unless that is too long ever to pass. A panic costs only that turn.
    pub(crate) fn every(period: Duration, job: impl Fn() + Send + 'static) -> Option<Self> {
        let period = period.max(Duration::from_millis(1));
        let turn = move || {
            let _ = catch_unwind(AssertUnwindSafe(&job));
            Some(period)
        };
        Some(add(Instant::now().checked_add(period)?, Box::new(turn)))
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let mut agenda = agenda();
        let job = agenda.times.remove(&self.0).and_then(|at| agenda.jobs.remove(&(at, self.0)));
        // A waker's drop is the executor's code.
        drop(agenda);
        drop(job);
    }
}
