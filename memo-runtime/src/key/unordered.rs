//! Hash maps and hash sets as keys.
//!
//! These types do not implement `Hash`, because they iterate in an arbitrary order. Here each
//! element is hashed separately and the hashes are added, which gives the same sum in any order.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::marker::PhantomData;
use std::sync::LazyLock;

use super::form::{ByHash, Hashes, Key, Plain};

/// The form of a hash map or hash set. A map's values have the form `F`.
pub struct Unordered<F>(PhantomData<F>);

/// Hashes each element. A collection's own hasher cannot be used, because two equal collections
/// have different seeds. This hasher resists collision attacks, so it does not weaken a `hasher`
/// that the user chose.
static ELEMENT_HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Writes the sum of the elements' hashes to `hasher`.
fn feed_sum(hashes: impl Iterator<Item = u64>, hasher: &mut impl Hasher) {
    hasher.write_u64(hashes.fold(0, u64::wrapping_add));
}

/// Only for caches that hash their keys. Other caches use the map's own `PartialEq`.
impl<M: Hashes, F, K, V, S> Key<M, Unordered<F>> for HashMap<K, V, S>
where
    K: Hash + Eq + Clone,
    V: Key<M, F, Owned = V> + Clone,
    S: BuildHasher + Clone,
{
    type Owned = Self;

    fn own(&self) -> Self {
        self.clone()
    }

    fn feed<H: Hasher>(&self, hasher: &mut H) {
        let hash = |(key, value): (&K, &V)| {
            let mut entry = ELEMENT_HASHER.build_hasher();
            key.hash(&mut entry);
            value.feed(&mut entry);
            entry.finish()
        };
        feed_sum(self.iter().map(hash), hasher);
    }

    fn matches(&self, owned: &Self) -> bool {
        let agrees =
            |(key, value): (&K, &V)| owned.get(key).is_some_and(|other| value.matches(other));
        self.len() == owned.len() && self.iter().all(agrees)
    }

    fn same(a: &Self, b: &Self) -> bool {
        <Self as Key<M, Unordered<F>>>::matches(a, b)
    }
}

/// Not for a function with a store. Serde writes a set as a sequence, so equal sets could get
/// different keys there.
impl<T: Hash + Eq + Clone, S: BuildHasher + Clone> Key<ByHash, Unordered<Plain>> for HashSet<T, S> {
    type Owned = Self;

    fn own(&self) -> Self {
        self.clone()
    }

    fn feed<H: Hasher>(&self, hasher: &mut H) {
        feed_sum(self.iter().map(|item| ELEMENT_HASHER.hash_one(item)), hasher);
    }

    fn matches(&self, owned: &Self) -> bool {
        self == owned
    }

    fn same(a: &Self, b: &Self) -> bool {
        a == b
    }
}
