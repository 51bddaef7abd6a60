//! The steps that every call takes, whatever holds its entries: look up, claim, land.

use std::sync::Arc;
use std::time::Duration;

use super::{Ending, Request, Signal, Ticket, Waiters};
use crate::key::Query;
use crate::raw::{Cloner, Owned, Ref};

/// Something that holds entries and their runs in flight.
pub trait Home {
    /// The stored value, or else the key's hash. It may overlook a value; `claim` does not.
    fn look_up<V: Clone + 'static>(&self, query: impl Query<Owned: 'static>) -> Result<V, u32>;

    /// As [`Self::look_up`], where the key and the value allow a quicker way.
    #[inline]
    fn look_up_copy<V: Copy + 'static>(
        &self,
        query: impl Query<Owned: Copy + 'static>,
    ) -> Result<V, u32> {
        self.look_up(query)
    }

    fn hash(&self, query: impl Query) -> u32;

    /// A quicker [`Self::claim`] for a request with no tags, whose key has no entry and no run. It
    /// takes the key only if it starts a run, and may always decline.
    #[inline]
    fn claim_alone(&self, _request: &mut Request) -> Option<Start> {
        None
    }

    /// The time, if [`Self::land_alone`] is worth a try for a run that began with no company. It is
    /// asked before the value is cloned, which is no part of the run.
    #[inline]
    fn time_alone(&self, _start: &Start) -> Option<u64> {
        None
    }

    /// A quicker [`Self::land`] for a run that nobody waits for. If it declines, it leaves `start`
    /// and `value` in place.
    #[inline]
    fn land_alone(&self, _start: &mut Option<Start>, _value: &mut Owned, _now: u64) {}

    /// Finds the value, joins a run, or starts one and sets `start`, after which it calls no user code.
    fn claim(&self, request: &mut Request, start: &mut Option<Start>) -> Claim;

    /// Ends a run, and releases its waiters with `ending()`. If it panics with `start` still in
    /// place, the run has not ended.
    fn land(
        &self,
        start: &mut Option<Start>,
        landing: Landing<'_>,
        ending: &dyn Fn() -> Option<Ending>,
    ) -> Landed;

    /// The longest that a caller waits for another's run.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// A call was answered by another's run.
    fn count_wait(&self) {}

    /// The cache's name in traces. Without one it is not traced.
    fn label(&self) -> Option<&str> {
        None
    }
}

pub enum Claim {
    Hit(Owned),
    Wait(Arc<Signal>),
    Run,
}

/// A run that has begun.
#[derive(Clone, Copy)]
pub struct Start {
    pub(crate) ticket: Ticket,
    pub(crate) clone: Cloner,
    pub(crate) stopwatch: Stopwatch,
    pub(crate) company: Company,
}

/// What there already was for a run's key when the run began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Company {
    None,
    /// An entry or another run, which its result will outdate.
    Some,
    /// A stale value, which also stands in for an error.
    Stale,
}

/// Times a run as a sample for several.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stopwatch {
    pub(crate) began: u64,
    /// Zero if this run is not timed.
    pub(crate) stands_for: u32,
}

/// How a run ended.
pub enum Landing<'a> {
    Value(Ref<'a>),
    /// The cache's own clone of a value, which [`Home::land_alone`] declined, and the run's end.
    Declined(&'a mut Owned, u64),
    /// A value that is known to be wanted, and whose life does not begin now.
    #[cfg(feature = "store")]
    Dated {
        value: Ref<'a>,
        born: u64,
        limit: u64,
    },
    /// A value that is not to be kept. It still outdates the old one.
    Unwanted,
    Error,
    /// A panic or a cancellation.
    Abandoned,
}

pub struct Landed {
    /// Released already. Dropping it calls the queued callbacks.
    pub(crate) waiters: Option<Waiters>,
    /// What to return in place of the error.
    pub(crate) stale: Option<Box<Owned>>,
}

impl Landed {
    /// Called once the lock is gone, and before entries are dropped, so that waiters are not kept
    /// by the user code in that.
    #[inline]
    pub(crate) fn release(waiters: Option<Waiters>, ending: &dyn Fn() -> Option<Ending>) -> Self {
        if let Some(waiters) = &waiters {
            waiters.release(ending());
        }
        Self { waiters, stale: None }
    }
}
