//! Compares a borrowed key with the stored keys, so that a look-up need not build an owned key.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

use crate::key::{Hashed, Query};
use crate::raw::{EntryRef, SlotTypes};

/// A borrowed form of the stored key `K`. It has the same hash as the key that it matches.
pub(crate) trait EquivalentKey<K>: Hash + Copy {
    fn matches(&self, key: &K) -> bool;
}

/// The arguments of a memoized function.
impl<Q: Query> EquivalentKey<Q::Owned> for Hashed<Q> {
    #[inline]
    fn matches(&self, key: &Q::Owned) -> bool {
        self.0.matches(key)
    }
}

/// A key as the methods of a [`Cache`](crate::Cache) take it, such as a `&str` for a `String`.
pub(crate) struct BorrowedKey<'a, Q: ?Sized>(pub(crate) &'a Q);

impl<Q: ?Sized> Clone for BorrowedKey<'_, Q> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Q: ?Sized> Copy for BorrowedKey<'_, Q> {}

impl<Q: ?Sized + Hash> Hash for BorrowedKey<'_, Q> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl<K: Borrow<Q>, Q: ?Sized + Hash + Eq> EquivalentKey<K> for BorrowedKey<'_, Q> {
    #[inline]
    fn matches(&self, key: &K) -> bool {
        key.borrow() == self.0
    }
}

/// Tells code that does not know the key type whether an entry has the wanted key. An optimized
/// build inlines this into the lock-free read, so a hit makes no dynamic call.
pub(in crate::cache) trait AnyProbe {
    fn matches(&self, entry: EntryRef<'_>) -> bool;
}

/// The wanted key, together with the means to read an entry's key.
pub(in crate::cache) struct Probe<K, V, Q> {
    pub(in crate::cache) types: SlotTypes<K, V>,
    pub(in crate::cache) key: Q,
}

impl<K, V, Q: EquivalentKey<K>> AnyProbe for Probe<K, V, Q> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn matches(&self, entry: EntryRef<'_>) -> bool {
        self.key.matches(self.types.key(entry))
    }
}

/// The probe for a cache with `eq`. Such a cache gives each distinct key a made-up hash of its own,
/// so equal hashes already mean equal keys.
pub(super) struct MatchAny;

impl AnyProbe for MatchAny {
    fn matches(&self, _: EntryRef<'_>) -> bool {
        true
    }
}
