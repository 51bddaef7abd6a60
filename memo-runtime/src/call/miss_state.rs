//! The steps of a call that found no value: it claims, waits if it must, and completes its run.
//!
//! This is the part of a [`Miss`](super::miss::Miss) that does not know the key and value types, so
//! it is compiled only once.
//!
//! A call that has joined another caller's run usually gets that run's result. It claims again if the
//! run has no result to share, or takes too long. If the run cannot finish until this call does, the
//! call does not wait at all, but [breaks the cycle](MissState::break_cycle).

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::errors::{AnyFailedResult, ErrorOptions, ReturnedError};
use super::source::SourceSlot;
use crate::cache::miss::{self, shared_result, usual};
use crate::cache::options::track;
use crate::cache::options::valid_if::TestedEntry;
use crate::cache::{
    AnyCore, AnyPayload, CallbackCaller, Claim, ClaimContext, ClaimMode, ClaimRequest, Completion,
    FlightRef, SharedState, Ticket,
};
use crate::platform;
use crate::stats::Source;
use crate::trace::{RunTrace, WaitTrace};
use crate::track::Prelude;
use crate::wait::{
    AcceptsError, Flight, RecordedWait, RunId, RunScope, SharedError, WaitMode, WakeOnDrop,
    block_on,
};

/// After waiting for this many runs that gave it no result, a caller runs the body itself. Otherwise
/// the callers would queue up during an outage, and fail one after another.
pub(crate) const MAX_FAILED_WAITS: u32 = 2;

/// How far a miss has got. Its owner must call [`Self::close`] before dropping it.
pub(crate) struct MissState {
    pub(crate) request: ClaimRequest,
    /// `None` until the call's own run begins, and again once that run is complete.
    pub(crate) ticket: Option<Ticket>,
    /// `close` drops this, so that the usual call checks it only once.
    pub(crate) rare: ManuallyDrop<Option<Box<RareState>>>,
    pub(super) trace: RunTrace,
}

/// The state that few calls need. It is boxed, to keep the others' stack frames small.
#[derive(Default)]
pub(crate) struct RareState {
    pub(crate) tags: Box<[String]>,
    /// The lifetime of the run's entry, if `ttl` uses an argument.
    pub(super) ttl: Option<u64>,
    pub(super) error_options: ErrorOptions,
    /// `valid_if` has rejected the result of one run, so the next one is returned without a test.
    has_rejected_result: bool,
    /// See [`ClaimContext::rejects_stale_record`].
    rejects_stale_record: bool,
    /// `retry_after` has given the call an error for which `stale_if` was false.
    #[cfg_attr(
        not(feature = "store"),
        allow(dead_code, reason = "only a store has another value")
    )]
    pub(crate) error_refuses_stale: bool,
    /// The run that the call joined last. The call holds a reference to its shared results.
    joined: Option<Arc<Flight>>,
    join_stage: JoinStage,
    /// How many runs the call has waited for.
    wait_count: u32,
    /// When the `wait` limit ends, if there is a limit. It is set by the first wait.
    deadline: Option<Option<Instant>>,
    /// A store has added tags of its own to `tags`, and has set `tag_keys`.
    #[cfg(feature = "store")]
    pub(crate) has_store_tags: bool,
    /// The store's keys for the function's own tags, if it has any.
    #[cfg(feature = "store")]
    pub(crate) tag_keys: Option<Arc<[Arc<[u8]>]>>,
    /// A copy of the key, for a second claim.
    #[cfg(feature = "store")]
    pub(crate) spare_key: Option<Box<dyn std::any::Any + Send + Sync>>,
    /// The run is a background job's. The caller has returned a stale value, and counted as a hit.
    pub(super) is_deferred: bool,
    pub(super) source: Option<SourceSlot>,
    pub(super) callback: Option<CallbackCaller>,
    pub(super) prelude: Option<Prelude>,
}

/// How far a call has got with the run that it has joined.
#[derive(Default)]
enum JoinStage {
    /// The call has joined no run, or has finished with it.
    #[default]
    Idle,
    /// The call is about to wait. It stays at this stage if the wait would close a cycle.
    Joined,
    /// The wait has begun, and may have ended.
    Waited(WaitTrace),
    /// The call runs the body itself, and its value will be the joined run's provisional value.
    BreakingCycle,
    /// The claim for `valid_if` has ended with this error. That step cannot return an error, so the
    /// next claim returns it.
    Failed(SharedError),
}

/// A [`NextStep`](super::miss::NextStep) whose value is in the payload.
pub(crate) enum UntypedStep {
    Run,
    Wait,
    ReturnValue,
    ReturnError(SharedError),
}

type WaitFuture<'a> = Pin<Box<dyn Future<Output = ()> + Send + Sync + 'a>>;

/// When a caller that begins to wait now must stop waiting. `None` if there is no limit.
pub(crate) fn deadline(shared: &SharedState) -> Option<Instant> {
    if !platform::HAS_THREADS {
        return None;
    }
    let limit = shared.config.wait?;
    Instant::now().checked_add(limit)
}

impl MissState {
    #[inline]
    pub(super) fn new(request: ClaimRequest) -> Self {
        Self { request, ticket: None, rare: ManuallyDrop::new(None), trace: RunTrace::default() }
    }

    /// Returns the rare state, which is allocated on first use.
    pub(crate) fn rare(&mut self) -> &mut RareState {
        self.rare.get_or_insert_default()
    }

    #[inline]
    pub(crate) fn ttl(&self) -> Option<u64> {
        self.rare.as_ref()?.ttl
    }

    /// See [`ErrorOptions::allows_stale`].
    pub(crate) fn allows_stale(&self, error: Option<&dyn std::any::Any>) -> bool {
        self.rare.as_ref().is_none_or(|rare| rare.error_options.allows_stale(error))
    }

    /// Makes the next claim return `error`.
    pub(crate) fn keep_error(&mut self, error: SharedError) {
        self.rare().join_stage = JoinStage::Failed(error);
    }

    /// Whether `valid_if` has rejected the result of a run that the call has waited for.
    #[cfg(feature = "store")]
    pub(crate) fn has_rejected_result(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.has_rejected_result)
    }

    /// Whether the run has been left to a background job.
    #[cfg(feature = "store")]
    pub(crate) fn is_deferred(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.is_deferred)
    }

    /// If a tracked run has made this call, tells that run that the call's value came from the entry
    /// that the call claimed or joined. The tracked run's result is not stored unless it is told this.
    #[inline]
    fn tie_to_entry(&mut self) {
        if let Some(dependant) = self.request.dependant {
            self.request.dependant = None;
            dependant.tie();
        }
    }

    /// Records where the result came from, if `with_source` has asked. The first record counts.
    ///
    /// A tracked run that has made the call learns here that it has used a stale value.
    pub(crate) fn record_source(&mut self, source: Source) {
        if source == Source::Stale {
            if let Some(dependant) = self.request.dependant.take() {
                dependant.use_stale_value();
            }
        }
        if let Some(slot) = self.rare.as_ref().and_then(|rare| rare.source.as_ref()) {
            let _ = slot.set(source);
        }
    }

    /// Begins a blocking run and returns true, if this is the [`usual`] miss. The call has no run yet.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn try_claim_usual(
        &mut self,
        core: &dyn AnyCore,
        payload: &mut dyn AnyPayload,
    ) -> bool {
        let ClaimRequest { location, mode, dependant, tracked } = self.request;
        let has_options = self.rare.is_some() || mode != ClaimMode::Share || tracked;
        if has_options || dependant.is_some() {
            return false;
        }
        self.ticket = usual::try_claim(core, payload, location);
        self.ticket.is_some()
    }

    /// Takes the result of the run that the call has waited for, if there is one. Otherwise claims
    /// the key. In a batch, `batch_run` is the run of the first id that was claimed.
    pub(super) fn claim(
        &mut self,
        core: &dyn AnyCore,
        payload: &mut dyn AnyPayload,
        wait_mode: WaitMode,
        accepts: AcceptsError,
        batch_run: Option<RunId>,
    ) -> UntypedStep {
        // Under `background` or `valid_if`, an earlier step has claimed the run already.
        if self.ticket.is_some() {
            return UntypedStep::Run;
        }
        if self.rare.is_some() {
            if let Some(step) = self.take_shared_result(core, payload, accepts) {
                return step;
            }
        }
        let mut context = ClaimContext {
            tags: &[],
            callback: None,
            rejects_stale_record: false,
            wait_mode,
            accepts,
            batch_run,
        };
        if let Some(rare) = &*self.rare {
            context.tags = &rare.tags;
            context.callback = rare.callback.as_ref();
            context.rejects_stale_record = rare.rejects_stale_record;
            context.batch_run = batch_run.or(rare.prelude.as_ref().map(Prelude::run));
        }
        let mut tested = None;
        let claim =
            miss::claim(core, payload, &mut self.request, &context, &mut self.ticket, &mut tested);
        let step = match claim {
            Claim::Run => UntypedStep::Run,
            Claim::Hit(source) => {
                self.record_source(source);
                self.tie_to_entry();
                UntypedStep::ReturnValue
            }
            Claim::Failed { error, allows_stale } => {
                if !allows_stale {
                    self.rare().error_refuses_stale = true;
                }
                self.record_source(Source::Hit);
                UntypedStep::ReturnError(error)
            }
            Claim::Wait(flight) => {
                let rare = self.rare();
                rare.joined = Some(flight);
                rare.join_stage = JoinStage::Joined;
                UntypedStep::Wait
            }
        };
        if let Some(tested) = tested {
            self.drop_tested_entry(tested, wait_mode);
        }
        step
    }

    /// Drops `tested` inside the scope of the call's run, if it has begun one.
    fn drop_tested_entry(&self, tested: TestedEntry<'_>, wait_mode: WaitMode) {
        let _scope = self.ticket.as_ref().map(|ticket| RunScope::enter(ticket.run, wait_mode));
        drop(tested);
    }

    /// The flight of the run that the call has joined.
    pub(super) fn joined_flight(&mut self) -> Arc<Flight> {
        Arc::clone(self.rare().joined.as_ref().expect("the call has joined a run"))
    }

    /// Records a wait for the joined run. Returns `None` if that wait would close a cycle.
    ///
    /// A queued callback has no `wait_mode`, because it holds up no thread and no task.
    pub(super) fn begin_wait(
        &mut self,
        shared: &SharedState,
        wait_mode: Option<WaitMode>,
    ) -> Option<RecordedWait> {
        let flight = self.joined_flight();
        let wait = RecordedWait::begin(&flight.run, wait_mode)?;
        self.rare().join_stage = JoinStage::Waited(WaitTrace::begin(shared.name(), false));
        Some(wait)
    }

    /// Waits until the joined run ends or `deadline` passes. Returns at once if the wait would close
    /// a cycle.
    pub(crate) async fn wait_until(
        &mut self,
        shared: &SharedState,
        wait_mode: WaitMode,
        deadline: Option<Instant>,
    ) {
        let Some(_wait) = self.begin_wait(shared, Some(wait_mode)) else { return };
        let has_ended = platform::may_wait(wait_mode == WaitMode::Blocking, shared.config.wait)
            && self.joined_flight().event.wait(wait_mode, deadline).await;
        self.rare().wait_count += 1;
        if !has_ended || self.rare().wait_count == MAX_FAILED_WAITS {
            self.request.mode = ClaimMode::TimedOut;
        }
    }

    /// As [`Self::wait_until`], with one deadline for all of the call's waits. The future is boxed, to
    /// keep a waiter's state out of every caller's future.
    pub(crate) fn wait<'a>(
        &'a mut self,
        shared: &'a SharedState,
        wait_mode: WaitMode,
    ) -> WaitFuture<'a> {
        let deadline = *self.rare().deadline.get_or_insert_with(|| deadline(shared));
        Box::pin(self.wait_until(shared, wait_mode, deadline))
    }

    pub(super) fn wait_blocking(&mut self, shared: &SharedState) {
        block_on(self.wait(shared, WaitMode::Blocking));
    }

    /// Takes the result that the joined run has for this call. Returns `None` if there is no such
    /// result, and the call must then claim again.
    ///
    /// A call that gets a result keeps its flight reference until it is closed. Releasing the last
    /// reference drops a value, which may panic, and a callback must have been called by then.
    pub(super) fn take_shared_result(
        &mut self,
        core: &dyn AnyCore,
        payload: &mut dyn AnyPayload,
        accepts: AcceptsError,
    ) -> Option<UntypedStep> {
        let trace = match std::mem::take(&mut self.rare().join_stage) {
            JoinStage::Joined => return self.break_cycle(core, payload),
            JoinStage::Waited(trace) => trace,
            JoinStage::Failed(error) => return Some(UntypedStep::ReturnError(error)),
            stage @ (JoinStage::Idle | JoinStage::BreakingCycle) => {
                self.rare().join_stage = stage;
                return None;
            }
        };
        let flight = self.joined_flight();
        let step = match flight.result.get() {
            Some(&Ok(id)) => {
                shared_result::clone_into(core, &flight, id, payload);
                self.accepts_shared_value(&flight, payload).then_some(UntypedStep::ReturnValue)
            }
            Some(Err(error)) if accepts(error) => Some(UntypedStep::ReturnError(error.clone())),
            _ => None,
        };
        trace.end(step.is_some());
        if step.is_none() {
            self.rare().joined = None;
            drop(FlightRef { core, flight });
            return None;
        }
        let is_stale = flight.result_is_stale.load(Relaxed);
        core.shared().count_wait();
        self.record_source(if is_stale { Source::Stale } else { Source::Waited });
        if matches!(step, Some(UntypedStep::ReturnValue)) {
            self.tie_to_entry();
        }
        step
    }

    /// Applies `valid_if` to the value that `flight` has put in the payload.
    ///
    /// Once the call has rejected the result of one run, it takes the result of the next run without
    /// a test. So a test that nothing passes cannot make it wait for ever.
    /// A value that a store already had is no result of a run, so it is always tested.
    fn accepts_shared_value(&mut self, flight: &Flight, payload: &mut dyn AnyPayload) -> bool {
        let is_stale = flight.result_is_stale.load(Relaxed);
        let is_result = !is_stale && !flight.result_is_old_record.load(Relaxed);
        if (is_result && self.rare().has_rejected_result) || payload.is_valid(None) {
            return true;
        }
        // The value's `Drop` may call the function, so it must run before this call claims a run.
        payload.drop_value();
        // No run has failed, so this wait does not count towards `MAX_FAILED_WAITS`.
        self.request.mode = ClaimMode::Share;
        let rare = self.rare();
        rare.wait_count = rare.wait_count.saturating_sub(1);
        rare.has_rejected_result |= is_result;
        rare.rejects_stale_record |= is_stale;
        false
    }

    /// Serves a call that cannot wait for the run that it has joined.
    ///
    /// The first such call runs the body itself. Its value is not stored, because the joined run owns
    /// the entry. It becomes that run's *provisional value* instead, which later such calls return.
    fn break_cycle(
        &mut self,
        core: &dyn AnyCore,
        payload: &mut dyn AnyPayload,
    ) -> Option<UntypedStep> {
        let flight = self.joined_flight();
        let dependant = self.request.dependant;
        let may_use = |&id: &u32| track::use_provisional(core, flight.shard, id, dependant);
        let Some(provisional) = flight.provisional.get().copied().filter(may_use) else {
            self.request.mode = ClaimMode::Bypass;
            self.rare().join_stage = JoinStage::BreakingCycle;
            return None;
        };
        shared_result::clone_into(core, &flight, provisional, payload);
        if !payload.is_valid(None) {
            payload.drop_value();
            self.request.mode = ClaimMode::Bypass;
            return None;
        }
        core.shared().count_wait();
        self.record_source(Source::Waited);
        Some(UntypedStep::ReturnValue)
    }

    /// Whether the call runs the body to break a cycle, and so must call [`Self::set_provisional`].
    #[inline]
    pub(super) fn is_breaking_cycle(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| matches!(rare.join_stage, JoinStage::BreakingCycle))
    }

    /// Makes the payload's result the provisional value of the joined run.
    pub(super) fn set_provisional(&mut self, core: &dyn AnyCore, payload: &mut dyn AnyPayload) {
        let ticket = self.ticket.expect("the run has begun");
        shared_result::set_provisional(core, &self.joined_flight(), &ticket, payload);
    }

    /// Enters the scope and the tracing span of the call's run, until the guard is dropped. Both the
    /// body and the completion call the user's code, so both happen inside the scope.
    #[inline]
    pub(crate) fn enter(&self, shared: &SharedState, wait_mode: WaitMode) -> impl Sized + use<> {
        let scope = self.ticket.as_ref().map(|ticket| RunScope::enter(ticket.run, wait_mode));
        (self.trace.enter(|| shared.name()), scope)
    }

    /// Records that the body has returned. Under `cache_errors`, a value can also be an error.
    #[inline]
    pub(crate) fn record_return(&mut self, shared: &SharedState, has_value: bool, is_error: bool) {
        self.trace.returned(has_value);
        if is_error {
            shared.count_failure();
        }
    }

    /// How to complete a run that has a value. `is_wanted` is false if the function refuses the value.
    #[inline]
    pub(super) fn completion(&self, is_wanted: bool) -> Completion<'static> {
        match self.ttl() {
            _ if !is_wanted => Completion::Refused,
            Some(ttl) => Completion::ValueWithTtl(ttl),
            None => Completion::Value,
        }
    }

    /// Stores the payload's result if this is the [`usual`] miss. Otherwise returns the completion that
    /// the caller must give to [`Self::complete`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn try_complete_usual<'a>(
        &mut self,
        core: &dyn AnyCore,
        payload: &mut dyn AnyPayload,
        completion: Completion<'a>,
    ) -> Result<(), Completion<'a>> {
        let uses_tracking = self.request.tracked || self.request.dependant.is_some();
        if uses_tracking || !matches!(completion, Completion::Value) {
            return Err(completion);
        }
        usual::try_complete(core, payload, &mut self.ticket)
    }

    /// Completes the run. See [`miss::complete()`] for `callbacks` and the returned flag.
    pub(crate) fn complete(
        &mut self,
        core: &dyn AnyCore,
        payload: &mut dyn AnyPayload,
        completion: Completion<'_>,
        callbacks: Option<&mut Option<WakeOnDrop>>,
    ) -> bool {
        let serves_stale = miss::complete(core, payload, &mut self.ticket, completion, callbacks);
        if serves_stale {
            self.record_source(Source::Stale);
        }
        // The entry's node knows whether the run has left a value that could be stored.
        self.tie_to_entry();
        serves_stale
    }

    /// As [`Self::complete`], for a body that has returned an error. `allows_stale` is the answer of
    /// [`Self::allows_stale`].
    pub(super) fn fail(
        &mut self,
        core: &dyn AnyCore,
        payload: &mut dyn AnyPayload,
        failure: &dyn AnyFailedResult,
        allows_stale: bool,
        callbacks: Option<&mut Option<WakeOnDrop>>,
    ) -> bool {
        let options = match &mut *self.rare {
            Some(rare) => std::mem::take(&mut rare.error_options),
            None => ErrorOptions::default(),
        };
        let error = ReturnedError::new(failure, &options, allows_stale);
        self.complete(core, payload, Completion::Failed(&error), callbacks)
    }

    /// Abandons the call's run if that has not ended, so that a waiter takes over. Also releases the
    /// call's flight reference.
    #[inline]
    pub(super) fn close(&mut self, core: &dyn AnyCore) {
        if self.ticket.is_some() || self.rare.is_some() {
            self.close_slow(core);
        }
    }

    fn close_slow(&mut self, core: &dyn AnyCore) {
        // Abandoning may panic. These two are taken first, so that they are released even then.
        let mut rare = self.rare.take();
        let joined = rare.as_mut().and_then(|rare| rare.joined.take());
        let _flight_ref = joined.map(|flight| FlightRef { core, flight });
        if let Some(ticket) = self.ticket.take() {
            miss::abandon(core, &ticket);
        }
    }
}
