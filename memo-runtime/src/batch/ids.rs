//! A call's list of ids, and which of them it has more than once.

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
    seed: &'a Seed,
}

impl<'a, T, Q: Query, F: Fn(&'a T) -> Q> Ids<'a, T, Q, F> {
    #[inline]
    pub fn new(list: &'a [T], key: F) -> Self {
        Self { list, key, seed: Lazy::force(&SEED) }
    }

    /// The id at a place, in its stored form.
    #[inline]
    pub(super) fn own(&self, at: usize) -> Q::Owned {
        (self.key)(&self.list[at]).own()
    }

    #[inline]
    fn hash(&self, at: usize) -> u64 {
        self.seed.hash(&Hashed((self.key)(&self.list[at])))
    }
}

/// An open-addressed table of places in a list, counted from one. It is at most a quarter full and
/// never grows, so an id takes about one step.
#[derive(Default)]
pub(super) struct Repeats(Vec<u32>);

impl Repeats {
    #[inline]
    pub(super) fn any_noted(&self) -> bool {
        !self.0.is_empty()
    }

    /// Notes the id at a place, and returns where it was noted before, if it was.
    #[inline]
    pub(super) fn note<'a, T: PartialEq, Q: Query>(
        &mut self,
        ids: &Ids<'a, T, Q, impl Fn(&'a T) -> Q>,
        at: usize,
    ) -> Option<usize> {
        if self.0.is_empty() {
            self.make_room(ids.list.len());
        }
        let (hash, mask) = (ids.hash(at), self.0.len() - 1);
        let mut slot = hash as usize & mask;
        while let Some(other) = (self.0[slot] as usize).checked_sub(1) {
            // Zero and minus zero are equal, and yet are two keys.
            if ids.list[other] == ids.list[at] && ids.hash(other) == hash {
                return Some(other);
            }
            slot = (slot + 1) & mask;
        }
        self.0[slot] = at as u32 + 1;
        None
    }

    #[inline(never)]
    fn make_room(&mut self, ids: usize) {
        assert!(u32::try_from(ids).is_ok(), "a batch has fewer than 2³² ids");
        self.0 = vec![0; (4 * ids).next_power_of_two()];
    }
}
