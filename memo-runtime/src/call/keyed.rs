//! A cache and a key, and looking the one up in the other.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use super::caller::Caller;
use super::miss::{Keeper, Miss};
use super::outcome::{Outcome, Split};
use super::run::Call;
use crate::cache::{Core, Mode, Place, Request};
use crate::copies::Scalar;
use crate::key::{Hashed, Query};
use crate::wait::tracked_run;

/// A reference to a cache that is free to make, and becomes one that a run can keep.
pub trait CoreRef<K, V> {
    type Kept: Keeper<K, V>;

    /// Whether a call through it is a use, for a tracked run.
    const RECORDED: bool = true;

    fn core(&self) -> &Core<K, V>;
    fn keep(&self) -> Self::Kept;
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
            fn keep(&self) -> $kept {
                $keep(self)
            }
        }
    )*};
}

core_refs! {
    &Core<K, V> => Self, Clone::clone;
    // The user's cache may be a field of an argument that the body then moves or changes.
    &Arc<Core<K, V>> => Arc<Core<K, V>>, Arc::clone;
}

/// A `local` cache, or a `Cache` as its own methods use it.
pub struct Unrecorded<'a, K, V>(pub(crate) &'a Core<K, V>);

impl<'a, K, V> CoreRef<K, V> for Unrecorded<'a, K, V> {
    type Kept = &'a Core<K, V>;

    const RECORDED: bool = false;

    #[inline]
    fn core(&self) -> &Core<K, V> {
        self.0
    }

    #[inline]
    fn keep(&self) -> Self::Kept {
        self.0
    }
}

/// Whether a tracked run is to hear of a call that is `recorded`.
#[inline]
fn is_use(recorded: bool) -> bool {
    recorded && tracked_run().is_some()
}

/// A key in a cache.
///
/// Its own look-ups apply where the key and the value are [`Scalar`]. Otherwise method resolution
/// goes on to those of [`AnyKeyed`].
pub struct Keyed<C, Q, V, R, S>(AnyKeyed<C, Q, V, R, S>);

pub struct AnyKeyed<C, Q, V, R, S> {
    pub(crate) core: C,
    pub(crate) query: Q,
    outcome: PhantomData<Outcome<V, R, S>>,
}

impl<C, Q, V, R, S> Keyed<C, Q, V, R, S> {
    #[inline]
    pub(crate) fn new(core: C, query: Q, _: Outcome<V, R, S>) -> Self {
        Self(AnyKeyed { core, query, outcome: PhantomData })
    }
}

impl<C, Q, V, R, S> Deref for Keyed<C, Q, V, R, S> {
    type Target = AnyKeyed<C, Q, V, R, S>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<C: CoreRef<Q::Owned, V>, Q: Query<Owned: Scalar>, V: Scalar, R, S> Keyed<C, Q, V, R, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up(&self) -> Call<C::Kept, Q::Owned, V, R, S> {
        let (core, key) = (self.0.core.core(), Hashed(self.0.query));
        self.0.call(if is_use(C::RECORDED) { core.get_recorded(key) } else { core.get_scalar(key) })
    }

    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> Call<C::Kept, Q::Owned, V, R, S> {
        if refresh { self.0.refresh() } else { self.look_up() }
    }
}

impl<C: CoreRef<Q::Owned, V>, Q: Query, V: Clone, R, S> AnyKeyed<C, Q, V, R, S> {
    /// The result borrows nothing from the key, so the arguments are free to move into the body.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up(&self) -> Call<C::Kept, Q::Owned, V, R, S> {
        let (core, key) = (self.core.core(), Hashed(self.query));
        self.call(if is_use(C::RECORDED) { core.get_recorded(key) } else { core.get(key) })
    }

    /// As [`Self::look_up`], but if `refresh` is true the body runs and replaces the entry.
    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> Call<C::Kept, Q::Owned, V, R, S> {
        if refresh { self.refresh() } else { self.look_up() }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn call(&self, found: Result<V, Place>) -> Call<C::Kept, Q::Owned, V, R, S> {
        match found {
            Ok(value) => Call::Hit(value),
            Err(place) => self.missed(place, Mode::Share),
        }
    }

    /// For a function that may bring a stale value from its store into memory, and then refresh it.
    #[cfg(feature = "store")]
    #[inline]
    pub fn with_spare_key(
        &self,
        mut call: Call<C::Kept, Q::Owned, V, R, S>,
    ) -> Call<C::Kept, Q::Owned, V, R, S>
    where
        Q::Owned: Send + Sync + 'static,
    {
        if let Call::Miss(miss, _) = &mut call {
            miss.caller.extras().spare_key = Some(Box::new(self.query.own()));
        }
        call
    }

    fn refresh(&self) -> Call<C::Kept, Q::Owned, V, R, S> {
        self.missed(self.core.core().common.place(&Hashed(self.query)), Mode::Refresh)
    }

    #[inline]
    fn missed(&self, place: Place, mode: Mode) -> Call<C::Kept, Q::Owned, V, R, S> {
        self.core.core().compare_with(Q::same);
        let (key, core) = (Some(self.query.own()), self.core.keep());
        let caller = Caller::new(Request { place, mode, recorded: C::RECORDED, tracked: false });
        Call::Miss(Miss { core, key, caller, value: PhantomData }, Outcome::NEW)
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
        core.insert(core.common.place(&Hashed(self.query)), self.query.own(), value, &tags);
    }

    pub fn invalidate(self) -> bool {
        self.core.core().invalidate(self.query)
    }
}
