//! A cache and a key: where a call's types are erased.

use std::marker::PhantomData;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use super::miss::Miss;
use super::outcome::{Outcome, Split};
use super::typed::{Call, Types};
use crate::cache::Core;
use crate::flight::{Home, Manner, Request};
use crate::key::{Hashed, Query};
use crate::raw::{Owned, Ref, cloner};

/// A reference to a cache that is free to make, and becomes one that a run can keep.
pub trait Place {
    type Home;
    type Kept: Deref<Target = Self::Home>;

    fn home(&self) -> &Self::Home;
    fn keep(self) -> Self::Kept;
}

impl Place for &Core {
    type Home = Core;
    type Kept = Self;

    #[inline]
    fn home(&self) -> &Core {
        self
    }

    #[inline]
    fn keep(self) -> Self {
        self
    }
}

/// A `local` cache, whose hits need not pay for an atomic count.
impl Place for Rc<Arc<Core>> {
    type Home = Core;
    type Kept = Arc<Core>;

    #[inline]
    fn home(&self) -> &Core {
        self
    }

    fn keep(self) -> Arc<Core> {
        Arc::clone(&self)
    }
}

/// The user's cache may be a field of an argument that the body then moves or changes.
impl<T> Place for &Arc<T> {
    type Home = T;
    type Kept = Arc<T>;

    #[inline]
    fn home(&self) -> &T {
        self
    }

    fn keep(self) -> Arc<T> {
        Arc::clone(self)
    }
}

/// A key in a cache.
pub struct Keyed<P, Q: Query, V, R, S> {
    pub(crate) place: P,
    pub(crate) query: Q,
    types: Types<Q::Owned, V, R, S>,
}

impl<P, Q: Query, V, R, S> Keyed<P, Q, V, R, S> {
    #[inline]
    pub(crate) fn new(place: P, query: Q, outcome: Outcome<V, R, S>) -> Self {
        Self { place, query, types: (PhantomData, outcome) }
    }
}

impl<P: Place<Home: Home>, Q: Query<Owned: 'static>, V: Clone + 'static, R, S: Split<V, R>>
    Keyed<P, Q, V, R, S>
{
    /// The result borrows nothing from the key, so the arguments are free to move into the body.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up(self) -> Call<P::Kept, Q::Owned, V, R, S> {
        match self.place.home().look_up(&self.query) {
            Ok(value) => Call::Hit(value),
            Err(hash) => self.miss(hash, Manner::Share),
        }
    }

    /// As [`Self::look_up`], but if `refresh` is true the body runs and replaces the entry.
    #[inline]
    pub fn refresh_if(self, refresh: bool) -> Call<P::Kept, Q::Owned, V, R, S> {
        if !refresh {
            return self.look_up();
        }
        let hash = self.place.home().hash(&self.query);
        self.miss(hash, Manner::Refresh)
    }

    #[inline]
    fn miss(self, hash: u32, manner: Manner) -> Call<P::Kept, Q::Owned, V, R, S> {
        let request =
            Request::new(Owned::new(self.query.own()), hash, same::<Q>, cloner::<V>, manner);
        Call::Miss(
            Miss { home: self.place.keep(), request, wanted: None, accepts: S::accepts },
            self.types,
        )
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
        let (key, hash) = (Owned::new(self.query.own()), core.hash_of(&Hashed(&self.query)));
        core.insert(key, hash, same::<Q>, Owned::new(value), tags.into());
    }

    pub fn invalidate(self) -> bool {
        let core = self.place.home();
        core.locate(&self.query, |hash, matches| core.invalidate(hash, matches))
    }
}
