//! A process's use of one store: its queues and rests, leases, and invalidations both ways.

mod change;
mod feed;
mod lease;
mod namespace;
mod notice;
mod versions;

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::ptr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use self::feed::Feed;
use self::lease::Leases;
pub(super) use self::lease::{IfHeld, Lease, Released, Turn};
pub(super) use self::namespace::Namespace;
pub(super) use self::notice::Notice;
use super::backend::{DEFAULT_GRACE, DEFAULT_TIMEOUT, Store};
use super::error::{Result, StoreError, contain};
pub(super) use super::op::Key;
use super::op::{self, Answer, Op};
use super::queue::{Limits, Priority, Queue, Reply};
use crate::clock::{Clock, nanos};
use crate::fork;
use crate::sync::lock;
use crate::wait::Pace;

/// By address and type, since stores of no size share addresses.
static LINKS: Mutex<BTreeMap<(usize, TypeId), &'static Link>> = Mutex::new(BTreeMap::new());

pub(super) struct Link {
    store: &'static dyn Store,
    timeout: Duration,
    /// Apart from `writes`, so that a store that is full or locked is still read.
    reads: Arc<Queue>,
    writes: Arc<Queue>,
    feed: &'static Feed,
    leases: Mutex<Leases>,
    namespaces: Mutex<Vec<&'static Namespace>>,
}

/// Where a job waits for a worker.
#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Read,
    Write,
    /// Behind the other writes, so that in a burst old leases end before new ones begin.
    Lease,
}

impl Link {
    pub fn to(store: &'static dyn Store) -> &'static Self {
        let settings = contain(|| Ok((store.timeout(), store.grace())));
        let (timeout, grace) = settings.unwrap_or((DEFAULT_TIMEOUT, DEFAULT_GRACE));
        let identity = (ptr::from_ref(store).addr(), Any::type_id(store));
        lock(&LINKS).entry(identity).or_insert_with(|| Self::new(store, timeout, grace))
    }

    fn new(store: &'static dyn Store, timeout: Duration, grace: Duration) -> &'static Self {
        let feed: &Feed = Box::leak(Box::new(Feed::new(store, timeout, grace)));
        let (readers, writers, jobs) = match op::pipeline(store) {
            Some(pipeline) => (2, pipeline.writers(), 1024),
            None => (16, 16, 1),
        };
        let queue = |workers| {
            Queue::new(Limits { timeout, workers, jobs }, move |ops, progress| {
                feed.start(store)?;
                op::run(store, ops, progress)
            })
        };
        let link: &Self = Box::leak(Box::new(Self {
            store,
            timeout,
            reads: queue(readers),
            writes: queue(writers),
            feed,
            leases: Mutex::default(),
            namespaces: Mutex::default(),
        }));
        // A thread for each, since the first drops users' values and the last may clear a store.
        let started = link.repeat(feed::POLL, |link| link.feed.follow(|news| link.apply(news)))
            && link.repeat(lease::RENEWAL, Self::renew)
            && link.repeat(feed::POLL, |link| link.namespaces().for_each(Namespace::retry));
        if !started {
            feed.lose();
        }
        link
    }

    fn repeat(&'static self, pause: Duration, chore: fn(&'static Self)) -> bool {
        let forever = move || {
            loop {
                fork::sleep(pause);
                chore(self);
            }
        };
        fork::spawn_lasting("memo-store", forever)
    }

    fn namespaces(&self) -> impl Iterator<Item = &'static Namespace> {
        lock(&self.namespaces).clone().into_iter()
    }

    fn apply(&self, notices: &[Option<Notice>]) {
        self.namespaces().for_each(|namespace| namespace.apply(notices));
    }

    /// An error at once if the store is being left alone.
    fn ready(&self, lane: Lane) -> Result<()> {
        let resting = self.reads.is_resting() || (lane == Lane::Lease && self.writes.is_resting());
        if resting || self.feed.is_lost() { Err(StoreError::skipped()) } else { Ok(()) }
    }

    /// Queues `ops` now, even if the store is resting. See [`Queue::submit`].
    fn submit(&'static self, lane: Lane, ops: Vec<Op>) -> Reply<'static> {
        match lane {
            Lane::Read => self.reads.submit(Priority::High, ops),
            Lane::Write => self.writes.submit(Priority::High, ops),
            Lane::Lease => self.writes.submit(Priority::Low, ops),
        }
    }

    /// Apart from `submit`, since a future that holds another until it awaits it has room for two.
    async fn receive(&self, pace: Pace, lane: Lane, reply: Reply<'_>) -> Result<Vec<Answer>> {
        reply.wait(pace).await.inspect_err(|_| {
            self.feed.note_failure();
            if lane == Lane::Read {
                self.reads.rest();
            }
        })
    }

    fn ask(
        &'static self,
        pace: Pace,
        lane: Lane,
        ops: Vec<Op>,
    ) -> impl Future<Output = Result<Vec<Answer>>> {
        self.receive(pace, lane, self.submit(lane, ops))
    }

    fn ask_one(
        &'static self,
        pace: Pace,
        lane: Lane,
        op: Op,
    ) -> impl Future<Output = Result<Answer>> {
        let reply = self.submit(lane, vec![op]);
        async move { Ok(self.receive(pace, lane, reply).await?.remove(0)) }
    }

    /// Reads a record without a worker, if the store offers that.
    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        if !self.feed.is_started() {
            return None;
        }
        let start = Clock::default().recent();
        let answer = contain(|| self.store.try_get(key).transpose()).transpose()?;
        // A socket's time-out is for each read, so a reply that trickles in can outlast it.
        if answer.is_err() || Clock::default().recent().saturating_sub(start) > nanos(self.timeout)
        {
            self.reads.rest();
        }
        Some(answer)
    }
}
