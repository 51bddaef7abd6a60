//! A locked shard: all that changes a table.

use std::hint::cold_path;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{Entry, Growth, Ledger, PRESENT, Shard, Table, View, no_such_id};
use crate::raw::copies::Copies;
use crate::raw::erased::Ref;
use crate::raw::index::Index;
use crate::raw::lock::Guard;
use crate::raw::pages::Pages;
use crate::raw::slots::{Header, Incoming, Slot};
use crate::stats::Cause;
use crate::sync::size;

/// How often a writer looks again at a held slot before it leaves the slot to its reader.
const PATIENCE: usize = size(100, 1);

/// An entry, after its hash and its time.
type Drained = (u32, u64, Entry);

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

/// A slot kept in place by a note in its shard's ledger, until [`Writer::unpin`].
pub(crate) struct Pinned<'a> {
    slot: Slot<'static>,
    id: u32,
    table: PhantomData<&'a ()>,
}

impl Pinned<'_> {
    pub(crate) fn slot(&self) -> Slot<'_> {
        self.slot
    }
}

/// A locked shard.
pub(crate) struct Writer<'a, W> {
    table: &'a Table<W>,
    shard: &'a Shard<W>,
    ledger: Guard<'a, Ledger<W>>,
}

/// The live slots of a locked shard.
#[derive(Clone, Copy)]
pub(crate) struct Slots<'a>(&'a View, &'a Copies);

impl<'a> Slots<'a> {
    #[inline(always)]
    pub(crate) fn get(self, id: u32) -> Option<Slot<'a>> {
        self.0.pages.get(id).filter(|slot| slot.hash() != 0)
    }

    /// For an id that has been issued, live or not.
    #[inline(always)]
    pub(crate) fn header(self, id: u32) -> &'a Header {
        self.0.slot(id).header()
    }

    /// Panics unless the id is live.
    #[inline(always)]
    pub(crate) fn of(self, id: u32) -> Slot<'a> {
        self.get(id).unwrap_or_else(|| no_such_id())
    }

    /// Every live id, with its slot.
    pub(crate) fn iter(self) -> impl Iterator<Item = (u32, Slot<'a>)> {
        self.0.live()
    }

    /// The only way to lower a mark. Hits on a copy leave none, so the copy goes.
    #[inline]
    pub(crate) fn set_mark(self, id: u32, mark: u32) {
        let slot = self.header(id);
        slot.mark.set_uses(mark);
        self.withdraw_copy(slot);
    }

    /// Has hits on `slot` come to the slot itself again.
    #[inline]
    pub(crate) fn withdraw_copy(self, slot: &Header) {
        self.1.withdraw(slot.hash() & !PRESENT);
    }

    #[inline(always)]
    pub(crate) fn are_many(self) -> bool {
        self.0.index.is_large()
    }

    /// Says that the slot with `hash` is about to be removed.
    #[inline(always)]
    pub(crate) fn prefetch(self, hash: u32) {
        self.0.index.prefetch(hash);
    }

    /// Whether a live slot has `hash`.
    #[inline(always)]
    pub(crate) fn may_have(self, hash: u32) -> bool {
        if self.0.index.lacks(hash | PRESENT) {
            return false;
        }
        cold_path();
        self.0.search(hash | PRESENT, None).is_some()
    }

    #[inline(always)]
    pub(crate) fn find(self, hash: u32, matches: &dyn Fn(Ref<'_>) -> bool) -> Option<u32> {
        let hash = hash | PRESENT;
        if self.0.index.lacks(hash) { None } else { self.0.search(hash, Some(matches)) }
    }
}

/// A free slot of a locked shard.
pub(crate) struct Vacancy<'a> {
    slot: Slot<'a>,
    index: &'a Index,
    live: &'a mut usize,
    id: u32,
    hash: u32,
}

impl Vacancy<'_> {
    /// Adds an entry, and returns its id.
    #[inline(always)]
    pub(crate) fn fill(self, time: u64, entry: Incoming<'_>) -> u32 {
        let slot = self.slot;
        // SAFETY: the slot is free, so nobody else can reach an entry until the mark says so.
        unsafe { slot.fill(entry) };
        slot.time.store(time, Relaxed);
        slot.hash.store(self.hash, Relaxed);
        slot.mark.open();
        self.index.insert(self.hash, self.id);
        *self.live += 1;
        self.id
    }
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
        (Slots(view, copies), &mut ledger.state)
    }

    /// Copies a live slot, for [`Table::copies`]. `coin` says which copy it would displace.
    pub(crate) fn copy(&mut self, id: u32, deadline: u64, coin: bool) {
        let slots = self.split().0;
        // SAFETY: the slot is live, and we have the lock.
        slots.get(id).filter(|slot| slot.mark.uses() != 0).inspect(|&slot| unsafe {
            slots.1.write(slot.hash() & !PRESENT, slot, deadline, coin)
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

    /// Finds a free slot for an entry with `hash`.
    #[inline(always)]
    pub(crate) fn vacancy(&mut self, hash: u32) -> (Vacancy<'_>, &mut W) {
        let (hash, ledger) = (hash | PRESENT, &mut *self.ledger);
        let id = if ledger.growth.is_none()
            && let Some(id) = ledger.free.pop().or_else(|| ledger.issue())
        {
            id
        } else {
            cold_path();
            // SAFETY: the copy stands in for `self` during the call, and does not unlock. That
            // spares `self` an address, so that it can stay in registers.
            ManuallyDrop::new(unsafe { std::ptr::read(self) }).grow(hash)
        };
        let (view, Ledger { live, state, .. }) = self.parts();
        (Vacancy { slot: view.slot(id), index: &view.index, live, id, hash }, state)
    }

    /// Evicts a live slot, and finds a free one for an entry with `hash`. If nobody has ever read the
    /// victim, that is its own, and its entry moves to `outgoing`, which holds nothing, or else is
    /// forgotten. Otherwise it goes to limbo, and this also returns true.
    #[inline(always)]
    pub(crate) fn recycle(
        &mut self,
        id: u32,
        hash: u32,
        outgoing: Option<Incoming<'_>>,
    ) -> (Vacancy<'_>, &mut W, bool) {
        let slot = self.unlink(id);
        // By way of limbo, so that a reclaim follows.
        let stranded = outgoing.is_some() && self.shard.flags.stranded.load(Relaxed);
        if stranded || self.ledger.growth.is_some() || !slot.mark.seize() {
            cold_path();
            self.ledger.limbo.push((id, Cause::Capacity));
            let (vacancy, state) = self.vacancy(hash);
            return (vacancy, state, true);
        }
        if let Some(outgoing) = outgoing {
            // SAFETY: no reader or pin has had the entry, and the mark keeps them out.
            unsafe { slot.empty(outgoing) };
        }
        let (view, Ledger { live, state, .. }) = self.parts();
        (Vacancy { slot, index: &view.index, live, id, hash: hash | PRESENT }, state, false)
    }

    /// The rest of [`Self::vacancy`], for a shard that is growing.
    #[inline(never)]
    fn grow(&mut self, hash: u32) -> u32 {
        let id =
            self.ledger.free.pop().or_else(|| self.ledger.issue()).unwrap_or_else(|| self.extend());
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

    /// Runs `change` while no reader is searching. It must leave each slot where it is, unless the
    /// closure that it is given says that no reader or pin has any.
    fn reshape<R>(
        &mut self,
        change: impl FnOnce(&mut View, &mut Ledger<W>, &dyn Fn(&Pages) -> bool) -> R,
    ) -> R {
        let (readers, at, unpinned) =
            (&self.table.readers, self.shard(), self.ledger.pins.is_empty());
        self.shard.flags.open.store(false, SeqCst);
        let unheld = readers.survey(at).is_empty();
        let unused = |pages: &Pages| {
            let let_go = |_| !readers.hold_any(at, |address| pages.contain(address));
            unpinned && (unheld || (0..PATIENCE).any(let_go))
        };
        // SAFETY: earlier searches are over, later ones see the shard closed, and we have the lock.
        let view = unsafe { &mut *self.shard.view.get() };
        let result = change(view, &mut self.ledger, &unused);
        self.shard.flags.open.store(true, SeqCst);
        result
    }

    /// Moves a live slot to limbo.
    #[inline(always)]
    pub(crate) fn remove(&mut self, id: u32, cause: Cause) {
        self.unlink(id);
        self.ledger.limbo.push((id, cause));
    }

    /// Puts a live slot out of new readers' reach. The result is good until the next `reshape`.
    #[inline(always)]
    fn unlink(&mut self, id: u32) -> Slot<'static> {
        let copies = &self.table.copies;
        let (view, ledger) = self.parts();
        let slots = Slots(view, copies);
        let slot = slots.of(id);
        if slot.mark.uses() != 0 {
            cold_path();
            slots.withdraw_copy(&slot);
        }
        view.index.remove(slot.hash(), id);
        if let Some(growth) = &ledger.growth {
            cold_path();
            growth.mirror(id).inspect(|index| index.remove(slot.hash(), id));
        }
        slot.hash.store(0, Relaxed);
        ledger.live -= 1;
        // SAFETY: our callers keep to that.
        unsafe { slot.detach(view.pages.shape) }
    }

    /// Frees each slot in limbo that nobody is using. With a `sink`, their entries go there, and
    /// the last user of any other is told, by [`Stranded::check`], to come back for it. Without one,
    /// the entries are forgotten.
    #[inline]
    pub(crate) fn reclaim(&mut self, mut sink: Option<impl FnMut(Entry, Cause)>) {
        let (readers, shard, at) = (&self.table.readers, self.shard, self.shard());
        let (view, Ledger { limbo, free, pins, .. }) = self.parts();
        let in_limbo =
            |address: usize| limbo.iter().any(|&(id, _)| view.slot(id).address() == address);
        let mut held = Vec::new();
        if readers.hold_any(at, in_limbo) {
            if sink.is_some() {
                // A reader frees its seat and then reads this flag, with no fence between, which
                // is what keeps a hit cheap. One that missed the flag has a store on its way to
                // us, so look again for a while. Should it take longer still, the entry is dropped
                // by the shard's next user: late, but safely.
                shard.flags.stranded.store(true, SeqCst);
                let _ = (0..PATIENCE).find(|_| !readers.hold_any(at, in_limbo));
            }
            held = readers.survey(at);
        }
        if sink.is_none() && held.is_empty() && pins.is_empty() {
            free.extend(limbo.drain(..).map(|(id, _)| id));
        }
        let mut kept = 0;
        for next in 0..limbo.len() {
            let (id, cause) = limbo[next];
            if pins.contains(&id) || !held.is_empty() && held.contains(&view.slot(id).address()) {
                limbo[kept] = (id, cause);
                kept += 1;
                continue;
            }
            free.push(id);
            if let Some(sink) = &mut sink {
                // SAFETY: it left the index before the survey, and no reader or pin has it. The
                // sink only moves it, so this loop runs to its end.
                sink(unsafe { view.slot(id).take() }, cause);
            }
        }
        limbo.truncate(kept);
        let stranded = sink.is_some() && kept != 0;
        if shard.flags.stranded.load(Relaxed) != stranded {
            shard.flags.stranded.store(stranded, SeqCst);
        }
    }

    /// The quick way to reclaim, for a lone slot in limbo that nobody is using. Moves its entry to
    /// `outgoing`, which holds nothing, and returns why it left.
    #[inline]
    pub(crate) fn reclaim_lone(&mut self, outgoing: Incoming<'_>) -> Option<Cause> {
        let (readers, shard, at) = (&self.table.readers, self.shard, self.shard());
        let (view, Ledger { limbo, free, pins, .. }) = self.parts();
        let (&[(id, cause)], []) = (&limbo[..], &pins[..]) else { return None };
        let slot = view.slot(id);
        if shard.flags.stranded.load(Relaxed) || readers.hold_any(at, |held| held == slot.address())
        {
            return None;
        }
        limbo.clear();
        free.push(id);
        // SAFETY: it left the index before the survey, and no reader or pin has it.
        unsafe { slot.empty(outgoing) };
        Some(cause)
    }

    /// Keeps a live slot's entry in place after the lock is gone.
    pub(crate) fn pin(&mut self, id: u32) -> Pinned<'a> {
        let (view, ledger) = self.parts();
        let slot = view.slot(id);
        assert_ne!(slot.hash(), 0, "the id is live");
        ledger.pins.push(id);
        slot.mark.note_look();
        // SAFETY: `reclaim`, `recycle` and each user of `reshape` leave a pinned slot alone.
        Pinned { slot: unsafe { slot.detach(view.pages.shape) }, id, table: PhantomData }
    }

    pub(crate) fn unpin(&mut self, pin: Pinned<'a>) {
        let (view, ledger) = self.parts();
        assert_eq!(view.slot(pin.id).address(), pin.slot.address());
        let at = ledger.pins.iter().position(|&id| id == pin.id).expect("the pin was noted");
        ledger.pins.swap_remove(at);
    }

    /// Takes out every entry, after its id, and frees the shard's memory. Does nothing
    /// while any slot is in limbo or in use.
    pub(crate) fn drain(&mut self) -> Option<Vec<(u32, Option<Drained>)>> {
        let copies = &self.table.copies;
        self.reshape(|view, ledger, unused| {
            if !ledger.limbo.is_empty() || !unused(&view.pages) {
                return None;
            }
            let old = std::mem::replace(view, View::empty(view.pages.shape));
            (ledger.live, ledger.issued, ledger.free, ledger.limbo) =
                (0, 0, Vec::new(), Vec::new());
            (ledger.ready, ledger.growth) = (0, None);

            let out = |slot: Slot<'_>| {
                Slots(&old, copies).withdraw_copy(&slot);
                // SAFETY: each live slot comes up once, nobody has it, and its page is freed next.
                (slot.hash(), slot.time.load(Relaxed), unsafe { slot.take() })
            };
            Some(old.index.ids().into_iter().map(|id| (id, Some(out(old.slot(id))))).collect())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raw::{Owned, Shape};

    #[test]
    fn copies_that_start_late_suit_the_entries_already_there() {
        let table = Table::<()>::new(Shape::of::<u32, u32>(), 1, 1);
        let suited = || table.copies.suit(0, 1);
        let add = |key: u32| {
            let entry = (&mut Owned::new(key), &mut Owned::new(key));
            table.lock(0).vacancy(key.wrapping_mul(0x9e37_79b1)).0.fill(0, entry);
        };
        (0..1020).for_each(add);
        table.start_copies::<u32, u32>();
        assert_eq!(suited(), 1024);
        (1020..1025).for_each(add);
        assert!(suited() > 1024);
    }
}
