//! Finding a slot for an entry: a free one, a new one, or that of an entry which was never read.

use std::hint::cold_path;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::Relaxed;

use super::{Slots, Writer};
use crate::raw::slots::{Incoming, Slot};
use crate::raw::table::{Growth, Ledger, PRESENT, View};
use crate::sync::AtomicBool;

impl<W> Writer<'_, W> {
    /// Finds a free slot for an entry with `hash`.
    #[inline(always)]
    pub(crate) fn vacancy(&mut self, hash: u32) -> (Vacancy<'_>, &mut W) {
        let (hash, ledger) = (hash | PRESENT, &mut *self.ledger);
        let id = if ledger.growth.is_none()
            && let Some(id) = ledger.take_id()
        {
            id
        } else {
            cold_path();
            // SAFETY: the copy stands in for `self` during the call, and does not unlock. That
            // spares `self` an address, so that it can stay in registers.
            ManuallyDrop::new(unsafe { std::ptr::read(self) }).grow(hash)
        };
        let (view, Ledger { live, state, .. }) = self.parts();
        (Vacancy { view, live, id, hash }, state)
    }

    /// The rest of [`Self::vacancy`], for a shard that is growing.
    #[inline(never)]
    fn grow(&mut self, hash: u32) -> u32 {
        let id = self.ledger.take_id().unwrap_or_else(|| self.extend());
        let (view, ledger) = self.parts();
        let Some(growth) = &mut ledger.growth else { return id };
        match growth.step(view, ledger.issued) {
            Some(index) => {
                self.reshape(|view, ledger, _| (view.index, ledger.growth) = (index, None))
            }
            None => growth.mirror(id).into_iter().for_each(|index| index.insert(hash, id)),
        }
        id
    }

    /// Makes room for more ids than there have ever been, and issues the first.
    #[inline]
    fn extend(&mut self) -> u32 {
        let suited = self.table.copies.suit(self.ledger.issued as usize + 1, self.table.shards());
        let (view, ledger) = self.parts();
        let id = ledger.issued;
        if id as usize >= view.index.room() && ledger.growth.is_none() {
            ledger.growth = Some(Box::new(Growth::new(id as usize + 1)));
        }
        if view.pages.is_narrow_for(id) {
            // SAFETY: `reshape` tells the truth.
            self.reshape(|view, _, unused| unsafe { view.pages.widen(unused) });
        }
        let (view, ledger) = self.parts();
        ledger.ready = view.index.room().min(suited).min(view.pages.provide(id) as usize) as u32;
        ledger.issued += 1;
        id
    }

    /// As [`Self::split`], for slots that can be recycled.
    #[inline(always)]
    pub(crate) fn recycler(&mut self) -> (Recycler<'_>, &mut W) {
        let (stranded, steady) = (&self.shard.flags.stranded, self.ledger.growth.is_none());
        let (slots, state) = self.split();
        (Recycler { slots, stranded, steady }, state)
    }
}

/// A free slot of a locked shard.
pub(crate) struct Vacancy<'a> {
    view: &'a View,
    live: &'a mut usize,
    id: u32,
    hash: u32,
}

impl Vacancy<'_> {
    /// Adds an entry, and returns its id.
    #[inline(always)]
    pub(crate) fn fill(self, time: u64, entry: Incoming<'_>) -> u32 {
        // SAFETY: the slot is free.
        unsafe { self.view.fill(self.view.slot(self.id), self.id, self.hash, time, entry) };
        *self.live += 1;
        self.id
    }
}

impl View {
    /// Makes a slot live.
    ///
    /// # Safety
    /// It is the slot of `id` and it is free, and the caller has the lock.
    #[inline(always)]
    unsafe fn fill(&self, slot: Slot<'_>, id: u32, hash: u32, time: u64, entry: Incoming<'_>) {
        // SAFETY: nobody looks for an entry there until the mark says so.
        unsafe { slot.fill(entry) };
        slot.time.store(time, Relaxed);
        slot.hash.store(hash, Relaxed);
        slot.mark.open();
        self.index.insert(hash, id);
    }
}

/// The live slots of a locked shard, of which one is to have its entry replaced.
pub(crate) struct Recycler<'a> {
    pub(crate) slots: Slots<'a>,
    stranded: &'a AtomicBool,
    /// There is only one index to keep.
    steady: bool,
}

impl Recycler<'_> {
    /// Puts `entry` in the place of one that nobody has ever read, which moves to `outgoing` or else
    /// is forgotten. Returns the old one's hash, or changes nothing if that must go by way of limbo.
    #[inline(always)]
    pub(crate) fn replace(
        &self,
        id: u32,
        (hash, time): (u32, u64),
        entry: Incoming<'_>,
        outgoing: Option<Incoming<'_>>,
    ) -> Option<u32> {
        let (view, slot) = (self.slots.view, self.slots.view.slot(id));
        let old = slot.hash();
        // The exchange on the mark holds up later loads, so the old group is sent for first.
        view.index.prefetch(old);
        // Entries that were left to a reader are waiting for a reclaim.
        let stranded = outgoing.is_some() && self.stranded.load(Relaxed);
        if old == 0 || !self.steady || stranded || !slot.mark.seize() {
            cold_path();
            return None;
        }
        view.index.remove(old, id);
        // SAFETY: it was live, no reader or pin has had it, and the mark keeps them out.
        unsafe {
            if let Some(outgoing) = outgoing {
                slot.empty(outgoing);
            }
            view.fill(slot, id, hash | PRESENT, time, entry);
        }
        Some(old)
    }
}
