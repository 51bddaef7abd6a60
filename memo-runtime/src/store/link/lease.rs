//! One run per key across processes. A record is written only under the lease that its run began
//! with, and invalidation takes the lease away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::notice::{NOBODY, Notice};
use super::{Key, Lane, Link, Namespace};
use crate::fork;
use crate::store::error::Result;
use crate::store::op::Op;
use crate::store::{Record, format, pause, unique};
use crate::sync::lock;
use crate::wait::{Pace, at_once};

const PERIOD: Duration = Duration::from_secs(5);
/// How often leases are looked at, and the age at which one is renewed.
pub(super) const RENEWAL: Duration = Duration::from_millis(750);
/// A notice follows the change that it tells of, so the log is read after each of these pauses.
const NOTICE_DELAYS: [u64; 4] = [0, 5, 25, 125];

/// The leases that this process's runs hold or share, by key and [`Lease::id`].
pub(super) type Leases = BTreeMap<(Key, u64), Held>;

pub(super) struct Held {
    /// `None` if it is shared.
    renewed: Option<Instant>,
    /// In a forked child, it is still the parent's.
    generation: u32,
}

/// The right to store one key's record. It is renewed until it is released or dropped.
pub(in crate::store) struct Lease {
    pub namespace: &'static Namespace,
    pub key: Key,
    id: u64,
    /// The same as `id`, unless the lease is another run's that this one shares.
    owner: u64,
    pace: Pace,
    /// The store may have it down as ours.
    open: bool,
    /// A place in the log from before it began.
    since: Key,
    generation: u32,
}

/// What to do about a lease that another run holds.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum IfHeld {
    /// Leave it, unless that run is this process's: a caller gets this far only if it must not wait
    /// for that one. One that the parent held when it forked this process is shared.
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

/// What had become of a lease by its end.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum Released {
    /// The record, if there was one, is stored.
    Held,
    /// An invalidation or another run had ended it.
    Overtaken,
    /// It had lapsed or was evicted, and a record is lost.
    Lost,
}

impl Namespace {
    /// Queues a request for the lease on `key`, and then for its record, which the last holder may
    /// have left.
    pub fn lease(
        &'static self,
        pace: Pace,
        key: &Key,
        if_held: IfHeld,
    ) -> Result<impl Future<Output = Result<(Turn, Option<Vec<u8>>)>> + use<>> {
        let (link, id) = (self.link, unique());
        link.ready(Lane::Lease)?;
        let (key, since, generation) = (Arc::clone(key), link.feed.place(), fork::generation());
        let ask = move |key: &Key, expected| {
            let lease = Op::Lease { key: Arc::clone(key), expected, owner: id, period: PERIOD };
            let list = self.versions.needs_listing().then(|| self.versions.read());
            let ops = [lease, Op::Get(Arc::clone(key))].into_iter().chain(list);
            link.ask(pace, Lane::Lease, ops.collect())
        };
        let mut lease =
            Lease { namespace: self, key, id, owner: id, pace, open: true, since, generation };
        let first = ask(&lease.key, None);
        Ok(async move {
            let takes = |holder: Option<u64>| match (holder, if_held) {
                (None, _) | (_, IfHeld::Take) => true,
                (Some(owner), IfHeld::Leave) => link.knows(&lease.key, owner),
                (_, IfHeld::Share) => false,
            };
            let mut answers = first.await?;
            let mut holder = answers.remove(0).holder();
            let deadline = Instant::now() + PERIOD;
            while holder != Some(id) && takes(holder) && Instant::now() < deadline {
                lease.overtake();
                answers = ask(&lease.key, holder).await?;
                holder = answers.remove(0).holder();
            }
            let record = answers.remove(0).record();
            (lease.owner, lease.open) = (holder.unwrap_or_default(), holder == Some(id));
            let inherited = || link.generation_of(&lease.key, lease.owner).is_some();
            if !lease.open && if_held != IfHeld::Share && !inherited() {
                return Ok((Turn::Theirs(lease.owner), record));
            }
            let held = Held { renewed: lease.open.then(Instant::now), generation };
            lock(&link.leases).insert((Arc::clone(&lease.key), id), held);
            if answers.pop().is_some_and(|list| !self.versions.learn(list.record())) {
                self.enrol(pace).await?;
            }
            Ok((Turn::Ours(lease), record))
        })
    }
}

impl Link {
    /// Whether `id` is a lease of this process that has not been revoked.
    fn knows(&self, key: &Key, id: u64) -> bool {
        self.generation_of(key, id) == Some(fork::generation())
    }

    fn generation_of(&self, key: &Key, id: u64) -> Option<u32> {
        lock(&self.leases).get(&(Arc::clone(key), id)).map(|held| held.generation)
    }

    /// Keeps this process's runs under `prefix` from being stored, even if the store is not told.
    pub(super) fn revoke(&self, prefix: &[u8]) {
        let mut leases = lock(&self.leases);
        let after = leases.range((prefix.into(), 0)..).map(|(lease, _)| lease.clone());
        let under: Vec<_> = after.take_while(|(key, _)| key.starts_with(prefix)).collect();
        under.iter().for_each(|lease| _ = leases.remove(lease));
    }

    pub(super) fn renew(&'static self) {
        let mut due = Vec::new();
        for (lease, Held { renewed, generation }) in lock(&self.leases).iter_mut() {
            if *generation == fork::generation()
                && renewed.is_some_and(|at| at.elapsed() >= RENEWAL)
            {
                *renewed = Some(Instant::now());
                due.push(lease.clone());
            }
        }
        let renew = |(key, owner)| {
            let op = Op::Lease { key, expected: Some(owner), owner, period: PERIOD };
            self.ask_one(Pace::Blocking, Lane::Write, op)
        };
        // One that fails has more turns to come.
        let replies: Vec<_> = due.into_iter().map(renew).collect();
        replies.into_iter().for_each(|reply| drop(at_once(reply)));
    }
}

impl Lease {
    /// Queues the end of the lease. `record` is stored only if it is still held.
    pub fn release(mut self, record: Option<Record>) -> impl Future<Output = Result<Released>> {
        let (link, key, id, owner) =
            (self.namespace.link, Arc::clone(&self.key), self.id, self.owner);
        let (unrevoked, shared) = (link.knows(&key, id), owner != id);
        let record = record.filter(|_| unrevoked);
        let stores = record.is_some();
        // The holder's run goes on, so only ask who that is.
        let only_asks = !stores && (shared || self.generation != fork::generation());
        let op = if only_asks {
            Op::Lease { key, expected: Some(id), owner: id, period: PERIOD }
        } else {
            Op::Release { key, owner, record }
        };
        let answer = link.ready(Lane::Write).map(|()| link.ask_one(self.pace, Lane::Write, op));
        self.open &= answer.is_err();
        async move {
            // A write that failed may have left the lease, which the drop then ends.
            let answer = answer?.await.inspect_err(|_| self.open = !shared)?;
            let held = if only_asks { answer.holder() == Some(owner) } else { answer.flag() };
            if held && shared && stores {
                self.overtake();
            }
            Ok(if held && unrevoked {
                Released::Held
            } else if !stores || self.was_overtaken().await.unwrap_or(false) {
                Released::Overtaken
            } else {
                Released::Lost
            })
        }
    }

    /// Tells the run whose lease this one ends that it was not lost.
    fn overtake(&self) {
        let notice = Op::Announce(Notice::overtaken(&self.key).encode(NOBODY));
        drop(self.namespace.link.ask_one(self.pace, Lane::Write, notice));
    }

    /// Whether there is a good reason why the lease is gone.
    async fn was_overtaken(&self) -> Result<bool> {
        let Namespace { link, name, prefix, .. } = self.namespace;
        let ask = |op| link.ask_one(self.pace, Lane::Read, op);
        if self.owner != self.id && ask(Op::Get(Arc::clone(&self.key))).await?.record().is_some() {
            return Ok(true);
        }
        let reasons = [
            Notice::one(prefix, &self.key),
            Notice::all(prefix),
            Notice::overtaken(&self.key),
            Notice::overtaken(&format::name_prefix(name)),
        ];
        // This process's own changes revoke a lease, so their notices are from before it began.
        let own = link.feed.sender();
        for delay in NOTICE_DELAYS.map(Duration::from_millis) {
            pause(self.pace, Instant::now() + delay).await;
            let log = ask(Op::Notices { since: Arc::clone(&self.since) }).await?.notices();
            let later = log.iter().filter(|bytes| bytes[..] != self.since[..]);
            let mut notices = later.filter_map(|bytes| Notice::decode(bytes));
            if !link.knows(&self.key, self.id)
                || notices.any(|(sender, notice)| sender != own && reasons.contains(&notice))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (link, key, owner) = (self.namespace.link, Arc::clone(&self.key), self.owner);
        lock(&link.leases).remove(&(Arc::clone(&key), self.id));
        if self.open && self.generation == fork::generation() {
            // In the lane of the request for it, which may still be queued.
            let ended =
                link.ask_one(self.pace, Lane::Lease, Op::Release { key, owner, record: None });
            // After a panic the process may be about to end, and its successor would have to wait.
            if self.pace == Pace::Blocking && link.ready(Lane::Lease).is_ok() {
                _ = at_once(ended);
            }
        }
    }
}
