//! A call that found no value, with its types. Its [`Caller`] takes the steps.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use super::caller::{Caller, Step, Together};
use super::outcome::Split;
use crate::cache::{Cargo, Completion, Core, Share, Trackable};
use crate::wait::{Accepts, Pace, SharedError, Waiters};

/// What a run keeps its cache by.
pub trait Keeper<K, V>: Deref<Target = Core<K, V>> {
    /// Whether a value is to be stored, as far as the function goes.
    #[inline]
    fn wants(&self, _value: &V) -> bool {
        true
    }
}

impl<K, V> Keeper<K, V> for &Core<K, V> {}
impl<K, V> Keeper<K, V> for Arc<Core<K, V>> {}

/// If it is dropped during its run, by a panic or a cancellation, a waiter takes over.
///
/// A recursion has one on the stack for each level, so it is small, and its methods are out of line.
pub struct Miss<H: Keeper<K, V>, K, V> {
    pub(crate) core: H,
    /// Moves into the pending entry when the run begins.
    pub(crate) key: Option<K>,
    pub(crate) caller: Caller,
    pub(super) value: PhantomData<fn(V) -> V>,
}

/// What a call is to do next.
pub(crate) enum Next<V> {
    Run,
    Wait,
    Return(Answer<V>),
}

/// A result that took no run of this caller's.
pub(crate) enum Answer<V> {
    Value(V),
    /// One that the caller accepts.
    Error(SharedError),
}

impl<V> Answer<V> {
    #[inline]
    pub(crate) fn into_returned<R, S: Split<V, R>>(self) -> R {
        match self {
            Self::Value(value) => S::from_value(value),
            Self::Error(error) => S::from_error(&error),
        }
    }
}

impl<V> Next<V> {
    #[inline]
    fn new(step: Step, value: Option<V>) -> Self {
        match (step, value) {
            (Step::Run, _) => Self::Run,
            (Step::Wait, _) => Self::Wait,
            (Step::Value, Some(value)) => Self::Return(Answer::Value(value)),
            (Step::Error(error), _) => Self::Return(Answer::Error(error)),
            (Step::Value, None) => unreachable!("a value was loaded"),
        }
    }
}

/// What a body returned, which may be an error.
struct Returned<'a, V, R, S>(&'a R, PhantomData<fn(V, S)>);

impl<V, R, S: Split<V, R>> Share for Returned<'_, V, R, S> {
    fn share(&self) -> Option<SharedError> {
        S::share_error(self.0)
    }
}

impl<H: Keeper<K, V> + Trackable, K, V> Miss<H, K, V> {
    /// Has the run, if it comes to one, record its uses.
    #[inline(never)]
    pub(super) fn track(&mut self) {
        self.core.common.owner().tracked.get_or_init(|| self.core.tracked());
        self.caller.request.tracked = true;
    }
}

impl<H: Keeper<K, V>, K, V: Clone> Miss<H, K, V> {
    /// Its parts, for a step. `result` is the value that its run has returned, if it has.
    #[inline]
    pub(crate) fn split<'a>(
        &'a mut self,
        result: Option<&'a V>,
    ) -> (&'a mut Caller, Cargo<'a, K, V>) {
        let Self { core, key, caller, .. } = self;
        (caller, Cargo { core, key, result, value: None, clone: V::clone })
    }

    /// As [`Caller::claim`].
    #[inline]
    pub(crate) fn claim(
        &mut self,
        pace: Pace,
        accepts: Accepts,
        batch: Option<&Together>,
    ) -> Next<V> {
        let (caller, mut cargo) = self.split(None);
        Next::new(caller.claim(cargo.core, &mut cargo, pace, accepts, batch), cargo.value)
    }

    /// As [`Caller::conclude`].
    pub(crate) fn conclude(&mut self, accepts: Accepts) -> Option<Answer<V>> {
        let (caller, mut cargo) = self.split(None);
        match Next::new(caller.conclude(cargo.core, &mut cargo, accepts)?, cargo.value) {
            Next::Return(answer) => Some(answer),
            Next::Run | Next::Wait => None,
        }
    }

    /// Answers the call, or else begins its run.
    #[inline(never)]
    pub(crate) fn begin(&mut self, accepts: Accepts) -> Option<Answer<V>> {
        loop {
            match self.claim(Pace::Blocking, accepts, None) {
                Next::Run => return None,
                Next::Wait => self.caller.block(&self.core.common),
                Next::Return(answer) => return Some(answer),
            }
        }
    }

    /// As [`Self::begin`], at either pace.
    pub(crate) async fn begin_at(&mut self, pace: Pace, accepts: Accepts) -> Option<Answer<V>> {
        loop {
            match self.claim(pace, accepts, None) {
                Next::Run => return None,
                Next::Wait => {}
                Next::Return(answer) => return Some(answer),
            }
            self.caller.wait(&self.core.common, pace).await;
        }
    }

    /// As [`Caller::enter`].
    #[inline]
    pub(crate) fn enter(&self, pace: Pace) -> impl Sized + use<H, K, V> {
        self.caller.enter(&self.core.common, pace)
    }

    /// Notes that the body has returned, an error or a value.
    #[inline]
    pub(crate) fn returned<T, R, S: Split<T, R>>(&mut self, returned: &R) {
        let value = S::value(returned).is_some();
        self.caller.returned(&self.core.common, value, S::is_error(returned));
    }

    /// Completes the run, and returns the caller's answer. See [`Caller::complete`].
    #[inline(never)]
    pub(crate) fn finish<R, S: Split<V, R>>(
        &mut self,
        returned: R,
        keep: Option<&mut Option<Waiters>>,
    ) -> R {
        self.returned::<V, R, S>(&returned);
        self.complete::<R, S>(returned, keep)
    }

    /// As [`Self::finish`], for a result that has been noted.
    #[inline]
    pub(crate) fn complete<R, S: Split<V, R>>(
        &mut self,
        returned: R,
        keep: Option<&mut Option<Waiters>>,
    ) -> R {
        let (result, error) = (S::value(&returned), Returned::<V, R, S>(&returned, PhantomData));
        // First, since `wants` may call the function, and so meet the same cycle.
        if let (Some(_), true) = (result, self.caller.is_lending()) {
            let (caller, mut cargo) = self.split(result);
            caller.lend(cargo.core, &mut cargo);
        }
        let completion = match result {
            Some(value) if self.core.wants(value) => Completion::Value,
            Some(_) => Completion::Unwanted,
            None => Completion::Failed(&error),
        };
        match self.end(result, completion, keep) {
            Some(stale) => S::from_value(stale),
            None => returned,
        }
    }

    /// As [`Caller::complete`]. Returns the stale value, if there is one to answer with.
    #[inline]
    pub(crate) fn end(
        &mut self,
        result: Option<&V>,
        completion: Completion<'_>,
        keep: Option<&mut Option<Waiters>>,
    ) -> Option<V> {
        let (caller, mut cargo) = self.split(result);
        if caller.complete(cargo.core, &mut cargo, completion, keep) { cargo.value } else { None }
    }
}

impl<H: Keeper<K, V>, K, V> Drop for Miss<H, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.caller.close(&*self.core);
    }
}
