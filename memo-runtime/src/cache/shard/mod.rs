//! A shard that is locked for writing, and every operation on it.
//!
//! A shard keeps its entries in a slab, where each has an id. Several other structures refer to
//! entries by that id: the [`index`], the eviction policy, the [`expiry`] queue, the [`tags`], and a
//! few that only some options need. [`Shard`]'s methods keep all of them in step.
//!
//! No method here calls the user's code, except to compare keys. A removed entry is only *retired*,
//! and [`reclaim`](super::reclaim) drops it once the shard is unlocked.

pub(super) mod expiry;
pub(super) mod failures;
mod in_flight;
mod index;
pub(super) mod nodes;
pub(super) mod prefetch;
pub(super) mod state;
pub(super) mod stats;
pub(super) mod tags;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use self::expiry::{Expiry, Timestamps};
use self::in_flight::Neighbours;
use self::state::{Freshness, ReaderState, ShardGuard, WriterState};
use super::shared::SharedState;
use crate::clock::NEVER;
use crate::collections::Column;
use crate::policy::{self, Among, Evictor};
use crate::raw::{EntryRef, Slab, SlabMut, SlotState, UninitSlot};
use crate::stats::Cause;
use crate::sync::size;
use crate::track::Partition;
use crate::wait::{Flight, RunId, SharedError};

/// Under `idle`, the most entries that one call of `free_expired` moves back in the expiry queue.
const MAX_REQUEUED: usize = 1024;
/// A shard with no more slots than this is never compacted while it has entries.
const MIN_SLOTS_TO_COMPACT: usize = size(128, 2);
/// A shard is sparse when fewer than one slot in this many is in use.
const SPARSE_RATIO: usize = size(8, 2);
/// The most entries that an ordinary call moves to compact a shard. A larger one waits for a sweep.
const MAX_MOVED_PER_CALL: usize = 512;

#[derive(Clone, Copy)]
pub(crate) struct WeightAndCost {
    /// What the value counts towards the capacity.
    pub(crate) weight: u64,
    /// What the `cost` policy loses by evicting the value, for each unit of its weight.
    pub(crate) cost: u64,
}

impl WeightAndCost {
    #[inline]
    pub(crate) fn unweighted(cost: u64) -> Self {
        Self { weight: 1, cost }
    }
}

/// All that a shard needs to know about a value that it is to store.
#[derive(Clone, Copy)]
pub(super) struct ValueMetadata {
    pub(super) times: Timestamps,
    pub(super) size: WeightAndCost,
}

/// What [`Shard::reclaim`] has found, and the caller must drop once the shard is unlocked.
pub(super) struct Reclaimed {
    pub(super) shard: usize,
    /// The id of each reclaimable entry, and why it left. One that never had a value has no cause.
    pub(super) entries: Vec<(u32, Option<Cause>)>,
    /// The errors that `retry_after` no longer remembers. They are here only to be dropped.
    _errors: Vec<SharedError>,
}

/// The entries, as an eviction policy sees them.
struct PolicyView<'a> {
    slab: &'a Slab,
    weights: &'a Column<u64>,
    shared: &'a SharedState,
}

impl policy::PolicyEntries for PolicyView<'_> {
    fn hash(&self, id: u32) -> u32 {
        self.slab.header(id).hash()
    }

    fn weight(&self, id: u32) -> u64 {
        self.weights[id]
    }

    fn frequency(&self, id: u32) -> u32 {
        self.slab.header(id).frequency.load(Relaxed).into()
    }

    fn set_frequency(&self, id: u32, frequency: u32) {
        let header = self.slab.header(id);
        header.frequency.store(frequency as u8, Relaxed);
        // Hits in the front cache do not raise the frequency, so the entry would look unused.
        self.shared.remove_from_front_cache(header);
    }
}

#[inline]
pub(super) fn is_sparse(slab: &Slab) -> bool {
    let slots = slab.id_bound() as usize;
    slab.occupied() * SPARSE_RATIO < slots && slots > MIN_SLOTS_TO_COMPACT
}

/// Whether a shard is sparse, and small enough for an ordinary call to compact it.
#[inline]
pub(super) fn is_worth_compacting(slab: &Slab) -> bool {
    is_sparse(slab) && slab.occupied() <= MAX_MOVED_PER_CALL
}

/// Excludes a shard's readers, and tells the policy about their hits. This must come before any change,
/// because a change may remove the entries that were hit.
fn apply_all_buffered_hits(shared: &SharedState, guard: &mut ShardGuard<'_>) {
    let readers = guard.recent_readers();
    let (_, _, writer) = guard.exclude_readers();
    writer.apply_buffered_hits(readers, shared);
}

/// A shard that is locked, and whose readers have been excluded.
pub(super) struct Shard<'a> {
    pub(super) shared: &'a SharedState,
    pub(super) number: usize,
    pub(super) reader: &'a mut ReaderState,
    pub(super) writer: &'a mut WriterState,
    pub(super) entries: SlabMut<'a>,
}

impl<'a> Shard<'a> {
    /// Waits for the readers to leave a locked shard, and opens it for changes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn edit(
        shared: &'a SharedState,
        guard: &'a mut ShardGuard<'_>,
        number: usize,
    ) -> Self {
        if shared.read_buffers.is_some() {
            apply_all_buffered_hits(shared, guard);
        }
        let (entries, reader, writer) = guard.exclude_readers();
        Self { shared, number, reader, writer, entries }
    }
}

/// Finding entries.
impl Shard<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn state(&self, id: u32) -> SlotState {
        self.entries.header(id).state()
    }

    /// The id of a pending entry's own run, even if a batch has made that part of a larger run.
    pub(super) fn run_id(&self, id: u32) -> RunId {
        self.entries.header(id).time()
    }

    pub(super) fn freshness(&self, id: u32) -> Freshness {
        self.reader.freshness(id, self.entries.header(id), self.shared)
    }

    pub(super) fn is_stale(&self, id: u32) -> bool {
        self.state(id) == SlotState::Ready && self.freshness(id) == Freshness::Stale
    }

    pub(super) fn timestamps(&self, id: u32) -> Timestamps {
        self.reader.timestamps(id, self.entries.header(id))
    }

    /// Whether any entry in the index has `hash`.
    #[inline]
    pub(super) fn has_hash(&self, hash: u32) -> bool {
        let has_hash = |id| (self.entries.header(id).hash() == hash).then_some(());
        self.reader.index.find(hash, has_hash).is_some()
    }

    /// The ids of all entries that are in `state`.
    pub(super) fn ids(&self, state: SlotState) -> Vec<u32> {
        let in_state = self.entries.headers().filter(|(_, header)| header.state() == state);
        in_state.map(|(id, _)| id).collect()
    }

    /// The entry among `ids` that has a value which can still be served, fresh or stale.
    pub(super) fn find_servable(&self, ids: &[u32]) -> Option<u32> {
        ids.iter().copied().find(|&id| {
            self.state(id) == SlotState::Ready && self.freshness(id) != Freshness::Expired
        })
    }

    /// The ids of all ready and pending entries that have `hash` and whose key `matches`, with the
    /// runs that are hidden from the index.
    pub(super) fn all_matches(
        &self,
        hash: u32,
        matches: impl Fn(EntryRef<'_>) -> bool,
    ) -> Vec<u32> {
        let mut ids = Vec::new();
        self.for_each_match(hash, matches, |id| {
            ids.push(id);
            ids.extend(self.writer.in_flight.older_runs(id));
        });
        ids
    }

    /// Calls `visit` with the id of each entry in the index that has `hash` and whose key `matches`.
    #[inline]
    pub(super) fn for_each_match(
        &self,
        hash: u32,
        matches: impl Fn(EntryRef<'_>) -> bool,
        mut visit: impl FnMut(u32),
    ) {
        self.reader.index.find(hash, |id| {
            let header = self.entries.header(id);
            // Under `eq`, equal pseudo-hashes already mean equal keys.
            if header.hash() == hash
                && (self.shared.config.has_eq || matches(self.entries.entry(id)))
            {
                visit(id);
            }
            None::<()>
        });
    }
}

/// Adding entries.
impl Shard<'_> {
    /// Adds a pending entry, to which `put_key` must give a key. Returns its id and its run's id.
    /// `tracked_in` is the run's partition of the dependency graph, if the run is tracked.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert_pending(
        &mut self,
        hash: u32,
        tags: &[String],
        tracked_in: Option<Partition>,
        put_key: impl FnOnce(UninitSlot<'_>),
    ) -> (u32, RunId) {
        let run = match tracked_in {
            Some(partition) => self.writer.run_ids.next_tracked(partition.number()),
            None => self.writer.run_ids.next(),
        };
        let (id, slot) = self.entries.insert_pending(hash, run);
        put_key(slot);
        self.reader.index.insert(id, hash, &self.entries, &self.writer.in_flight);
        self.writer.tags.insert(id, tags);
        (id, run)
    }

    /// Makes pending entry `id` ready, with the value from `put_value`. The entry is removed instead
    /// if it has been detached, if there is no `new` value, or if the limits do not allow that value.
    ///
    /// `freed` is the weight of the entries that the caller has just removed for this one. Returns
    /// true if this shard has not made enough room, so the caller must evict from the others.
    #[inline]
    pub(super) fn store_or_discard(
        &mut self,
        id: u32,
        new: Option<&ValueMetadata>,
        freed: u64,
        put_value: impl FnOnce(UninitSlot<'_>),
    ) -> bool {
        let is_attached = self.state(id) == SlotState::Pending;
        let Some(new) = new.filter(|new| is_attached && self.can_store(new)) else {
            self.shared.adjust_weight(0, freed);
            self.discard_pending(id);
            return false;
        };
        self.apply_config(new.times.limit);
        let hash = self.entries.make_ready(id, new.times.created, put_value);
        self.admit(id, hash, new, freed)
    }

    /// Makes room for an entry that has just become ready, and registers it. `freed` and the result
    /// are as for [`Self::store_or_discard`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn admit(&mut self, id: u32, hash: u32, new: &ValueMetadata, freed: u64) -> bool {
        // Evicting before the policy knows the new entry ensures that it is never the victim.
        let over_capacity = self.writer.policy.is_some() && self.make_room(new.size.weight, freed);
        self.register(id, hash, new);
        over_capacity
    }

    /// Whether the cache's limits allow a value. This is asked under the lock, so a concurrent
    /// change of the limits either shows here, or finds the entry when it visits this shard.
    #[inline]
    fn can_store(&self, new: &ValueMetadata) -> bool {
        let shared = self.shared;
        new.size.weight.max(1) <= shared.capacity()
            && new.times.deadline(shared.ttl(), shared.idle) > new.times.created
            && shared.is_enabled()
    }

    /// Evicts until a value of weight `needed` fits, and adds that to the total weight. `freed` is
    /// still to be taken off the total. Returns true if other shards must make the rest of the room.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn make_room(&mut self, mut needed: u64, mut freed: u64) -> bool {
        let mut over_capacity = false;
        while freed < needed && !over_capacity {
            if self.shared.try_add_weight(needed - freed) {
                needed = freed;
            } else if let Some(weight) = self.evict_or_defer(needed) {
                freed += weight;
            } else {
                over_capacity = true;
            }
        }
        self.shared.adjust_weight(needed, freed);
        over_capacity
    }

    /// Adds a ready entry to the eviction policy and the expiry queue.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn register(&mut self, id: u32, hash: u32, new: &ValueMetadata) {
        if let Some(policy) = &mut self.writer.policy {
            if self.shared.config.has_weight {
                self.writer.weights.set(id, new.size.weight);
            }
            let view = PolicyView {
                slab: &self.entries,
                weights: &self.writer.weights,
                shared: self.shared,
            };
            policy.insert(&view, id, hash, new.size.cost);
        }
        if let Some(expiry) = &mut self.reader.expiry {
            expiry.insert(id, new.times);
            self.publish_next_expiry();
        }
    }
}

/// Runs of one key that overlap. See [`in_flight`].
impl Shard<'_> {
    /// Hides the run of entry `older` behind that of `newer`, which has just begun for the same key.
    pub(super) fn hide_run(&mut self, older: u32, newer: u32) {
        for id in [older, newer] {
            self.writer.in_flight.record(id, self.run_id(id));
        }
        self.writer.in_flight.link(older, newer);
        self.reader.index.remove(older, self.entries.header(older).hash());
    }

    /// Links the former `neighbours` of the run of entry `id`, which has left its key's list of runs.
    ///
    /// If that run was hidden, its entry returns to the index, where the caller expects to find it. If
    /// it was the newest run, its entry is there already, and the next older run returns to the index.
    #[inline]
    fn close_gap(&mut self, id: u32, neighbours: Neighbours) {
        let was_hidden = if neighbours.newer.is_some() { Some(id) } else { neighbours.older };
        if let Some(id) = was_hidden {
            self.writer.in_flight.link_neighbours(neighbours);
            self.unhide_run(id);
        }
    }

    fn unhide_run(&mut self, id: u32) {
        let hash = self.entries.header(id).hash();
        self.reader.index.insert(id, hash, &self.entries, &self.writer.in_flight);
    }

    /// Forgets the record of a run that has ended. If the run has a flight, the caller gets that, and
    /// must release the runner's reference to it.
    #[inline]
    pub(super) fn end_run(&mut self, id: u32) -> Option<Arc<Flight>> {
        if self.writer.in_flight.is_empty() { None } else { self.end_recorded_run(id) }
    }

    fn end_recorded_run(&mut self, id: u32) -> Option<Arc<Flight>> {
        let (flight, neighbours) = self.writer.in_flight.remove(id)?;
        self.close_gap(id, neighbours);
        flight
    }
}

/// Removing entries.
impl Shard<'_> {
    /// Takes a pending entry out of the index. Its run goes on for the callers that it already has,
    /// but nobody else can join it, and its result is not stored.
    ///
    /// If the entry is a failure that `retry_after` remembers, it has no run, and is retired.
    pub(super) fn detach(&mut self, id: u32) {
        let neighbours = self.writer.in_flight.take_neighbours(id);
        self.close_gap(id, neighbours);
        self.reader.index.remove(id, self.entries.header(id).hash());
        self.writer.forget_indexed(self.reader, id);
        self.entries.detach(id);
        let Some(failures) = &mut self.writer.failures else { return };
        if failures.remove(id) {
            self.shared.remembered_failures.fetch_sub(1, SeqCst);
            self.entries.retire(id, None);
        }
    }

    pub(super) fn detach_all(&mut self) {
        let all_are_ready = self.entries.occupied() == self.entries.len();
        if !all_are_ready {
            for id in self.ids(SlotState::Pending) {
                self.detach(id);
            }
        }
    }

    /// Removes a pending or detached entry, whose run has ended with nothing to store.
    pub(super) fn discard_pending(&mut self, id: u32) {
        if self.state(id) == SlotState::Pending {
            self.detach(id);
        }
        self.entries.retire(id, None);
    }

    /// Retires a ready entry, and returns the weight that the caller must take off the total.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn retire(&mut self, id: u32, cause: Cause) -> u64 {
        let writer = &mut *self.writer;
        writer.stats.evictions += u64::from(cause == Cause::Capacity);
        writer.stats.expirations += u64::from(cause == Cause::Expired);
        // The policy has already forgotten an entry that it chose to evict.
        if cause != Cause::Capacity {
            if let Some(policy) = &mut writer.policy {
                let view = PolicyView {
                    slab: &self.entries,
                    weights: &writer.weights,
                    shared: self.shared,
                };
                policy.remove(&view, id);
            }
        }
        writer.forget_indexed(self.reader, id);
        let header = self.entries.header(id);
        self.shared.remove_from_front_cache(header);
        self.reader.index.remove(id, header.hash());
        self.entries.retire(id, Some(cause));
        if let Some(expiry) = &mut self.reader.expiry {
            expiry.queue.remove(id);
            self.publish_next_expiry();
        }
        if self.writer.policy.is_some() { self.writer.weight(id) } else { 0 }
    }

    /// Removes a ready entry.
    pub(super) fn remove(&mut self, id: u32, cause: Cause) {
        let weight = self.retire(id, cause);
        self.shared.adjust_weight(0, weight);
    }

    /// Removes the entry that the policy chooses, and returns the weight that the caller must take
    /// off the total.
    pub(super) fn evict(&mut self) -> Option<u64> {
        let view =
            PolicyView { slab: &self.entries, weights: &self.writer.weights, shared: self.shared };
        let id = self.writer.policy.as_mut()?.evict(&view)?;
        Some(self.retire(id, Cause::Capacity))
    }

    /// As [`Self::evict`], for a new value of weight `needed`. It also returns `None` if another shard
    /// has a better victim.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict_or_defer(&mut self, needed: u64) -> Option<u64> {
        let view =
            PolicyView { slab: &self.entries, weights: &self.writer.weights, shared: self.shared };
        let max_weight = self.shared.capacity().saturating_sub(needed);
        let id = self.writer.policy.as_mut()?.evict_or_defer(&view, max_weight)?;
        Some(self.retire(id, Cause::Capacity))
    }

    /// Evicts one entry if the cache is over its capacity, and returns whether it did.
    ///
    /// The victim's weight is taken off the total first, so that two threads do not both evict for the
    /// same excess.
    pub(super) fn evict_excess(&mut self, among: Among) -> bool {
        let shared = self.shared;
        if let Some(Evictor::Weighted(policy)) = &mut self.writer.policy {
            let view = PolicyView {
                slab: &self.entries,
                weights: &self.writer.weights,
                shared: self.shared,
            };
            let Some(id) = policy.next_victim(&view, among) else { return false };
            if !shared.try_remove_excess_weight(self.writer.weights[id]) {
                return false;
            }
            policy.evict_victim(&view, id, among);
            self.retire(id, Cause::Capacity);
            return true;
        }
        // Any other weighted cache has one shard, whose lock keeps a second thread out.
        let in_advance = u64::from(!shared.config.has_weight);
        if self.entries.len() == 0 || !shared.try_remove_excess_weight(in_advance) {
            return false;
        }
        let weight = self.evict();
        shared.adjust_weight(in_advance, weight.unwrap_or(0));
        weight.is_some()
    }

    /// The cause that `on_evict` is told. An entry that had already expired counts as expired.
    fn reported_cause(&self, id: u32, cause: Cause) -> Cause {
        if self.freshness(id) == Freshness::Expired { Cause::Expired } else { cause }
    }

    /// Makes way for a newer result of a key: removes the ready entry among `ids`, and detaches the
    /// pending ones. Returns the weight that the caller must take off the total.
    pub(super) fn supersede(&mut self, ids: &[u32]) -> u64 {
        let mut freed = 0;
        for &id in ids {
            match self.state(id) {
                SlotState::Pending => self.detach(id),
                _ => freed += self.retire(id, self.reported_cause(id, Cause::Replaced)),
            }
        }
        freed
    }

    /// Removes a ready entry or detaches a pending one. Returns true if that took away a value
    /// which could still have been served.
    pub(super) fn invalidate(&mut self, id: u32) -> bool {
        if self.state(id) == SlotState::Pending {
            self.detach(id);
            return false;
        }
        let cause = self.reported_cause(id, Cause::Invalidated);
        self.remove(id, cause);
        cause == Cause::Invalidated
    }

    /// Ends the fresh period of a ready entry, or detaches a pending one. An entry that has no stale
    /// period to begin is removed. Returns true if the entry was fresh.
    pub(super) fn expire(&mut self, id: u32) -> bool {
        if self.state(id) == SlotState::Pending {
            if let Some(nodes) = &self.reader.nodes {
                nodes.expire_run(id);
            }
            self.detach(id);
            return false;
        }
        let was_fresh = self.freshness(id) == Freshness::Fresh;
        if self.shared.stale == 0 {
            self.remove(id, Cause::Expired);
        } else if was_fresh {
            let times =
                Timestamps { limit: self.shared.clock.now(), jitter: 0, ..self.timestamps(id) };
            self.apply_config(times.limit);
            self.shared.remove_from_front_cache(self.entries.header(id));
            let expiry = self.reader.expiry.as_mut().expect("a limit needs an expiry queue");
            expiry.queue.remove(id);
            expiry.insert(id, times);
            self.publish_next_expiry();
        }
        was_fresh
    }

    /// Detaches every pending entry and removes every ready one. The index and the policy are replaced
    /// by empty ones, which is faster than removing each entry from them.
    pub(super) fn clear(&mut self) {
        self.detach_all();
        self.clear_front_cache();
        if let Some(nodes) = &mut self.reader.nodes {
            nodes.release_all(&self.writer.tags);
        }
        let mut weight = 0;
        if self.reader.expiry.is_none() && !self.shared.config.has_weight {
            let len = self.entries.len() as u64;
            if self.entries.try_forget_all() {
                weight = len;
            }
        }
        for id in self.ids(SlotState::Ready) {
            let cause = self.reported_cause(id, Cause::Invalidated);
            self.writer.stats.expirations += u64::from(cause == Cause::Expired);
            weight += self.writer.weight(id);
            self.entries.retire(id, Some(cause));
        }
        if self.writer.policy.is_some() {
            self.shared.adjust_weight(0, weight);
        }
        self.reset_indexes();
    }

    /// Empties the index, the weights, the tags, the policy and the expiry queue.
    fn reset_indexes(&mut self) {
        self.reader.index = Default::default();
        self.writer.weights = Default::default();
        self.writer.tags = Default::default();
        if let Some(policy) = &mut self.writer.policy {
            *policy = self.shared.new_policy(self.number);
        }
        if let Some(expiry) = &mut self.reader.expiry {
            **expiry = Expiry::new(expiry.ttl, self.shared.idle);
        }
        self.publish_next_expiry();
    }

    /// Removes this shard's entries from the front cache.
    fn clear_front_cache(&self) {
        if self.shared.front_cache.has_been_used() {
            for (_, header) in self.entries.headers() {
                self.shared.remove_from_front_cache(header);
            }
        }
    }

    /// Forgets this shard's oldest failures while the cache remembers more than it may.
    pub(super) fn forget_excess_failures(&mut self) {
        while self.shared.remembered_failures.load(SeqCst) > self.shared.max_failures() {
            let Some((_, id)) = self.writer.first_failure() else { break };
            self.detach(id);
        }
    }
}

/// Expiry, and changes to the cache's limits.
impl Shard<'_> {
    /// Catches up with `set_ttl` and `set_capacity`. A shard gets an expiry queue or an eviction
    /// policy only when it first needs one, which an entry with a `limit` of its own also causes.
    #[inline]
    pub(super) fn apply_config(&mut self, limit: u64) {
        let (shared, ttl) = (self.shared, self.shared.ttl());
        let needs_new_queue = match &self.reader.expiry {
            Some(expiry) => expiry.ttl != ttl,
            None => ttl.min(shared.idle).min(limit) != NEVER || shared.retry_after != 0,
        };
        if needs_new_queue {
            self.rebuild_expiry(ttl);
        }
        if self.writer.policy.is_none() && shared.needs_policy() {
            self.start_policy();
        }
        self.writer.keeps_plain_values = shared.capacity() != 0 && ttl != 0 && shared.idle != 0;
    }

    fn rebuild_expiry(&mut self, ttl: u64) {
        // The copies in the front cache have the old deadlines.
        self.clear_front_cache();
        let mut expiry = Expiry::new(ttl, self.shared.idle);
        for id in self.ids(SlotState::Ready) {
            expiry.insert(id, self.timestamps(id));
        }
        self.reader.expiry = Some(Box::new(expiry));
        self.publish_next_expiry();
    }

    /// Gives the shard an eviction policy, and adds the existing entries to it, oldest first.
    fn start_policy(&mut self) {
        let mut policy = self.shared.new_policy(self.number);
        let mut ids = self.ids(SlotState::Ready);
        ids.sort_by_key(|&id| self.entries.header(id).time());
        let view =
            PolicyView { slab: &self.entries, weights: &self.writer.weights, shared: self.shared };
        for &id in &ids {
            policy.insert(&view, id, self.entries.header(id).hash(), 0);
        }
        self.shared.adjust_weight(ids.len() as u64, 0);
        self.writer.policy = Some(policy);
    }

    /// Tells the cache when this shard next has something to free: an entry at the end of its stale
    /// period, or a failure at the end of its `retry_after`.
    pub(super) fn publish_next_expiry(&self) {
        if let Some(expiry) = &self.reader.expiry {
            let deadline = expiry.queue.first().map_or(NEVER, |(deadline, _)| deadline);
            let failure = self.writer.first_failure().map_or(NEVER, |(until, _)| until);
            let next = deadline.saturating_add(self.shared.stale).min(failure);
            self.shared.set_shard_expiry(self.number, next);
        }
    }

    /// Frees up to `most` expired entries and failures, and returns how many.
    pub(super) fn free_expired(&mut self, now: u64, most: usize) -> usize {
        let mut freed = 0;
        while freed < most {
            match self.writer.first_failure() {
                Some((until, id)) if until <= now => self.detach(id),
                _ => break,
            }
            freed += 1;
        }
        let stale = self.shared.stale;
        let has_expired = |deadline: u64| deadline.saturating_add(stale) <= now;
        let mut requeued = 0;
        while freed < most {
            let Some(expiry) = &mut self.reader.expiry else { break };
            let Some((queued_deadline, id)) = expiry.queue.first() else { break };
            if !has_expired(queued_deadline) {
                break;
            }
            // Under `idle`, a hit moves the deadline without moving the entry in the queue.
            let deadline = expiry.deadline(id, self.entries.header(id).time());
            if has_expired(deadline) {
                self.remove(id, Cause::Expired);
                freed += 1;
            } else if requeued < MAX_REQUEUED {
                expiry.queue.update(id, deadline);
                requeued += 1;
            } else {
                break;
            }
        }
        self.publish_next_expiry();
        freed
    }
}

/// Giving memory back.
impl Shard<'_> {
    /// Whether [`Self::reclaim`] may have anything to do.
    #[inline]
    pub(super) fn needs_reclaim(&self) -> bool {
        self.entries.retired_count() != 0
            || self.writer.failures.is_some()
            || is_worth_compacting(&self.entries)
    }

    /// The last step of every edit. Returns what the caller must drop after unlocking, if anything.
    pub(super) fn reclaim(&mut self) -> Option<Reclaimed> {
        self.entries.requeue_released();
        if !self.needs_reclaim() {
            return None;
        }
        let mut entries = Vec::new();
        self.entries.reclaim(|id, cause| entries.push((id, cause)));
        if is_worth_compacting(&self.entries) {
            self.compact();
        }
        let errors = match &mut self.writer.failures {
            Some(failures) => std::mem::take(&mut failures.errors_to_drop),
            None => Vec::new(),
        };
        if entries.is_empty() && errors.is_empty() {
            return None;
        }
        Some(Reclaimed { shard: self.number, entries, _errors: errors })
    }

    /// Moves the entries into as few pages as possible, and frees the rest.
    ///
    /// This changes their ids, so it does nothing while any entry is pending or protected.
    pub(super) fn compact(&mut self) {
        if !self.entries.can_compact() {
            return;
        }
        // Entries are added again in the policy's order, so that the same ones are evicted first.
        let ids_and_costs: Vec<(u32, u64)> = match &self.writer.policy {
            Some(policy) => policy.entries(),
            None => self.ids(SlotState::Ready).into_iter().map(|id| (id, 0)).collect(),
        };
        let mut saved = Vec::with_capacity(ids_and_costs.len());
        for &(id, cost) in &ids_and_costs {
            let size = WeightAndCost { weight: self.writer.weight(id), cost };
            let metadata = ValueMetadata { times: self.timestamps(id), size };
            saved.push((metadata, self.writer.tags.of(id)));
        }
        let old_ids = ids_and_costs.iter().map(|&(id, _)| id);
        let mut new_ids: Vec<u32> = old_ids.clone().collect();
        self.clear_front_cache();
        self.entries.compact(&mut new_ids);
        if let Some(nodes) = &mut self.reader.nodes {
            nodes.renumber(old_ids, &new_ids);
        }
        self.reset_indexes();
        self.reader.index.rebuild(&self.entries, &self.writer.in_flight);
        for (id, (metadata, tags)) in new_ids.into_iter().zip(saved) {
            self.register(id, self.entries.header(id).hash(), &metadata);
            self.writer.tags.insert(id, &tags);
        }
    }
}
