//! A locked shard, which keeps the table and the books in step, and puts off all user code that a
//! removal entails until the lock is gone.

use std::sync::atomic::Ordering::Relaxed;

use super::books::{Books, Facts};
use super::{Core, State};
use crate::flight::Flights;
use crate::policy::Entries;
use crate::raw::{Entry, Pinned, Ref, Slot, Slots, Writer};
use crate::stats::Cause;
use crate::sync::{AtomicU32, size};
use crate::unwind;

/// Where nobody can tell when an entry is dropped, this many share one survey of the readers.
const BATCH: usize = 32;
/// A shard is compacted when it has used over `ROOMY` slots and under one in `SPARSE` is live.
const ROOMY: u32 = size(64, 2) as u32;
const SPARSE: usize = size(8, 2);

impl Entries for Slots<'_> {
    fn hash(&self, id: u32) -> u32 {
        self.get(id).expect("the policy holds live ids").hash()
    }

    fn mark(&self, id: u32) -> &AtomicU32 {
        &self.get(id).expect("the policy holds live ids").header().mark
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Age {
    Fresh,
    Stale,
    Expired,
}

/// The fields drop in this order: the lock, then the entries that left.
pub(super) struct Locked<'a> {
    writer: Writer<'a, State>,
    departed: Departed<'a>,
    core: &'a Core,
    /// Something has been removed, or is to be collected.
    pub(super) dirty: bool,
}

impl Core {
    #[inline]
    pub(super) fn lock(&self, shard: usize) -> Locked<'_> {
        Locked::new(self, self.table.lock(shard))
    }

    #[inline]
    pub(super) fn lock_for(&self, hash: u32) -> Locked<'_> {
        self.lock(self.table.shard_of(hash))
    }

    /// Unlike [`Self::lock`], this allocates nothing for a shard that was never used.
    pub(super) fn lock_if_used(&self, shard: usize) -> Option<Locked<'_>> {
        Some(Locked::new(self, self.table.lock_if_used(shard)?))
    }

    /// Locks in turn each shard that was ever used.
    pub(super) fn each_shard(&self) -> impl Iterator<Item = Locked<'_>> {
        (0..self.table.shards()).filter_map(|at| self.lock_if_used(at))
    }

    /// Whether the user can tell when an entry is dropped.
    #[inline]
    pub(super) fn drops_show(&self) -> bool {
        self.table.shape().needs_drop() || self.hooks.on_evict.is_some()
    }
}

impl<'a> Locked<'a> {
    #[inline]
    fn new(core: &'a Core, writer: Writer<'a, State>) -> Self {
        let mut this = Self { writer, departed: Departed::none(core), core, dirty: false };
        if this.books().edition != core.rules.edition() {
            this.refit();
        }
        this
    }

    #[cold]
    fn refit(&mut self) {
        let (slots, state) = self.writer.split();
        let times = slots.iter().map(|(id, slot)| (id, &slot.header().time)).collect();
        state.books.refit(times, &slots, &self.core.rules);
        self.publish_due();
    }

    #[inline]
    pub(super) fn books(&mut self) -> &mut Books {
        &mut self.writer.split().1.books
    }

    #[inline]
    pub(super) fn flights(&mut self) -> &mut Flights {
        &mut self.writer.split().1.flights
    }

    #[inline]
    pub(super) fn slots(&mut self) -> Slots<'_> {
        self.writer.split().0
    }

    pub(super) fn shard(&self) -> usize {
        self.writer.shard()
    }

    pub(super) fn len(&mut self) -> usize {
        self.writer.census().0
    }

    /// Every live id is below this.
    pub(super) fn id_bound(&mut self) -> u32 {
        self.writer.census().2
    }

    #[inline]
    pub(super) fn find(&mut self, hash: u32, matches: impl Fn(Ref<'_>) -> bool) -> Option<u32> {
        self.slots().find(hash, matches)
    }

    pub(super) fn age(&mut self, id: u32) -> Age {
        let rules = &self.core.rules;
        let (slots, state) = self.writer.split();
        let Some(slot) = slots.get(id).filter(|_| state.books.expiry.is_some()) else {
            return Age::Fresh;
        };
        let deadline = slot.time.load(Relaxed);
        let before = |time: u64| rules.settings.clock.against(time) < time;
        if before(deadline) {
            Age::Fresh
        } else if before(deadline.saturating_add(rules.stale)) {
            Age::Stale
        } else {
            Age::Expired
        }
    }

    /// Counts a hit, which is also a use of the entry if that is fresh, and pins the entry.
    pub(super) fn serve(mut self, id: u32, age: Age) -> Pin<'a> {
        let (slots, state) = self.writer.split();
        state.books.counts.hits += 1;
        if let Some(slot) = slots.get(id).filter(|_| age == Age::Fresh) {
            crate::policy::note_use(&slot.mark);
            state.books.touch(id, &slot.time, &self.core.rules);
        }
        self.pin(id)
    }

    /// Adds an entry whose weight is already in the load.
    #[inline]
    pub(super) fn insert(&mut self, hash: u32, entry: Entry, facts: &Facts) {
        let rules = &self.core.rules;
        let time = self.books().slot_time(facts.life, rules);
        let id = self.writer.insert(hash, time, entry);
        self.books().enter(id, hash | crate::raw::PRESENT, facts, rules);
        self.publish_due();
    }

    /// Removes an entry, and returns the weight for the caller to take off the load.
    #[inline]
    pub(super) fn take_out(&mut self, id: u32, cause: Cause) -> u64 {
        self.dirty = true;
        self.writer.remove(id, cause);
        self.books().strike(id, cause)
    }

    pub(super) fn remove(&mut self, id: u32, cause: Cause) {
        let weight = self.take_out(id, cause);
        self.core.rules.exchange_load(0, weight);
    }

    /// Why an entry leaves if it is removed now for `cause`.
    pub(super) fn cause(&mut self, id: u32, cause: Cause) -> Cause {
        if self.age(id) == Age::Expired { Cause::Expired } else { cause }
    }

    /// Removes an entry at the user's wish. Returns false if it had expired anyway.
    pub(super) fn invalidate(&mut self, id: u32) -> bool {
        let cause = self.cause(id, Cause::Invalidated);
        self.remove(id, cause);
        cause == Cause::Invalidated
    }

    /// Removes the policy's victim, as [`Self::take_out`].
    #[inline]
    pub(super) fn evict(&mut self) -> Option<u64> {
        let (slots, state) = self.writer.split();
        let id = state.books.policy.as_mut()?.evict(&slots)?;
        Some(self.take_out(id, Cause::Capacity))
    }

    /// Unlocks, keeping the entry in place.
    pub(super) fn pin(mut self, id: u32) -> Pin<'a> {
        Pin { core: self.core, shard: self.shard(), pinned: Some(self.writer.pin(id)) }
    }

    /// Unlocks, and leaves it to the caller when to drop the entries that left.
    #[inline]
    pub(super) fn unlock(mut self) -> Departed<'a> {
        self.settle();
        std::mem::replace(&mut self.departed, Departed::none(self.core))
    }

    #[inline]
    pub(super) fn publish_due(&mut self) {
        let rules = &self.core.rules;
        if let Some(due) = self.books().due(rules) {
            rules.set_due(self.shard(), due);
        }
    }

    #[inline]
    fn settle(&mut self) {
        if std::mem::take(&mut self.dirty) {
            self.publish_due();
            let (live, limbo, issued) = self.writer.census();
            if issued > ROOMY && live * SPARSE < issued as usize {
                self.compact();
            } else if self.core.drops_show() || limbo >= BATCH.min(live / 4) {
                self.reclaim();
            }
        }
    }

    fn reclaim(&mut self) {
        let sink = |entry, cause| self.departed.push((entry, cause));
        self.writer.reclaim(self.core.drops_show().then_some(sink));
    }

    /// Gives back the memory of the entries that have left, by moving the rest to a new table.
    #[cold]
    pub(super) fn compact(&mut self) {
        self.reclaim();
        if self.books().walks != 0 {
            return;
        }
        let Some(mut entries) = self.writer.drain() else { return };
        let rules = &self.core.rules;
        let old = self.books().renew(rules);
        for id in old.order(entries.iter().map(|entry| entry.0).collect()) {
            let at = entries.binary_search_by_key(&id, |entry| entry.0);
            if let Some((hash, time, entry)) = at.ok().and_then(|at| entries[at].1.take()) {
                self.insert(hash, entry, &old.facts(id, time));
            }
        }
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.settle();
    }
}

/// An entry in use outside the lock. If it is removed meanwhile, it is dropped along with this.
pub(crate) struct Pin<'a> {
    core: &'a Core,
    shard: usize,
    pinned: Option<Pinned<'a>>,
}

impl Pin<'_> {
    pub(crate) fn slot(&self) -> Slot<'_> {
        self.pinned.as_ref().expect("present until dropped").slot()
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut locked = self.core.lock(self.shard);
        if let Some(pinned) = self.pinned.take() {
            locked.dirty = pinned.slot().hash() == 0;
            locked.writer.unpin(pinned);
        }
    }
}

/// Entries that have left. Dropping this tells `on_evict`, and drops them.
pub(super) struct Departed<'a> {
    core: &'a Core,
    /// Apart from the rest, so that the usual single eviction allocates nothing.
    first: Option<(Entry, Cause)>,
    rest: Vec<(Entry, Cause)>,
}

impl<'a> Departed<'a> {
    #[inline]
    pub(super) fn none(core: &'a Core) -> Self {
        Self { core, first: None, rest: Vec::new() }
    }

    #[inline]
    fn push(&mut self, entry: (Entry, Cause)) {
        match self.first {
            None => self.first = Some(entry),
            Some(_) => self.rest.push(entry),
        }
    }

    pub(super) fn append(&mut self, mut other: Self) {
        other
            .first
            .take()
            .into_iter()
            .chain(other.rest.drain(..))
            .for_each(|entry| self.push(entry));
    }

    #[inline(never)]
    fn see_off(&mut self) {
        unwind::for_each(
            self.first.take().into_iter().chain(self.rest.drain(..)),
            |((key, value), cause)| {
                if let Some(on_evict) = &self.core.hooks.on_evict {
                    on_evict(key.as_ref(), value.as_ref(), cause);
                }
            },
        );
    }
}

impl Drop for Departed<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.first.is_some() {
            self.see_off();
        }
    }
}
