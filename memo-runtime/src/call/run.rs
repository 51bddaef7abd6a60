//! A run of the body, which lands however it ends.

use std::marker::PhantomData;
use std::ops::Deref;

use super::outcome::{Outcome, Split};
use crate::flight::{Ending, Home, Inside, Landed, Landing, Start, Waiters};

/// If it is dropped unfinished, by a panic or a cancellation, a waiter takes over.
pub(crate) struct Run<H: Deref<Target: Home<K, V>>, K, V, R, S> {
    home: H,
    /// `None` once it has landed.
    pub(crate) start: Option<Start>,
    wanted: Option<fn(&V) -> bool>,
    types: PhantomData<fn(K, R, S)>,
}

impl<H: Deref<Target: Home<K, V>>, K, V: Clone, R, S: Split<V, R>> Run<H, K, V, R, S> {
    #[inline]
    pub(super) fn new(
        home: H,
        start: Start,
        wanted: Option<fn(&V) -> bool>,
        _: Outcome<V, R, S>,
    ) -> Self {
        Self { home, start: Some(start), wanted, types: PhantomData }
    }

    /// The body and the landing both call user code, so both happen inside the run.
    #[inline]
    pub(crate) fn enter(&self) -> Option<Inside> {
        self.start.map(|start| Inside::enter(start.ticket.run))
    }

    #[inline(never)]
    pub(crate) fn finish(&mut self, returned: R) -> R {
        self.land(returned).0
    }

    /// Returns the caller's answer, and the waiters, whose callbacks are called when they are dropped.
    #[inline]
    pub(super) fn land(&mut self, returned: R) -> (R, Option<Waiters<V>>) {
        let landing = match S::value(&returned) {
            Some(value) if self.wanted.is_none_or(|wanted| wanted(value)) => Landing::Value(value),
            Some(_) => Landing::Unwanted,
            None => Landing::Error,
        };
        let ending = || match S::value(&returned) {
            Some(value) => Some(Ending::Value(value.clone())),
            None => S::share_error(&returned).map(Ending::Error),
        };
        let Landed { waiters, stale } = self.home.land(&mut self.start, landing, &ending);
        (stale.map_or(returned, S::from_value), waiters)
    }
}

impl<H: Deref<Target: Home<K, V>>, K, V, R, S> Drop for Run<H, K, V, R, S> {
    #[inline]
    fn drop(&mut self) {
        if self.start.is_some() {
            self.home.land(&mut self.start, Landing::Abandoned, &|| None);
        }
    }
}
