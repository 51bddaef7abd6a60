//! A locked shard, which keeps the table and the books in step, and puts off all user code that a
//! removal entails until the lock is gone.

use std::sync::atomic::Ordering::Relaxed;

use super::books::{Books, Facts};
use super::departed::Departed;
use super::read::Matches;
use super::rules::Rules;
use super::{Core, State};
use crate::flight::Flights;
use crate::policy::{Entries, Evictor};
use crate::raw::{Incoming, Pinned, Slot, Slots, Writer};
use crate::stats::Cause;
use crate::sync::size;

/// Where nobody can tell when an entry is dropped, this many share one survey of the readers.
const BATCH: usize = 32;
/// A shard is compacted when it has used over `ROOMY` slots and under one in `SPARSE` is live.
const ROOMY: u32 = size(64, 2) as u32;
const SPARSE: usize = size(8, 2);
/// The most entries that a call moves in passing, to compact a shard. More wait for a sweep.
const FEW: usize = 512;

impl Entries for Slots<'_> {
    #[inline(always)]
    fn hash(&self, id: u32) -> u32 {
        self.header(id).hash()
    }

    #[inline(always)]
    fn mark(&self, id: u32) -> u32 {
        self.header(id).mark.load(Relaxed)
    }

    #[inline]
    fn set_mark(&self, id: u32, mark: u32) {
        Slots::set_mark(*self, id, mark);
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
    #[inline(always)]
    pub(super) fn lock(&self, shard: usize) -> Locked<'_> {
        Locked::new(self, self.table.lock(shard))
    }

    #[inline(always)]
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
}

impl<'a> Locked<'a> {
    #[inline(always)]
    fn new(core: &'a Core, mut writer: Writer<'a, State>) -> Self {
        let (shard, (slots, state)) = (writer.shard(), writer.split());
        if state.books.edition != core.rules.edition() {
            Self::refit(&core.rules, shard, slots, &mut state.books);
        }
        Self { writer, departed: Departed::default(), core, dirty: false }
    }

    #[cold]
    #[inline(never)]
    fn refit(rules: &Rules, shard: usize, slots: Slots<'_>, books: &mut Books) {
        // Their deadlines may change.
        slots.iter().for_each(|(_, slot)| slots.withdraw_copy(&slot));
        let times = slots.iter().map(|(id, slot)| (id, &slot.header().time)).collect();
        books.refit(times, &slots, rules);
        books.publish_due(shard, rules);
    }

    #[inline(always)]
    pub(super) fn books(&mut self) -> &mut Books {
        &mut self.writer.split().1.books
    }

    #[inline(always)]
    pub(super) fn flights(&mut self) -> &mut Flights {
        &mut self.writer.split().1.flights
    }

    #[inline(always)]
    pub(super) fn slots(&mut self) -> Slots<'_> {
        self.writer.split().0
    }

    #[inline(always)]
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

    #[inline(always)]
    pub(super) fn find(&mut self, hash: u32, matches: Matches<'_>) -> Option<u32> {
        self.slots().find(hash, matches)
    }

    pub(super) fn age(&mut self, id: u32) -> Age {
        let rules = &self.core.rules;
        let (slots, state) = self.writer.split();
        let Some(slot) = slots.get(id).filter(|_| state.books.expiry.is_some()) else {
            return Age::Fresh;
        };
        let deadline = slot.time.load(Relaxed);
        let before = |time: u64| rules.settings.clock.before(time).is_some();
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
    #[inline(always)]
    pub(super) fn insert(
        &mut self,
        hash: u32,
        entry: Incoming<'_>,
        facts: &Facts,
        tags: &[String],
    ) {
        let rules = &self.core.rules;
        let time = self.books().slot_time(facts.life, rules);
        let id = self.writer.insert(hash, time, entry);
        self.books().enter(id, hash | crate::raw::PRESENT, facts, tags, rules);
        self.publish_due();
    }

    /// Removes an entry, and returns the weight for the caller to take off the load.
    #[inline(always)]
    pub(super) fn take_out(&mut self, id: u32, cause: Cause) -> u64 {
        self.dirty = true;
        self.writer.remove(id, cause);
        self.books().strike(id, cause)
    }

    /// Takes out an entry that a newer result outdates.
    #[inline(never)]
    pub(super) fn replace(&mut self, id: u32) -> u64 {
        let cause = self.cause(id, Cause::Replaced);
        self.take_out(id, cause)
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
    #[inline(always)]
    pub(super) fn evict(&mut self) -> Option<u64> {
        let (slots, state) = self.writer.split();
        let id = state.books.policy.as_mut()?.evict(&slots)?;
        Some(self.take_out(id, Cause::Capacity))
    }

    /// Keeps the entry in place. The pin must be dropped after `self`.
    pub(super) fn pin(&mut self, id: u32) -> Pin<'a> {
        Pin { core: self.core, shard: self.shard(), pinned: Some(self.writer.pin(id)) }
    }

    /// Leaves it to the caller when to drop the entries that have left, which must be after `self`.
    #[inline(always)]
    pub(super) fn departed(&mut self) -> Departed<'a> {
        self.settle();
        std::mem::take(&mut self.departed)
    }

    #[inline(always)]
    pub(super) fn publish_due(&mut self) {
        let (shard, rules) = (self.shard(), &self.core.rules);
        self.books().publish_due(shard, rules);
    }

    #[inline(always)]
    fn settle(&mut self) {
        if self.dirty {
            self.dirty = false;
            self.publish_due();
            let (live, limbo, _) = self.writer.census();
            if live <= FEW && self.is_sparse() {
                self.compact();
            } else if self.core.drops_show || limbo >= BATCH.min(live / 4) {
                self.reclaim();
            }
        }
    }

    #[inline]
    pub(super) fn is_sparse(&mut self) -> bool {
        let (live, _, issued) = self.writer.census();
        issued > ROOMY && live * SPARSE < issued as usize
    }

    #[inline(never)]
    fn reclaim(&mut self) {
        let sink = |entry, cause| self.departed.push(self.core, entry, cause);
        self.writer.reclaim(self.core.drops_show.then_some(sink));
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
            if let Some((hash, time, (mut key, mut value))) =
                at.ok().and_then(|at| entries[at].1.take())
            {
                self.insert(hash, (&mut key, &mut value), &old.facts(id, time), &old.tags(id));
            }
        }
    }
}

impl Drop for Locked<'_> {
    #[inline(always)]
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
