//! The `valid_if` option for a call that has a store.
//!
//! The test borrows the call's arguments, which move into the body later. So [`claim`] takes every
//! step that can find a value, up to and including the request for the lease. A record that fails
//! the test is treated as missing: the caller takes the lease or waits for its holder, and never
//! falls back on that record.

use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::cache_ref::StoredHandle;
use super::call_tags::CallTags;
use super::codec::Codec;
use super::lease_retry::LeaseRetry;
use super::lease_state::{LeaseState, key_to_look_up};
use super::loaded::LoadedValue;
use super::store_tier::{LookupResult, Tier};
use crate::cache::miss::task_moves::follow_moves;
use crate::cache::{ClaimMode, Core};
use crate::call::miss::{Miss, NextStep, ReadyResult};
use crate::call::miss_state;
use crate::stats::Source;
use crate::store::backend::op::Key;
use crate::store::error::Result;
use crate::store::format;
use crate::wait::{AcceptsError, WaitMode};

/// A run that [`claim`] has prepared.
pub(super) enum TestedRun<K: 'static, V: 'static> {
    /// The store has been asked, and the caller must run the body.
    NeedsBody(LeaseState<K, V>),
    /// The run is left to a background job, and the caller returns this stale value.
    Deferred(V),
}

/// One call's test, and what it has seen so far. The fields are atomic only so that the call's future
/// can be `Send`.
pub(super) struct CallTest<'a, K: 'static, V: 'static, F> {
    test: &'a F,
    codec: &'static Codec<K, V>,
    wait_mode: WaitMode,
    /// The test has failed for some value, in either tier.
    has_rejected: AtomicBool,
    /// The test has failed for the result of a run, so the next such result is not tested.
    has_rejected_result: AtomicBool,
    /// The checksum of the record that was read last. Another one means that a run has ended.
    last_checksum: AtomicU64,
}

/// Finds a value that passes the test in either tier, or else prepares the run.
///
/// Continues with `None` if the call needs no test any more. It then has an error to return, or a
/// run that does not read the store.
pub(super) async fn claim<K, V: Clone>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    test: CallTest<'_, K, V, impl Fn(&V) -> bool>,
    accepts: AcceptsError,
    has_background: bool,
) -> ControlFlow<V, Option<TestedRun<K, V>>> {
    let key = test.codec.encode_and_tag(miss);
    match claim_in_memory(miss, &test, accepts, key.as_ref().ok()).await {
        Some(ReadyResult::Value(value)) => return Break(value),
        Some(ReadyResult::Error(error)) => {
            miss.state.keep_error(error);
            return Continue(None);
        }
        None => {}
    }
    if matches!(miss.state.request.mode, ClaimMode::Refresh | ClaimMode::Bypass) {
        return Continue(None);
    }
    if has_background && let Some(stale) = miss.defer_refresh() {
        return Continue(Some(TestedRun::Deferred(stale)));
    }

    let core = miss.core.keep_core();
    let ticket = miss.state.ticket;
    let mut lookup = None;
    if let Some(key) = key_to_look_up(miss, key) {
        let tags = CallTags::of(&miss.state);
        let first_read = {
            let reading = pin!(test.read(&core, &key, &tags));
            follow_moves(&*core, ticket.as_slice(), reading).await
        };
        lookup = Some(match first_read {
            Err(error) => Err(error),
            Ok(Some(loaded)) if loaded.is_fresh() => {
                Ok(LookupResult::Hit { loaded, waited: false })
            }
            Ok(Some(LoadedValue { value, stale_until: Some(until), .. }))
                if has_background && !Tier::of(&*core).held_back.contains(&key) =>
            {
                miss.defer_refresh_of_record(&value, until);
                return Continue(Some(TestedRun::Deferred(value)));
            }
            Ok(_) => {
                test.has_rejected_result.store(miss.state.has_rejected_result(), Relaxed);
                let looking_up = pin!(test.look_up(&core, &key, &tags, miss.state.request.mode));
                follow_moves(&*core, ticket.as_slice(), looking_up).await
            }
        });
    }
    let mut lease_state = LeaseState::new(core, test.codec, test.wait_mode);
    if let Some(value) = lease_state.apply_lookup(miss, lookup) {
        return Break(value);
    }
    if test.has_rejected.load(Relaxed) {
        lease_state.outdate_everywhere(miss);
    }
    Continue(Some(TestedRun::NeedsBody(lease_state)))
}

/// As [`Miss::begin_valid`], but a record that passes the test spares the call a wait or a repeated
/// error. That run or error may be due to another caller, who has rejected the record.
async fn claim_in_memory<K, V: Clone>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    test: &CallTest<'_, K, V, impl Fn(&V) -> bool>,
    accepts: AcceptsError,
    key: Option<&Key>,
) -> Option<ReadyResult<V>> {
    let mut unread_key = key;
    loop {
        let error = match miss.claim_valid(test.wait_mode, accepts, &|value| test.passes(value)) {
            NextStep::Run => return None,
            NextStep::Wait => None,
            NextStep::Return(ReadyResult::Error(error)) => Some(error),
            NextStep::Return(value) => return Some(value),
        };
        // If memory has a value that fails the test, then that is the record's value too.
        if let Some(key) = unread_key.take()
            && !test.has_rejected.load(Relaxed)
        {
            let core = miss.core.keep_core();
            let tags = CallTags::of(&miss.state);
            let read = test.read(&core, key, &tags).await;
            let tier = Tier::of(&*core);
            if let Ok(Some(loaded)) = tier.reported(read)
                && (loaded.is_fresh() || !miss.state.rare().error_refuses_stale)
            {
                // Memory has counted a repeated error as a hit already.
                if error.is_none() {
                    tier.counters.hits.fetch_add(1, Relaxed);
                }
                miss.state.record_source(if loaded.is_fresh() {
                    Source::Hit
                } else {
                    Source::Stale
                });
                return Some(ReadyResult::Value(loaded.value));
            }
        }
        if let Some(error) = error {
            return Some(ReadyResult::Error(error));
        }
        miss.state.wait(&miss.core.shared, test.wait_mode).await;
    }
}

impl<'a, K, V, F: Fn(&V) -> bool> CallTest<'a, K, V, F> {
    pub fn new(test: &'a F, codec: &'static Codec<K, V>, wait_mode: WaitMode) -> Self {
        Self {
            test,
            codec,
            wait_mode,
            has_rejected: AtomicBool::new(false),
            has_rejected_result: AtomicBool::new(false),
            last_checksum: AtomicU64::new(0),
        }
    }

    fn passes(&self, value: &V) -> bool {
        let passes = (self.test)(value);
        if !passes {
            self.has_rejected.store(true, Relaxed);
        }
        passes
    }

    /// Notes that `record` has been read. Returns whether it differs from the one before.
    fn note_record(&self, record: Option<&[u8]>) -> bool {
        let checksum = record.and_then(format::stated_checksum).unwrap_or(0);
        self.last_checksum.swap(checksum, Relaxed) != checksum
    }

    /// Returns the value of the key's record, fresh or stale, if that passes the test.
    async fn read(
        &self,
        core: &Core<K, V>,
        key: &Key,
        tags: &CallTags,
    ) -> Result<Option<LoadedValue<V>>> {
        let record = Tier::of(core).get(self.wait_mode, key, tags).await?;
        self.note_record(record.as_deref());
        // A damaged record is reported by the look-up of whoever runs the body.
        let loaded = self.codec.decode(core, key, record).unwrap_or(None);
        Ok(loaded.filter(|loaded| self.passes(&loaded.value)))
    }

    /// As [`Tier::look_up`], after [`Self::read`] has found no fresh value that passes.
    async fn look_up(
        &self,
        core: &Core<K, V>,
        key: &Key,
        tags: &CallTags,
        mode: ClaimMode,
    ) -> Result<LookupResult<V>> {
        let mut retry = LeaseRetry::new(mode, miss_state::deadline(&core.shared));
        if self.has_rejected.load(Relaxed) {
            retry.wait_for_own_runs();
        }
        let decode = |record: Option<Vec<u8>>| {
            let is_new = self.note_record(record.as_deref());
            let loaded = self.codec.decode(core, key, record)?;
            Ok(loaded.filter(|loaded| self.accepts(loaded, is_new)))
        };
        Tier::of(core).look_up(self.wait_mode, key, tags, &mut retry, decode).await
    }

    /// Whether the call may return a record's value. A fresh record that `is_new` is the result of
    /// another process's run. As in memory, only the first such result is tested, so that a test which
    /// nothing passes cannot make the call wait for ever.
    fn accepts(&self, loaded: &LoadedValue<V>, is_new: bool) -> bool {
        let is_result = is_new && loaded.is_fresh();
        if is_result && self.has_rejected_result.swap(true, Relaxed) {
            return true;
        }
        self.passes(&loaded.value)
    }
}
