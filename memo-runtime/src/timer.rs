//! One thread for all timed work. It starts when an option first needs it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Returns how long until it should run again, if it should.
type Job = Box<dyn FnMut() -> Option<Duration> + Send>;

struct Agenda {
    jobs: BTreeMap<(Instant, u64), Job>,
    /// How many jobs were ever added, which tells apart those due at the same instant.
    added: u64,
    started: bool,
    /// When the thread next looks at the jobs unasked. Alarms are mostly dropped long before they
    /// ring, and waking it for each would cost more than the wait that they guard.
    next_look: Option<Instant>,
}

static AGENDA: Mutex<Agenda> =
    Mutex::new(Agenda { jobs: BTreeMap::new(), added: 0, started: false, next_look: None });
static CHANGED: Condvar = Condvar::new();

fn agenda() -> MutexGuard<'static, Agenda> {
    AGENDA.lock().unwrap_or_else(PoisonError::into_inner)
}

fn add(at: Instant, job: Job) -> (Instant, u64) {
    let mut agenda = agenda();
    if !agenda.started {
        // If the system has no thread to give, the job stays due and the next one tries again.
        agenda.started = std::thread::Builder::new().name("memo-timer".into()).spawn(serve).is_ok();
    }
    agenda.added += 1;
    let place = (at, agenda.added);
    agenda.jobs.insert(place, job);
    if agenda.next_look.is_none_or(|look| at < look) {
        CHANGED.notify_one();
    }
    place
}

fn serve() {
    loop {
        let mut job = next_due();
        if let Some(at) = job().and_then(|pause| Instant::now().checked_add(pause)) {
            add(at, job);
        }
    }
}

fn next_due() -> Job {
    let mut agenda = agenda();
    loop {
        let now = Instant::now();
        let pause = match agenda.jobs.first_entry() {
            Some(first) if first.key().0 <= now => return first.remove(),
            Some(first) => first.key().0 - now,
            None => Duration::MAX,
        };
        agenda.next_look = now.checked_add(pause);
        agenda = CHANGED.wait_timeout(agenda, pause).unwrap_or_else(PoisonError::into_inner).0;
    }
}

/// Runs `job` every `period` until it returns false. A panic costs only that turn.
pub(crate) fn every(period: Duration, mut job: impl FnMut() -> bool + Send + 'static) {
    let period = period.max(Duration::from_millis(1));
    let turn = move || catch_unwind(AssertUnwindSafe(&mut job)).unwrap_or(true).then_some(period);
    if let Some(at) = Instant::now().checked_add(period) {
        add(at, Box::new(turn));
    }
}

/// Wakes a task at a given time, unless it is dropped first.
pub(crate) struct Alarm((Instant, u64));

impl Alarm {
    pub(crate) fn set(at: Instant, waker: std::task::Waker) -> Self {
        let ring = move || {
            let _ = catch_unwind(AssertUnwindSafe(|| waker.wake_by_ref()));
            None
        };
        Self(add(at, Box::new(ring)))
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // Bound to a name, so that the waker is dropped after the lock is released.
        let _job = agenda().jobs.remove(&self.0);
    }
}
