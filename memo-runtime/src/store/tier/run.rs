//! The miss path of a single call that has a store.
//!
//! [`StoredRun::begin`] claims the key in memory and looks it up in the store. If the body has to
//! run, [`StoredRun::after_body`] and then [`StoredRun::commit`] follow it. The steps are `async`,
//! and a sync function drives the same steps with `block_on`.
//!
//! Several steps return a `ControlFlow`. `Break` carries the call's final result, and `Continue`
//! carries what the next step needs.

use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;

use super::cache_ref::{StoredHandle, add_spare_key};
use super::call_tags::CallTags;
use super::codec::Codec;
use super::lease_retry::LeaseRetry;
use super::lease_state::{
    AcceptedValue, DatedValue, LeaseState, ValueTimes, exclude_from_run_time, key_to_look_up,
};
use super::loaded::LoadedValue;
use super::release_mode::ReleaseMode;
use super::store_tier::Tier;
use crate::cache::miss::task_moves::follow_moves;
use crate::cache::{ClaimMode, Superseded};
use crate::call::miss::{Miss, ReadyResult};
use crate::call::miss_state;
use crate::call::outcome::ReturnKind;
use crate::call::tier::AwaitRelease;
use crate::clock::NEVER;
use crate::store::backend::interface::Record;
use crate::store::backend::op::Key;
use crate::store::error::Result;
use crate::wait::{AcceptsError, WaitMode, block_on};

/// A run that has missed in both tiers. The body returns `R`, which `S` splits into a `V` or an error.
pub(super) struct StoredRun<H: StoredHandle<K, V>, K: 'static, V: Clone + 'static, R, S> {
    /// This field must come before `miss`, so that it is dropped first. See [`LeaseState`].
    lease_state: LeaseState<K, V>,
    pub miss: Miss<H, K, V>,
    types: PhantomData<fn(R, S)>,
}

/// The outcome of a body whose lease has yet to be released.
pub(super) enum BodyOutcome<V, Kept> {
    Succeeded {
        dated: DatedValue<V>,
        record: Option<Record>,
    },
    /// Holds what the call will return.
    Failed(Kept),
    /// Holds an error for which `stale_if` is false. The run has yet to be completed in memory.
    RefusedStale(Kept),
}

impl<H: StoredHandle<K, V>, K, V: Clone, R, S: ReturnKind<V, R>> StoredRun<H, K, V, R, S> {
    /// [`Self::begin`] for a sync function. This and [`Self::finish_blocking`] are not inlined, to
    /// keep the stack frames of a recursive function small.
    #[inline(never)]
    pub fn begin_blocking(
        miss: Miss<H, K, V>,
        codec: &'static Codec<K, V>,
    ) -> ControlFlow<R, Box<Self>> {
        block_on(Self::begin(miss, codec, WaitMode::Blocking))
    }

    /// The run of a call whose look-up in the store has missed.
    pub fn new(lease_state: LeaseState<K, V>, miss: Miss<H, K, V>) -> Box<Self> {
        Box::new(Self { lease_state, miss, types: PhantomData })
    }

    /// [`Self::after_body`] and [`Self::commit`] for a sync function.
    #[inline(never)]
    pub fn finish_blocking(mut self: Box<Self>, returned: R) -> R {
        match self.after_body::<AwaitRelease>(returned) {
            Break(result) => result,
            Continue(outcome) => block_on(self.commit::<AwaitRelease>(outcome)),
        }
    }

    /// Answers the call from another caller's run or from the store. If neither has a value, returns
    /// the run for which the caller must call the body.
    pub async fn begin(
        mut miss: Miss<H, K, V>,
        codec: &'static Codec<K, V>,
        wait_mode: WaitMode,
    ) -> ControlFlow<R, Box<Self>> {
        add_spare_key(&mut miss, false);
        let key = match claim_in_memory(&mut miss, codec, wait_mode, S::accepts).await {
            Break(answer) => return Break(answer.into_returned::<R, S>()),
            Continue(claimed) => claimed.key,
        };
        let core = &*miss.core;
        // `lookup` is large. It gets its value only after the `await`, so the future needs no room for it.
        let lookup = if let Some(key) = key_to_look_up(&miss, key) {
            let decode = |record| codec.decode(core, &key, record);
            let mut retry =
                LeaseRetry::new(miss.state.request.mode, miss_state::deadline(&core.shared));
            if miss.state.is_deferred() {
                retry.set_background();
            }
            let tags = CallTags::of(&miss.state);
            let looking_up =
                pin!(Tier::of(core).look_up(wait_mode, &key, &tags, &mut retry, decode));
            Some(follow_moves(core, miss.state.ticket.as_slice(), looking_up).await)
        } else {
            None
        };
        let mut lease_state = LeaseState::new(miss.core.keep_core(), codec, wait_mode);
        match lease_state.apply_lookup(&mut miss, lookup) {
            Some(value) => Break(S::from_value(value)),
            None => Continue(Self::new(lease_state, miss)),
        }
    }

    /// Takes what the body returned, and does all that is possible without waiting.
    ///
    /// This step is not `async`, so that the call's future never holds an `R` that is not `Send`.
    pub fn after_body<M: ReleaseMode<R>>(
        &mut self,
        returned: R,
    ) -> ControlFlow<R, BodyOutcome<V, M::Kept>> {
        let Self { lease_state, miss, .. } = self;
        miss.record_return::<V, R, S>(&returned);
        match S::into_value(returned) {
            Ok(value) => match lease_state.accept_value(miss, value) {
                AcceptedValue::Completed(value) => Break(S::from_value(value)),
                AcceptedValue::NeedsCommit { dated, record } => {
                    Continue(BodyOutcome::Succeeded { dated, record })
                }
            },
            Err(failure) if !miss.state.allows_stale(S::error_as_any(&failure)) => {
                match M::keep(failure) {
                    Ok(kept) => Continue(BodyOutcome::RefusedStale(kept)),
                    Err(failure) => {
                        lease_state.remove_stale_record_later(miss);
                        Break(miss.complete_with_error::<R, S>(failure, false, None))
                    }
                }
            }
            Err(failure) => {
                // The waiters must get the stale value before the run completes with its error.
                let stale = lease_state.fall_back_to_stale(miss);
                let mut result = miss.complete_with_error::<R, S>(failure, true, None);
                if let Some(stale) = stale {
                    result = S::from_value(stale);
                }
                if !lease_state.has_lease() {
                    return Break(result);
                }
                match M::keep(result) {
                    Ok(kept) => Continue(BodyOutcome::Failed(kept)),
                    // Dropping the run leaves the release of its lease to a worker.
                    Err(result) => Break(result),
                }
            }
        }
    }

    /// Releases the lease, and returns the call's result. A value enters memory only after the store
    /// has replied, because the reply tells whether the key was invalidated during the run.
    pub async fn commit<M: ReleaseMode<R>>(
        mut self: Box<Self>,
        outcome: BodyOutcome<V, M::Kept>,
    ) -> R {
        let Self { lease_state, miss, .. } = &mut *self;
        match outcome {
            BodyOutcome::Succeeded { dated, record } => {
                let is_current = {
                    let committing = pin!(lease_state.commit(lease_state.wait_mode, record));
                    follow_moves(&*miss.core, miss.state.ticket.as_slice(), committing).await
                };
                S::from_value(lease_state.complete(miss, dated, is_current))
            }
            BodyOutcome::Failed(kept) => {
                lease_state.release().expect("a run without a lease has ended").await;
                M::restore(kept)
            }
            BodyOutcome::RefusedStale(kept) => {
                {
                    let removing =
                        pin!(lease_state.remove_stale_record(miss, lease_state.wait_mode));
                    follow_moves(&*miss.core, miss.state.ticket.as_slice(), removing).await;
                }
                let _scope = miss.enter(lease_state.wait_mode);
                miss.complete_with_error::<R, S>(M::restore(kept), false, None)
            }
        }
    }
}

/// A run that a call has claimed in memory.
pub(super) struct ClaimedRun {
    /// The encoded key.
    pub key: Result<Key>,
    /// The store had a stale value, and memory has not kept that value.
    pub has_stale_record_only: bool,
}

/// Claims the key's run in the memory cache. Breaks with an answer if
/// the call needs no run of its own, for example because it has waited for another caller's run.
pub(super) async fn claim_in_memory<K, V: Clone>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    codec: &'static Codec<K, V>,
    wait_mode: WaitMode,
    accepts: AcceptsError,
) -> ControlFlow<ReadyResult<V>, ClaimedRun> {
    let key = codec.encode_and_tag(miss);
    if let Some(answer) = miss.begin(wait_mode, accepts).await {
        return Break(answer);
    }
    // Only `background` and `retry_after` provide a spare copy of the key.
    let spare_key = miss.state.rare.as_mut().and_then(|extras| extras.spare_key.take());
    let mut has_stale_record_only = false;
    if let (Some(spare_key), Ok(key)) = (spare_key, &key) {
        let spare_key = *spare_key.downcast().expect("it is the call's key");
        has_stale_record_only =
            Box::pin(preload(miss, codec, wait_mode, accepts, key, spare_key)).await?;
    }
    Continue(ClaimedRun { key, has_stale_record_only })
}

/// Loads the store's value into memory, for the options `background` and `retry_after`.
///
/// Those options act on a stale value in memory, and would overlook one that only the store has. So
/// this completes the claimed run with the store's stale value, and then claims the key again with
/// `spare_key`. Breaks with the call's answer if the call has no run to perform. Otherwise returns
/// [`ClaimedRun::has_stale_record_only`].
async fn preload<K, V: Clone>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    codec: &'static Codec<K, V>,
    wait_mode: WaitMode,
    accepts: AcceptsError,
    key: &Key,
    spare_key: K,
) -> ControlFlow<ReadyResult<V>, bool> {
    let core = miss.core.keep_core();
    let expiry = core.shared.expiry_config();
    if refreshes_entry(miss)
        || matches!(miss.state.request.mode, ClaimMode::Refresh | ClaimMode::Bypass)
    {
        return Continue(false);
    }
    let Some(loaded) = load(miss, codec, wait_mode, key).await else { return Continue(false) };
    let Some(stale_until) = loaded.stale_until else {
        let value =
            LeaseState::new(core, codec, wait_mode).complete_from_store(miss, loaded, false);
        return Break(ReadyResult::Value(value));
    };
    // Date the entry so that it has expired, and stays usable for exactly as long as the record.
    let limit = match stale_until {
        NEVER => Some(expiry.clock.now()),
        _ => stale_until.checked_sub(expiry.stale),
    };
    let Some(limit) = limit else { return Continue(true) };
    let times = Some(ValueTimes { born: loaded.born, limit });
    exclude_from_run_time(miss);
    LeaseState::new(core, codec, wait_mode).complete_with_old_record(miss, loaded.value, times);
    miss.key = Some(spare_key);
    match miss.begin(wait_mode, accepts).await {
        Some(answer) => Break(answer),
        None => Continue(!refreshes_entry(miss)),
    }
}

/// Leaves the claimed run to a background job, and returns the store's stale value for the caller.
/// This is for a value that does not fit in memory. Returns `None` if no refresh is due.
///
/// The record is read again, because an invalidation may be the reason why memory has not kept it.
pub(super) async fn defer_refresh_of_record<K, V: Clone>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    codec: &'static Codec<K, V>,
    wait_mode: WaitMode,
    key: &Key,
) -> Option<V> {
    if Tier::of(&*miss.core).held_back.contains(key) {
        return None;
    }
    let loaded = load(miss, codec, wait_mode, key).await?;
    miss.defer_refresh_of_record(&loaded.value, loaded.stale_until?);
    Some(loaded.value)
}

/// Whether the run of `miss` is to refresh a stale value that memory has.
fn refreshes_entry<K: 'static, V: 'static>(miss: &Miss<impl StoredHandle<K, V>, K, V>) -> bool {
    miss.state.ticket.is_some_and(|ticket| ticket.superseded == Superseded::StaleValue)
}

/// Reads the value of `key` from the store, fresh or stale.
async fn load<K, V>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    codec: &'static Codec<K, V>,
    wait_mode: WaitMode,
    key: &Key,
) -> Option<LoadedValue<V>> {
    let tier = Tier::of(&*miss.core);
    let tags = CallTags::of(&miss.state);
    let reading = pin!(tier.get(wait_mode, key, &tags));
    let record = follow_moves(&*miss.core, miss.state.ticket.as_slice(), reading).await;
    let record = tier.reported(record).ok()?;
    // A damaged record is not reported here, because the look-up that follows will report it.
    codec.decode(&miss.core, key, record).ok()?
}
