//! The store's side of one claimed key, from the look-up until the lease is released.
//!
//! The memory cache's side of the same run is a `Miss`, which most methods here take as an argument.
//! A single call has one of each, and a `batch` call has one of each for every id. The steps are:
//!
//! 1. [`LeaseState::apply_lookup`] completes the run with the store's value, or prepares for the body.
//! 2. If the body succeeds, [`LeaseState::accept_value`] encodes the value, [`LeaseState::commit`]
//!    writes the record, and [`LeaseState::complete`] gives the value to memory and the waiters.
//! 3. If the body fails, [`LeaseState::fall_back_to_stale`] looks for a substitute, and
//!    [`LeaseState::release`] ends the lease. If `stale_if` allows no substitute,
//!    [`LeaseState::remove_stale_record`] takes the place of both.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cache_ref::{KeptCore, StoredHandle};
use super::codec::Codec;
use super::loaded::{ClockReadings, LoadedValue};
use super::store_tier::{LookupResult, Outdates, Tier};
use crate::cache::options::stale_record;
use crate::cache::{self, ClaimMode, Completion, Superseded};
use crate::call::miss::Miss;
use crate::call::outcome::WholeValue;
use crate::clock::{NEVER, nanos};
use crate::stats::Source;
use crate::store::backend::interface::Record;
use crate::store::backend::op::Key;
use crate::store::client::Lease;
use crate::store::error::Result;
use crate::store::format::RecordTimes;
use crate::wait::{RunScope, WaitMode};

/// The owner must drop this before the key's `Miss`. Dropping the `Miss` lets a waiter take over the
/// run, and that waiter should not find the old lease still in place.
pub(super) struct LeaseState<K: 'static, V: 'static> {
    lease: Option<Lease>,
    core: KeptCore<K, V>,
    codec: &'static Codec<K, V>,
    pub wait_mode: WaitMode,
    /// An expired value from the store, to serve if the body fails.
    stale: Option<LoadedValue<V>>,
    /// The encoded key. It is set when a look-up has missed.
    key: Option<Key>,
    outdates: Outdates,
}

/// A value that is ready for the memory cache.
pub(super) struct DatedValue<V> {
    pub value: V,
    /// `None` if the value is not to be cached.
    pub times: Option<ValueTimes>,
}

/// When a value was computed and when it expires, on the cache's clock.
#[derive(Clone, Copy)]
pub(super) struct ValueTimes {
    pub born: u64,
    pub limit: u64,
}

/// What [`LeaseState::accept_value`] did with the body's value.
pub(super) enum AcceptedValue<V> {
    /// The run had no lease, so it has been completed in memory alone.
    Completed(V),
    /// The caller must commit `record`, and then complete the run with `dated`.
    NeedsCommit { dated: DatedValue<V>, record: Option<Record> },
}

impl<K, V: Clone> LeaseState<K, V> {
    /// The state of a run that has just been claimed. The run does not count as a miss until
    /// [`Self::apply_lookup`] finds that the body is needed.
    pub fn new(core: KeptCore<K, V>, codec: &'static Codec<K, V>, wait_mode: WaitMode) -> Self {
        Self {
            lease: None,
            core,
            codec,
            wait_mode,
            stale: None,
            key: None,
            outdates: Outdates::Nothing,
        }
    }

    pub fn has_lease(&self) -> bool {
        self.lease.is_some()
    }

    /// Acts on the result of the look-up, which is `None` if the store was not asked. On a hit, this
    /// completes the run and returns the value. Otherwise the caller must run the body.
    pub fn apply_lookup(
        &mut self,
        miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
        lookup: Option<Result<LookupResult<V>>>,
    ) -> Option<V> {
        match lookup {
            Some(Ok(LookupResult::Hit { loaded, waited })) => {
                return Some(self.complete_from_store(miss, loaded, waited));
            }
            Some(Ok(LookupResult::Miss { key, lease, stale, outdates })) => {
                self.key = Some(key);
                self.lease = lease;
                self.stale = stale;
                self.outdates = outdates;
            }
            Some(Err(error)) => Tier::of(&*self.core).report(&error),
            None => {}
        }
        Tier::of(&*self.core).counters.misses.fetch_add(1, Relaxed);
        // If memory has a stale value of its own, the waiters are served that one.
        let superseded = miss.state.ticket.expect("the run has begun").superseded;
        if superseded != Superseded::StaleValue
            && let Some(stale) = &self.stale
        {
            serve_stale_to_waiters(miss, stale);
        }
        // The time spent on the store is not part of the body's run time.
        if let Some(ticket) = &mut miss.state.ticket {
            ticket.started_at = self.core.shared.clock.now();
        }
        None
    }

    /// Makes the run's result replace the key's value in every process, as a forced refresh does.
    pub fn outdate_everywhere(&mut self, miss: &mut Miss<impl StoredHandle<K, V>, K, V>) {
        self.outdates = Outdates::AllVersions;
        self.key = self.encoded_key(miss);
    }

    /// The encoded key, even if the look-up has failed. That has reported a key that has no encoding.
    fn encoded_key(&self, miss: &mut Miss<impl StoredHandle<K, V>, K, V>) -> Option<Key> {
        self.key.clone().or_else(|| self.codec.encode_and_tag(miss).ok())
    }

    /// Completes the run with a value from the store, and counts the call as a hit or a wait.
    pub fn complete_from_store(
        &self,
        miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
        loaded: LoadedValue<V>,
        waited: bool,
    ) -> V {
        // The caller of a deferred refresh was counted when it was served the stale value.
        if !miss.state.is_deferred() {
            if waited {
                self.core.shared.count_wait();
            } else {
                Tier::of(&*self.core).counters.hits.fetch_add(1, Relaxed);
            }
        }
        let is_fresh = loaded.is_fresh();
        miss.state.record_source(match (is_fresh, waited) {
            (false, _) => Source::Stale,
            (true, true) => Source::Waited,
            (true, false) => Source::Hit,
        });
        exclude_from_run_time(miss);
        let LoadedValue { value, born, limit, .. } = loaded;
        let times = ValueTimes { born, limit };
        if waited && is_fresh {
            self.complete(miss, DatedValue { value, times: Some(times) }, true)
        } else {
            self.complete_with_old_record(miss, value, is_fresh.then_some(times))
        }
    }

    /// As [`Self::complete`], for a value that is not the result of a run which the caller made or
    /// waited for. The cache keeps the value only if it has `times`.
    pub fn complete_with_old_record(
        &self,
        miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
        value: V,
        times: Option<ValueTimes>,
    ) -> V {
        let timestamps = times.map(|times| self.timestamps(times));
        self.complete_as(miss, value, Completion::OldRecord(timestamps.as_ref()))
    }

    /// Completes the run in memory, and returns its value. The waiters always get the value, but the
    /// cache keeps it only if it `is_current`.
    pub fn complete(
        &self,
        miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
        dated: DatedValue<V>,
        is_current: bool,
    ) -> V {
        let DatedValue { value, times } = dated;
        let timestamps = times.map(|times| self.timestamps(times));
        let completion = match &timestamps {
            _ if !is_current => Completion::WaitersOnly,
            None => Completion::Refused,
            Some(timestamps) => Completion::ValueWithTimes(timestamps),
        };
        self.complete_as(miss, value, completion)
    }

    fn timestamps(&self, ValueTimes { born, limit }: ValueTimes) -> cache::Timestamps {
        let last_used = self.core.shared.clock.now();
        cache::Timestamps { created: born, last_used, limit, jitter: 0 }
    }

    fn complete_as(
        &self,
        miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
        value: V,
        completion: Completion<'_>,
    ) -> V {
        // `Miss::enter` would also trace a run of the body, which may not have happened.
        let _scope = miss.state.ticket.map(|ticket| RunScope::enter(ticket.run, self.wait_mode));
        miss.complete_as(Some(&value), completion, None);
        value
    }

    /// Works out how long `value` lives, and encodes its record. There is no record if the function's
    /// options say that the value is not to be cached.
    pub fn date_and_encode(
        &self,
        miss: &Miss<impl StoredHandle<K, V>, K, V>,
        key: &[u8],
        value: V,
    ) -> (DatedValue<V>, Result<Option<Record>>) {
        let expiry = self.core.shared.expiry_config();
        let now = ClockReadings::now(expiry);
        let mut lifetime = 0;
        if miss.core.should_store(&value) {
            let ttl = expiry.ttl.min(miss.state.ttl().unwrap_or(NEVER));
            lifetime = self.core.lifetime(&value).unwrap_or(0).min(ttl);
        }
        if lifetime == 0 || expiry.idle == 0 {
            return (DatedValue { value, times: None }, Ok(None));
        }
        // The record has the lifetime after jitter, so that all processes agree on it.
        if lifetime != NEVER {
            lifetime -= self.core.shared.draw_jitter(lifetime);
        }
        let usable_for = lifetime.min(expiry.idle).saturating_add(expiry.stale);
        let keep = (usable_for != NEVER).then(|| Duration::from_nanos(usable_for));
        let record_times =
            RecordTimes { born: now.record, expires: now.record.saturating_add(lifetime) };
        let bytes = (self.codec.write_record)(key, &value, record_times);
        let times = ValueTimes { born: now.cache, limit: now.cache.saturating_add(lifetime) };
        (DatedValue { value, times: Some(times) }, bytes.map(|bytes| Some(Record { bytes, keep })))
    }

    /// Takes the value that the body returned, and does all that is possible without waiting.
    pub fn accept_value(
        &mut self,
        miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
        value: V,
    ) -> AcceptedValue<V> {
        let tier = Tier::of(&*self.core);
        if let Some(lease) = &self.lease {
            let (dated, record) = self.date_and_encode(miss, &lease.key, value);
            let record = tier.reported(record).unwrap_or(None);
            return AcceptedValue::NeedsCommit { dated, record };
        }
        // A forced refresh that cannot be stored must still remove the old record.
        if self.outdates == Outdates::AllVersions
            && let Some(key) = self.key.take()
            && let Ok(namespace) = tier.namespace()
        {
            namespace.invalidate_later(key);
        }
        AcceptedValue::Completed(miss.complete::<V, WholeValue>(value, None))
    }

    /// Releases the lease with the run's `record`. See [`Tier::commit`] for the result.
    pub fn commit(
        &mut self,
        wait_mode: WaitMode,
        record: Option<Record>,
    ) -> impl Future<Output = bool> + use<K, V> {
        let lease = self.lease.take().expect("a run without a lease has ended");
        let core = self.core.clone();
        let outdates = self.outdates;
        async move { Tier::of(&*core).commit(wait_mode, lease, record, outdates).await }
    }

    /// After the body has failed, returns the store's stale value if that may still be served. The
    /// waiters get the value too.
    pub fn fall_back_to_stale(
        &mut self,
        miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    ) -> Option<V> {
        let now = self.core.shared.clock.now();
        let stale = self.stale.take()?;
        if stale.stale_until.is_none_or(|until| until <= now) {
            return None;
        }
        serve_stale_to_waiters(miss, &stale);
        let retry_after = nanos(self.core.shared.config.retry_after);
        if retry_after != 0
            && let (Some(key), Some(ticket)) = (&self.key, &miss.state.ticket)
            && ticket.superseded != Superseded::StaleValue
        {
            let until = now.saturating_add(retry_after);
            Tier::of(&*self.core).held_back.insert(key, self.core.shared.clock, until);
            stale_record::keep_failure_out_of_memory(&*self.core, ticket);
        }
        miss.state.record_source(Source::Stale);
        Some(stale.value)
    }

    /// Removes the key's record if that is stale, and ends the lease. Other processes drop their stale
    /// entries too. The run must be completed in memory only afterwards, or a later call could load
    /// the record again.
    pub fn remove_stale_record<H: StoredHandle<K, V>>(
        &mut self,
        miss: &mut Miss<H, K, V>,
        wait_mode: WaitMode,
    ) -> impl Future<Output = ()> + use<H, K, V> {
        let had_stale_value = self.had_stale_value(miss);
        let key = self.key_with_stale_period(miss);
        let lease = self.lease.take();
        let core = self.core.clone();
        let codec = self.codec;
        async move {
            let tier = Tier::of(&*core);
            if let (Some(key), Ok(namespace)) = (key, tier.namespace()) {
                // The record is read again, because it may have expired or been replaced during the
                // run. A fresh record stays, as a fresh entry does.
                let must_remove = match namespace.get(wait_mode, &key).await {
                    Ok(record) => match codec.decode(&core, &key, record) {
                        Ok(Some(loaded)) => !loaded.is_fresh(),
                        _ => had_stale_value,
                    },
                    Err(_) if had_stale_value => {
                        namespace.invalidate_later(Key::clone(&key));
                        false
                    }
                    Err(_) => false,
                };
                if must_remove {
                    _ = tier.reported(namespace.remove_from_own_version(wait_mode, key).await);
                }
            }
            if let Some(lease) = lease {
                _ = tier.reported(lease.release(None).await);
            }
        }
    }

    /// As [`Self::remove_stale_record`], for a call that cannot wait. The removal is left to the
    /// backlog, and this process does not read the record meanwhile.
    pub fn remove_stale_record_later(&self, miss: &mut Miss<impl StoredHandle<K, V>, K, V>) {
        if self.had_stale_value(miss)
            && let Some(key) = self.key_with_stale_period(miss)
            && let Ok(namespace) = Tier::of(&*self.core).namespace()
        {
            namespace.invalidate_later(key);
        }
    }

    /// Whether either tier had a stale value when the run began.
    fn had_stale_value(&self, miss: &Miss<impl StoredHandle<K, V>, K, V>) -> bool {
        let superseded = miss.state.ticket.expect("the run has begun").superseded;
        self.stale.is_some() || superseded == Superseded::StaleValue
    }

    /// The encoded key, unless the run bypasses the store or the cache has no `stale`.
    fn key_with_stale_period(&self, miss: &mut Miss<impl StoredHandle<K, V>, K, V>) -> Option<Key> {
        if miss.state.request.mode == ClaimMode::Bypass || self.core.shared.config.stale.is_zero() {
            return None;
        }
        self.encoded_key(miss)
    }

    /// Queues the release of a failed run's lease, and returns a future that waits for the release.
    /// Returns `None` if the run has no lease.
    pub fn release(&mut self) -> Option<impl Future<Output = ()> + use<K, V>> {
        let released = self.lease.take()?.release(None);
        let core = self.core.clone();
        Some(async move {
            if let Err(error) = released.await {
                Tier::of(&*core).report(&error);
            }
        })
    }
}

/// Returns the key to look up in the store, or `None` if the store must not be asked.
///
/// A key that could not be encoded is reported here. A run that bypasses the memory cache, because
/// it breaks a cycle of waits or the cache is disabled, bypasses the store too.
pub(super) fn key_to_look_up<K: 'static, V: 'static>(
    miss: &Miss<impl StoredHandle<K, V>, K, V>,
    key: Result<Key>,
) -> Option<Key> {
    if miss.state.request.mode == ClaimMode::Bypass {
        return None;
    }
    Tier::of(&*miss.core).reported(key).ok()
}

/// Keeps a run that does not call the body out of the mean run time.
pub(super) fn exclude_from_run_time<K: 'static, V: 'static>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
) {
    if let Some(ticket) = &mut miss.state.ticket {
        ticket.sample_weight = 0;
    }
}

/// Gives `stale` to the callers that wait for this run, and to those that join the run during the
/// stale period.
fn serve_stale_to_waiters<K: 'static, V: Clone + 'static>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    stale: &LoadedValue<V>,
) {
    let (state, mut payload) = miss.state_and_payload(Some(&stale.value));
    if let (Some(ticket), Some(stale_until)) = (&state.ticket, stale.stale_until) {
        stale_record::serve_to_waiters(payload.core, ticket, &mut payload, stale_until);
    }
}
