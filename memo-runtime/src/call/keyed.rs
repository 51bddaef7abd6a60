//! A cache and a key, and looking the one up in the other.

use std::marker::PhantomData;
use std::ops::Deref;

use super::outcome::{Outcome, Split};
use super::pending::{Pending, Types};
use super::place::{CopyPlace, Place};
use super::typed::Call;
use crate::cache::Core;
use crate::flight::{Home, Manner};
use crate::key::{Hashed, Query};
use crate::raw::{Owned, Ref};

/// A key in a cache.
///
/// Its own methods apply where the key and the value are `Copy`. Otherwise method resolution goes
/// on to those of [`AnyKeyed`].
pub struct Keyed<P, Q: Query, V, R, S>(AnyKeyed<P, Q, V, R, S>);

pub struct AnyKeyed<P, Q: Query, V, R, S> {
    pub(crate) place: P,
    pub(crate) query: Q,
    _types: Types<Q::Owned, V, R, S>,
}

impl<P, Q: Query, V, R, S> Keyed<P, Q, V, R, S> {
    #[inline]
    pub(crate) fn new(place: P, query: Q, outcome: Outcome<V, R, S>) -> Self {
        Self(AnyKeyed { place, query, _types: (PhantomData, outcome) })
    }
}

impl<P, Q: Query, V, R, S> Deref for Keyed<P, Q, V, R, S> {
    type Target = AnyKeyed<P, Q, V, R, S>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<P, Q, V, R, S> Keyed<P, Q, V, R, S>
where
    P: CopyPlace<Q::Owned, V>,
    Q: Query<Owned: Copy + 'static>,
    V: Copy + 'static,
    S: Split<V, R>,
{
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up(&self) -> Call<P::Kept, Q::Owned, V, R, S> {
        match self.place.look_up_copy(self.query) {
            Ok(value) => Call::Hit(value),
            Err((home, hash)) => self.0.missed(home, hash, Manner::Share),
        }
    }

    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> Call<P::Kept, Q::Owned, V, R, S> {
        if refresh { self.0.refresh() } else { self.look_up() }
    }
}

impl<P: Place, Q: Query<Owned: 'static>, V: Clone + 'static, R, S: Split<V, R>>
    AnyKeyed<P, Q, V, R, S>
{
    /// The result borrows nothing from the key, so the arguments are free to move into the body.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up(&self) -> Call<P::Kept, Q::Owned, V, R, S> {
        match self.place.home().look_up(self.query) {
            Ok(value) => Call::Hit(value),
            Err(hash) => self.missed(self.place.keep(), hash, Manner::Share),
        }
    }

    /// As [`Self::look_up`], but if `refresh` is true the body runs and replaces the entry.
    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> Call<P::Kept, Q::Owned, V, R, S> {
        if refresh { self.refresh() } else { self.look_up() }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn missed(&self, home: P::Kept, hash: u32, manner: Manner) -> Call<P::Kept, Q::Owned, V, R, S> {
        Call::Miss(Pending::new(home, self.query.own(), hash, manner, same::<Q>))
    }

    fn refresh(&self) -> Call<P::Kept, Q::Owned, V, R, S> {
        self.missed(self.place.keep(), self.place.home().hash(self.query), Manner::Refresh)
    }
}

fn same<Q: Query<Owned: 'static>>(a: Ref<'_>, b: Ref<'_>) -> bool {
    Q::same(a.get(), b.get())
}

/// A handle's methods.
impl<P: Place<Home = Core>, Q: Query<Owned: 'static>, V: 'static, R, S: Split<V, R>>
    Keyed<P, Q, V, R, S>
{
    pub fn peek(self) -> Option<V> {
        let core = self.place.home();
        let pin = core.locate(&self.query, |hash, matches| core.peek(hash, matches))?;
        Some(S::clone_value(pin.slot().value().get()))
    }

    pub fn prime<const N: usize>(self, value: V, tags: [String; N]) {
        let core = self.place.home();
        let (key, hash) = (Owned::new(self.query.own()), core.hash_of(&Hashed(self.query)));
        core.insert(key, hash, same::<Q>, Owned::new(value), tags.into());
    }

    pub fn invalidate(self) -> bool {
        let core = self.place.home();
        core.locate(&self.query, |hash, matches| core.invalidate(hash, matches))
    }
}
