//! The entries of a scope, in the order in which they were made, which is how a solver reads them.

use hashbrown::HashTable;

enum Slot<K, V> {
    Vacant,
    Entry { hash: u32, key: K, value: V },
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
            found = match &self.slots[id as usize] {
                Slot::Entry { hash: own, key, value } if *own == hash && matches(key) => {
                    Some((id, value))
                }
                _ => None,
            };
            found.is_some()
        });
        found
    }

    /// Adds an entry for a key that has none, and returns its id.
    #[inline]
    pub(super) fn insert(&mut self, hash: u32, key: K, value: V) -> u32 {
        if self.index.len() == self.index.capacity() {
            self.grow();
        }
        let entry = Slot::Entry { hash, key, value };
        let id = match self.vacant.pop() {
            Some(id) => {
                self.slots[id as usize] = entry;
                id
            }
            None => {
                self.slots.push(entry);
                u32::try_from(self.slots.len() - 1).expect("a cache holds at most 2³² entries")
            }
        };
        self.index.insert_unique(widen(hash), id, |_| unreachable!("there is room"));
        id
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
