//! Hears other processes' invalidations.
//!
//! They go through a log that each process polls. Unlike a subscription, a log shows whether
//! anything was missed: nothing was if the last notice that we read is still in it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::notice::{NOBODY, Notice};
use crate::store::error::{Result, calmly};
use crate::store::op::{self, Key, Op};
use crate::store::per_process::PerProcess;
use crate::store::queue::{Limits, Priority, Queue};
use crate::store::{Store, unique};
use crate::sync::lock;
use crate::trace;
use crate::wait::{Pace, at_once};

pub(super) const POLL: Duration = Duration::from_millis(200);
/// With less than this of the grace left, one more poll would come too late.
const MARGIN: Duration = Duration::from_millis(350);

pub(super) struct Feed {
    grace: Duration,
    /// Its own, so that it does not wait behind a crowd of callers.
    queue: Arc<Queue>,
    /// The last notice read, and when. The notice is empty if the log was.
    /// Invariant: set before any record is read.
    place: OnceLock<Mutex<(Key, Instant)>>,
    sender: PerProcess<Option<u64>>,
    /// Values were computed before there was a place in the log.
    blind: AtomicBool,
    /// The log has been out of reach for too long.
    lost: AtomicBool,
}

impl Feed {
    pub fn new(store: &'static dyn Store, timeout: Duration, grace: Duration) -> Self {
        let limits = Limits { timeout, workers: 2, jobs: 1 };
        Self {
            grace,
            queue: Queue::new(limits, move |ops, progress| op::run(store, ops, progress)),
            place: OnceLock::new(),
            sender: PerProcess::default(),
            blind: false.into(),
            lost: false.into(),
        }
    }

    /// Marks the notices that this process has applied to itself already.
    pub fn sender(&self) -> u64 {
        *self.sender.lock().get_or_insert_with(unique)
    }

    pub fn place(&self) -> Key {
        self.place.get().map(|place| Arc::clone(&lock(place).0)).unwrap_or_default()
    }

    pub fn is_started(&self) -> bool {
        self.place.get().is_some()
    }

    pub fn is_lost(&self) -> bool {
        self.lost.load(SeqCst)
    }

    /// Returns whether this is news.
    pub fn lose(&self) -> bool {
        self.note_failure();
        !self.lost.swap(true, SeqCst)
    }

    pub fn note_failure(&self) {
        self.blind.fetch_or(!self.is_started(), SeqCst);
    }

    /// Finds a place in the log, unless there is one. For a worker, since it blocks.
    pub fn start(&self, store: &dyn Store) -> Result<()> {
        if !self.is_started() {
            let log = store.notices(&[])?;
            self.begin_at(newest(log, |mark| store.announce(mark)));
        }
        Ok(())
    }

    /// Of several that race, the first was read before any of them went on to a record.
    fn begin_at(&self, notice: Key) {
        _ = self.place.set(Mutex::new((notice, Instant::now())));
    }

    /// Reads what is new in the log. Among what `apply` gets, `None` is what cannot be known.
    pub fn follow(&self, apply: impl Fn(&[Option<Notice>])) {
        let ask = |op| at_once(self.queue.submit(Priority::High, vec![op]).wait(Pace::Blocking));
        let announce = |mark: &[u8]| ask(Op::Announce(mark.to_vec())).map(drop);
        let (place, last, asked_at) = (self.place.get(), self.place(), Instant::now());
        let log =
            ask(Op::Notices { since: Arc::clone(&last) }).map(|mut log| log.remove(0).notices());
        match (log, place) {
            (Ok(log), None) => self.begin_at(newest(log, announce)),
            (Err(_), None) => _ = self.blind.load(SeqCst) && self.lose(),
            (Ok(log), Some(place)) => {
                let gap = log.first().map_or(&[][..], Vec::as_slice) != &*last;
                if self.blind.swap(false, SeqCst) || gap {
                    // The mark comes first, or what is cached until it is made would go unheard.
                    let newest = newest(log, announce);
                    apply(&[None]);
                    *lock(place) = (newest, asked_at);
                } else {
                    apply(&self.foreign(log.get(1..).unwrap_or_default()));
                    *lock(place) = (log.last().map_or(last, |notice| notice[..].into()), asked_at);
                }
                self.lost.store(false, SeqCst);
            }
            (Err(error), Some(place)) => {
                let unread_for = lock(place).1.elapsed();
                if unread_for + MARGIN >= self.grace && self.lose() {
                    apply(&[None]);
                    calmly(|| trace::store_error(None, &error, true));
                }
            }
        }
    }

    fn foreign(&self, log: &[Vec<u8>]) -> Vec<Option<Notice>> {
        let own = self.sender();
        let notices = log.iter().map(|bytes| Notice::decode(bytes));
        let foreign = notices.filter(|notice| notice.is_none_or(|(sender, _)| sender != own));
        foreign.map(|notice| Some(notice?.1)).collect()
    }
}

/// The place at the end of `log`. An empty log has none, so it gets a mark if it can be written.
fn newest(mut log: Vec<Vec<u8>>, announce: impl Fn(&[u8]) -> Result<()>) -> Key {
    let mark = || Some(Notice::mark().encode(NOBODY)).filter(|mark| announce(mark).is_ok());
    log.pop().or_else(mark).unwrap_or_default().into()
}
