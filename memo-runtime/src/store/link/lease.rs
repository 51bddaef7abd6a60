//! One run per key across processes. A record is written only under the lease that its run began
//! with, and invalidation takes the lease away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Key, Link, Notice};
use crate::store::error::Result;
use crate::store::{Record, Store};
use crate::sync::{lock, random};
use crate::wait::Pace;

const PERIOD: Duration = Duration::from_secs(5);
/// How often leases are looked at, and the age at which one is renewed.
pub(super) const RENEWAL: Duration = Duration::from_millis(750);

/// The leases that this process's runs hold or share, by key and [`Lease::id`]. One that is held
/// has the time of its last renewal.
pub(super) type Leases = BTreeMap<(Key, u64), Option<Instant>>;

/// The right to store one key's record. It is renewed until it is released or dropped.
pub(in crate::store) struct Lease {
    link: &'static Link,
    key: Key,
    id: u64,
    /// The same as `id`, unless the lease is another run's that this one shares.
    owner: u64,
    pace: Pace,
    /// The store may have it down as ours.
    open: bool,
}

/// What to do about a lease that another run holds.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum IfHeld {
    /// Leave it, unless that run is this process's: a caller gets this far only if it must not wait
    /// for that one.
    Leave,
    /// Let the first of the runs that has a record store it. If each took the lease from the last,
    /// a key in steady demand would never be stored.
    Share,
    /// Outdate that run.
    Take,
}

/// What came of asking for a lease.
pub(in crate::store) enum Turn {
    Ours(Lease),
    /// Held by this owner.
    Theirs(u64),
}

impl Link {
    /// Asks for the lease on `key`, then reads its record, which the last holder may have left.
    pub async fn lease(
        &'static self,
        pace: Pace,
        key: &Key,
        if_held: IfHeld,
    ) -> Result<(Turn, Option<Vec<u8>>)> {
        let (id, key) = (random(), Arc::clone(key));
        let mut lease =
            Lease { link: self, key: Arc::clone(&key), id, owner: id, pace, open: true };
        let job = move |store: &dyn Store| {
            let takes = |holder: Option<u64>| match (holder, if_held) {
                (None, _) | (_, IfHeld::Take) => true,
                (Some(owner), IfHeld::Leave) => self.knows(&key, owner),
                (_, IfHeld::Share) => false,
            };
            let mut holder = store.lease(&key, None, id, PERIOD)?;
            let deadline = Instant::now() + PERIOD;
            while holder != Some(id) && takes(holder) && Instant::now() < deadline {
                holder = store.lease(&key, holder, id, PERIOD)?;
            }
            Ok((holder.unwrap_or_default(), store.get(&key)?))
        };
        let (owner, record) = self.ask(pace, job).await?;
        (lease.owner, lease.open) = (owner, owner == id);
        if owner != id && if_held != IfHeld::Share {
            return Ok((Turn::Theirs(owner), record));
        }
        lock(&self.leases).insert((Arc::clone(&lease.key), id), lease.open.then(Instant::now));
        Ok((Turn::Ours(lease), record))
    }

    /// Whether `id` is a lease of this process that has not been revoked.
    fn knows(&self, key: &Key, id: u64) -> bool {
        lock(&self.leases).contains_key(&(Arc::clone(key), id))
    }

    /// Keeps this process's runs under `prefix` from being stored, even if the store is not told.
    pub(super) fn revoke(&self, prefix: &[u8]) {
        lock(&self.leases).retain(|(key, _), _| !key.starts_with(prefix));
    }

    pub(super) fn renew(&'static self) {
        let mut due = Vec::new();
        for (lease, renewed) in lock(&self.leases).iter_mut() {
            if renewed.is_some_and(|renewed| renewed.elapsed() >= RENEWAL) {
                *renewed = Some(Instant::now());
                due.push(lease.clone());
            }
        }
        // In batches, so that the log is read in between. One that fails has more turns to come.
        for batch in due.chunks(8) {
            let renew = |(key, owner): (Key, u64)| {
                self.keepers.submit(move || self.store.lease(&key, Some(owner), owner, PERIOD))
            };
            let replies: Vec<_> = batch.iter().cloned().map(renew).collect();
            replies.into_iter().for_each(|reply| drop(reply.block()));
        }
    }
}

impl Lease {
    /// Ends the lease. Returns false, and stores nothing, if it had been taken away.
    pub async fn release(mut self, record: Option<Record>, notice: Option<Notice>) -> Result<bool> {
        self.link.ready()?;
        self.open = false;
        let (key, id, owner) = (Arc::clone(&self.key), self.id, self.owner);
        let unrevoked = self.link.knows(&key, id);
        let job = move |store: &dyn Store| {
            let held = match record.filter(|_| unrevoked) {
                // The holder's run goes on, so only ask who that is: it cannot be `id`.
                None if owner != id => store.lease(&key, Some(id), id, PERIOD)? == Some(owner),
                record => store.release(&key, owner, record.as_ref())?,
            };
            Ok(held && unrevoked)
        };
        match notice {
            Some(notice) => self.link.announce(self.pace, notice, job).await,
            None => self.link.ask(self.pace, job).await,
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (link, key, owner) = (self.link, Arc::clone(&self.key), self.owner);
        lock(&link.leases).remove(&(Arc::clone(&key), self.id));
        if self.open {
            let reply = link.workers.submit(move || link.store.release(&key, owner, None));
            // After a panic the process may be about to end, and its successor would have to wait.
            if self.pace == Pace::Blocking && link.ready().is_ok() {
                _ = reply.block();
            }
        }
    }
}
