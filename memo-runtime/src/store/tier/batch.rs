//! A `batch` call of a function that has a store.
//!
//! Each id takes the steps of a single call, with its own record and lease. The ids take each step
//! together, through [`join_in_lockstep`], so that they share their round trips to the store.
//!
//! The call first runs the body for the ids whose leases it has got. It waits for other processes
//! only while it holds no lease, so two processes can never wait for each other.

use std::marker::PhantomData;
use std::mem::take;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;

use super::cache_ref::{KeptCore, StoredHandle};
use super::call_tags::CallTags;
use super::codec::{Codec, Tiered};
use super::lease_retry::LeaseRetry;
use super::lease_state::{AcceptedValue, LeaseState, key_to_look_up};
use super::release_mode::ReleaseMode;
use super::store_tier::{LookupResult, Tier};
use crate::batch::collection::Collection;
use crate::batch::{Batch, BatchScope, MissingId};
use crate::cache::Ticket;
use crate::cache::miss::task_moves::follow_moves;
use crate::call::CacheHandle;
use crate::call::miss_state;
use crate::call::outcome::ReturnKind;
use crate::call::tier::AwaitRelease;
use crate::store::backend::op::Key;
use crate::store::error::StoreError;
use crate::store::workers::join_in_lockstep;
use crate::wait::{SharedError, WaitMode, block_on};

/// A [`Batch`] with the store behind it. `M` is its [`ReleaseMode`].
pub struct StoredBatch<H: CacheHandle<K, V>, K: 'static, V: 'static, I, C: Collection<I>, R, S, M> {
    /// The state of each id in `batch.claimed`, in the same order. This field must come before
    /// `batch`, so that it is dropped first. See [`LeaseState`].
    lease_states: Vec<LeaseState<K, V>>,
    undecided: Vec<UndecidedId<H, K, V, I>>,
    batch: Batch<H, K, V, I, C, R, S>,
    /// False if memory has every id, or if the cache belongs to an isolated test.
    uses_store: bool,
    codec: &'static Codec<K, V>,
    release_mode: PhantomData<M>,
}

/// An id that this call has claimed in memory, and whose look-up in the store has no result yet.
struct UndecidedId<H: CacheHandle<K, V>, K: 'static, V: 'static, I> {
    /// This field must come before `missing`, so that it is dropped first.
    lease_state: LeaseState<K, V>,
    missing: MissingId<H, K, V, I>,
    /// `None` if the store must not be asked.
    key: Option<Key>,
    retry: LeaseRetry,
}

/// A copy of the tickets that a batch holds while it awaits something.
struct HeldClaims<K: 'static, V: 'static> {
    core: KeptCore<K, V>,
    tickets: Vec<Ticket>,
}

impl<K, V> HeldClaims<K, V> {
    /// Awaits `future`, and records for these claims where their task moves meanwhile.
    async fn during<F: Future + Unpin>(&self, future: F) -> F::Output {
        follow_moves(&*self.core, &self.tickets, future).await
    }
}

/// The result of one attempt to look an id up.
enum Attempt<V> {
    /// Another process holds the id's lease.
    MustRetry,
    /// Holds the argument for [`LeaseState::apply_lookup`].
    Decided(Option<Result<LookupResult<V>, StoreError>>),
}

/// The outcome of a body whose leases have yet to be released.
enum BatchOutcome<V, Kept> {
    /// Holds a value for each claimed id.
    Succeeded(Vec<AcceptedValue<V>>),
    /// Holds what the call will return, or `None` if stale values replace the error.
    Failed(Option<Kept>),
    /// Holds an error for which `stale_if` is false. The ids have yet to be completed in memory.
    RefusedStale(Kept),
}

impl<H: StoredHandle<K, V>, K: 'static, V: 'static, I, C: Collection<I>, R, S> Tiered
    for Batch<H, K, V, I, C, R, S>
{
    type Key = K;
    type Value = V;
    type Stored<M> = StoredBatch<H, K, V, I, C, R, S, M>;

    #[inline]
    fn with_store<M>(self, codec: &'static Codec<K, V>) -> Self::Stored<M> {
        let first_miss = self.unclaimed.first();
        let uses_store = first_miss.is_some_and(|missing| !Tier::is_bypassed(&*missing.miss.core));
        StoredBatch {
            lease_states: Vec::new(),
            undecided: Vec::new(),
            batch: self,
            uses_store,
            codec,
            release_mode: PhantomData,
        }
    }
}

impl<H: CacheHandle<K, V>, K, V, I, C: Collection<I>, R, S, M> Drop
    for StoredBatch<H, K, V, I, C, R, S, M>
{
    /// Gives up the leases, and the claims that `batch` does not hold. This happens inside the run,
    /// because it drops ids and stale values while other ids are still claimed.
    #[inline]
    fn drop(&mut self) {
        if !self.lease_states.is_empty() || !self.undecided.is_empty() {
            let unfinished = (take(&mut self.lease_states), take(&mut self.undecided));
            drop(self.batch.latest_run().keep(unfinished));
        }
    }
}

impl<H: StoredHandle<K, V>, K, V: Clone, I> UndecidedId<H, K, V, I> {
    async fn try_look_up(&mut self, codec: &'static Codec<K, V>) -> Attempt<V> {
        let Some(key) = &self.key else { return Attempt::Decided(None) };
        let core = &*self.missing.miss.core;
        let decode = |record| codec.decode(core, key, record);
        let tags = CallTags::of(&self.missing.miss.state);
        match Tier::of(core)
            .try_look_up(WaitMode::Async, key, &tags, &mut self.retry, &decode)
            .await
        {
            Some(result) => Attempt::Decided(Some(result)),
            None => Attempt::MustRetry,
        }
    }
}

impl<H: StoredHandle<K, V>, K, V: Clone, I, C, R, S, M> StoredBatch<H, K, V, I, C, R, S, M>
where
    C: Collection<I, Entry = V>,
    S: ReturnKind<C, R>,
    M: ReleaseMode<R>,
{
    /// As [`Batch::next`]. Returns the call's result, or `None` if the body must run first.
    pub async fn next(&mut self, wait_mode: WaitMode) -> Option<R> {
        if !self.uses_store {
            return self.batch.next(wait_mode).await;
        }
        // The box keeps the future of a hit small.
        match Box::pin(self.advance(wait_mode)).await {
            Ok(()) if self.batch.claimed.is_empty() => Some(self.batch.answer()),
            Ok(()) => None,
            Err(error) => Some(Batch::<H, K, V, I, C, R, S>::failed(&error)),
        }
    }

    /// Claims, looks up and waits until some ids need the body, or every id has its value. Fails with
    /// the error of another caller's run that this call has joined.
    async fn advance(&mut self, wait_mode: WaitMode) -> Result<(), SharedError> {
        while self.batch.claimed.is_empty() {
            if let Some(first) = self.undecided.first() {
                self.held_claims().during(pin!(first.retry.pause(wait_mode))).await;
            } else if !self.batch.unclaimed.is_empty() {
                self.claim_in_memory(wait_mode)?;
            } else if self.batch.is_answered() {
                break;
            } else {
                self.batch.wait(wait_mode).await?;
            }
            if !self.undecided.is_empty() {
                // Reading a record and answering an id run user code, while other ids are claimed.
                let claims = self.held_claims();
                let run = self.batch.latest_run();
                claims.during(run.keep(Box::pin(self.look_up_undecided(wait_mode)))).await;
            }
        }
        Ok(())
    }

    /// Returns the claims of the claimed and the undecided ids. There must be at least one.
    fn held_claims(&self) -> HeldClaims<K, V> {
        let undecided = self.undecided.iter().map(|id| &id.missing);
        let mut held = self.batch.claimed.iter().chain(undecided).peekable();
        let core = held.peek().expect("an id is claimed").miss.core.keep_core();
        HeldClaims { core, tickets: held.filter_map(|missing| missing.miss.state.ticket).collect() }
    }

    /// Claims the ids that no other caller is running, and moves them to `undecided`.
    fn claim_in_memory(&mut self, wait_mode: WaitMode) -> Result<(), SharedError> {
        for missing in &mut self.batch.unclaimed {
            // Only the tag is needed here. The ids that get claimed are encoded again below.
            _ = self.codec.encode_and_tag(&mut missing.miss);
        }
        self.batch.claim(wait_mode)?;
        if self.batch.claimed.is_empty() {
            return Ok(());
        }
        // Encoding a key runs the user's `Serialize`.
        let _scope = self.batch.enter_run();
        for mut missing in take(&mut self.batch.claimed) {
            let miss = &mut missing.miss;
            let key = self.codec.encode_and_tag(miss);
            let lease_state = LeaseState::new(miss.core.keep_core(), self.codec, wait_mode);
            let key = key_to_look_up(miss, key);
            let deadline = miss_state::deadline(&miss.core.shared);
            let retry = LeaseRetry::new(miss.state.request.mode, deadline);
            self.undecided.push(UndecidedId { lease_state, missing, key, retry });
        }
        Ok(())
    }

    /// Asks the store once about each undecided id. An id then has its value, or moves to
    /// `batch.claimed` because it needs the body, or stays undecided.
    async fn look_up_undecided(&mut self, wait_mode: WaitMode) {
        let mut lookups = Vec::new();
        for id in &mut self.undecided {
            lookups.push(id.try_look_up(self.codec));
        }
        let attempts = join_in_lockstep(wait_mode, lookups).await;
        for (mut id, attempt) in take(&mut self.undecided).into_iter().zip(attempts) {
            let Attempt::Decided(lookup) = attempt else {
                self.undecided.push(id);
                continue;
            };
            match id.lease_state.apply_lookup(&mut id.missing.miss, lookup) {
                Some(value) => self.batch.put(id.missing, value),
                None => {
                    self.lease_states.push(id.lease_state);
                    self.batch.claimed.push(id.missing);
                }
            }
        }
    }

    /// As [`Batch::missing`].
    pub fn missing<T: Clone>(&self, ids: &[T]) -> Vec<T> {
        self.batch.missing(ids)
    }

    /// As [`Batch::enter_run`].
    #[must_use]
    pub fn enter_run(&self) -> BatchScope {
        self.batch.enter_run()
    }

    /// As [`Batch::run`].
    pub fn run(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        if !self.uses_store {
            return self.batch.run(body);
        }
        let _scope = self.batch.enter(WaitMode::Blocking);
        let returned = body();
        match Self::after_body::<AwaitRelease>(&mut self.batch, &mut self.lease_states, returned) {
            Break(result) => Some(result),
            Continue(outcome) => block_on(self.commit::<AwaitRelease>(WaitMode::Blocking, outcome)),
        }
    }

    /// As [`Batch::run_async`].
    pub async fn run_async<F: Future<Output = R>>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> Option<R> {
        if !self.uses_store {
            return self.batch.run_async(body).await;
        }
        let claims = self.held_claims();
        let Self { batch, lease_states, .. } = self;
        let end = |batch: &mut _, returned| Self::after_body::<M>(batch, lease_states, returned);
        let outcome = match claims.during(pin!(batch.drive(body, end))).await {
            Break(result) => return Some(result),
            Continue(outcome) => outcome,
        };
        let run = self.batch.latest_run();
        claims.during(run.keep(Box::pin(self.commit::<M>(WaitMode::Async, outcome)))).await
    }

    /// Takes what the body returned, and does all that is possible without waiting. Breaks with the
    /// call's result if the body has failed and `Mode` does not wait for the leases to be released.
    fn after_body<Mode: ReleaseMode<R>>(
        batch: &mut Batch<H, K, V, I, C, R, S>,
        lease_states: &mut [LeaseState<K, V>],
        returned: R,
    ) -> ControlFlow<R, BatchOutcome<V, Mode::Kept>> {
        let returned = batch.split(returned);
        let refuses_stale = returned.as_ref().is_err_and(|failure| !batch.allows_stale(failure));
        let claimed = lease_states.iter_mut().zip(&mut batch.claimed);
        match returned {
            Ok(values) => {
                let mut accepted = Vec::with_capacity(claimed.len());
                for ((lease_state, missing), value) in claimed.zip(values) {
                    accepted.push(lease_state.accept_value(&mut missing.miss, value));
                }
                Continue(BatchOutcome::Succeeded(accepted))
            }
            Err(failure) if refuses_stale => match Mode::keep(failure) {
                Ok(kept) => Continue(BatchOutcome::RefusedStale(kept)),
                Err(failure) => {
                    for (lease_state, missing) in claimed {
                        lease_state.remove_stale_record_later(&mut missing.miss);
                    }
                    Break(batch.fail(failure, false, Vec::new()).expect("no id has a value"))
                }
            },
            Err(failure) => {
                let mut stale_values = Vec::new();
                for (lease_state, missing) in claimed {
                    stale_values.push(lease_state.fall_back_to_stale(&mut missing.miss));
                }
                let Some(result) = batch.fail(failure, true, stale_values) else {
                    return Continue(BatchOutcome::Failed(None));
                };
                match Mode::keep(result) {
                    Ok(kept) => Continue(BatchOutcome::Failed(Some(kept))),
                    Err(result) => Break(result),
                }
            }
        }
    }

    /// Releases the leases, and then completes the runs in memory. Returns the call's result if the
    /// call has failed, and otherwise `None`.
    async fn commit<Mode: ReleaseMode<R>>(
        &mut self,
        wait_mode: WaitMode,
        outcome: BatchOutcome<V, Mode::Kept>,
    ) -> Option<R> {
        let mut values = match outcome {
            BatchOutcome::Succeeded(values) => values,
            BatchOutcome::Failed(kept) => {
                let releases =
                    self.lease_states.iter_mut().filter_map(LeaseState::release).collect();
                self.lease_states.clear();
                join_in_lockstep(wait_mode, releases).await;
                return kept.map(Mode::restore);
            }
            BatchOutcome::RefusedStale(kept) => {
                let mut removals = Vec::new();
                for (lease_state, id) in self.lease_states.iter_mut().zip(&mut self.batch.claimed) {
                    removals.push(lease_state.remove_stale_record(&mut id.miss, WaitMode::Async));
                }
                self.lease_states.clear();
                join_in_lockstep(wait_mode, removals).await;
                return self.batch.fail(Mode::restore(kept), false, Vec::new());
            }
        };
        let mut commits = Vec::new();
        for (lease_state, value) in self.lease_states.iter_mut().zip(&mut values) {
            if let AcceptedValue::NeedsCommit { record, .. } = value {
                commits.push(lease_state.commit(WaitMode::Async, record.take()));
            }
        }
        // There is one result for each value that needed a commit, in the order of `values`.
        let mut commit_results = join_in_lockstep(wait_mode, commits).await.into_iter();
        let claimed = take(&mut self.lease_states).into_iter().zip(take(&mut self.batch.claimed));
        for ((lease_state, mut missing), value) in claimed.zip(values) {
            let value = match value {
                AcceptedValue::Completed(value) => value,
                AcceptedValue::NeedsCommit { dated, .. } => {
                    let is_current = commit_results.next() == Some(true);
                    lease_state.complete(&mut missing.miss, dated, is_current)
                }
            };
            self.batch.put(missing, value);
        }
        None
    }
}
