//! The sharded table that stores a cache's entries.
//!
//! A shard has a [`Slab`] of entries, a *reader state* `R` that hits may read, and a *writer state*
//! `W` that only the holder of the shard's lock sees. There are three kinds of access to a shard:
//!
//! | access | by | slab and `R` | `W` |
//! |---|---|---|---|
//! | a read without the mutex | [`RawTable::read`] | shared | none |
//! | the lock, beside readers | [`RawGuard::view`] | shared | exclusive |
//! | the lock, with no readers | [`RawGuard::exclude_readers`] | exclusive | exclusive |
//!
//! The first two can give a [`Protected`] entry, which stays in place after the access has ended.
//! So a value is cloned with no lock held, and a slow clone delays nobody.
//!
//! The `unsafe` code rests on two rules, which safe code upholds:
//!
//! 1. The slab and `R` change only while readers are excluded. See [`lock`](mod@lock) and
//!    [`reader_slots`].
//! 2. A thread that uses an entry outside the lock publishes the entry's address in a *hazard*. An
//!    entry is moved or freed only when no hazard names it. See [`hazards`] and [`slab_mut`].

mod hazard_cell;
mod hazards;
mod lock;
mod overflow;
mod reader_slots;
mod slab;
mod slab_mut;
mod slot_types;
#[cfg(all(test, not(any(memo_shuttle, memo_loom))))]
mod tests;

use std::cell::UnsafeCell;
use std::mem::ManuallyDrop;

use once_cell::race::OnceBox;

pub(crate) use self::hazard_cell::{CellGuard, HazardCell, Removed};
use self::hazards::{Hazard, ShardHazards, StableIds};
use self::lock::{LockGuard, ShardLock, SlotGuard};
#[cfg(all(test, any(memo_shuttle, memo_loom)))]
pub(crate) use self::reader_slots::prefer_slot;
pub(crate) use self::reader_slots::{ReaderSlot, ReaderSlots, preferred_slot};
pub(crate) use self::slab::{
    EntryRef, Header, ReadyEntry, Slab, SlotLayout, SlotState, UninitSlot,
};
pub(crate) use self::slab_mut::SlabMut;
use self::slot_types::DropEntry;
pub(crate) use self::slot_types::{OwnsEntries, SlotTypes};
use crate::sync::{Mutex, lock};
use crate::unwind;

/// The memory of one shard. Every change writes to the end of the slab and the start of the lock,
/// so the fields are ordered to put those on one cache line.
#[repr(C, align(64))]
struct RawShard<R, W> {
    slab: UnsafeCell<Slab>,
    lock: ShardLock,
    reader_state: UnsafeCell<R>,
    writer_state: UnsafeCell<W>,
}

// SAFETY: The lock acts as a `RwLock` around the slab and `R`, and as a `Mutex` around `W`, and these
// are the bounds that those types need. The `Cell`s of a header are written only through a
// `&mut Slab`. Keys and values can be reached only through a `SlotTypes`, which has its own bounds.
unsafe impl<R: Send + Sync, W: Send> Sync for RawShard<R, W> {}
// SAFETY: The slab's raw pointers lead only to pages that it owns, so they may move with it.
unsafe impl<R: Send, W: Send> Send for RawShard<R, W> {}

/// The shards of one cache.
pub(crate) struct RawTable<R, W> {
    /// Each shard is made on first use, so that a cache that is barely used takes little memory.
    shards: Box<[OnceBox<RawShard<R, W>>]>,
    reader_slots: ReaderSlots,
    layout: SlotLayout,
    needs_no_drop: bool,
    /// Held while a shard is made, and by [`Self::lock_if_used`] to be sure that one does not exist.
    creating_shard: Mutex<()>,
}

impl<R: Default, W: Default> RawTable<R, W> {
    /// Makes an empty table. With `needs_no_drop`, a removed entry is simply forgotten. Without it,
    /// [`SlabMut::reclaim`] hands each removed entry to the caller to drop.
    pub(crate) fn new(
        shard_count: usize,
        reader_slots: ReaderSlots,
        layout: SlotLayout,
        needs_no_drop: bool,
    ) -> Self {
        Self {
            shards: (0..shard_count).map(|_| OnceBox::new()).collect(),
            reader_slots,
            layout,
            needs_no_drop,
            creating_shard: Mutex::new(()),
        }
    }

    pub(crate) fn reader_slots(&self) -> &ReaderSlots {
        &self.reader_slots
    }

    /// Enters shard `number` without its mutex. Returns `None` if this thread's reader slot has no
    /// bias there or is taken. The caller must then use [`Self::lock`].
    #[inline]
    pub(crate) fn read(&self, number: usize) -> Option<ShardReader<'_, R, W>> {
        let shard = self.shards.get(number)?.get()?;
        let slots = &self.reader_slots;
        Some(ShardReader { guard: shard.lock.try_read(slots)?, shard, slots })
    }

    /// Locks shard `number`, and makes it first if it has never been used.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock(&self, number: usize) -> RawGuard<'_, R, W> {
        let shard = self.shards[number].get().unwrap_or_else(|| self.create_shard(number));
        RawGuard { guard: shard.lock.lock(&self.reader_slots), shard }
    }

    fn create_shard(&self, number: usize) -> &RawShard<R, W> {
        let _creating = lock(&self.creating_shard);
        self.shards[number].get_or_init(|| {
            Box::new(RawShard {
                slab: UnsafeCell::new(Slab::new(self.layout, self.needs_no_drop)),
                lock: ShardLock::default(),
                reader_state: UnsafeCell::default(),
                writer_state: UnsafeCell::default(),
            })
        })
    }

    /// Locks shard `number`, or returns `None` if it has never been used. In that case, the shard's
    /// first user will see everything that the caller wrote before this call.
    pub(crate) fn lock_if_used(&self, number: usize) -> Option<RawGuard<'_, R, W>> {
        if self.shards[number].get().is_none() {
            let _creating = lock(&self.creating_shard);
            self.shards[number].get()?;
        }
        Some(self.lock(number))
    }

    /// Makes the next read of each shard take the mutex. Shards that are in use are skipped.
    pub(crate) fn try_revoke_bias(&self) {
        for shard in self.shards.iter().flat_map(OnceBox::get) {
            shard.lock.try_revoke_bias(&self.reader_slots);
        }
    }

    /// Drops every key and value, which dropping the table alone would leak. If one of the drops
    /// panics, the others still run.
    pub(crate) fn drop_entries(&mut self, types: &dyn DropEntry) {
        if self.needs_no_drop {
            return;
        }
        unwind::for_each(self.shards.iter().flat_map(OnceBox::get), |shard| {
            let empty = Slab::new(self.layout, self.needs_no_drop);
            // SAFETY: The table is borrowed mutably, so no reader or guard refers to this slab.
            let mut slab = unsafe { shard.slab.get().replace(empty) };
            unwind::for_each(0..slab.id_bound(), |id| {
                if slab.header(id).state() != SlotState::Vacant {
                    // SAFETY: The slot is in use. A `Protected` borrows the table, so none exists.
                    types.drop_entry(unsafe { slab.vacate(id) });
                }
            });
        });
    }
}

/// Shared access to a shard without its mutex. Writers wait until this is gone.
pub(crate) struct ShardReader<'a, R, W> {
    shard: &'a RawShard<R, W>,
    guard: SlotGuard<'a>,
    slots: &'a ReaderSlots,
}

impl<'a, R, W> ShardReader<'a, R, W> {
    /// Lets `find` choose an entry. If it does, this leaves the shard, returns the entry protected, and
    /// with `counts_hit` counts a hit. Otherwise the reader stays inside.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn protect<F: Reclaim>(
        self,
        find: impl for<'s> FnOnce(&'s Slab, &'s R, &ReaderSlot) -> Option<EntryRef<'s>>,
        reclaimer: F,
        counts_hit: bool,
    ) -> Result<Protected<'a, F>, Self> {
        // SAFETY: Our hazard names the lock, and a writer waits for that to end before it borrows
        // the slab or the reader state mutably.
        let (slab, reader_state) =
            unsafe { (&*self.shard.slab.get(), &*self.shard.reader_state.get()) };
        let Some(found) = find(slab, reader_state, self.guard.slot) else { return Err(self) };
        // SAFETY: The hazard goes straight from naming the lock to naming the entry, and does so
        // until the `Protected` is dropped. No writer moves or frees an entry that a hazard names.
        let entry = unsafe { found.extend_lifetime() };
        let slot = self.guard.keep();
        if counts_hit {
            slot.count_hit();
        }
        slot.narrow_to(entry.address());
        let hazards = &self.shard.lock.hazards;
        Ok(Protected { entry, hazards, hazard: Hazard::Slot(slot), reclaimer })
    }

    /// Locks the shard without leaving it, if this thread has the biased lock.
    #[inline]
    pub(crate) fn try_upgrade(self) -> Option<RawGuard<'a, R, W>> {
        let Self { shard, guard, slots } = self;
        Some(RawGuard { guard: shard.lock.try_upgrade(guard, slots)?, shard })
    }
}

/// A locked shard. Readers may still be inside it until [`Self::exclude_readers`] is called.
pub(crate) struct RawGuard<'a, R, W> {
    shard: &'a RawShard<R, W>,
    guard: LockGuard<'a>,
}

impl<'a, R, W> RawGuard<'a, R, W> {
    /// The mask of the reader slots that may have read since entries were last reclaimed.
    #[inline]
    pub(crate) fn recent_readers(&self) -> u64 {
        self.guard.recent_readers()
    }

    /// Whether this thread has the biased lock, which means that no other has used the shard lately.
    #[inline]
    pub(crate) fn is_biased(&self) -> bool {
        self.guard.is_biased()
    }

    /// Borrows the slab, the reader state and the writer state, without disturbing any reader.
    #[inline]
    pub(crate) fn view(&mut self) -> (&Slab, &R, &mut W) {
        let RawShard { slab, reader_state, writer_state, .. } = self.shard;
        // SAFETY: We hold the lock, so no other thread changes the slab or the reader state, or uses
        // the writer state. `&mut self` rules out a second borrow through this guard.
        unsafe { (&*slab.get(), &*reader_state.get(), &mut *writer_state.get()) }
    }

    /// Waits for the readers to leave, and borrows the slab and both states to change them.
    #[inline]
    pub(crate) fn exclude_readers(&mut self) -> (SlabMut<'_>, &mut R, &mut W) {
        self.guard.exclude_readers();
        let RawShard { slab, reader_state, writer_state, lock } = self.shard;
        // SAFETY: We hold the lock and no reader is inside, so nothing else borrows these three. A
        // protected entry lies in a page, which a `&mut Slab` only points to and does not cover.
        let (slab, reader_state, writer_state) =
            unsafe { (&mut *slab.get(), &mut *reader_state.get(), &mut *writer_state.get()) };
        (SlabMut::new(slab, lock, self.guard.slots), reader_state, writer_state)
    }

    /// Protects an entry or a shared result, so that it can be used after the unlock.
    ///
    /// If the entry has been removed, dropping the result locks the shard. So drop the guard first,
    /// unless the entry is known to be still in use.
    pub(crate) fn protect<F: Reclaim>(&mut self, id: u32, reclaimer: F) -> Protected<'a, F> {
        // SAFETY: The overflow hazard is set before the unlock, and names the entry until the
        // `Protected` is dropped. No writer moves or frees an entry that a hazard names.
        let entry: EntryRef<'a> = unsafe { self.view().0.entry(id).extend_lifetime() };
        let hazards = &self.shard.lock.hazards;
        Protected { entry, hazards, hazard: hazards.protect(entry.address()), reclaimer }
    }

    /// Keeps the shard from being compacted until the result is dropped, so that a scan which
    /// unlocks on its way can go on from the id that it had reached.
    pub(crate) fn keep_ids_stable(&self) -> StableIds<'a> {
        self.shard.lock.hazards.keep_ids_stable()
    }

    /// Unlocks, and lets this thread's later reads of the shard go without the mutex.
    pub(crate) fn unlock_and_grant_bias(self) {
        self.guard.unlock_and_grant_bias();
    }
}

/// What a reader does when the entry that it protected was removed in the meantime.
pub(crate) trait Reclaim {
    /// Locks the shard, and calls [`SlabMut::requeue_released`] and then [`SlabMut::reclaim`].
    fn reclaim(&self);
}

/// An entry that is in use outside the lock, and stays in place until this is dropped. If a writer
/// removes the entry meanwhile, the entry's last reader reclaims it.
pub(crate) struct Protected<'a, F: Reclaim> {
    entry: EntryRef<'a>,
    hazards: &'a ShardHazards,
    hazard: Hazard<'a>,
    reclaimer: F,
}

impl<F: Reclaim> Protected<'_, F> {
    /// Counts a hit in the reader slot that protects the entry. Returns false if there is no such slot.
    #[inline]
    pub(crate) fn try_count_hit(&self) -> bool {
        let Hazard::Slot(slot) = self.hazard else { return false };
        slot.count_hit();
        true
    }

    #[inline]
    pub(crate) fn entry(&self) -> EntryRef<'_> {
        self.entry
    }

    /// Ends the protection as dropping does, but leaves any reclaiming to the caller.
    #[inline]
    pub(crate) fn release(self) -> Option<F>
    where
        F: Copy,
    {
        let this = ManuallyDrop::new(self);
        this.hazards.release(this.hazard, this.entry.address()).then_some(this.reclaimer)
    }
}

impl<F: Reclaim> Drop for Protected<'_, F> {
    #[inline]
    fn drop(&mut self) {
        if self.hazards.release(self.hazard, self.entry.address()) {
            self.reclaimer.reclaim();
        }
    }
}
