//! The collections that a batch function can return: a map by id, or a `Vec` in the order of the
//! ids.
//!
//! The cache holds one entry for each id. For a map the entry is an `Option`, so that an id which
//! the body left out is cached as absent. For a `Vec` the entry is the element.

use std::collections::{BTreeMap, HashMap, btree_map, hash_map};
use std::hash::{BuildHasher, Hash};

use crate::call::outcome::{Outcome, WholeValue};

/// A collection that a batch function can return.
pub trait BatchResult {
    /// What the cache stores for one id.
    type Entry: Clone;
}

/// The result of looking up one id of the caller's list.
pub enum IdLookup<V> {
    /// The id has this entry.
    Ready(V),
    /// The id has no entry yet. [`Collection::put`] supplies it later.
    Missing,
    /// The same id is at this earlier position in the list.
    DuplicateOf(usize),
}

/// Builds a collection from entries, and splits it into entries. `I` is the stored form of an id.
pub trait Collection<I>: BatchResult + Sized {
    /// The collection while it is being filled.
    type Partial;

    /// Returns an empty collection for a list of `ids` ids.
    fn start(ids: usize) -> Self::Partial;

    /// Whether this is a map. A map recognises a duplicate id by itself, once it has a value for
    /// that id.
    const IS_MAP: bool;

    /// Returns whether `entry` means that its id is left out of the collection.
    fn is_absent(_entry: &Self::Entry) -> bool {
        false
    }

    /// Adds the result of `find` for the next id of the list. A map that already has the id does
    /// not call `find`.
    fn offer(
        partial: &mut Self::Partial,
        id: impl FnOnce() -> I,
        find: impl FnOnce() -> IdLookup<Self::Entry>,
    );

    /// Adds the entry of an id that was [`IdLookup::Missing`].
    fn put(partial: &mut Self::Partial, position: usize, id: I, entry: Self::Entry);

    /// Returns the collection, once every id has its entry.
    fn finish(partial: Self::Partial) -> Self;

    /// Splits the body's result into one entry for each of the `ids` that the body was given.
    fn split<'a>(self, ids: impl ExactSizeIterator<Item = &'a I>) -> Vec<Self::Entry>
    where
        I: 'a;
}

/// Implemented only if `Self` is `I`. It gives a clear error if a map's key is not the type of the
/// ids.
#[diagnostic::on_unimplemented(
    message = "the ids are stored as `{Self}`, but this map's key is `{I}`; make its key `{Self}`",
    label = "each id is looked up in this"
)]
pub trait SameId<I> {
    fn id(self) -> I;
}

#[diagnostic::do_not_recommend]
impl<I> SameId<I> for I {
    #[inline]
    fn id(self) -> I {
        self
    }
}

/// A result that `batch` accepts without `in_order`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not say which value belongs to which id; return a `HashMap` or a `BTreeMap`, or a `Vec` with the option `in_order`",
    label = "`batch` takes this apart"
)]
pub trait ById: BatchResult {}

/// A result that `batch` accepts with `in_order`.
#[diagnostic::on_unimplemented(
    message = "`in_order` is for a function that returns a `Vec`, not `{Self}`; return one, or remove `in_order` and return a map",
    label = "this has no order to go by"
)]
pub trait InOrder: BatchResult {}

macro_rules! maps {
    ($([$($generics:tt)*] $map:ty, $module:ident, $start:expr;)*) => {$(
        impl<V: Clone, $($generics)*> BatchResult for $map {
            type Entry = Option<V>;
        }

        #[diagnostic::do_not_recommend]
        impl<V: Clone, $($generics)*> ById for $map {}

        impl<V: Clone, $($generics)*> Collection<K> for $map {
            type Partial = Self;

            #[inline]
            fn start(ids: usize) -> Self {
                $start(ids)
            }

            const IS_MAP: bool = true;

            #[inline]
            fn is_absent(entry: &Option<V>) -> bool {
                entry.is_none()
            }

            #[inline]
            fn offer(map: &mut Self, id: impl FnOnce() -> K, find: impl FnOnce() -> IdLookup<Option<V>>) {
                let $module::Entry::Vacant(vacant) = map.entry(id()) else { return };
                if let IdLookup::Ready(Some(value)) = find() {
                    vacant.insert(value);
                }
            }

            fn put(map: &mut Self, _: usize, id: K, entry: Option<V>) {
                if let Some(value) = entry {
                    map.insert(id, value);
                }
            }

            #[inline]
            fn finish(map: Self) -> Self {
                map
            }

            fn split<'a>(mut self, ids: impl ExactSizeIterator<Item = &'a K>) -> Vec<Option<V>>
            where
                K: 'a,
            {
                ids.map(|id| self.remove(id)).collect()
            }
        }
    )*};
}

maps! {
    [K: Hash + Eq, S: BuildHasher + Default] HashMap<K, V, S>, hash_map,
        |ids| HashMap::with_capacity_and_hasher(ids, S::default());
    [K: Ord] BTreeMap<K, V>, btree_map, |_| BTreeMap::new();
}

impl<V: Clone> BatchResult for Vec<V> {
    type Entry = V;
}

#[diagnostic::do_not_recommend]
impl<V: Clone> InOrder for Vec<V> {}

/// A `Vec` that is being filled, in the order of the caller's ids.
pub struct PartialVec<V> {
    /// The values before the first id that was missing or a duplicate. If every id hits, this is
    /// the whole result.
    ready_prefix: Vec<V>,
    rest: Vec<IdLookup<V>>,
}

impl<I, V: Clone> Collection<I> for Vec<V> {
    type Partial = PartialVec<V>;

    #[inline]
    fn start(ids: usize) -> PartialVec<V> {
        PartialVec { ready_prefix: Vec::with_capacity(ids), rest: Vec::new() }
    }

    const IS_MAP: bool = false;

    #[inline]
    fn offer(
        partial: &mut PartialVec<V>,
        _: impl FnOnce() -> I,
        find: impl FnOnce() -> IdLookup<V>,
    ) {
        match find() {
            IdLookup::Ready(value) if partial.rest.is_empty() => partial.ready_prefix.push(value),
            found => partial.rest.push(found),
        }
    }

    fn put(partial: &mut PartialVec<V>, position: usize, _: I, value: V) {
        partial.rest[position - partial.ready_prefix.len()] = IdLookup::Ready(value);
    }

    #[inline]
    fn finish(PartialVec { mut ready_prefix, rest }: PartialVec<V>) -> Self {
        for found in rest {
            ready_prefix.push(match found {
                IdLookup::Ready(value) => value,
                IdLookup::DuplicateOf(first) => ready_prefix[first].clone(),
                IdLookup::Missing => unreachable!("every id has a value"),
            });
        }
        ready_prefix
    }

    fn split<'a>(self, ids: impl ExactSizeIterator<Item = &'a I>) -> Self
    where
        I: 'a,
    {
        let values = self.len();
        let ids = ids.len();
        assert!(
            values == ids,
            "a function with `in_order` must return one value for each id, but it returned {values} for {ids} ids"
        );
        self
    }
}

/// Converts the outcome type of a whole call to that of one entry. An entry is always stored as it
/// is, even if it is a `Result`.
impl<C, R, S> Outcome<C, R, S> {
    #[inline]
    #[must_use]
    pub fn by_id(self) -> Outcome<C::Entry, C::Entry, WholeValue>
    where
        C: ById,
    {
        Outcome::NEW
    }

    #[inline]
    #[must_use]
    pub fn in_order(self) -> Outcome<C::Entry, C::Entry, WholeValue>
    where
        C: InOrder,
    {
        Outcome::NEW
    }
}
