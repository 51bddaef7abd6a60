//! The entries of a scope, in the order in which they were made, which is how a solver reads them.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

enum Slot<K, V> {
    Vacant,
    Entry { hash: u32, key: K, value: V },
}

impl<K, V> Slot<K, V> {
    #[inline]
    fn get(&self, wanted: u32, matches: impl Fn(&K) -> bool) -> Option<&V> {
        match self {
            Self::Entry { hash, key, value } if *hash == wanted && matches(key) => Some(value),
            _ => None,
        }
    }
}

pub(super) struct Table<K, V> {
    index: HashTable<u32>,
    slots: Vec<Slot<K, V>>,
    vacant: Vec<u32>,
}

/// The index looks at the lowest bits and at the highest.
#[inline]
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<K, V> Table<K, V> {
    pub(super) const fn new() -> Self {
        Self { index: HashTable::new(), slots: Vec::new(), vacant: Vec::new() }
    }

    /// The id and value of the entry with `hash` whose key `matches`.
    #[inline]
    pub(super) fn find(&self, hash: u32, matches: impl Fn(&K) -> bool) -> Option<(u32, &V)> {
        let mut found = None;
        self.index.find(widen(hash), |&id| {
            found = self.slots[id as usize].get(hash, &matches).map(|value| (id, value));
            found.is_some()
        });
        found
    }

    /// Returns the id of the new entry, and the entry that its key had under that id, if any.
    #[inline]
    pub(super) fn insert(
        &mut self,
        hash: u32,
        key: K,
        value: V,
        same: fn(&K, &K) -> bool,
    ) -> (u32, Option<(K, V)>) {
        if self.index.len() == self.index.capacity() {
            self.grow();
        }
        let is_old = |&id: &u32| self.slots[id as usize].get(hash, |old| same(&key, old)).is_some();
        let id = match self.index.entry(widen(hash), is_old, |_| unreachable!("there is room")) {
            Entry::Occupied(old) => *old.get(),
            Entry::Vacant(new) => {
                let next = u32::try_from(self.slots.len()).expect("there are under 2³² entries");
                *new.insert(self.vacant.pop().unwrap_or(next)).get()
            }
        };
        let entry = Slot::Entry { hash, key, value };
        let Some(slot) = self.slots.get_mut(id as usize) else {
            self.slots.push(entry);
            return (id, None);
        };
        match std::mem::replace(slot, entry) {
            Slot::Vacant => (id, None),
            Slot::Entry { key, value, .. } => (id, Some((key, value))),
        }
    }

    /// Left to itself, the index would read the hashes in no order.
    #[cold]
    fn grow(&mut self) {
        self.index = HashTable::new();
        self.index = HashTable::with_capacity(3 * self.slots.len() + 8);
        for (slot, id) in self.slots.iter().zip(0..) {
            if let Slot::Entry { hash, .. } = *slot {
                self.index.insert_unique(widen(hash), id, |_| unreachable!("there is room"));
            }
        }
    }

    pub(super) fn remove(&mut self, id: u32) -> (K, V) {
        let slot = std::mem::replace(&mut self.slots[id as usize], Slot::Vacant);
        let Slot::Entry { hash, key, value } = slot else { unreachable!("the id is in use") };
        self.index.find_entry(widen(hash), |&other| other == id).expect("it is indexed").remove();
        self.vacant.push(id);
        (key, value)
    }
}
