//! The list of ids of a batch call, and the search for duplicates in that list.

use once_cell::sync::Lazy;

use crate::cache::Seed;
use crate::key::{Hashed, Query};
use crate::sync::global;

global! {
    /// The seed for hashing ids. It is random, because ids often come from an untrusted request.
    static SEED: Lazy<Seed> = Lazy::new(Seed::random);
}

/// The caller's list of ids, with a function `F` that turns an id into a borrowed key `Q`.
pub struct Ids<'a, T, Q, F: Fn(&'a T) -> Q> {
    pub(super) list: &'a [T],
    key: F,
    seed: &'a Seed,
}

impl<'a, T, Q: Query, F: Fn(&'a T) -> Q> Ids<'a, T, Q, F> {
    #[inline]
    pub fn new(list: &'a [T], key: F) -> Self {
        Self { list, key, seed: Lazy::force(&SEED) }
    }

    /// Returns the stored form of the id at `position`.
    #[inline]
    pub(super) fn own(&self, position: usize) -> Q::Owned {
        (self.key)(&self.list[position]).own()
    }

    #[inline]
    fn hash(&self, position: usize) -> u64 {
        self.seed.hash(&Hashed((self.key)(&self.list[position])))
    }
}

/// The ids seen so far, as a hash set with open addressing. The set is at most a quarter full and
/// never grows, so a search takes about one step.
#[derive(Default)]
pub(super) struct SeenIds {
    /// Each slot holds a position in the list plus one, or zero if it is vacant.
    slots: Vec<u32>,
}

impl SeenIds {
    /// Returns whether any id has been inserted.
    #[inline]
    pub(super) fn is_started(&self) -> bool {
        !self.slots.is_empty()
    }

    /// Returns the position of an earlier id that equals the one at `position`. If there is none,
    /// inserts this id and returns `None`.
    #[inline]
    pub(super) fn find_or_insert<'a, T: PartialEq, Q: Query>(
        &mut self,
        ids: &Ids<'a, T, Q, impl Fn(&'a T) -> Q>,
        position: usize,
    ) -> Option<usize> {
        if self.slots.is_empty() {
            self.allocate(ids.list.len());
        }
        let hash = ids.hash(position);
        let mask = self.slots.len() - 1;
        let mut slot = hash as usize & mask;
        while let Some(other) = (self.slots[slot] as usize).checked_sub(1) {
            // The hashes are compared too, because 0.0 and -0.0 are equal but are different keys.
            if ids.list[other] == ids.list[position] && ids.hash(other) == hash {
                return Some(other);
            }
            slot = (slot + 1) & mask;
        }
        self.slots[slot] = position as u32 + 1;
        None
    }

    #[inline(never)]
    fn allocate(&mut self, ids: usize) {
        assert!(u32::try_from(ids).is_ok(), "a batch has fewer than 2³² ids");
        self.slots = vec![0; (4 * ids).next_power_of_two()];
    }
}
