//! A call's list of ids, and which of them it has more than once.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use once_cell::sync::Lazy;

use crate::cache::Seed;
use crate::key::{Hashed, Query};
use crate::sync::global;

global! {
    /// Random, because ids often come from a request.
    static SEED: Lazy<Seed> = Lazy::new(Seed::random);
}

/// The ids, of which `F` gives each as a key `Q`.
pub struct Ids<'a, T, Q, F: Fn(&'a T) -> Q> {
    pub(super) list: &'a [T],
    key: F,
    /// The places at which those seen so far came first.
    firsts: HashTable<usize>,
    seed: &'a Seed,
}

impl<'a, T: PartialEq, Q: Query, F: Fn(&'a T) -> Q> Ids<'a, T, Q, F> {
    #[inline]
    pub fn new(list: &'a [T], key: F) -> Self {
        Self { list, key, firsts: HashTable::with_capacity(list.len()), seed: Lazy::force(&SEED) }
    }

    /// The id at a place, in its stored form.
    #[inline]
    pub(super) fn own(&self, at: usize) -> Q::Owned {
        (self.key)(&self.list[at]).own()
    }

    /// Notes the id at a place, and returns where it came before, if it did.
    #[inline]
    pub(super) fn earlier(&mut self, at: usize) -> Option<usize> {
        let hash = |at: usize| self.seed.hash(&Hashed((self.key)(&self.list[at])));
        let own = hash(at);
        // Zero and minus zero are equal, and yet are two keys.
        let same = |&other: &usize| self.list[other] == self.list[at] && hash(other) == own;
        match self.firsts.entry(own, same, |_| unreachable!("there is room")) {
            Entry::Occupied(first) => Some(*first.get()),
            Entry::Vacant(vacant) => {
                vacant.insert(at);
                None
            }
        }
    }
}
