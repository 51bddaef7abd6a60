//! A locked shard that puts off all user code that a removal entails until the lock is gone.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::Core;
use super::departed::Departed;
use super::shard::Shard;
use crate::raw::{Pinned, Slot};
use crate::stats::Cause;
use crate::sync::{fence, size};

/// A shard is compacted when it has used over `ROOMY` slots and under one in `SPARSE` is live.
const ROOMY: u32 = size(64, 2) as u32;
const SPARSE: usize = size(8, 2);
/// The most entries that a call moves in passing, to compact a shard. More wait for a sweep.
const FEW: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Age {
    Fresh,
    Stale,
    Expired,
}

/// The fields drop in this order: the lock, then the entries that left.
pub(super) struct Locked<'a> {
    shard: Shard<'a>,
    departed: Departed<'a>,
    /// Something has been removed, or is to be collected.
    pub(super) dirty: bool,
}

impl Core {
    pub(super) fn lock(&self, shard: usize) -> Locked<'_> {
        Shard::new(self, self.table.lock(shard)).into()
    }

    #[inline]
    pub(super) fn lock_for(&self, hash: u32) -> Locked<'_> {
        self.lock(self.table.shard_of(hash))
    }

    /// Unlike [`Self::lock`], this allocates nothing for a shard that was never used.
    pub(super) fn lock_if_used(&self, shard: usize) -> Option<Locked<'_>> {
        Some(Shard::new(self, self.table.lock_if_used(shard)?).into())
    }

    /// Locks in turn each shard that was ever used.
    pub(super) fn each_shard(&self) -> impl Iterator<Item = Locked<'_>> {
        (0..self.table.shards()).filter_map(|at| self.lock_if_used(at))
    }
}

impl<'a> From<Shard<'a>> for Locked<'a> {
    #[inline]
    fn from(shard: Shard<'a>) -> Self {
        Self { shard, departed: Departed::default(), dirty: false }
    }
}

impl<'a> Deref for Locked<'a> {
    type Target = Shard<'a>;

    #[inline]
    fn deref(&self) -> &Shard<'a> {
        &self.shard
    }
}

impl DerefMut for Locked<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.shard
    }
}

impl<'a> Locked<'a> {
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
        let (rules, (slots, state)) = (&self.core.rules, self.writer.split());
        state.books.counts.hits += 1;
        if let Some(slot) = slots.get(id).filter(|_| age == Age::Fresh) {
            slot.mark.note_use();
            state.books.touch(id, &slot.time, rules);
        }
        self.pin(id)
    }

    /// As [`Shard::retire`].
    fn take_out(&mut self, id: u32, cause: Cause) -> u64 {
        self.dirty = true;
        self.retire(id, cause)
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
    pub(super) fn evict(&mut self) -> Option<u64> {
        let id = self.victim()?;
        Some(self.take_out(id, Cause::Capacity))
    }

    /// Keeps the entry in place. The pin must be dropped after `self`.
    pub(super) fn pin(&mut self, id: u32) -> Pin<'a> {
        Pin { core: self.core, shard: self.number(), pinned: Some(self.writer.pin(id)) }
    }

    /// Leaves it to the caller when to drop the entries that have left, which must be after `self`.
    #[inline(always)]
    pub(super) fn departed(&mut self) -> Departed<'a> {
        self.settle();
        std::mem::take(&mut self.departed)
    }

    #[inline(always)]
    fn settle(&mut self) {
        if self.dirty {
            self.dirty = false;
            // Neither unlocking nor a hit on a copy is a fence. Without one, the removal might
            // show to other threads only after the call that made it has returned.
            fence(SeqCst);
            self.publish_due();
            if self.len() <= FEW && self.is_sparse() {
                self.compact();
            } else if self.has_backlog() {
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
        let Shard { writer, core } = &mut self.shard;
        let sink = |entry, cause| self.departed.push(core, entry, cause);
        writer.reclaim(core.drops_show.then_some(sink));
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
