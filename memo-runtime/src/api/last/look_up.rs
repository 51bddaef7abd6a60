//! The look-up of a key in a `Last`. The expansion calls the same methods here as on the
//! [`Keyed`](crate::call::Keyed) of any other cache.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use super::state::{Entry, LastHandle, LastState};
use crate::cache::options::valid_if::{AlwaysValid, ValueTest};
use crate::cache::{ClaimMode, ClaimRequest, Location};
use crate::call::Call;
use crate::call::miss::Miss;
use crate::call::outcome::Outcome;
use crate::fork;
use crate::front_cache::{self, Scalar};
use crate::key::Query;

type LastCall<K, V, R, S> = Call<LastHandle<K, V>, K, V, R, S>;

/// A `Last` and a borrowed key `Q`.
///
/// Its own look-ups try the front cache first, and exist only if the key and the value are
/// [`Scalar`]. For other types, method resolution follows `Deref` to those of [`AnyLastKeyed`].
pub struct LastKeyed<'a, Q: Query, V, R, S>(AnyLastKeyed<'a, Q, V, R, S>);

/// A [`LastKeyed`] with the look-ups that work for all types.
pub struct AnyLastKeyed<'a, Q: Query, V, R, S> {
    state: &'a Arc<LastState<Q::Owned, V>>,
    query: Q,
    outcome: PhantomData<Outcome<V, R, S>>,
}

impl<'a, Q: Query, V, R, S> LastKeyed<'a, Q, V, R, S> {
    #[inline]
    pub(super) fn new(
        state: &'a Arc<LastState<Q::Owned, V>>,
        query: Q,
        _: Outcome<V, R, S>,
    ) -> Self {
        Self(AnyLastKeyed { state, query, outcome: PhantomData })
    }
}

impl<'a, Q: Query, V, R, S> Deref for LastKeyed<'a, Q, V, R, S> {
    type Target = AnyLastKeyed<'a, Q, V, R, S>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<Q: Query<Owned: Scalar>, V: Scalar, R, S> LastKeyed<'_, Q, V, R, S> {
    /// As [`AnyLastKeyed::look_up`], through the front cache.
    #[inline]
    pub fn look_up(&self) -> LastCall<Q::Owned, V, R, S> {
        self.0.call(get_scalar(self.0.state, self.0.query, AlwaysValid), AlwaysValid)
    }

    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> LastCall<Q::Owned, V, R, S> {
        if refresh { self.0.refresh_if(true) } else { self.look_up() }
    }

    /// As [`AnyLastKeyed::look_up_valid`], through the front cache.
    #[inline]
    pub fn look_up_valid(
        &self,
        refresh: bool,
        test: &impl Fn(&V) -> bool,
    ) -> LastCall<Q::Owned, V, R, S> {
        if refresh {
            return self.0.refresh_if(true);
        }
        self.0.call(get_scalar(self.0.state, self.0.query, test), test)
    }
}

impl<Q: Query, V: Clone, R, S> AnyLastKeyed<'_, Q, V, R, S> {
    /// Looks the key up. The call borrows nothing from the key or from the `Last`.
    #[inline]
    pub fn look_up(&self) -> LastCall<Q::Owned, V, R, S> {
        self.call(get(self.state, self.query, AlwaysValid), AlwaysValid)
    }

    /// As [`Self::look_up`], but if `refresh` is true the body runs and replaces the entry.
    #[inline]
    pub fn refresh_if(&self, refresh: bool) -> LastCall<Q::Owned, V, R, S> {
        if refresh {
            missed(self.state, self.query, ClaimMode::Refresh, AlwaysValid)
        } else {
            self.look_up()
        }
    }

    /// As [`Self::refresh_if`], but a value that fails `test` is no hit.
    #[inline]
    pub fn look_up_valid(
        &self,
        refresh: bool,
        test: &impl Fn(&V) -> bool,
    ) -> LastCall<Q::Owned, V, R, S> {
        if refresh {
            return self.refresh_if(true);
        }
        self.call(get(self.state, self.query, test), test)
    }

    #[inline]
    fn call(&self, found: Option<V>, validity: impl ValueTest<V>) -> LastCall<Q::Owned, V, R, S> {
        match found {
            Some(value) => Call::Hit(value),
            None => missed(self.state, self.query, ClaimMode::Share, validity),
        }
    }
}

/// Returns a clone of the entry's value, if the entry has the key `query` and passes `validity`.
#[inline(never)]
fn get<Q: Query, V: Clone>(
    state: &LastState<Q::Owned, V>,
    query: Q,
    validity: impl ValueTest<V>,
) -> Option<V> {
    state.entry.read(|Entry { key, value }| {
        if query.matches(key) && validity.accepts(value) { Some(value.clone()) } else { None }
    })
}

/// [`get`] for keys and values that are made of numbers. It tries the front cache first.
#[inline]
fn get_scalar<Q: Query<Owned: Scalar>, V: Scalar>(
    state: &LastState<Q::Owned, V>,
    query: Q,
    validity: impl ValueTest<V>,
) -> Option<V> {
    if !front_cache::fits::<Q::Owned, V>() {
        return get(state, query, validity);
    }
    match state.copy.get() {
        Some((key, value)) if query.matches(&key) && validity.accepts(&value) => Some(value),
        Some(_) => None,
        None => get_and_fill_front_cache(state, query, validity),
    }
}

#[inline(never)]
fn get_and_fill_front_cache<Q: Query<Owned: Scalar>, V: Scalar>(
    state: &LastState<Q::Owned, V>,
    query: Q,
    validity: impl ValueTest<V>,
) -> Option<V> {
    let value = get(state, query, validity)?;
    if state.copy.should_insert() {
        state.copy_to_front_cache();
    }
    Some(value)
}

/// Prepares the claim of a call that has found no value, or that is to refresh the value.
#[inline(never)]
fn missed<Q: Query, V: Clone, R, S>(
    state: &Arc<LastState<Q::Owned, V>>,
    query: Q,
    mode: ClaimMode,
    validity: impl ValueTest<V>,
) -> LastCall<Q::Owned, V, R, S> {
    fork::resume();
    let entered = state.enter_core(Q::same);
    // The core does not have a result that was stored since the first look and before this line.
    if mode != ClaimMode::Refresh {
        if let Some(value) = get(state, query, validity) {
            return Call::Hit(value);
        }
    }
    // The core has one shard and its keys have no hash, so they all have the same location.
    let request =
        ClaimRequest { location: Location::default(), mode, dependant: None, tracked: false };
    Call::Miss(Miss::new(LastHandle::new(entered, query.own()), query.own(), request), Outcome::NEW)
}
