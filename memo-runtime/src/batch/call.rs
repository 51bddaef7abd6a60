//! The steps of a batch call.
//!
//! The call first looks up every id. Then it repeats these steps until each id has a value:
//!
//! - Claim each missing id that no other caller is running.
//! - If any id was claimed, run the body once for all of those ids, and complete them.
//! - Otherwise wait for the other callers' runs. An id whose run fails is claimed again.
//!
//! A batch waits only while it holds no claim, so two batches never wait for each other. All the
//! claims of one run of the body share one run id, so the wait graph sees a single run, and the
//! cost for each id is constant.

use std::future::poll_fn;
use std::mem::take;
use std::pin::pin;
use std::time::Instant;

use super::collection::{Collection, IdLookup, SameId};
use super::ids::{Ids, SeenIds};
use super::run::{BatchRun, BatchScope};
use crate::cache::Completion;
use crate::call::body::BodyFuture;
use crate::call::errors::{
    ErrorOptions, FailedResult, InspectErrors, ReturnedError, ShareableResult,
};
use crate::call::miss::{Miss, NextStep, ReadyResult};
use crate::call::miss_state;
use crate::call::outcome::{Outcome, ReturnKind, WholeValue};
use crate::call::tier::SecondTier;
use crate::call::{CacheHandle, Call};
use crate::key::Query;
use crate::wait::{RunId, SharedError, WaitMode};

/// An id that has no value yet.
pub(crate) struct MissingId<H: CacheHandle<K, V>, K, V, I> {
    /// The id's position in the caller's list.
    position: usize,
    id: I,
    pub(crate) miss: Miss<H, K, V>,
}

/// One call of a batch function.
///
/// `C` is the collection that the function returns, and `V` is the entry for one id. `I` is the
/// stored form of an id, and `K` is the whole key, which includes the other arguments. `R` is the
/// return type, which `S` splits into a `C` or an error.
pub struct Batch<H: CacheHandle<K, V>, K, V, I, C: Collection<I>, R, S> {
    /// The values found so far. `None` once the call has returned them.
    result: Option<C::Partial>,
    /// The ids to claim next. This list and the next two are in the caller's order.
    pub(crate) unclaimed: Vec<MissingId<H, K, V, I>>,
    /// The ids for which this call must run the body.
    pub(crate) claimed: Vec<MissingId<H, K, V, I>>,
    /// The ids that other callers are running.
    waiting: Vec<MissingId<H, K, V, I>>,
    /// The run of the latest claims. It stays set when a store takes those claims out of `claimed`.
    run: Option<BatchRun>,
    /// When the `wait` limit ends, if there is a limit. It is set by the first wait.
    deadline: Option<Option<Instant>>,
    error_options: ErrorOptions,
    _outcome: Outcome<C, R, S>,
}

impl<H, K, V: Clone, I, C, R, S> Batch<H, K, V, I, C, R, S>
where
    H: CacheHandle<K, V>,
    C: Collection<I, Entry = V>,
    S: ReturnKind<C, R>,
{
    /// Looks up the entry of each id. The batch does not borrow the ids, so they can move
    /// afterwards.
    #[inline]
    pub fn look_up<'a, T: PartialEq, Q: Query<Owned: SameId<I>>>(
        outcome: Outcome<C, R, S>,
        ids: Ids<'a, T, Q, impl Fn(&'a T) -> Q>,
        mut look_up: impl FnMut(&'a T) -> Call<H, K, V, V, WholeValue>,
    ) -> Self {
        let mut result = C::start(ids.list.len());
        let mut unclaimed = Vec::new();
        let mut seen = SeenIds::default();
        for (position, element) in ids.list.iter().enumerate() {
            let find = || {
                // A map recognises duplicates by itself while every id so far is in it. `seen` is
                // needed only from the first id that is missing or absent.
                let check_seen = !C::IS_MAP || seen.is_started();
                if check_seen {
                    if let Some(first) = seen.find_or_insert(&ids, position) {
                        return IdLookup::DuplicateOf(first);
                    }
                }
                let found = match look_up(element) {
                    Call::Hit(value) if check_seen || !C::is_absent(&value) => {
                        return IdLookup::Ready(value);
                    }
                    Call::Hit(value) => IdLookup::Ready(value),
                    Call::Miss(miss, _) => {
                        unclaimed.push(MissingId { position, id: ids.own(position).id(), miss });
                        IdLookup::Missing
                    }
                };
                if !check_seen {
                    seen.find_or_insert(&ids, position);
                }
                found
            };
            C::offer(&mut result, || ids.own(position).id(), find);
        }

        Self {
            result: Some(result),
            unclaimed,
            claimed: Vec::new(),
            waiting: Vec::new(),
            run: None,
            deadline: None,
            error_options: ErrorOptions::default(),
            _outcome: outcome,
        }
    }

    /// Puts the store behind the call, if the user's cache has one.
    #[inline]
    pub fn with_tier<M>(self, release_mode: M) -> <H::Tier as SecondTier<Self>>::Call<M>
    where
        H::Tier: SecondTier<Self>,
    {
        H::Tier::behind(self, release_mode)
    }

    /// Claims and waits until the call has its result, and returns that. Returns `None` if ids have
    /// been claimed, and the caller must then run the body.
    pub async fn next(&mut self, wait_mode: WaitMode) -> Option<R> {
        while !self.is_answered() {
            if let Err(error) = self.claim(wait_mode) {
                return Some(Self::failed(&error));
            }
            if !self.claimed.is_empty() {
                return None;
            }
            // Boxed, to keep the waiter's state out of every caller's future.
            if let Err(error) = Box::pin(self.wait(wait_mode)).await {
                return Some(Self::failed(&error));
            }
        }
        Some(self.answer())
    }

    /// Returns whether every id has its value.
    #[inline]
    pub(crate) fn is_answered(&self) -> bool {
        self.unclaimed.is_empty() && self.claimed.is_empty() && self.waiting.is_empty()
    }

    /// Returns the call's result. Every id must have its value.
    #[inline]
    pub(crate) fn answer(&mut self) -> R {
        S::from_value(C::finish(self.result.take().expect("a call returns once")))
    }

    /// Returns the call's result for an error that another caller's run shared.
    pub(crate) fn failed(error: &SharedError) -> R {
        S::from_error(error)
    }

    /// Adds the value of a missing id to the result.
    pub(crate) fn put(&mut self, MissingId { position, id, .. }: MissingId<H, K, V, I>, value: V) {
        C::put(self.result.as_mut().expect("the call has not returned"), position, id, value);
    }

    /// Takes the result of another caller's run for one id. An error ends the whole call.
    fn accept(
        &mut self,
        missing: MissingId<H, K, V, I>,
        answer: ReadyResult<V>,
    ) -> Result<(), SharedError> {
        match answer {
            ReadyResult::Value(value) => self.put(missing, value),
            ReadyResult::Error(error) => return Err(error),
        }
        Ok(())
    }

    /// Returns the run that all the claimed ids belong to, or `None` if no id is claimed.
    pub(crate) fn run_id(&self) -> Option<RunId> {
        Some(self.claimed.first()?.miss.state.ticket?.run)
    }

    /// Claims every unclaimed id that no other caller is running, and joins the runs of the others.
    pub(crate) fn claim(&mut self, wait_mode: WaitMode) -> Result<(), SharedError> {
        // A later claim may run user code that calls the function with an id claimed earlier.
        // Inside the run's scope, that call is recognised as a cycle and does not wait.
        let mut scope = None;
        self.claimed.reserve_exact(self.unclaimed.len());
        for mut missing in take(&mut self.unclaimed) {
            match missing.miss.claim(wait_mode, S::accepts, self.run_id()) {
                NextStep::Run => self.claimed.push(missing),
                NextStep::Wait => self.waiting.push(missing),
                NextStep::Return(answer) => {
                    if let Err(error) = self.accept(missing, answer) {
                        // The call is over, and returning the error runs its `Clone`.
                        self.claimed.clear();
                        return Err(error);
                    }
                }
            }
            if let (None, Some(id)) = (&scope, self.run_id()) {
                let run = BatchRun { id, wait_mode };
                self.run = Some(run);
                scope = Some(run.enter());
            }
        }
        Ok(())
    }

    /// Waits for the runs that this call has joined. An id that gets no value becomes unclaimed
    /// again.
    pub(crate) async fn wait(&mut self, wait_mode: WaitMode) -> Result<(), SharedError> {
        for mut missing in take(&mut self.waiting) {
            let Miss { core, state, .. } = &mut missing.miss;
            let deadline = *self.deadline.get_or_insert_with(|| miss_state::deadline(&core.shared));
            state.wait_until(&core.shared, wait_mode, deadline).await;
            match missing.miss.take_shared_result(S::accepts) {
                Some(answer) => self.accept(missing, answer)?,
                None => self.unclaimed.push(missing),
            }
        }
        Ok(())
    }

    /// Enters the run, for the expansion to clone the arguments of the body.
    #[must_use]
    pub fn enter_run(&self) -> BatchScope {
        self.latest_run().enter()
    }

    /// Returns clones of those of the caller's `ids` for which the body must run.
    pub fn missing<T: Clone>(&self, ids: &[T]) -> Vec<T> {
        self.claimed.iter().map(|missing| ids[missing.position].clone()).collect()
    }

    /// Enters the run and its trace span, for the body. At least one id must be claimed.
    pub(crate) fn enter(&self, wait_mode: WaitMode) -> impl Sized + use<H, K, V, I, C, R, S> {
        self.claimed[0].miss.enter(wait_mode)
    }

    /// Runs the body for the claimed ids, and completes them. Returns the body's error if that is
    /// the call's result, and otherwise `None`.
    pub fn run(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        let _scope = self.enter(WaitMode::Blocking);
        self.finish(body())
    }

    /// As [`Self::run`], for an async body.
    pub async fn run_async<F: Future<Output = R>>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> Option<R> {
        self.drive(body, Self::finish).await
    }

    /// Polls the body inside the run's scope, and passes its result to `end` in the same scope.
    pub(crate) async fn drive<F: Future<Output = R>, T>(
        &mut self,
        body: impl FnOnce() -> F,
        mut end: impl FnMut(&mut Self, R) -> T,
    ) -> T {
        let future = pin!({
            let _scope = self.enter(WaitMode::Async);
            Some(body())
        });
        let mut body = BodyFuture::new(future, self.claimed[0].miss.state.ticket);
        poll_fn(|context| {
            if body.has_moved() {
                for missing in &self.claimed {
                    missing.miss.record_move();
                }
            }
            let _scope = self.enter(WaitMode::Async);
            body.poll(context).map(|returned| end(self, returned))
        })
        .await
    }

    /// Completes each claimed id with what the body returned. The result is that of [`Self::run`].
    fn finish(&mut self, returned: R) -> Option<R> {
        let values = match self.split(returned) {
            Ok(values) => values,
            Err(failed) => {
                let allows_stale = self.allows_stale(&failed);
                return self.fail(failed, allows_stale, Vec::new());
            }
        };
        for (mut missing, value) in take(&mut self.claimed).into_iter().zip(values) {
            let value = missing.miss.complete::<V, WholeValue>(value, None);
            self.put(missing, value);
        }
        None
    }

    /// Records that the body has returned. Returns a value for each claimed id, or the body's
    /// error.
    pub(crate) fn split(&mut self, returned: R) -> Result<Vec<V>, R> {
        let id_count = self.claimed.len() as u64;
        let mut now = None;
        for MissingId { miss, .. } in &mut self.claimed {
            miss.record_return::<C, R, S>(&returned);
            // Move the start time forward, so that each id is charged an equal share of the run
            // time.
            if let Some(ticket) =
                miss.state.ticket.as_mut().filter(|ticket| ticket.sample_weight != 0)
            {
                let now = *now.get_or_insert_with(|| miss.core.shared.clock.now());
                ticket.started_at = now - now.saturating_sub(ticket.started_at) / id_count;
            }
        }
        Ok(S::into_value(returned)?.split(self.claimed.iter().map(|missing| &missing.id)))
    }

    /// See [`ErrorOptions::allows_stale`].
    pub(crate) fn allows_stale(&self, failed: &R) -> bool {
        self.error_options.allows_stale(S::error_as_any(failed))
    }

    /// Completes each claimed id with the error `failed`. Returns that error, unless every id has a
    /// stale value to use instead: its element of `stale_values`, or else the one in memory.
    pub(crate) fn fail(
        &mut self,
        failed: R,
        allows_stale: bool,
        stale_values: Vec<Option<V>>,
    ) -> Option<R> {
        let mut stale_values = stale_values.into_iter();
        let options = take(&mut self.error_options);
        let failure = FailedResult::<C, R, S>::new(&failed);
        let error = ReturnedError::new(&failure, &options, allows_stale);
        let mut answered = true;
        for mut missing in take(&mut self.claimed) {
            let stale = missing.miss.complete_as(None, Completion::Failed(&error), None);
            match stale_values.next().flatten().or(stale) {
                Some(stale) if allows_stale => self.put(missing, stale),
                _ => answered = false,
            }
        }
        // If stale values have answered these ids, the body may still run for others.
        drop(error);
        self.error_options = options;
        if answered { None } else { Some(failed) }
    }
}

impl<H: CacheHandle<K, V>, K, V, I, C: Collection<I>, R, S> Batch<H, K, V, I, C, R, S> {
    /// As [`Call::clone_error`].
    #[must_use]
    pub fn clone_error<Kind>(
        mut self,
        clone: impl Fn(&R::Error) -> R::Error + Send + Sync + 'static,
    ) -> Batch<H, K, V, I, C, R, Kind>
    where
        R: ShareableResult<Kind = Kind>,
    {
        if !self.unclaimed.is_empty() {
            self.error_options.set_clone_error(clone);
        }
        self.with_return_kind()
    }

    /// As [`Call::stale_if`].
    #[must_use]
    pub fn stale_if<Kind>(
        mut self,
        test: impl Fn(&S::Error) -> bool + Send + Sync + 'static,
    ) -> Batch<H, K, V, I, C, R, Kind>
    where
        S: InspectErrors<R, Kind = Kind>,
    {
        if !self.unclaimed.is_empty() {
            self.error_options.set_stale_if(test);
        }
        self.with_return_kind()
    }

    /// Changes the type of a batch that has been looked up, and has claimed nothing yet.
    fn with_return_kind<T>(mut self) -> Batch<H, K, V, I, C, R, T> {
        Batch {
            result: self.result.take(),
            unclaimed: take(&mut self.unclaimed),
            claimed: Vec::new(),
            waiting: Vec::new(),
            run: None,
            deadline: None,
            error_options: take(&mut self.error_options),
            _outcome: Outcome::NEW,
        }
    }

    /// Returns the run of the latest claims. At least one id must have been claimed.
    pub(crate) fn latest_run(&self) -> BatchRun {
        self.run.expect("an id has been claimed")
    }
}

impl<H: CacheHandle<K, V>, K, V, I, C: Collection<I>, R, S> Drop for Batch<H, K, V, I, C, R, S> {
    /// Gives up any claims that a panic or a cancellation has left, before the other fields are
    /// dropped. This happens inside the run, because it drops ids while later ids are still claimed.
    #[inline]
    fn drop(&mut self) {
        if !self.claimed.is_empty() {
            drop(self.latest_run().keep(take(&mut self.claimed)));
        }
    }
}

/// `Clone`, with an error message that explains why a batch's other arguments need it.
#[diagnostic::on_unimplemented(
    message = "the body of a `batch` may run again in one call, so `{Self}` must be `Clone`; derive that, or take a reference",
    label = "each run gets a clone of this"
)]
pub trait Repeatable: Clone {}

#[diagnostic::do_not_recommend]
impl<T: Clone> Repeatable for T {}

/// Clones an argument for one run of the body.
#[inline]
pub fn again<T: Repeatable>(argument: &T) -> T {
    argument.clone()
}
