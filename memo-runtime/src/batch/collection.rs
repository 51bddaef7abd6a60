//! What a batch function returns, and how that is made of entries.

use std::collections::{BTreeMap, HashMap, btree_map, hash_map};
use std::hash::{BuildHasher, Hash};

use crate::call::outcome::{Outcome, Whole};

/// Names what one id's entry holds.
pub trait Entries {
    type Entry: Clone;
}

/// What there is for a place in the caller's list.
pub enum Found<V> {
    Now(V),
    Later,
    /// The same id is at this earlier place.
    Repeat(usize),
}

/// The values of ids whose stored form is `I`.
pub trait Collection<I>: Entries + Sized {
    /// One that is being filled.
    type Partial;

    fn start(ids: usize) -> Self::Partial;

    /// Whether it is a map, which knows an id again once it has a value for it.
    const IS_MAP: bool;

    /// Whether an entry leaves its id out of it.
    fn is_absent(_entry: &Self::Entry) -> bool {
        false
    }

    /// For each place in turn: adds the entry that `find` gives, unless the id is known already.
    fn offer(
        partial: &mut Self::Partial,
        id: impl FnOnce() -> I,
        find: impl FnOnce() -> Found<Self::Entry>,
    );

    /// Adds the entry of an id that was [`Found::Later`].
    fn put(partial: &mut Self::Partial, at: usize, id: I, entry: Self::Entry);

    fn finish(partial: Self::Partial) -> Self;

    /// The entries of the `ids` that the body was given.
    fn split<'a>(self, ids: impl ExactSizeIterator<Item = &'a I>) -> Vec<Self::Entry>
    where
        I: 'a;
}

/// `Self` is `I`.
#[diagnostic::on_unimplemented(
    message = "the ids are stored as `{Self}`, but this map's key is `{I}`; make its key `{Self}`",
    label = "each id is looked up in this"
)]
pub trait Id<I> {
    fn id(self) -> I;
}

#[diagnostic::do_not_recommend]
impl<I> Id<I> for I {
    #[inline]
    fn id(self) -> I {
        self
    }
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
    ($([$($generics:tt)*] $map:ty, $module:ident, $start:expr;)*) => {$(
        impl<V: Clone, $($generics)*> Entries for $map {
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
            fn offer(map: &mut Self, id: impl FnOnce() -> K, find: impl FnOnce() -> Found<Option<V>>) {
                let $module::Entry::Vacant(vacant) = map.entry(id()) else { return };
                if let Found::Now(Some(value)) = find() {
                    vacant.insert(value);
                }
            }

            fn put(map: &mut Self, _: usize, id: K, entry: Option<V>) {
                map.extend(entry.map(|value| (id, value)));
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

impl<V: Clone> Entries for Vec<V> {
    type Entry = V;
}

#[diagnostic::do_not_recommend]
impl<V: Clone> InOrder for Vec<V> {}

/// The values in the caller's order.
pub struct Row<V> {
    /// Up to the first place whose value was not there at once.
    head: Vec<V>,
    rest: Vec<Found<V>>,
}

impl<I, V: Clone> Collection<I> for Vec<V> {
    type Partial = Row<V>;

    #[inline]
    fn start(ids: usize) -> Row<V> {
        Row { head: Vec::with_capacity(ids), rest: Vec::new() }
    }

    const IS_MAP: bool = false;

    #[inline]
    fn offer(row: &mut Row<V>, _: impl FnOnce() -> I, find: impl FnOnce() -> Found<V>) {
        match find() {
            Found::Now(value) if row.rest.is_empty() => row.head.push(value),
            found => row.rest.push(found),
        }
    }

    fn put(row: &mut Row<V>, at: usize, _: I, value: V) {
        row.rest[at - row.head.len()] = Found::Now(value);
    }

    #[inline]
    fn finish(Row { mut head, rest }: Row<V>) -> Self {
        for found in rest {
            head.push(match found {
                Found::Now(value) => value,
                Found::Repeat(first) => head[first].clone(),
                Found::Later => unreachable!("every id has a value"),
            });
        }
        head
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
