//! A cache together with a key, and the look-up that turns them into a [`Call`].

use std::marker::PhantomData;
use std::ops::Deref;
use std::time::Duration;

use super::handle::CoreRef;
use super::miss::Miss;
use super::outcome::{Outcome, ReturnKind};
use super::run::Call;
use crate::cache::miss::usual::MissedOrClaimed;
use crate::cache::options::valid_if::AlwaysValid;
use crate::cache::{self, ClaimMode, ClaimRequest, Location, hit, invalidate};
use crate::clock::nanos;
use crate::front_cache::Scalar;
use crate::key::{Hashed, Query};
use crate::track::{Change, Dependant};
use crate::wait::tracked_run;

/// Whether a look-up must be recorded as a dependency of the run that makes it.
#[inline]
fn has_dependant(is_dependency: bool) -> bool {
    is_dependency && tracked_run().is_some()
}

/// A cache `C` and a borrowed key `Q`.
///
/// Its own look-ups try the front cache first, and exist only if the key and the value are
/// [`Scalar`]. For other types, method resolution follows `Deref` to those of [`AnyKeyed`].
pub struct Keyed<C, Q, V, R, S>(AnyKeyed<C, Q, V, R, S>);

/// A [`Keyed`] with the look-ups that work for all types.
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
    /// As [`AnyKeyed::look_up`], through the front cache.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up(&self) -> Call<C::Handle, Q::Owned, V, R, S> {
        let core = self.0.core.core();
        let key = Hashed(self.0.query);
        self.0.call(if has_dependant(C::IS_DEPENDENCY) {
            hit::get_as_dependency(core, key)
        } else {
            hit::get_scalar(core, key, AlwaysValid)
        })
    }

    /// As [`Self::refresh_if`], but a miss may have claimed its key already.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up_or_claim(&self, refresh: bool) -> Call<C::Handle, Q::Owned, V, R, S> {
        if refresh {
            return self.0.skip_look_up(true);
        }
        let core = self.0.core.core();
        let key = Hashed(self.0.query);
        let found = if has_dependant(C::IS_DEPENDENCY) {
            hit::get_as_dependency(core, key)
        } else {
            let found: Result<V, MissedOrClaimed> = hit::get_scalar(core, key, AlwaysValid);
            match found {
                Ok(value) => Ok(value),
                Err(MissedOrClaimed::Missed(location)) => Err(location),
                Err(MissedOrClaimed::Claimed(run)) => {
                    return Call::Miss(Miss::claimed(self.0.core.to_handle(), &run), Outcome::NEW);
                }
            }
        };
        self.0.call(found)
    }

    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> Call<C::Handle, Q::Owned, V, R, S> {
        if refresh { self.0.skip_look_up(true) } else { self.look_up() }
    }

    /// As [`AnyKeyed::look_up_valid`], through the front cache.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up_valid(
        &self,
        refresh: bool,
        test: &impl Fn(&V) -> bool,
    ) -> Call<C::Handle, Q::Owned, V, R, S> {
        if refresh || has_dependant(C::IS_DEPENDENCY) {
            return self.0.skip_look_up(refresh);
        }
        self.0.call(hit::get_scalar(self.0.core.core(), Hashed(self.0.query), test))
    }
}

impl<C: CoreRef<Q::Owned, V>, Q: Query, V: Clone, R, S> AnyKeyed<C, Q, V, R, S> {
    /// Looks the key up. The call borrows nothing from the key, so the arguments are free to move
    /// into the body.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up(&self) -> Call<C::Handle, Q::Owned, V, R, S> {
        let core = self.core.core();
        let key = Hashed(self.query);
        self.call(if has_dependant(C::IS_DEPENDENCY) {
            hit::get_as_dependency(core, key)
        } else {
            hit::get(core, key, AlwaysValid)
        })
    }

    /// The look-up of a sync function that calls [`Call::run`] next, with no option in between. It
    /// differs from [`Self::refresh_if`] only for a key and a value that are made of numbers.
    #[inline]
    pub fn look_up_or_claim(&self, refresh: bool) -> Call<C::Handle, Q::Owned, V, R, S> {
        if refresh { self.skip_look_up(true) } else { self.look_up() }
    }

    /// As [`Self::look_up`], but if `refresh` is true the body runs and replaces the entry.
    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> Call<C::Handle, Q::Owned, V, R, S> {
        if refresh { self.skip_look_up(true) } else { self.look_up() }
    }

    /// As [`Self::refresh_if`], but a value that fails `test` is no hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up_valid(
        &self,
        refresh: bool,
        test: &impl Fn(&V) -> bool,
    ) -> Call<C::Handle, Q::Owned, V, R, S> {
        // A tracked run must not come to depend on a value that is then rejected. Only the claim
        // tests a value before it records the dependency.
        if refresh || has_dependant(C::IS_DEPENDENCY) {
            return self.skip_look_up(refresh);
        }
        self.call(hit::get(self.core.core(), Hashed(self.query), test))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn call(&self, found: Result<V, Location>) -> Call<C::Handle, Q::Owned, V, R, S> {
        match found {
            Ok(value) => Call::Hit(value),
            Err(location) => self.missed(location, ClaimMode::Share),
        }
    }

    /// Gives a miss a second copy of its key. A function with a store may need two claims: one to
    /// bring a stale value into memory, and one to refresh that value.
    #[cfg(feature = "store")]
    #[inline]
    pub fn with_spare_key(
        &self,
        mut call: Call<C::Handle, Q::Owned, V, R, S>,
    ) -> Call<C::Handle, Q::Owned, V, R, S>
    where
        Q::Owned: Send + Sync + 'static,
    {
        if let Call::Miss(miss, _) = &mut call {
            miss.state.rare().spare_key = Some(Box::new(self.query.own()));
        }
        call
    }

    /// Goes straight to the claim, which with `refresh` begins a run whatever it finds.
    fn skip_look_up(&self, refresh: bool) -> Call<C::Handle, Q::Owned, V, R, S> {
        let mode = if refresh { ClaimMode::Refresh } else { ClaimMode::Share };
        self.missed(self.core.core().shared.locate(&Hashed(self.query)), mode)
    }

    #[inline]
    fn missed(&self, location: Location, mode: ClaimMode) -> Call<C::Handle, Q::Owned, V, R, S> {
        self.core.core().set_key_eq(Q::same);
        let key = self.query.own();
        let dependant = if C::IS_DEPENDENCY { Dependant::begin_call() } else { None };
        let request = ClaimRequest { location, mode, dependant, tracked: false };
        Call::Miss(Miss::new(self.core.to_handle(), key, request), Outcome::NEW)
    }
}

/// The methods of a function's `handle` that take a key.
impl<C: CoreRef<Q::Owned, V>, Q: Query, V, R, S: ReturnKind<V, R>> Keyed<C, Q, V, R, S> {
    pub fn peek(self) -> Option<V> {
        hit::peek(self.core.core(), self.query, S::clone_value)
    }

    pub fn prime<const N: usize>(self, value: V, tags: [String; N]) {
        self.prime_with_ttl(value, tags, Duration::MAX);
    }

    /// As [`Self::prime`], for a function whose `ttl` uses an argument.
    pub fn prime_with_ttl<const N: usize>(self, value: V, tags: [String; N], ttl: Duration) {
        let core = self.core.core();
        core.set_key_eq(Q::same);
        let location = core.shared.locate(&Hashed(self.query));
        cache::miss::insert(core, location, self.query.own(), value, &tags, nanos(ttl));
    }

    pub fn expire(self) -> bool {
        invalidate::by_query(self.core.core(), self.query, Change::Expired)
    }

    pub fn invalidate(self) -> bool {
        invalidate::by_query(self.core.core(), self.query, Change::Invalidated)
    }
}
