//! Finds the ids of a shard's pending and ready entries by their hashes.

use hashbrown::HashTable;

use crate::raw::{Slab, State};

/// Below this many entries it grows fourfold, because its room costs less than the growing.
const SMALL: usize = 1024;

/// A key has at most one ready entry, and a pending one for each of its runs that may be joined.
#[derive(Default)]
pub(super) struct Index(HashTable<u32>);

/// The table looks at the lowest bits and at the highest.
#[inline]
pub(crate) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Index {
    /// The first id that passes `test`, which is shown all that have `hash` and a few others.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn find(&self, hash: u32, mut test: impl FnMut(u32) -> bool) -> Option<u32> {
        self.0.find(widen(hash), |&id| test(id)).copied()
    }

    /// Adds an entry that is in `slots` already.
    #[inline]
    pub(super) fn insert(&mut self, id: u32, hash: u32, slots: &Slab) {
        if self.0.len() == self.0.capacity() {
            return self.rebuild(slots);
        }
        self.link(id, hash);
    }

    #[inline]
    fn link(&mut self, id: u32, hash: u32) {
        self.0.insert_unique(widen(hash), id, |_| unreachable!("there is room"));
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u32, hash: u32) {
        self.0.find_entry(widen(hash), |&other| other == id).expect("it is indexed").remove();
    }

    /// Left to itself, the table would read the hashes in no order, and double when it only needs
    /// to be rid of the marks of removed entries.
    pub(super) fn rebuild(&mut self, slots: &Slab) {
        let len = slots.occupied();
        self.0 = HashTable::new();
        self.0 = HashTable::with_capacity(if len < SMALL { 3 * len } else { len + len / 4 });
        for (id, header) in slots.headers() {
            if matches!(header.state(), State::Pending | State::Ready) {
                self.link(id, header.hash());
            }
        }
    }
}
