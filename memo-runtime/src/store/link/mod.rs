//! A process's use of one store: time-outs and rests, leases, and others' invalidations.

mod feed;
mod lease;

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{ptr, thread};

use self::feed::Feed;
pub(super) use self::feed::Notice;
use self::lease::Leases;
pub(super) use self::lease::{IfHeld, Lease, Turn};

use super::backend::{DEFAULT_TIMEOUT, Record, Store};
use super::error::{Result, StoreError, contain};
use super::workers::Workers;
use crate::clock::{Clock, nanos};
use crate::sync::{AtomicU64, Mutex, lock};
use crate::wait::Pace;

/// How long a store is left alone after it has failed a caller.
const REST: Duration = Duration::from_secs(2);

/// By address and type, since stores of no size share addresses.
static LINKS: Mutex<BTreeMap<(usize, TypeId), &'static Link>> = Mutex::new(BTreeMap::new());

/// An encoded key, shared with the workers.
pub(super) type Key = Arc<[u8]>;

pub(super) struct Link {
    store: &'static dyn Store,
    timeout: Duration,
    workers: Arc<Workers>,
    /// For the log and for renewals, which must not queue behind a crowd of callers.
    keepers: Arc<Workers>,
    /// Zero when the store is not resting.
    resting_until: AtomicU64,
    feed: Feed,
    leases: Mutex<Leases>,
}

impl Link {
    pub fn to(store: &'static dyn Store) -> &'static Self {
        let timeout = contain(|| Ok(store.timeout())).unwrap_or(DEFAULT_TIMEOUT);
        let identity = (ptr::from_ref(store).addr(), (store as &dyn Any).type_id());
        lock(&LINKS).entry(identity).or_insert_with(|| Self::new(store, timeout))
    }

    fn new(store: &'static dyn Store, timeout: Duration) -> &'static Self {
        let link: &Self = Box::leak(Box::new(Self {
            store,
            timeout,
            workers: Workers::new(timeout),
            keepers: Workers::new(timeout),
            resting_until: AtomicU64::new(0),
            feed: Feed::new(),
            leases: Mutex::default(),
        }));
        // Two threads, because following the log drops users' values, which may take any time.
        if !(link.repeat(feed::POLL, Self::follow) && link.repeat(lease::RENEWAL, Self::renew)) {
            link.feed.lose();
        }
        link
    }

    fn repeat(&'static self, pause: Duration, chore: fn(&'static Self)) -> bool {
        let forever = move || {
            loop {
                thread::sleep(pause);
                chore(self);
            }
        };
        thread::Builder::new().name("memo-store".into()).spawn(forever).is_ok()
    }

    /// An error at once if the store is being left alone.
    pub fn ready(&self) -> Result<()> {
        let until = self.resting_until.load(SeqCst);
        if self.feed.is_lost() || (until != 0 && Clock::default().now() < until) {
            return Err(StoreError::skipped());
        }
        if until != 0 {
            _ = self.resting_until.compare_exchange(until, 0, SeqCst, SeqCst);
        }
        Ok(())
    }

    fn rest(&self) {
        self.resting_until.store(Clock::default().now() + nanos(REST), SeqCst);
        self.feed.note_failure();
    }

    /// Runs `job` on a worker, even if the store is resting.
    async fn ask<T: Send + 'static>(
        &'static self,
        pace: Pace,
        job: impl FnOnce(&dyn Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let reply = self.workers.submit(move || {
            self.feed.start(self.store)?;
            job(self.store)
        });
        reply.wait(pace).await.inspect_err(|_| self.rest())
    }

    /// [`Self::get`] without a worker, if the store offers that.
    pub fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        if !self.feed.is_started() {
            return None;
        }
        let start = Clock::default().recent();
        let answer = contain(|| self.store.try_get(key).transpose()).transpose()?;
        // A socket's time-out is for each read, so a reply that trickles in can outlast it.
        if answer.is_err() || Clock::default().recent().saturating_sub(start) > nanos(self.timeout)
        {
            self.rest();
        }
        Some(answer)
    }

    pub async fn get(&'static self, pace: Pace, key: &Key) -> Result<Option<Vec<u8>>> {
        let key = Arc::clone(key);
        self.ask(pace, move |store| store.get(&key)).await
    }

    /// Removes or replaces a record, and tells other processes. Returns whether there was one.
    pub async fn replace(
        &'static self,
        pace: Pace,
        notice: Notice,
        key: Key,
        record: Option<Record>,
    ) -> Result<bool> {
        self.revoke(&key);
        self.announce(pace, notice, move |store| store.replace(&key, record.as_ref())).await
    }

    /// Removes every record under `prefix`, and tells other processes.
    pub async fn clear(&'static self, pace: Pace, prefix: &[u8]) -> Result<()> {
        self.revoke(prefix);
        let mut cursor = None;
        loop {
            let prefix = prefix.to_vec();
            cursor = self.ask(pace, move |store| store.clear(&prefix, cursor.as_deref())).await?;
            if cursor.is_none() {
                break;
            }
        }
        self.announce(pace, Notice::all(prefix), |_| Ok(())).await
    }
}
