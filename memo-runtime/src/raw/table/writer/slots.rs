//! What a writer may ask of its shard's slots, and do to their marks.

use std::hint::cold_path;

use crate::raw::copies::Copies;
use crate::raw::erased::Ref;
use crate::raw::slots::{Header, Slot};
use crate::raw::table::{PRESENT, View, no_such_id};

/// The live slots of a locked shard.
#[derive(Clone, Copy)]
pub(crate) struct Slots<'a> {
    pub(super) view: &'a View,
    pub(super) copies: &'a Copies,
}

impl<'a> Slots<'a> {
    #[inline(always)]
    pub(crate) fn get(self, id: u32) -> Option<Slot<'a>> {
        self.view.pages.get(id).filter(|slot| slot.hash() != 0)
    }

    /// For an id that has been issued, live or not.
    #[inline(always)]
    pub(crate) fn header(self, id: u32) -> &'a Header {
        self.view.slot(id).header()
    }

    /// Panics unless the id is live.
    #[inline(always)]
    pub(crate) fn of(self, id: u32) -> Slot<'a> {
        self.get(id).unwrap_or_else(|| no_such_id())
    }

    /// Every live id, with its slot.
    pub(crate) fn iter(self) -> impl Iterator<Item = (u32, Slot<'a>)> {
        self.view.live()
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
        self.copies.withdraw(slot.hash() & !PRESENT);
    }

    #[inline(always)]
    pub(crate) fn are_many(self) -> bool {
        self.view.index.is_large()
    }

    /// Says that the slot with `hash` is about to be removed.
    #[inline(always)]
    pub(crate) fn prefetch(self, hash: u32) {
        self.view.index.prefetch(hash);
    }

    /// Whether a live slot has `hash`.
    #[inline(always)]
    pub(crate) fn may_have(self, hash: u32) -> bool {
        if self.view.index.lacks(hash | PRESENT) {
            return false;
        }
        cold_path();
        self.view.search(hash | PRESENT, None).is_some()
    }

    #[inline(always)]
    pub(crate) fn find(self, hash: u32, matches: &dyn Fn(Ref<'_>) -> bool) -> Option<u32> {
        let hash = hash | PRESENT;
        if self.view.index.lacks(hash) { None } else { self.view.search(hash, Some(matches)) }
    }
}
