//! A run of the body, which lands however it ends.

use std::mem::needs_drop;
use std::ops::Deref;

use crate::flight::{Company, Ending, Home, Inside, Landed, Landing, SharedError, Start};
use crate::observe::RunTrace;
use crate::raw::{Owned, Ref};

/// The `cache_if` of a function whose cache is the user's.
pub(super) type Wanted = Box<dyn Fn(Ref<'_>) -> bool + Send + Sync>;

/// If it is dropped unfinished, by a panic or a cancellation, a waiter takes over.
pub struct Run<H: Deref<Target: Home>> {
    pub(crate) home: H,
    /// `None` until it has started, and once it has landed.
    pub(crate) start: Option<Start>,
    pub(super) wanted: Option<Wanted>,
    pub(crate) trace: RunTrace,
}

impl<H: Deref<Target: Home>> Run<H> {
    /// The body and the landing both call user code, so both happen inside the run.
    #[inline]
    pub(crate) fn enter(&self) -> impl Sized + use<H> {
        let inside = self.start.as_ref().map(|start| Inside::enter(start.ticket.run));
        (self.trace.enter(|| self.home.label()), inside)
    }

    /// Whether it had no company, and any value would be wanted.
    #[inline(always)]
    pub(super) fn began_alone(&self) -> bool {
        self.wanted.is_none() && self.start.as_ref().is_some_and(|it| it.company == Company::None)
    }

    /// The time, if [`Self::land_alone`] is worth a try.
    #[inline(always)]
    pub(super) fn time_alone(&self) -> Option<u64> {
        self.home.time_alone(self.start.as_ref().expect("a run lands once"))
    }

    /// Returns false, and leaves `value` in place, if the run has yet to land.
    #[inline(always)]
    pub(super) fn land_alone(&mut self, value: &mut Owned, now: u64) -> bool {
        self.trace.returned(true);
        self.home.land_alone(&mut self.start, value, now);
        self.start.is_none()
    }

    /// Drops a run that began alone and has landed, which is as a rule nothing to do.
    #[inline(always)]
    pub(super) fn close(self) {
        debug_assert!(self.start.is_none() && self.wanted.is_none());
        if !needs_drop::<(H, RunTrace)>() {
            std::mem::forget(self);
        }
    }

    /// Lands with `value`, or else with a failure, of which `error` makes a copy if it can.
    /// `declined` is what [`Self::land_alone`] left.
    #[inline]
    pub(super) fn land(
        &mut self,
        value: Option<Ref<'_>>,
        declined: Option<(&mut Owned, u64)>,
        error: &dyn Fn() -> Option<SharedError>,
    ) -> Landed {
        self.trace.returned(value.is_some());
        let landing = match value {
            Some(_) if let Some((clone, now)) = declined => Landing::Declined(clone, now),
            Some(value) if self.wanted.as_ref().is_none_or(|wanted| wanted(value)) => {
                Landing::Value(value)
            }
            Some(_) => Landing::Unwanted,
            None => Landing::Error,
        };
        let clone = self.start.as_ref().expect("a run lands once").clone;
        let ending = || {
            value.map_or_else(
                || error().map(Ending::Error),
                |value| Some(Ending::Value(clone(value))),
            )
        };
        self.home.land(&mut self.start, landing, &ending)
    }
}

impl<H: Deref<Target: Home>> Drop for Run<H> {
    #[inline]
    fn drop(&mut self) {
        if self.start.is_some() {
            self.home.land(&mut self.start, Landing::Abandoned, &|| None);
        }
    }
}
