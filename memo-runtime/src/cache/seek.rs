//! A key that is being looked for, and how it is compared with an entry's.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

use crate::key::{Hashed, Query};
use crate::raw::{Entry, Types};

/// What a stored key `K` can be looked up by.
pub(crate) trait Sought<K>: Hash + Copy {
    fn matches(&self, key: &K) -> bool;
}

impl<Q: Query> Sought<Q::Owned> for Hashed<Q> {
    #[inline]
    fn matches(&self, key: &Q::Owned) -> bool {
        self.0.matches(key)
    }
}

/// A key as a [`Cache`](crate::Cache)'s own methods take it.
pub(crate) struct Borrowed<'a, Q: ?Sized>(pub(crate) &'a Q);

impl<Q: ?Sized> Clone for Borrowed<'_, Q> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Q: ?Sized> Copy for Borrowed<'_, Q> {}

impl<Q: ?Sized + Hash> Hash for Borrowed<'_, Q> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl<K: Borrow<Q>, Q: ?Sized + Hash + Eq> Sought<K> for Borrowed<'_, Q> {
    #[inline]
    fn matches(&self, key: &K) -> bool {
        key.borrow() == self.0
    }
}

/// Tells whether an entry has a certain key. An optimized build inlines it into the shared read.
pub(super) trait Matcher {
    fn matches(&self, entry: Entry<'_>) -> bool;
}

pub(super) struct Seek<K, V, Q>(pub(super) Types<K, V>, pub(super) Q);

impl<K, V, Q: Sought<K>> Matcher for Seek<K, V, Q> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn matches(&self, entry: Entry<'_>) -> bool {
        self.1.matches(self.0.key(entry))
    }
}

/// Under `eq`, equal hashes have settled it already.
pub(super) struct Named;

impl Matcher for Named {
    fn matches(&self, _: Entry<'_>) -> bool {
        true
    }
}
