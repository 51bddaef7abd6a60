//! The entries of a scope, in the order in which they were made, which is how a solver reads them.

use std::num::NonZeroU32;

use hashbrown::{HashTable, hash_table};

use crate::cache::widen;
use crate::collections::{Arena, Id};

/// Below this many entries the index grows fourfold, because its room costs less than the growing.
const SMALL: usize = 1 << 14;

/// Never zero, which leaves the arena a way to mark a vacant slot.
pub(super) type ShortHash = NonZeroU32;

pub(super) struct Entry<K, V> {
    hash: ShortHash,
    key: K,
    value: V,
}

pub(super) struct Table<K, V> {
    index: HashTable<Id>,
    /// In pages, because to copy them as they grow would touch twice the memory, all of it new.
    entries: Arena<Entry<K, V>>,
}

impl<K, V> Table<K, V> {
    pub(super) const fn new() -> Self {
        Self { index: HashTable::new(), entries: Arena::new() }
    }

    /// The id and value of the entry with `hash` whose key `matches`.
    #[inline]
    pub(super) fn find(&self, hash: ShortHash, matches: impl Fn(&K) -> bool) -> Option<(Id, &V)> {
        let mut found = None;
        self.index.find(widen(hash.get()), |&id| {
            let entry = &self.entries[id];
            found = (entry.hash == hash && matches(&entry.key)).then_some((id, &entry.value));
            found.is_some()
        });
        found
    }

    /// Returns the id of the new entry, and the entry that its key had under that id, if any.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert(
        &mut self,
        hash: ShortHash,
        key: K,
        value: V,
        same: fn(&K, &K) -> bool,
    ) -> (Id, Option<Entry<K, V>>) {
        if self.index.len() == self.index.capacity() {
            self.grow();
        }
        let (entries, new) = (&mut self.entries, Entry { hash, key, value });
        let is_old = |&id: &Id| entries[id].hash == hash && same(&new.key, &entries[id].key);
        match self.index.entry(widen(hash.get()), is_old, |_| unreachable!("there is room")) {
            hash_table::Entry::Vacant(place) => (*place.insert(entries.insert(new)).get(), None),
            hash_table::Entry::Occupied(old) => {
                (*old.get(), Some(std::mem::replace(&mut entries[*old.get()], new)))
            }
        }
    }

    /// Left to itself, the index would read the hashes in no order.
    #[cold]
    fn grow(&mut self) {
        let len = std::mem::take(&mut self.index).len();
        self.index = HashTable::with_capacity(if len < SMALL { 3 * len + 8 } else { 2 * len });
        self.entries.for_each(|id, entry| {
            self.index
                .insert_unique(widen(entry.hash.get()), id, |_| unreachable!("there is room"));
        });
    }

    pub(super) fn remove(&mut self, id: Id) -> Entry<K, V> {
        let entry = self.entries.remove(id);
        let indexed = self.index.find_entry(widen(entry.hash.get()), |&other| other == id);
        indexed.expect("it is indexed").remove();
        entry
    }
}
