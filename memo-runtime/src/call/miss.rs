//! A call that found no value, with its key and value types.
//!
//! Most methods here only put the key and the value in a [`Payload`], and pass that to the method of
//! the same name in [`MissState`].

use std::marker::PhantomData;
use std::time::Duration;

use super::errors::FailedResult;
use super::handle::CacheHandle;
use super::miss_state::{MissState, UntypedStep};
use super::outcome::ReturnKind;
use crate::cache::miss::task_moves;
use crate::cache::miss::usual::BegunRun;
use crate::cache::options::background;
use crate::cache::{ClaimMode, ClaimRequest, Completion, Payload, Superseded, Trackable};
use crate::clock::nanos;
use crate::stats::Source;
use crate::track::Prelude;
use crate::wait::{AcceptsError, RunId, RunScope, SharedError, WaitMode, WakeOnDrop};

/// A call that found no value. If a panic or a cancellation drops it during its run, one of the run's
/// waiters takes over.
///
/// A recursion has one of these on the stack for each level. So it is small, and the methods that a
/// sync call uses are not inlined.
pub struct Miss<H: CacheHandle<K, V>, K, V> {
    pub(crate) core: H,
    /// The key moves into the pending entry when the run begins.
    pub(crate) key: Option<K>,
    pub(crate) state: MissState,
    value: PhantomData<fn(V) -> V>,
}

/// What a call must do after a claim.
pub(crate) enum NextStep<V> {
    /// Run the body.
    Run,
    /// Wait for the run that the call has joined.
    Wait,
    Return(ReadyResult<V>),
}

impl<V> NextStep<V> {
    /// Joins a step with the value that it left in the payload.
    #[inline]
    fn new<K>(step: UntypedStep, payload: &mut Payload<'_, K, V>) -> Self {
        match step {
            UntypedStep::Run => Self::Run,
            UntypedStep::Wait => Self::Wait,
            UntypedStep::ReturnValue => Self::Return(ReadyResult::Value(payload.take_value())),
            UntypedStep::ReturnError(error) => Self::Return(ReadyResult::Error(error)),
        }
    }
}

/// A result that the caller got without running the body.
pub(crate) enum ReadyResult<V> {
    Value(V),
    /// An error of the caller's own error type.
    Error(SharedError),
}

impl<V> ReadyResult<V> {
    /// Converts the result to the function's return type.
    #[inline]
    pub(crate) fn into_returned<R, S: ReturnKind<V, R>>(self) -> R {
        match self {
            Self::Value(value) => S::from_value(value),
            Self::Error(error) => S::from_error(&error),
        }
    }
}

impl<H: CacheHandle<K, V>, K, V> Miss<H, K, V> {
    #[inline]
    pub(crate) fn new(core: H, key: K, request: ClaimRequest) -> Self {
        Self { core, key: Some(key), state: MissState::new(request), value: PhantomData }
    }

    /// A call whose look-up has begun its run.
    #[inline]
    pub(super) fn claimed(core: H, run: &BegunRun) -> Self {
        let location = run.location;
        let request =
            ClaimRequest { location, mode: ClaimMode::Share, dependant: None, tracked: false };
        let mut state = MissState::new(request);
        state.ticket = Some(run.ticket());
        Self { core, key: None, state, value: PhantomData }
    }

    /// Replaces the handle with another handle of the same cache.
    #[inline]
    pub(super) fn with_handle<G: CacheHandle<K, V>>(mut self, core: G) -> Miss<G, K, V> {
        let blank = MissState::new(self.state.request);
        let state = std::mem::replace(&mut self.state, blank);
        Miss { core, key: self.key.take(), state, value: PhantomData }
    }

    /// Limits the lifetime of the entry that this call's run may add.
    pub(crate) fn set_ttl(&mut self, ttl: Duration) {
        self.core.shared.clock.need();
        self.state.rare().ttl = Some(nanos(ttl));
    }

    /// Makes this call's run, if it has one, record what it depends on.
    #[inline(never)]
    pub(super) fn track(&mut self)
    where
        H: Trackable,
    {
        self.core.shared.in_graph().handle.get_or_init(|| self.core.handle_for_graph());
        self.state.request.tracked = true;
    }

    /// Under `track`, enters a [`Prelude`] until the guard is dropped. The calls made meanwhile then
    /// count as calls of this call's run, which has yet to be claimed.
    pub(super) fn enter_prelude(&mut self) -> Option<RunScope> {
        if !self.state.request.tracked {
            return None;
        }
        let prelude = Prelude::begin(self.core.shared.in_graph(), self.state.request.dependant);
        let run = self.state.rare().prelude.insert(prelude).run();
        Some(RunScope::enter(run, WaitMode::Async))
    }
}

impl<H: CacheHandle<K, V>, K, V: Clone> Miss<H, K, V> {
    /// Borrows the two parts that a step needs. `result` is the body's value, if it has returned one.
    #[inline]
    pub(crate) fn state_and_payload<'a>(
        &'a mut self,
        result: Option<&'a V>,
    ) -> (&'a mut MissState, Payload<'a, K, V>) {
        let Self { core, key, state, .. } = self;
        (state, Payload { core, key, result, value: None, clone: V::clone, valid_if: None })
    }

    /// See [`MissState::claim`].
    #[inline]
    pub(crate) fn claim(
        &mut self,
        wait_mode: WaitMode,
        accepts: AcceptsError,
        batch_run: Option<RunId>,
    ) -> NextStep<V> {
        let (state, mut payload) = self.state_and_payload(None);
        let step = state.claim(payload.core, &mut payload, wait_mode, accepts, batch_run);
        NextStep::new(step, &mut payload)
    }

    /// See [`MissState::take_shared_result`].
    pub(crate) fn take_shared_result(&mut self, accepts: AcceptsError) -> Option<ReadyResult<V>> {
        let (state, mut payload) = self.state_and_payload(None);
        let step = state.take_shared_result(payload.core, &mut payload, accepts)?;
        match NextStep::new(step, &mut payload) {
            NextStep::Return(ready) => Some(ready),
            NextStep::Run | NextStep::Wait => None,
        }
    }

    /// Claims and waits until the call has a result, and returns that. Returns `None` if the call's
    /// own run has begun, and the caller must then run the body.
    pub(crate) async fn begin(
        &mut self,
        wait_mode: WaitMode,
        accepts: AcceptsError,
    ) -> Option<ReadyResult<V>> {
        loop {
            match self.claim(wait_mode, accepts, None) {
                NextStep::Run => return None,
                NextStep::Wait => {}
                NextStep::Return(ready) => return Some(ready),
            }
            // Outside the `match`, so that the future needs no room for a value while it waits.
            self.state.wait(&self.core.shared, wait_mode).await;
        }
    }

    /// As [`Self::begin`], but a stored or shared value is returned only if it passes `test`.
    pub(crate) async fn begin_valid(
        &mut self,
        wait_mode: WaitMode,
        accepts: AcceptsError,
        test: &impl Fn(&V) -> bool,
    ) -> Option<ReadyResult<V>> {
        loop {
            match self.claim_valid(wait_mode, accepts, test) {
                NextStep::Run => return None,
                NextStep::Wait => {}
                NextStep::Return(ready) => return Some(ready),
            }
            self.state.wait(&self.core.shared, wait_mode).await;
        }
    }

    /// As [`Self::claim`], but a stored or shared value is returned only if it passes `test`.
    pub(crate) fn claim_valid(
        &mut self,
        wait_mode: WaitMode,
        accepts: AcceptsError,
        test: &dyn Fn(&V) -> bool,
    ) -> NextStep<V> {
        let (state, mut payload) = self.state_and_payload(None);
        payload.valid_if = Some(test);
        let step = state.claim(payload.core, &mut payload, wait_mode, accepts, None);
        NextStep::new(step, &mut payload)
    }

    /// As [`Self::begin`], without the cost of a future.
    #[inline(never)]
    pub(crate) fn begin_blocking(&mut self, accepts: AcceptsError) -> Option<ReadyResult<V>> {
        // The payload borrows `self`, so this block drops it before the loop borrows `self` again.
        {
            let (state, mut payload) = self.state_and_payload(None);
            if state.try_claim_usual(payload.core, &mut payload) {
                return None;
            }
        }
        loop {
            match self.claim(WaitMode::Blocking, accepts, None) {
                NextStep::Run => return None,
                NextStep::Wait => self.state.wait_blocking(&self.core.shared),
                NextStep::Return(ready) => return Some(ready),
            }
        }
    }

    /// If the run that has just begun is to refresh a stale value, leaves the run for a background
    /// job and returns that value.
    pub(crate) fn defer_refresh(&mut self) -> Option<V> {
        let (state, mut payload) = self.state_and_payload(None);
        let ticket = state.ticket?;
        if ticket.superseded != Superseded::StaleValue {
            return None;
        }
        if !background::defer(payload.core, &ticket, state.request.dependant, &mut payload) {
            return None;
        }
        state.rare().is_deferred = true;
        state.trace.defer(payload.core.shared.name());
        state.record_source(Source::Stale);
        payload.value
    }

    /// As [`Self::defer_refresh`], for a `stale` value that only a store has.
    #[cfg(feature = "store")]
    pub(crate) fn defer_refresh_of_record(&mut self, stale: &V, stale_until: u64) {
        use crate::cache::options::stale_record;

        let (state, mut payload) = self.state_and_payload(Some(stale));
        let ticket = state.ticket.expect("the run has begun");
        stale_record::serve_to_waiters(payload.core, &ticket, &mut payload, stale_until);
        stale_record::defer(payload.core, &ticket);
        state.rare().is_deferred = true;
        state.record_source(Source::Stale);
    }

    /// Starts a deferred run. Returns false if the run is not needed any more.
    pub(super) fn resume_refresh(&mut self, wait_mode: WaitMode) -> bool {
        let Some(ticket) = &mut self.state.ticket else { return false };
        background::resume(&*self.core, ticket, wait_mode)
    }

    /// Records that the current executor polls this call's run from now on.
    pub(crate) fn record_move(&self) {
        if let Some(ticket) = &self.state.ticket {
            task_moves::record_move(&*self.core, ticket);
        }
    }

    /// See [`MissState::enter`].
    #[inline]
    pub(crate) fn enter(&self, wait_mode: WaitMode) -> impl Sized + use<H, K, V> {
        self.state.enter(&self.core.shared, wait_mode)
    }

    /// Records in the statistics and the trace that the body has returned.
    #[inline]
    pub(crate) fn record_return<T, R, S: ReturnKind<T, R>>(&mut self, returned: &R) {
        let has_value = S::value(returned).is_some();
        self.state.record_return(&self.core.shared, has_value, S::is_error(returned));
    }

    /// Records that the body has returned, and then [completes](Self::complete) the run.
    #[inline(never)]
    pub(crate) fn finish<R, S: ReturnKind<V, R>>(
        &mut self,
        returned: R,
        callbacks: Option<&mut Option<WakeOnDrop>>,
    ) -> R {
        self.record_return::<V, R, S>(&returned);
        self.complete::<R, S>(returned, callbacks)
    }

    /// Completes the run with the body's result. Returns what the caller is to return: that result,
    /// or a stale value in place of an error.
    #[inline]
    pub(crate) fn complete<R, S: ReturnKind<V, R>>(
        &mut self,
        returned: R,
        callbacks: Option<&mut Option<WakeOnDrop>>,
    ) -> R {
        if let Some(value) = S::value(&returned) {
            self.complete_with_value(value, callbacks);
        } else if S::CAN_FAIL {
            let allows_stale = self.state.allows_stale(S::error_as_any(&returned));
            return self.complete_with_error::<R, S>(returned, allows_stale, callbacks);
        }
        returned
    }

    /// [`Self::complete`] for a body that has returned a value.
    #[inline]
    fn complete_with_value(&mut self, value: &V, callbacks: Option<&mut Option<WakeOnDrop>>) {
        // This comes first, because `should_store` may call the function and meet the same cycle.
        if self.state.is_breaking_cycle() {
            let (state, mut payload) = self.state_and_payload(Some(value));
            state.set_provisional(payload.core, &mut payload);
        }
        let is_wanted = self.core.should_store(value);
        let is_wanted = self.core.store_outside_core(self.state.ticket.as_ref(), value, is_wanted);
        let completion = self.state.completion(is_wanted);
        let (state, mut payload) = self.state_and_payload(Some(value));
        if let Err(completion) = state.try_complete_usual(payload.core, &mut payload, completion) {
            // A new variable, so that the usual miss can keep the first payload in registers.
            let mut payload = Payload { ..payload };
            state.complete(payload.core, &mut payload, completion, callbacks);
        }
    }

    /// [`Self::complete`] for a body that has returned an error. `allows_stale` is the answer of
    /// `stale_if`.
    pub(crate) fn complete_with_error<R, S: ReturnKind<V, R>>(
        &mut self,
        returned: R,
        allows_stale: bool,
        callbacks: Option<&mut Option<WakeOnDrop>>,
    ) -> R {
        let failure = FailedResult::<V, R, S>::new(&returned);
        let (state, mut payload) = self.state_and_payload(None);
        if state.fail(payload.core, &mut payload, &failure, allows_stale, callbacks) {
            return S::from_value(payload.take_value());
        }
        returned
    }

    /// Completes the run as `completion` says. If the run has failed, returns the stale value that
    /// the caller is to return instead, if there is one.
    #[inline]
    pub(crate) fn complete_as(
        &mut self,
        result: Option<&V>,
        completion: Completion<'_>,
        callbacks: Option<&mut Option<WakeOnDrop>>,
    ) -> Option<V> {
        let (state, mut payload) = self.state_and_payload(result);
        if state.complete(payload.core, &mut payload, completion, callbacks) {
            payload.value
        } else {
            None
        }
    }
}

impl<H: CacheHandle<K, V>, K, V> Drop for Miss<H, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.state.close(&*self.core);
    }
}
