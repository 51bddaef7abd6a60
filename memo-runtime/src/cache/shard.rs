//! A shard under its lock, which keeps its entries, index, policy, expiry and tags in step.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::common::Common;
use super::expiry::{Expiry, Life};
use super::lookup::{Age, Lookup};
use super::records::Records;
use crate::clock::NEVER;
use crate::policy::{self, Evictor};
use crate::raw::{Entries, Slab, State};
use crate::stats::Cause;

/// The most entries whose deadline `idle` has moved that are queued anew in one go.
const MAX_REQUEUED: usize = 1024;

/// What a value counts towards the capacity, and what the `cost` policy stands to lose with it for
/// each unit of that.
#[derive(Clone, Copy)]
pub(crate) struct Measures {
    pub(crate) weight: u64,
    pub(crate) cost: u64,
}

impl Measures {
    #[inline]
    pub(crate) fn plain(run_time: u64) -> Self {
        Self { weight: 1, cost: run_time }
    }
}

/// What a new value counts for.
#[derive(Clone, Copy)]
pub(crate) struct Metadata {
    pub(super) life: Life,
    pub(super) measures: Measures,
}

/// A policy's view of the entries.
struct Marks<'a>(&'a Slab, &'a Common);

impl policy::Entries for Marks<'_> {
    fn hash(&self, id: u32) -> u32 {
        self.0.header(id).hash()
    }

    fn mark(&self, id: u32) -> u32 {
        self.0.header(id).mark.load(Relaxed).into()
    }

    fn set_mark(&self, id: u32, mark: u32) {
        let header = self.0.header(id);
        header.mark.store(mark as u8, Relaxed);
        // Hits on a copy would not raise it again.
        self.1.withdraw_copy(header);
    }
}

/// A shard that is being edited.
pub(crate) struct Shard<'a> {
    pub(super) common: &'a Common,
    pub(super) number: usize,
    pub(super) lookup: &'a mut Lookup,
    pub(super) records: &'a mut Records,
    pub(super) entries: Entries<'a>,
}

impl Shard<'_> {
    pub(super) fn age(&self, id: u32) -> Age {
        self.lookup.age(id, self.entries.header(id), self.common)
    }

    /// The one of `ids` that is ready and has not expired.
    pub(super) fn servable(&self, ids: &[u32]) -> Option<u32> {
        let ready = |id: u32| self.entries.header(id).state() == State::Ready;
        ids.iter().copied().find(|&id| ready(id) && self.age(id) != Age::Expired)
    }

    pub(super) fn ids(&self, state: State) -> Vec<u32> {
        self.entries.headers().filter(|it| it.1.state() == state).map(|it| it.0).collect()
    }

    /// Catches up with `set_ttl` and `set_capacity`, and makes ready for an entry with `limit`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn refit(&mut self, limit: u64) {
        let (common, ttl) = (self.common, self.common.ttl());
        let timed = || ttl.min(common.idle).min(limit) != NEVER || common.retry_after != 0;
        if self.lookup.expiry.as_ref().map_or_else(timed, |expiry| expiry.ttl != ttl) {
            self.rebuild_expiry(ttl);
        }
        if self.records.policy.is_none() && common.needs_policy() {
            self.start_policy();
        }
    }

    pub(super) fn withdraw_copies(&self) {
        if self.common.copies.exist() {
            self.entries.headers().for_each(|(_, header)| self.common.withdraw_copy(header));
        }
    }

    pub(super) fn life(&self, id: u32) -> Life {
        self.lookup.life(id, self.entries.header(id))
    }

    #[cold]
    fn rebuild_expiry(&mut self, ttl: u64) {
        self.withdraw_copies();
        let mut expiry = Expiry::new(ttl, self.common.idle);
        self.ids(State::Ready).into_iter().for_each(|id| expiry.insert(id, self.life(id)));
        self.lookup.expiry = Some(Box::new(expiry));
        self.publish_due();
    }

    #[cold]
    fn start_policy(&mut self) {
        let (mut policy, mut ids) =
            (Evictor::new(self.common.config.policy), self.ids(State::Ready));
        ids.sort_by_key(|&id| self.entries.header(id).time());
        for &id in &ids {
            policy.insert(
                &Marks(&self.entries, self.common),
                id,
                self.entries.header(id).hash(),
                0,
            );
        }
        self.common.exchange_load(ids.len() as u64, 0);
        self.records.policy = Some(policy);
    }

    /// Tells the cache when this shard next has an entry to free: at the end of its stale period.
    pub(super) fn publish_due(&self) {
        if let Some(expiry) = &self.lookup.expiry {
            let first = expiry.queue.first().map_or(NEVER, |first| first.0);
            let failure = self.records.first_failure().map_or(NEVER, |first| first.0);
            self.common.set_due(self.number, first.saturating_add(self.common.stale).min(failure));
        }
    }

    /// Asked under the lock, so that a change of limits either shows here or finds the entry.
    #[inline]
    pub(super) fn can_hold(&self, new: &Metadata) -> bool {
        let common = self.common;
        new.measures.weight.max(1) <= common.capacity()
            && new.life.deadline(common.ttl(), common.idle) > new.life.born
            && common.is_enabled()
    }

    /// Enters an entry that has just become ready, in place of others that weighed `freed`. It
    /// evicts first, so the newest is always admitted. Returns true if this shard had too little to
    /// evict, and the caller must trim the others.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn admit(&mut self, id: u32, hash: u32, new: &Metadata, freed: u64) -> bool {
        let overfull = self.records.policy.is_some() && self.make_room(new.measures.weight, freed);
        self.enter(id, hash, new);
        overfull
    }

    #[inline(never)]
    fn make_room(&mut self, mut owed: u64, mut freed: u64) -> bool {
        let mut overfull = false;
        while freed < owed && !overfull {
            if self.common.try_load(owed - freed) {
                owed = freed;
            } else if let Some(weight) = self.evict() {
                freed += weight;
            } else {
                overfull = true;
            }
        }
        self.common.exchange_load(owed, freed);
        overfull
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn enter(&mut self, id: u32, hash: u32, new: &Metadata) {
        if let Some(policy) = &mut self.records.policy {
            policy.insert(&Marks(&self.entries, self.common), id, hash, new.measures.cost);
            if self.common.config.weighted {
                self.records.weights.set(id, new.measures.weight);
            }
        }
        if let Some(expiry) = &mut self.lookup.expiry {
            expiry.insert(id, new.life);
            self.publish_due();
        }
    }

    /// Takes a pending entry out of the index, so that its run is neither joined nor stored, or so
    /// that its failure is forgotten.
    pub(super) fn detach(&mut self, id: u32) {
        self.lookup.index.remove(id, self.entries.header(id).hash());
        self.records.unindex(id);
        self.entries.detach(id);
        if self.records.failures.as_mut().is_some_and(|failures| failures.remove(id)) {
            self.common.remembered.fetch_sub(1, SeqCst);
            self.entries.retire(id, None);
        }
    }

    /// Removes a pending or detached entry, whose run has ended with nothing to keep.
    #[cold]
    pub(super) fn give_up(&mut self, id: u32) {
        if self.entries.header(id).state() == State::Pending {
            self.detach(id);
        }
        self.entries.retire(id, None);
    }

    pub(super) fn detach_all(&mut self) {
        if self.entries.occupied() != self.entries.len() {
            self.ids(State::Pending).into_iter().for_each(|id| self.detach(id));
        }
    }

    /// Why an entry leaves if it is removed now for `cause`.
    fn cause(&self, id: u32, cause: Cause) -> Cause {
        if self.age(id) == Age::Expired { Cause::Expired } else { cause }
    }

    /// Retires a ready entry, and returns the weight for the caller to take off the load. The policy
    /// has already forgotten one that leaves for capacity.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn retire(&mut self, id: u32, cause: Cause) -> u64 {
        let records = &mut *self.records;
        records.counts.evictions += u64::from(cause == Cause::Capacity);
        records.counts.expirations += u64::from(cause == Cause::Expired);
        if let Some(policy) = records.policy.as_mut().filter(|_| cause != Cause::Capacity) {
            policy.remove(&Marks(&self.entries, self.common), id);
        }
        records.unindex(id);
        let header = self.entries.header(id);
        self.common.withdraw_copy(header);
        self.lookup.index.remove(id, header.hash());
        self.entries.retire(id, Some(cause));
        if let Some(expiry) = &mut self.lookup.expiry {
            expiry.queue.remove(id);
            self.publish_due();
        }
        if self.records.policy.is_some() { self.records.weight(id) } else { 0 }
    }

    pub(super) fn remove(&mut self, id: u32, cause: Cause) {
        let weight = self.retire(id, cause);
        self.common.exchange_load(0, weight);
    }

    /// Retires the policy's victim, as [`Self::retire`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn evict(&mut self) -> Option<u64> {
        let id = self.records.policy.as_mut()?.evict(&Marks(&self.entries, self.common))?;
        Some(self.retire(id, Cause::Capacity))
    }

    /// Retires the ready entry among `rivals`, as [`Self::retire`], and detaches the runs.
    pub(super) fn replace(&mut self, rivals: &[u32]) -> u64 {
        let mut freed = 0;
        for &id in rivals {
            match self.entries.header(id).state() {
                State::Pending => self.detach(id),
                _ => freed += self.retire(id, self.cause(id, Cause::Replaced)),
            }
        }
        freed
    }

    /// Removes an entry or detaches a run, at the user's wish. Returns true if that took away a value
    /// which could still have been served.
    pub(super) fn invalidate(&mut self, id: u32) -> bool {
        if self.entries.header(id).state() == State::Pending {
            self.detach(id);
            return false;
        }
        let cause = self.cause(id, Cause::Invalidated);
        self.remove(id, cause);
        cause == Cause::Invalidated
    }

    /// As [`Self::invalidate`] for every entry, but the records go whole.
    pub(super) fn clear(&mut self) {
        self.detach_all();
        self.withdraw_copies();
        self.records.nodes.iter_mut().for_each(|nodes| nodes.release_all(&self.records.tags));
        let mut weight = 0;
        if self.lookup.expiry.is_none() && !self.common.config.weighted {
            let len = self.entries.len() as u64;
            weight = if self.entries.try_forget_all() { len } else { 0 };
        }
        for id in self.ids(State::Ready) {
            let cause = self.cause(id, Cause::Invalidated);
            self.records.counts.expirations += u64::from(cause == Cause::Expired);
            weight += self.records.weight(id);
            self.entries.retire(id, Some(cause));
        }
        self.common.exchange_load(0, if self.records.policy.is_some() { weight } else { 0 });
        self.reset();
    }

    /// Forgets every entry in all but the slab, the load and the counts.
    pub(super) fn reset(&mut self) {
        let Records { policy, weights, tags, .. } = self.records;
        (self.lookup.index, *weights, *tags) = Default::default();
        policy.iter_mut().for_each(|policy| *policy = Evictor::new(self.common.config.policy));
        if let Some(expiry) = &mut self.lookup.expiry {
            **expiry = Expiry::new(expiry.ttl, self.common.idle);
        }
        self.publish_due();
    }

    /// Frees up to `most` expired entries and failures, and returns how many.
    pub(super) fn expire(&mut self, now: u64, most: usize) -> usize {
        let (mut freed, mut requeued) = (0, 0);
        while let Some((_, id)) =
            self.records.first_failure().filter(|it| it.0 <= now && freed < most)
        {
            self.detach(id);
            freed += 1;
        }
        while let Some(expiry) = self.lookup.expiry.as_mut().filter(|_| freed < most) {
            let is_due = |deadline: u64| deadline.saturating_add(self.common.stale) <= now;
            let Some((_, id)) = expiry.queue.first().filter(|first| is_due(first.0)) else { break };
            let deadline = expiry.deadline(id, self.entries.header(id).time());
            if is_due(deadline) {
                self.remove(id, Cause::Expired);
                freed += 1;
            } else if requeued < MAX_REQUEUED {
                expiry.queue.update(id, deadline);
                requeued += 1;
            } else {
                break;
            }
        }
        self.publish_due();
        freed
    }
}
