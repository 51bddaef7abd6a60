//! A cache and a key, and looking the one up in the other.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use super::miss::Miss;
use super::outcome::{Outcome, Split};
use super::run::Call;
use crate::cache::{Core, Mode, Place, Request};
use crate::key::{Hashed, Query};

/// A reference to a cache that is free to make, and becomes one that a run can keep.
pub trait CoreRef<K, V> {
    type Kept: Deref<Target = Core<K, V>>;

    fn core(&self) -> &Core<K, V>;
    fn keep(self) -> Self::Kept;
}

macro_rules! core_refs {
    ($($reference:ty => $kept:ty, $keep:expr;)*) => {$(
        impl<K, V> CoreRef<K, V> for $reference {
            type Kept = $kept;

            #[inline]
            fn core(&self) -> &Core<K, V> {
                self
            }

            #[inline]
            fn keep(self) -> $kept {
                $keep(self)
            }
        }
    )*};
}

core_refs! {
    &Core<K, V> => Self, std::convert::identity;
    Rc<Core<K, V>> => Self, std::convert::identity;
    // The user's cache may be a field of an argument that the body then moves or changes.
    &Arc<Core<K, V>> => Arc<Core<K, V>>, Arc::clone;
}

/// A key in a cache.
pub struct Keyed<C, Q, V, R, S> {
    pub(crate) core: C,
    pub(crate) query: Q,
    outcome: Outcome<V, R, S>,
}

impl<C, Q, V, R, S> Keyed<C, Q, V, R, S> {
    #[inline]
    pub(crate) fn new(core: C, query: Q, outcome: Outcome<V, R, S>) -> Self {
        Self { core, query, outcome }
    }
}

impl<C: CoreRef<Q::Owned, V>, Q: Query, V: Clone, R, S: Split<V, R>> Keyed<C, Q, V, R, S> {
    /// The result borrows nothing from the key, so the arguments are free to move into the body.
    #[inline]
    pub fn look_up(self) -> Call<C::Kept, Q::Owned, V, R, S> {
        let (core, query) = (self.core.core(), self.query);
        let place = core.place(&Hashed(query));
        match core.get(place, move |key| query.matches(key)) {
            Some(value) => Call::Hit(value),
            None => self.missed(place, Mode::Share),
        }
    }

    /// As [`Self::look_up`], but if `refresh` is true the body runs and replaces the entry.
    #[inline]
    pub fn refresh_if(self, refresh: bool) -> Call<C::Kept, Q::Owned, V, R, S> {
        if !refresh {
            return self.look_up();
        }
        let place = self.core.core().place(&Hashed(self.query));
        self.missed(place, Mode::Refresh)
    }

    #[inline]
    fn missed(self, place: Place, mode: Mode) -> Call<C::Kept, Q::Owned, V, R, S> {
        self.core.core().compare_with(Q::same);
        let request = Request { key: Some(self.query.own()), place, mode };
        Call::Miss(Miss::new(self.core.keep(), request), self.outcome)
    }
}

/// A handle's methods.
impl<C: CoreRef<Q::Owned, V>, Q: Query, V, R, S: Split<V, R>> Keyed<C, Q, V, R, S> {
    pub fn peek(self) -> Option<V> {
        self.core.core().peek(self.query, S::clone_value)
    }

    pub fn prime<const N: usize>(self, value: V, tags: [String; N]) {
        let core = self.core.core();
        core.compare_with(Q::same);
        core.insert(core.place(&Hashed(self.query)), self.query.own(), value, &tags);
    }

    pub fn invalidate(self) -> bool {
        self.core.core().invalidate(self.query)
    }
}
