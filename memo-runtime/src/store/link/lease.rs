//! One run per key across processes. A record is written only under the lease that its run began
//! with, and invalidation takes the lease away.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Key, Link, Notice};
use crate::flight::Pace;
use crate::store::error::Result;
use crate::store::{Record, Store};
use crate::sync::{lock, random};

const PERIOD: Duration = Duration::from_secs(5);
/// How often leases are looked at, and the age at which one is renewed.
pub(super) const RENEWAL: Duration = Duration::from_millis(750);

/// The right to store one key's record. It is renewed until it is released or dropped.
pub(in crate::store) struct Lease {
    link: &'static Link,
    key: Key,
    owner: u64,
    pace: Pace,
    /// The store may have it down as ours.
    open: bool,
}

/// What came of asking for a lease.
pub(in crate::store) enum Turn {
    Ours(Lease),
    /// Held by this owner.
    Theirs(u64),
}

impl Link {
    /// Asks for the lease on `key`, then reads its record, which the last holder may have left.
    ///
    /// With `force`, takes it from its holder. A run of this process always loses it: callers get
    /// this far only if they must not wait for that run.
    pub async fn lease(
        &'static self,
        pace: Pace,
        key: &Key,
        force: bool,
    ) -> Result<(Turn, Option<Vec<u8>>)> {
        let owner = random();
        let mut lease = Lease { link: self, key: Arc::clone(key), owner, pace, open: true };
        let (key, ours) = (Arc::clone(key), lock(&self.leases).get(key).map(|held| held.0));
        let job = move |store: &dyn Store| {
            let mut holder = store.lease(&key, None, owner, PERIOD)?;
            let deadline = Instant::now() + PERIOD;
            while holder != Some(owner) && (force || holder == ours) && Instant::now() < deadline {
                holder = store.lease(&key, holder, owner, PERIOD)?;
            }
            Ok((holder, store.get(&key)?))
        };
        let (holder, record) = self.ask(pace, job).await?;
        if holder != Some(owner) {
            lease.open = false;
            return Ok((Turn::Theirs(holder.unwrap_or_default()), record));
        }
        lock(&self.leases).insert(Arc::clone(&lease.key), (owner, Instant::now()));
        Ok((Turn::Ours(lease), record))
    }

    /// Keeps this process's runs under `prefix` from being stored, even if the store is not told.
    pub(super) fn revoke(&self, prefix: &[u8]) {
        lock(&self.leases).retain(|key, _| !key.starts_with(prefix));
    }

    pub(super) fn renew(&'static self) {
        let mut due = Vec::new();
        for (key, (owner, renewed)) in lock(&self.leases).iter_mut() {
            if renewed.elapsed() >= RENEWAL {
                *renewed = Instant::now();
                due.push((Arc::clone(key), *owner));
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
        let (key, owner) = (Arc::clone(&self.key), self.owner);
        let held = lock(&self.link.leases).get(&key).is_some_and(|held| held.0 == owner);
        let job = move |store: &dyn Store| {
            Ok(store.release(&key, owner, record.as_ref().filter(|_| held))? && held)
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
        let mut leases = lock(&link.leases);
        if leases.get(&key).is_some_and(|held| held.0 == owner) {
            leases.remove(&key);
        }
        drop(leases);
        if self.open {
            let reply = link.workers.submit(move || link.store.release(&key, owner, None));
            // After a panic the process may be about to end, and its successor would have to wait.
            if self.pace == Pace::Blocking && link.ready().is_ok() {
                _ = reply.block();
            }
        }
    }
}
