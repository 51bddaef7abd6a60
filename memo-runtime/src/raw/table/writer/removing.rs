//! Taking entries out, and keeping their slots for whoever is still using them.

use std::hint::cold_path;
use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{PATIENCE, Slots, Writer};
use crate::raw::slots::{Incoming, Slot};
use crate::raw::table::{Entry, Ledger, View};
use crate::stats::Cause;

/// An entry, after its hash and its time.
type Drained = (u32, u64, Entry);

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

impl<'a, W> Writer<'a, W> {
    /// Moves a live slot to limbo.
    #[inline(always)]
    pub(crate) fn remove(&mut self, id: u32, cause: Cause) {
        let copies = &self.table.copies;
        let (view, ledger) = self.parts();
        let slots = Slots { view, copies };
        let slot = slots.of(id);
        if slot.mark.uses() != 0 {
            slots.withdraw_copy(&slot);
        }
        view.index.remove(slot.hash(), id);
        if let Some(growth) = &ledger.growth {
            cold_path();
            growth.mirror(id).inspect(|index| index.remove(slot.hash(), id));
        }
        slot.hash.store(0, Relaxed);
        ledger.live -= 1;
        ledger.limbo.push((id, cause));
    }

    /// Frees each slot in limbo that nobody is using. With a `sink`, their entries go there, and
    /// the last user of any other is told, by [`Stranded::check`](crate::raw::Stranded::check), to come
    /// back for it. Without one, the entries are forgotten.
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
        // SAFETY: `reclaim`, a recycler and each user of `reshape` leave a pinned slot alone.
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
                Slots { view: &old, copies }.withdraw_copy(&slot);
                // SAFETY: each live slot comes up once, nobody has it, and its memory is freed next.
                (slot.hash(), slot.time.load(Relaxed), unsafe { slot.take() })
            };
            Some(old.index.ids().into_iter().map(|id| (id, Some(out(old.slot(id))))).collect())
        })
    }
}
