//! The hash table of a scope.
//!
//! The index holds only ids. The entries are in an arena, in the order in which they were made. A
//! recursive solver tends to read them in that order too, which suits the processor's cache.

use std::num::NonZeroU32;

use hashbrown::HashTable;

use crate::cache::widen;
use crate::collections::{Arena, ArenaId};

/// Below this many entries the index grows fourfold, because spare room costs less than rehashing.
const FAST_GROWTH_LIMIT: usize = 1 << 14;

/// A key's hash. It is never zero, so the arena can mark a vacant slot without extra space.
pub(super) type ShortHash = NonZeroU32;

pub(super) struct ScopeEntry<K, V> {
    hash: ShortHash,
    key: K,
    value: V,
}

pub(super) struct ScopeTable<K, V> {
    index: HashTable<ArenaId>,
    /// An arena instead of a `Vec`, because copying a growing `Vec` would touch twice as much
    /// memory.
    entries: Arena<ScopeEntry<K, V>>,
}

impl<K, V> ScopeTable<K, V> {
    pub(super) const fn new() -> Self {
        Self { index: HashTable::new(), entries: Arena::new() }
    }

    /// Returns the id and the value of the entry whose key has `hash` and `matches`.
    #[inline]
    pub(super) fn find(
        &self,
        hash: ShortHash,
        matches: impl Fn(&K) -> bool,
    ) -> Option<(ArenaId, &V)> {
        let mut found = None;
        self.index.find(widen(hash.get()), |&id| {
            let entry = &self.entries[id];
            found = (entry.hash == hash && matches(&entry.key)).then_some((id, &entry.value));
            found.is_some()
        });
        found
    }

    /// Inserts an entry. Returns its id, and the entry with an equal key that it replaced, if any.
    #[inline]
    pub(super) fn insert(
        &mut self,
        hash: ShortHash,
        key: K,
        value: V,
        same: fn(&K, &K) -> bool,
    ) -> (ArenaId, Option<ScopeEntry<K, V>>) {
        if self.index.len() == self.index.capacity() {
            self.grow();
        }
        let entries = &mut self.entries;
        let new = ScopeEntry { hash, key, value };
        let is_old = |&id: &ArenaId| entries[id].hash == hash && same(&new.key, &entries[id].key);
        if let Some(&old) = self.index.find(widen(hash.get()), is_old) {
            return (old, Some(std::mem::replace(&mut entries[old], new)));
        }
        let id = entries.insert(new);
        self.index.insert_unique(widen(hash.get()), id, |_| unreachable!("there is room"));
        (id, None)
    }

    /// Rebuilds the index with more room. This reads the entries in the arena's order, whereas the
    /// index's own growth would read them in random order.
    fn grow(&mut self) {
        let len = std::mem::take(&mut self.index).len();
        self.index =
            HashTable::with_capacity(if len < FAST_GROWTH_LIMIT { 3 * len + 8 } else { 2 * len });
        self.entries.for_each(|id, entry| {
            self.index
                .insert_unique(widen(entry.hash.get()), id, |_| unreachable!("there is room"));
        });
    }

    pub(super) fn remove(&mut self, id: ArenaId) -> ScopeEntry<K, V> {
        let entry = self.entries.remove(id);
        let indexed = self.index.find_entry(widen(entry.hash.get()), |&other| other == id);
        indexed.expect("every entry is in the index").remove();
        entry
    }
}
