//! A locked shard: all that changes a table.

mod adding;
mod removing;
mod slots;
#[cfg(test)]
mod tests;

use std::hint::cold_path;
use std::sync::atomic::Ordering::SeqCst;

pub(crate) use self::removing::Pinned;
pub(crate) use self::slots::Slots;
use super::{Ledger, PRESENT, Shard, Table, View};
use crate::raw::lock::Guard;
use crate::raw::pages::Pages;
use crate::sync::size;

/// How often a writer looks again at a held slot before it leaves the slot to its reader.
const PATIENCE: usize = size(100, 1);

impl<W: Default> Table<W> {
    /// Locks a shard, first setting up its `W` if this is its first use.
    #[inline(always)]
    pub(crate) fn lock(&self, at: usize) -> Writer<'_, W> {
        let shard = self.shard(at);
        Writer { table: self, shard, ledger: shard.ledger.lock() }
    }

    /// Locks a shard, unless it has never been locked and so has nothing to show.
    pub(crate) fn lock_if_used(&self, at: usize) -> Option<Writer<'_, W>> {
        let shard = self.shard(at);
        Some(Writer { table: self, shard, ledger: shard.ledger.lock_if_used()? })
    }

    /// As [`Self::lock_if_used`], but it does not wait.
    pub(crate) fn try_lock(&self, at: usize) -> Option<Writer<'_, W>> {
        let shard = self.shard(at);
        Some(Writer { table: self, shard, ledger: shard.ledger.try_lock()? })
    }

    /// Makes room for copies of entries, from now on. The caller has no lock.
    #[inline]
    pub(crate) fn start_copies<K: Copy + 'static, V: Copy + 'static>(&self) {
        if self.copies.start::<K, V>(self.shape, self.shards()) {
            self.suit_copies();
        }
    }

    /// Catches up with the entries that came before there were copies.
    #[cold]
    fn suit_copies(&self) {
        for mut writer in (0..self.shards()).filter_map(|at| self.lock_if_used(at)) {
            self.copies.suit(writer.ledger.issued as usize, self.shards());
            writer.ledger.ready = 0;
        }
    }

    /// Says that a shard is about to be locked and changed.
    #[inline(always)]
    pub(crate) fn prefetch(&self, at: usize) {
        if self.is_shared() {
            cold_path();
            self.shard(at).ledger.prefetch();
        }
    }
}

/// A locked shard.
pub(crate) struct Writer<'a, W> {
    table: &'a Table<W>,
    shard: &'a Shard<W>,
    ledger: Guard<'a, Ledger<W>>,
}

impl<'a, W> Writer<'a, W> {
    #[inline(always)]
    fn parts(&mut self) -> (&View, &mut Ledger<W>) {
        // SAFETY: only `reshape` changes the view, and it needs `self`, which this borrows.
        (unsafe { &*self.shard.view.get() }, &mut self.ledger)
    }

    #[inline(always)]
    pub(crate) fn split(&mut self) -> (Slots<'_>, &mut W) {
        let copies = &self.table.copies;
        let (view, ledger) = self.parts();
        (Slots { view, copies }, &mut ledger.state)
    }

    /// Copies a live slot, for [`Table::copies`]. `coin` says which copy it would displace.
    pub(crate) fn copy(&mut self, id: u32, deadline: u64, coin: bool) {
        let slots = self.split().0;
        // SAFETY: the slot is live, and we have the lock.
        slots.get(id).filter(|slot| slot.mark.uses() != 0).inspect(|&slot| unsafe {
            slots.copies.write(slot.hash() & !PRESENT, slot, deadline, coin)
        });
    }

    #[inline]
    pub(crate) fn shard(&self) -> usize {
        usize::from(self.shard.flags.at)
    }

    /// How many slots are live, how many are in limbo, and the bound on ids.
    #[inline(always)]
    pub(crate) fn census(&mut self) -> (usize, usize, u32) {
        let ledger = self.parts().1;
        (ledger.live, ledger.limbo.len(), ledger.issued)
    }

    /// Runs `change` while no reader is searching. It must leave each slot where it is, unless the
    /// closure that it is given says that no reader or pin has any.
    fn reshape<R>(
        &mut self,
        change: impl FnOnce(&mut View, &mut Ledger<W>, &dyn Fn(&Pages) -> bool) -> R,
    ) -> R {
        let (readers, at, unpinned) =
            (&self.table.readers, self.shard(), self.ledger.pins.is_empty());
        self.shard.flags.open.store(false, SeqCst);
        readers.survey(at);
        let unused = |pages: &Pages| {
            let let_go = |_| !readers.hold_any(at, |address| pages.contain(address));
            unpinned && (0..PATIENCE).any(let_go)
        };
        // SAFETY: earlier searches are over, later ones see the shard closed, and we have the lock.
        let view = unsafe { &mut *self.shard.view.get() };
        let result = change(view, &mut self.ledger, &unused);
        self.shard.flags.open.store(true, SeqCst);
        result
    }
}
