//! What a batch function returns, and how that is made of entries.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, Hash};

use crate::call::outcome::{Outcome, Whole};

/// Names what one id's entry holds.
pub trait Entries {
    type Entry: Clone;
}

/// The values of ids whose stored form is `I`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a map from these ids; make its key `{I}`, the form in which they are stored",
    label = "each id is looked up in this"
)]
pub trait Collection<I>: Entries + Sized {
    /// One that is being filled.
    type Partial;

    fn start(ids: usize) -> Self::Partial;

    /// Adds the entry of the id that is first found `at` a place in the caller's list.
    fn put(partial: &mut Self::Partial, at: usize, id: impl FnOnce() -> I, entry: Self::Entry);

    /// Notes that the id `at` a place is the one at `first`.
    fn repeat(_partial: &mut Self::Partial, _at: usize, _first: usize) {}

    fn finish(partial: Self::Partial) -> Self;

    /// The entries of the `ids` that the body was given.
    fn split<'a>(self, ids: impl ExactSizeIterator<Item = &'a I>) -> Vec<Self::Entry>
    where
        I: 'a;
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` does not say which value belongs to which id; return a `HashMap` or a `BTreeMap`, or a `Vec` with the option `in_order`",
    label = "`batch` takes this apart"
)]
pub trait ById: Entries {}

#[diagnostic::on_unimplemented(
    message = "`in_order` is for a function that returns a `Vec`, not `{Self}`; remove it",
    label = "this has no order to go by"
)]
pub trait InOrder: Entries {}

macro_rules! maps {
    ($([$($generics:tt)*] $map:ty, $start:expr;)*) => {$(
        impl<V: Clone, $($generics)*> Entries for $map {
            type Entry = Option<V>;
        }

        #[diagnostic::do_not_recommend]
        impl<V: Clone, $($generics)*> ById for $map {}

        #[diagnostic::do_not_recommend]
        impl<V: Clone, $($generics)*> Collection<K> for $map {
            type Partial = Self;

            #[inline]
            fn start(ids: usize) -> Self {
                $start(ids)
            }

            #[inline]
            fn put(map: &mut Self, _: usize, id: impl FnOnce() -> K, entry: Option<V>) {
                if let Some(value) = entry {
                    map.insert(id(), value);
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
    [K: Hash + Eq, S: BuildHasher + Default] HashMap<K, V, S>,
        |ids| HashMap::with_capacity_and_hasher(ids, S::default());
    [K: Ord] BTreeMap<K, V>, |_| BTreeMap::new();
}

impl<V: Clone> Entries for Vec<V> {
    type Entry = V;
}

#[diagnostic::do_not_recommend]
impl<V: Clone> InOrder for Vec<V> {}

/// The values in the caller's order, and the places that are to get a copy of an earlier one.
pub struct Row<V> {
    values: Vec<Option<V>>,
    repeats: Vec<(usize, usize)>,
}

#[diagnostic::do_not_recommend]
impl<I, V: Clone> Collection<I> for Vec<V> {
    type Partial = Row<V>;

    #[inline]
    fn start(ids: usize) -> Row<V> {
        Row { values: std::iter::repeat_with(|| None).take(ids).collect(), repeats: Vec::new() }
    }

    #[inline]
    fn put(row: &mut Row<V>, at: usize, _: impl FnOnce() -> I, value: V) {
        row.values[at] = Some(value);
    }

    fn repeat(row: &mut Row<V>, at: usize, first: usize) {
        row.repeats.push((at, first));
    }

    #[inline]
    fn finish(Row { mut values, repeats }: Row<V>) -> Self {
        for (at, first) in repeats {
            values[at] = values[first].clone();
        }
        values.into_iter().map(|value| value.expect("every id has a value")).collect()
    }

    fn split<'a>(self, ids: impl ExactSizeIterator<Item = &'a I>) -> Self
    where
        I: 'a,
    {
        let (values, ids) = (self.len(), ids.len());
        assert!(
            values == ids,
            "a function with `in_order` must return one value for each id, but it returned {values} for {ids} ids"
        );
        self
    }
}

/// From the outcome of a call to that of one entry, which is a value whatever it holds.
impl<C, R, S> Outcome<C, R, S> {
    #[inline]
    #[must_use]
    pub fn by_id(self) -> Outcome<C::Entry, C::Entry, Whole>
    where
        C: ById,
    {
        Outcome::NEW
    }

    #[inline]
    #[must_use]
    pub fn in_order(self) -> Outcome<C::Entry, C::Entry, Whole>
    where
        C: InOrder,
    {
        Outcome::NEW
    }
}
