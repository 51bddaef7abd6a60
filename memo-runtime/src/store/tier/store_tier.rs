//! The store tier of one cache: it looks keys up, commits results, and counts hits and errors.
//!
//! The tier lives in the configuration of the memory cache. It is used only by a caller
//! that has claimed the key in memory, so one process sends one look-up for a key however many of
//! its callers want the value.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::sync::OnceCell;

use super::call_tags::CallTags;
use super::held_back::HeldBackKeys;
use super::lease_retry::LeaseRetry;
use super::loaded::LoadedValue;
use crate::cache::{self, AnyCore, ClaimMode};
use crate::control::registry::SyncCore;
use crate::fork;
use crate::stats::Stats;
use crate::store::backend::interface::Record;
use crate::store::backend::op::Key;
use crate::store::backend::shared::SharedStore;
use crate::store::client::{
    IfHeld, Lease, LeaseOutcome, LeaseReply, Namespace, ReleaseOutcome, StoreHandle, TaggedRun,
};
use crate::store::error::{Result, StoreError};
use crate::store::format;
use crate::store::workers::CircuitBreaker;
use crate::sync::AtomicU64;
use crate::trace;
use crate::wait::WaitMode;

pub(in crate::store) struct Tier {
    /// The function's name, for traces. This field and the next are set by [`Self::attach`].
    name: OnceCell<String>,
    /// An error if another function has the same name in this store.
    namespace: OnceCell<Result<Arc<Namespace>>>,
    /// This field must come after `namespace`. Dropping the last handle waits until nothing refers to
    /// the store, and the namespace does.
    store: StoreHandle,
    pub(super) counters: TierCounters,
    pub(super) held_back: HeldBackKeys,
    /// Open after a warning, so that a store that refuses every call does not flood the log.
    warnings: CircuitBreaker,
}

/// The tier's corrections to the statistics of the memory cache.
#[derive(Default)]
pub(super) struct TierCounters {
    /// Runs that needed the body. The memory cache's own count is not used, because it includes the
    /// runs that the store answers.
    pub misses: AtomicU64,
    /// Calls that the store answered without a wait.
    pub hits: AtomicU64,
    errors: AtomicU64,
}

/// What a look-up in the store found.
pub(super) enum LookupResult<V> {
    /// The store has a value, so the body need not run. `waited` says whether the caller first had
    /// to wait for another process.
    Hit { loaded: LoadedValue<V>, waited: bool },
    /// The body must run.
    Miss {
        key: Key,
        /// `None` if the store can be read but not written.
        lease: Option<Lease>,
        /// An expired value, which can be served while the body runs or if the body fails.
        stale: Option<LoadedValue<V>>,
        outdates: Outdates,
    },
}

/// The records that a run's result makes obsolete. They must go even if the result is not stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outdates {
    Nothing,
    /// This version's record, which has expired or cannot be used.
    OwnRecord,
    /// The records of all versions, and other processes' entries in memory. The refresh was forced,
    /// or `valid_if` has rejected a value, so those may still look fresh.
    AllVersions,
}

impl Outdates {
    fn for_run(mode: ClaimMode, has_record: bool) -> Self {
        if mode == ClaimMode::Refresh {
            Self::AllVersions
        } else if has_record {
            Self::OwnRecord
        } else {
            Self::Nothing
        }
    }
}

impl Tier {
    pub fn new(store: &SharedStore) -> Self {
        Self {
            store: StoreHandle::open(store),
            name: OnceCell::new(),
            namespace: OnceCell::new(),
            counters: TierCounters::default(),
            held_back: HeldBackKeys::default(),
            warnings: CircuitBreaker::default(),
        }
    }

    /// Registers the cache `memory` with its tier's store. Called once, before the cache is used.
    pub fn attach(memory: &Arc<SyncCore>) {
        let tier = Self::of(&**memory);
        let shared = memory.shared();
        tier.name.get_or_init(|| shared.name().unwrap_or_default().to_owned());
        tier.namespace.get_or_init(|| Ok(tier.store.register(shared.config.version, memory)));
    }

    /// As [`Self::attach`], for a function with `store =`. Two such functions with one name are a
    /// mistake, so the second gets an error in place of a namespace.
    pub fn attach_function(memory: Arc<SyncCore>) {
        let tier = Self::of(&*memory);
        if let Err(taken) =
            tier.store.reserve_function_name(memory.shared().name().unwrap_or_default())
        {
            tier.namespace.get_or_init(|| Err(taken));
        }
        Self::attach(&memory);
    }

    /// The tier of `cache`. Panics if the cache has none; see [`Self::is_bypassed`].
    pub fn of(cache: &dyn AnyCore) -> &Self {
        let tier = cache.shared().config.tier.as_ref();
        let tier = tier.and_then(|tier| tier.as_any().downcast_ref());
        tier.expect("the attribute gives a store to each function that asks one")
    }

    /// Whether `cache` belongs to an isolated test, and so has no tier despite its `store` option.
    #[inline]
    pub fn is_bypassed(cache: &dyn AnyCore) -> bool {
        cfg!(feature = "testing") && cache.shared().config.tier.is_none()
    }

    fn name(&self) -> Option<&str> {
        self.name.get().map(String::as_str)
    }

    pub fn namespace(&self) -> Result<&Arc<Namespace>> {
        // A change or a forced refresh may be a forked child's first use, and makes no look-up.
        fork::resume();
        self.namespace.get().expect("attached before use").as_ref().map_err(StoreError::clone)
    }

    /// Counts and traces a failure. Every failure of the store passes through here exactly once.
    pub fn report(&self, error: &StoreError) {
        self.counters.errors.fetch_add(1, Relaxed);
        let warns = !error.skipped && !self.warnings.is_open();
        if warns {
            self.warnings.trip();
        }
        trace::store_error(self.name(), error, warns);
    }

    /// Returns `result`, after [reporting](Self::report) it if it is an error.
    pub fn reported<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result {
            self.report(error);
        }
        result
    }

    /// Reads the record of `key`, if a call with these `tags` may use it. A blocking caller reads on
    /// its own thread where possible.
    pub(super) async fn get(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        tags: &CallTags,
    ) -> Result<Option<Vec<u8>>> {
        let namespace = self.namespace()?;
        if !tags.is_empty() {
            // The box keeps the future of a call without tags small.
            return Box::pin(tags.read(&self.store, namespace, wait_mode, key)).await;
        }
        let on_this_thread =
            if wait_mode == WaitMode::Blocking { namespace.try_get(key) } else { None };
        let record = match on_this_thread {
            Some(result) => result?,
            None => namespace.get(wait_mode, key).await?,
        };
        if !record.as_deref().is_some_and(format::is_tagged) {
            return Ok(record);
        }
        self.filter_by_tags(wait_mode, key, tags, record).await
    }

    /// Returns `record` unless a call with these `tags` must not use it.
    async fn filter_by_tags(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        tags: &CallTags,
        record: Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        match record {
            Some(record) if !tags.is_empty() || format::is_tagged(&record) => {
                Box::pin(tags.filter(&self.store, self.namespace()?, wait_mode, key, record)).await
            }
            record => Ok(record),
        }
    }

    /// Prepares for a body or a primed value whose record is to have `tags`, if there are any.
    pub(super) async fn begin_tagged_run(
        &self,
        wait_mode: WaitMode,
        tags: &CallTags,
    ) -> Result<Option<TaggedRun>> {
        tags.begin_run(&self.store, self.namespace()?, wait_mode).await
    }

    /// Invalidates `tag` in this tier's store. See [`invalidate_tag`](crate::store::invalidate_tag).
    pub async fn invalidate_tag(&self, wait_mode: WaitMode, tag: &str) -> Result<()> {
        self.reported(self.store.tags.invalidate(wait_mode, tag).await)
    }

    /// Finds a value for `key` or takes its lease, and waits meanwhile for other processes' runs.
    /// `decode` turns a record into a value. The caller must report an error.
    pub(super) async fn look_up<V>(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        tags: &CallTags,
        retry: &mut LeaseRetry,
        decode: impl Fn(Option<Vec<u8>>) -> Result<Option<LoadedValue<V>>>,
    ) -> Result<LookupResult<V>> {
        loop {
            if let Some(result) = self.try_look_up(wait_mode, key, tags, retry, &decode).await {
                return result;
            }
            // Inside a `match` on the attempt, the future would keep room for its result while it waits.
            Box::pin(retry.pause(wait_mode)).await;
        }
    }

    /// One attempt of [`Self::look_up`]. Returns `None` if the caller must pause and try again.
    pub(super) async fn try_look_up<V>(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        tags: &CallTags,
        retry: &mut LeaseRetry,
        decode: &impl Fn(Option<Vec<u8>>) -> Result<Option<LoadedValue<V>>>,
    ) -> Option<Result<LookupResult<V>>> {
        let waited = retry.has_waited();
        let is_refresh = retry.mode == ClaimMode::Refresh;
        let read = if is_refresh { Ok(None) } else { self.get(wait_mode, key, tags).await };
        let record = match read {
            Ok(record) => record,
            Err(error) => {
                retry.finish(false);
                return Some(Err(error));
            }
        };
        let loaded = match decode(record) {
            Ok(loaded) => loaded,
            Err(damaged) => {
                // Each attempt reads the same damaged record, so only the first reports it.
                if !waited {
                    self.report(&damaged);
                }
                None
            }
        };
        let result = match loaded {
            Some(loaded) if loaded.is_fresh() || self.held_back.contains(key) => {
                LookupResult::Hit { loaded, waited }
            }
            // The box keeps the future of a hit in the store small.
            stale => Box::pin(self.try_lease(wait_mode, key, tags, retry, decode, stale)).await?,
        };
        retry.finish(matches!(result, LookupResult::Hit { .. }));
        Some(Ok(result))
    }

    /// Asks for the lease on a key that had no fresh record. Returns `None` if another run holds the
    /// lease and there is no value to serve meanwhile.
    async fn try_lease<V>(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        tags: &CallTags,
        retry: &mut LeaseRetry,
        decode: &impl Fn(Option<Vec<u8>>) -> Result<Option<LoadedValue<V>>>,
        stale: Option<LoadedValue<V>>,
    ) -> Option<LookupResult<V>> {
        let mode = retry.mode;
        let waited = retry.has_waited();
        let reply = self.request_lease(wait_mode, key, tags, retry.if_held()).await;
        let Ok(LeaseReply { outcome, record }) = self.reported(reply) else {
            let outdates = Outdates::for_run(mode, false);
            return Some(LookupResult::Miss { key: Arc::clone(key), lease: None, stale, outdates });
        };
        let outdates = Outdates::for_run(mode, record.is_some());
        let loaded = if mode == ClaimMode::Refresh { None } else { decode(record).unwrap_or(None) };
        match (outcome, loaded) {
            // Another process stored a value between our first read and our lease.
            (LeaseOutcome::Acquired(lease), Some(loaded)) if loaded.is_fresh() => {
                if let Err(error) = lease.release(None).await {
                    self.report(&error);
                }
                Some(LookupResult::Hit { loaded, waited })
            }
            (LeaseOutcome::Acquired(lease), stale) => {
                // A run that cannot stamp its record must not write one, so it gives the lease up.
                let lease = match self.reported(self.begin_tagged_run(wait_mode, tags).await) {
                    Ok(tagged_run) => Some(lease.with_tagged_run(tagged_run)),
                    Err(_) => None,
                };
                Some(LookupResult::Miss { key: Arc::clone(key), lease, stale, outdates })
            }
            // Even a stale value will do, because the holder is refreshing it.
            (LeaseOutcome::HeldBy(holder), Some(loaded)) => {
                if !loaded.is_fresh() && retry.waits_despite_stale() {
                    retry.note_held_by(holder, self.name());
                    return None;
                }
                Some(LookupResult::Hit { loaded, waited })
            }
            (LeaseOutcome::HeldBy(holder), None) => {
                retry.note_held_by(holder, self.name());
                None
            }
        }
    }

    /// As [`Lease::acquire`], but the reply has only a record that a call with `tags` may use.
    async fn request_lease(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        tags: &CallTags,
        if_held: IfHeld,
    ) -> Result<LeaseReply> {
        let mut reply = Lease::acquire(self.namespace()?, wait_mode, key, if_held).await?;
        reply.record = self.filter_by_tags(wait_mode, key, tags, reply.record.take()).await?;
        Ok(reply)
    }

    /// Releases `lease`, and stores the `record` of its run if there is one.
    ///
    /// Returns whether the run's value is current, and so may be kept in memory. It is not current if
    /// the lease had ended, because that can mean an invalidation or a later run, or if one of the
    /// run's tags has been invalidated.
    pub(super) async fn commit(
        &self,
        wait_mode: WaitMode,
        lease: Lease,
        mut record: Option<Record>,
        outdates: Outdates,
    ) -> bool {
        let namespace = Arc::clone(&lease.namespace);
        let key = Arc::clone(&lease.key);
        self.held_back.remove(&key);

        let mut cancel_guard = ReportIfCancelled { tier: self, armed: record.is_some() };
        let mut tags_are_current = true;
        if let (Some(tagged_run), Some(unstamped)) = (&lease.tagged_run, &mut record) {
            tags_are_current = Box::pin(tagged_run.stamp(wait_mode, &key, unstamped)).await;
        }
        if !tags_are_current {
            record = None;
        }
        let has_record = record.is_some();
        let released = match record {
            Some(record) if outdates == Outdates::AllVersions => {
                lease.release_and_propagate(wait_mode, record).await
            }
            record => lease.release(record).await,
        };
        cancel_guard.armed = false;

        let is_current = match self.reported(released) {
            // A store that fails must not stop memory from caching.
            Ok(ReleaseOutcome::StillHeld) | Err(_) => true,
            Ok(ReleaseOutcome::Superseded) => false,
            Ok(ReleaseOutcome::Lost) => {
                self.report(&StoreError::new("the lease lapsed or was evicted during the run"));
                false
            }
        };
        if is_current && !has_record {
            // No new record has replaced the outdated ones, so they must be removed.
            let error = match outdates {
                Outdates::Nothing => None,
                Outdates::OwnRecord => {
                    namespace.remove_from_own_version(wait_mode, key).await.err()
                }
                Outdates::AllVersions => namespace.replace(wait_mode, key, None).await.err(),
            };
            if let Some(error) = error {
                self.report(&error);
            }
        }
        is_current && tags_are_current
    }
}

impl cache::StoreTier for Tier {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn amend(&self, stats: &mut Stats) {
        stats.misses = self.counters.misses.load(Relaxed);
        stats.hits += self.counters.hits.load(Relaxed);
        stats.store_errors = self.counters.errors.load(Relaxed);
    }
}

/// Reports an error if a call is cancelled during its write, since nobody will learn the outcome.
struct ReportIfCancelled<'a> {
    tier: &'a Tier,
    armed: bool,
}

impl Drop for ReportIfCancelled<'_> {
    fn drop(&mut self) {
        if self.armed {
            let error = StoreError::new("the call was cancelled before its result was confirmed");
            self.tier.report(&error);
        }
    }
}
