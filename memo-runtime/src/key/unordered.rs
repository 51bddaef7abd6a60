//! Hash maps and hash sets as keys. They have no `Hash`, because their order is arbitrary.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::marker::PhantomData;
use std::sync::LazyLock;

use super::form::{ByHash, Hashes, Key, Plain};

/// The entries in any order, with a map's values in form `F`.
pub struct Unordered<F>(PhantomData<F>);

/// Hashes each entry apart. A collection's own hasher would not do, since two equal ones have
/// different seeds. This one is strong, so that it weakens no `hasher` that the user chose.
static ENTRIES: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Feeds the sum of the entries' hashes, which no order changes.
fn feed_sum(hashes: impl Iterator<Item = u64>, hasher: &mut impl Hasher) {
    hasher.write_u64(hashes.fold(0, u64::wrapping_add));
}

/// Where keys are compared without a hash, the map's own `PartialEq` serves instead.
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
            let mut entry = ENTRIES.build_hasher();
            key.hash(&mut entry);
            value.feed(&mut entry);
            entry.finish()
        };
        feed_sum(self.iter().map(hash), hasher);
    }

    fn matches(&self, owned: &Self) -> bool {
        let agrees = |(key, value): (&K, &V)| owned.get(key).is_some_and(|it| value.matches(it));
        self.len() == owned.len() && self.iter().all(agrees)
    }

    fn same(a: &Self, b: &Self) -> bool {
        <Self as Key<M, Unordered<F>>>::matches(a, b)
    }
}

/// Not for a store, to which serde shows a set as a sequence, so that equal sets would differ.
impl<T: Hash + Eq + Clone, S: BuildHasher + Clone> Key<ByHash, Unordered<Plain>> for HashSet<T, S> {
    type Owned = Self;

    fn own(&self) -> Self {
        self.clone()
    }

    fn feed<H: Hasher>(&self, hasher: &mut H) {
        feed_sum(self.iter().map(|item| ENTRIES.hash_one(item)), hasher);
    }

    fn matches(&self, owned: &Self) -> bool {
        self == owned
    }

    fn same(a: &Self, b: &Self) -> bool {
        a == b
    }
}
