//! The steps that every call takes, whatever holds its entries: look up, claim, land.

use std::sync::Arc;
use std::time::Duration;

use super::{Ending, Request, Signal, Ticket, Waiters};
use crate::key::Query;

/// Something that holds entries and their runs in flight.
pub trait Home<K, V> {
    /// The stored value, or else the key's hash. It may overlook a value; `claim` does not.
    fn look_up(&self, query: &impl Query<Owned = K>) -> Result<V, u32>;

    fn hash(&self, query: &impl Query<Owned = K>) -> u32;

    /// Finds the value, joins a run, or starts one. Once it has started a run it calls no user code.
    fn claim(&self, request: &mut Request<K>) -> Claim<V>;

    /// Ends a run, and releases its waiters with `ending()`. If it panics with `start` still in
    /// place, the run has not ended.
    fn land(
        &self,
        start: &mut Option<Start>,
        landing: Landing<'_, V>,
        ending: &dyn Fn() -> Option<Ending<V>>,
    ) -> Landed<V>;

    /// The longest that a caller waits for another's run.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// A call was answered by another's run.
    fn count_wait(&self) {}
}

pub enum Claim<V> {
    Hit(V),
    Wait(Arc<Signal<V>>),
    Run(Start),
}

/// A run that has begun.
#[derive(Clone, Copy)]
pub struct Start {
    pub(crate) ticket: Ticket,
    pub(crate) stopwatch: Stopwatch,
    /// It refreshes a stale value, which stands in for an error.
    pub(crate) over_stale: bool,
}

/// Times a run as a sample for several.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stopwatch {
    pub(crate) began: u64,
    /// Zero if this run is not timed.
    pub(crate) stands_for: u32,
}

/// How a run ended.
pub enum Landing<'a, V> {
    Value(&'a V),
    /// A value that is known to be wanted, and whose life does not begin now.
    #[cfg(feature = "store")]
    Dated {
        value: &'a V,
        born: u64,
        limit: u64,
    },
    /// A value that is not to be kept. It still outdates the old one.
    Unwanted,
    Error,
    /// A panic or a cancellation.
    Abandoned,
}

pub struct Landed<V> {
    /// Released already. Dropping it calls the queued callbacks.
    pub(crate) waiters: Option<Waiters<V>>,
    /// What to return in place of the error.
    pub(crate) stale: Option<V>,
}

impl<V> Landed<V> {
    /// Called once the lock is gone, and before entries are dropped, so that waiters are not kept
    /// by the user code in that.
    #[inline]
    pub(crate) fn release(
        waiters: Option<Waiters<V>>,
        ending: &dyn Fn() -> Option<Ending<V>>,
    ) -> Self {
        if let Some(waiters) = &waiters {
            waiters.release(ending());
        }
        Self { waiters, stale: None }
    }
}
