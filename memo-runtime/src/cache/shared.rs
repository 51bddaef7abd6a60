//! The state that all of a cache's shards share: its limits, and how close it is to them.
//!
//! No lock guards this state. Each field is either fixed when the cache is made, or an atomic.
//! Times and durations are in nanoseconds on the cache's [`Clock`], and [`NEVER`] means no limit.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use once_cell::sync::OnceCell;

use super::config::Config;
use super::hashing::{Location, LocationMask, Seed};
use super::hit::read_buffer::ReadBuffers;
use super::invalidate::barrier::{Barrier, Overlap};
use crate::clock::{Clock, NEVER, nanos};
use crate::front_cache::FrontCache;
use crate::identity::{Liveness, liveness};
use crate::policy::{Board, Evictor, Policy};
use crate::raw::{Header, ReaderSlots};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, random};
use crate::track::{self, CacheInGraph, Change, ChangedResults, RemovedDependants};

const UNBOUNDED: u64 = u64::MAX;
/// A cache with a store may remember this many failures even if its capacity is smaller.
const MIN_FAILURES_WITH_STORE: u64 = 1024;

/// The options that limit a value's life, for a store to apply to its records.
#[cfg(feature = "store")]
#[derive(Clone, Copy)]
pub(crate) struct ExpiryConfig {
    pub(crate) clock: Clock,
    pub(crate) ttl: u64,
    pub(crate) idle: u64,
    pub(crate) stale: u64,
}

/// The fields that hits read come first, a cache line away from those that change often.
#[repr(C)]
pub(crate) struct SharedState {
    seed: Seed,
    location_mask: LocationMask,
    pub(super) shard_count: usize,
    /// The cache has neither `hasher` nor `eq`.
    pub(super) plain_keys: bool,
    /// The key type could hold an [`Identity`](crate::Identity), because it has something to drop.
    /// This is false under `eq`.
    keys_may_hold_identity: bool,
    /// A key that holds an `Identity` has been stored, so maintenance must look for orphans.
    pub(super) has_identity_keys: AtomicBool,
    /// `has_identity_keys` is true or there are `read_buffers`. The usual hit tests only this.
    pub(super) hits_need_more: AtomicBool,
    pub(super) enabled: AtomicBool,
    /// A hit only has to raise the entry's frequency, so the front cache may answer it.
    pub(super) may_use_front_cache: bool,
    /// A closure option or `jitter` decides whether a value is kept, its weight or its lifetime.
    pub(super) has_value_options: bool,
    /// `idle` or `expires` makes entries expire, whatever the `ttl`.
    expires_without_ttl: bool,
    /// Something may ask how long a run took, or how old an entry is. In a `local` cache, which
    /// `report` and `set_ttl` cannot reach, only an option can.
    pub(super) needs_times: bool,
    pub(super) front_cache: FrontCache,
    pub(crate) clock: Clock,
    /// Only the `lru` and `cost` policies have these.
    pub(super) read_buffers: Option<ReadBuffers>,
    /// No later than any of `shard_expiries`, except while `recompute_next_expiry` runs.
    next_expiry: AtomicU64,

    pub(crate) config: Arc<Config>,
    ttl: AtomicU64,
    pub(super) idle: u64,
    pub(super) stale: u64,
    jitter: u64,
    pub(super) retry_after: u64,
    capacity: AtomicU64,
    /// Where the shards compare their victims, under `weight` and the default policy.
    pub(super) board: Option<Arc<Board>>,
    /// When each shard next has an entry to free.
    shard_expiries: Box<[AtomicU64]>,
    /// Raised by `clear` and `invalidate_if`.
    pub(super) barrier: Barrier,
    /// Keeps the cache in the registry, and its `sweep` going, until the cache is dropped.
    pub(crate) registration: OnceCell<Box<dyn Send + Sync>>,
    /// How many of the closures given to `configure` have been called for this cache.
    pub(crate) configurers_applied: AtomicUsize,
    /// Set once an entry is tracked, or a tracked run depends on one.
    in_graph: OnceCell<Arc<CacheInGraph>>,

    /// The total weight of the entries in the shards that have an eviction policy.
    total_weight: AtomicU64,
    /// The carry of `total_weight`. A value is added before other shards make room for it, so huge
    /// weights can overflow the total for a moment.
    total_weight_carry: AtomicU64,
    /// The hits that took the lock and then passed `valid_if`, which is called after unlocking.
    pub(super) tested_hits: AtomicU64,
    pub(super) waits: AtomicU64,
    pub(super) failures: AtomicU64,
    /// How many failed runs the shards remember for `retry_after`.
    pub(super) remembered_failures: AtomicU64,
    /// The shard at which the next pass over all shards begins.
    next_shard: AtomicUsize,
}

impl SharedState {
    pub(super) fn new(config: Arc<Config>, slots: &ReaderSlots, keys_need_drop: bool) -> Self {
        let shard_count = config.shard_count();
        let idle = config.idle.map_or(NEVER, nanos);
        let is_adaptive = config.policy == Policy::Adaptive;
        Self {
            seed: Seed::random(),
            location_mask: LocationMask::new(shard_count),
            shard_count,
            plain_keys: config.hasher.is_none() && !config.has_eq,
            keys_may_hold_identity: keys_need_drop && !config.has_eq,
            has_identity_keys: AtomicBool::new(false),
            hits_need_more: AtomicBool::new(!is_adaptive),
            enabled: AtomicBool::new(true),
            may_use_front_cache: is_adaptive
                && config.idle.is_none()
                && config.hasher.is_none()
                && !config.local,
            has_value_options: config.has_hooks || !config.jitter.is_zero(),
            expires_without_ttl: idle != NEVER || config.has_expires,
            needs_times: !config.local || config.needs_clock() || !config.stale.is_zero(),
            front_cache: FrontCache::default(),
            clock: config.clock,
            read_buffers: if is_adaptive { None } else { Some(ReadBuffers::new(slots.len())) },
            next_expiry: AtomicU64::new(NEVER),
            ttl: AtomicU64::new(config.ttl.map_or(NEVER, nanos)),
            idle,
            stale: nanos(config.stale),
            jitter: nanos(config.jitter),
            retry_after: nanos(config.retry_after),
            capacity: AtomicU64::new(config.capacity.map_or(UNBOUNDED, |n| n as u64)),
            board: Board::for_cache(config.policy, config.has_weight, shard_count),
            shard_expiries: (0..shard_count).map(|_| AtomicU64::new(NEVER)).collect(),
            barrier: Barrier::new(),
            registration: OnceCell::new(),
            configurers_applied: AtomicUsize::new(0),
            in_graph: OnceCell::new(),
            total_weight: AtomicU64::new(0),
            total_weight_carry: AtomicU64::new(0),
            tested_hits: AtomicU64::new(0),
            waits: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            remembered_failures: AtomicU64::new(0),
            next_shard: AtomicUsize::new(0),
            config,
        }
    }

    #[inline]
    pub(crate) fn name(&self) -> Option<&str> {
        self.config.name.as_deref()
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// Counts a call that another caller's run has answered.
    pub(crate) fn count_wait(&self) {
        self.waits.fetch_add(1, Relaxed);
    }

    /// Counts a run that has returned an error or panicked.
    pub(crate) fn count_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    /// Every shard's number. Each call starts from a different one, to spread the work evenly.
    pub(super) fn shards_in_turn(&self) -> impl Iterator<Item = usize> {
        let first = self.next_shard.fetch_add(1, Relaxed) % self.shard_count;
        (first..self.shard_count).chain(0..first)
    }

    /// Removes an entry's copy from the front cache, if it has one. The caller has excluded the
    /// readers from the entry's shard, so none of them can make a new copy meanwhile.
    #[inline]
    pub(super) fn remove_from_front_cache(&self, header: &Header) {
        if header.in_front_cache.load(Relaxed) {
            header.in_front_cache.store(false, Relaxed);
            self.front_cache.remove(header.hash());
        }
    }

    /// Turns on the search for orphans if a key that is being stored holds an `Identity`.
    /// `compare` must compare that key with itself, which is how an `Identity` shows itself.
    #[inline]
    pub(super) fn detect_identity_key(&self, compare: impl FnOnce() -> bool) {
        if self.keys_may_hold_identity
            && !self.has_identity_keys.load(Relaxed)
            && liveness(compare) != Liveness::NoIdentity
        {
            self.has_identity_keys.store(true, Relaxed);
            self.hits_need_more.store(true, Relaxed);
        }
    }
}

/// Hashing.
impl SharedState {
    #[inline]
    pub(crate) fn locate(&self, key: &impl Hash) -> Location {
        self.seed.locate(self.config.hasher.as_ref(), key, self.location_mask)
    }

    /// [`Self::locate`] for a cache with `hasher`. It is out of line to keep the usual hit short.
    #[inline(never)]
    pub(super) fn locate_by_custom_hasher(&self, key: impl Hash) -> Location {
        self.locate(&key)
    }

    /// [`Self::locate`] for a cache without `hasher`.
    #[inline]
    pub(super) fn locate_by_default_hasher(&self, key: &impl Hash) -> Location {
        Location::new(self.seed.hash(key), self.location_mask)
    }
}

/// Invalidation and `track`.
impl SharedState {
    /// How the invalidations in progress affect a run with `tags` that begins now.
    #[inline]
    pub(super) fn overlap(&self, tags: &[String]) -> Overlap {
        self.barrier.overlap(self.config.barriers().cover(|| self.name().is_some(), tags))
    }

    /// This cache, as the dependency graph knows it.
    pub(crate) fn in_graph(&self) -> &Arc<CacheInGraph> {
        if let Some(in_graph) = self.in_graph.get() {
            return in_graph;
        }
        // These steps may wait for another thread, so they come before the cell is locked.
        if self.clock.0.is_some() {
            track::watch_manual_clocks();
        }
        let tag_scope = self.config.barriers().address();
        self.in_graph.get_or_init(|| Arc::new(CacheInGraph::new(self.clock, tag_scope)))
    }

    pub(super) fn is_in_graph(&self) -> bool {
        self.in_graph.get().is_some()
    }

    /// Applies `change` to the tracked entries, in any cache, that were made from `results`.
    ///
    /// Every step that invalidates, expires or replaces entries calls this afterwards, with no shard
    /// locked.
    #[inline]
    pub(super) fn update_dependants(
        &self,
        results: ChangedResults,
        change: Change,
    ) -> Option<RemovedDependants> {
        Some(track::propagate(self.in_graph.get()?, results, change))
    }

    /// Applies `change` to the tracked entries that were made from the key with `hash`.
    pub(super) fn update_dependants_of_key(
        &self,
        hash: u32,
        change: Change,
    ) -> Option<RemovedDependants> {
        if self.config.has_eq {
            // Under `eq` a key has no lasting hash, so any removed entry could have been this key's.
            return self.update_dependants(ChangedResults::OfAllKeys, change);
        }
        self.update_dependants(ChangedResults::OfKey(hash), change)
    }

    /// Removes the tracked entries that were made from earlier values of the key with `hash`.
    pub(super) fn remove_dependants_of_key(&self, hash: u32) -> Option<RemovedDependants> {
        self.update_dependants_of_key(hash, Change::Invalidated)
    }
}

/// Expiry.
impl SharedState {
    #[cfg(feature = "store")]
    pub(crate) fn expiry_config(&self) -> ExpiryConfig {
        ExpiryConfig { clock: self.clock, ttl: self.ttl(), idle: self.idle, stale: self.stale }
    }

    #[inline]
    pub(super) fn ttl(&self) -> u64 {
        self.ttl.load(Relaxed)
    }

    /// Returns the old `ttl`. The caller must then apply the new one to each shard.
    pub(super) fn set_ttl(&self, ttl: u64) -> u64 {
        self.ttl.swap(ttl, SeqCst)
    }

    /// The time at which a value that is being stored counts as created.
    ///
    /// The precise clock is slower, so it is read only if the entry can expire or its run is timed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn creation_time(&self, run_is_timed: bool) -> u64 {
        if !self.needs_times {
            0
        } else if run_is_timed || self.ttl() != NEVER || self.expires_without_ttl {
            self.clock.now()
        } else {
            self.clock.recent()
        }
    }

    /// A random amount to take off `lifetime`, or off `ttl` if that is shorter.
    #[inline]
    pub(crate) fn draw_jitter(&self, lifetime: u64) -> u64 {
        if self.jitter == 0 {
            return 0;
        }
        random() % (self.jitter.min(lifetime.min(self.ttl()) / 2) + 1)
    }

    /// The earliest time at which some shard may have an entry to free.
    #[inline]
    pub(super) fn next_expiry(&self) -> u64 {
        self.next_expiry.load(Relaxed)
    }

    pub(super) fn shard_has_expired_entries(&self, shard: usize, now: u64) -> bool {
        self.shard_expiries[shard].load(Relaxed) <= now
    }

    /// Records when a shard next has an entry to free. The caller holds that shard's lock.
    pub(super) fn set_shard_expiry(&self, shard: usize, time: u64) {
        if self.shard_expiries[shard].load(Relaxed) != time {
            self.shard_expiries[shard].store(time, SeqCst);
            if time < self.next_expiry.load(SeqCst) {
                self.next_expiry.fetch_min(time, SeqCst);
            }
        }
    }

    /// Raises `next_expiry` to the earliest of the shards' times.
    ///
    /// The reset comes before the scan. So a concurrent `set_shard_expiry` is either seen by the
    /// scan, or sees the reset and lowers `next_expiry` itself.
    pub(super) fn recompute_next_expiry(&self) {
        self.next_expiry.store(NEVER, SeqCst);
        let earliest = self.shard_expiries.iter().map(|time| time.load(SeqCst)).min();
        self.next_expiry.fetch_min(earliest.unwrap_or(NEVER), SeqCst);
    }
}

/// Capacity. It bounds the whole cache, not each shard, so the shards keep one total weight.
impl SharedState {
    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// How many failed runs `retry_after` may remember. With a store, a small capacity does not mean
    /// that few keys are cached.
    pub(super) fn max_failures(&self) -> u64 {
        match self.config.tier {
            Some(_) => self.capacity().max(MIN_FAILURES_WITH_STORE),
            None => self.capacity(),
        }
    }

    /// The caller must then apply the new capacity to each shard.
    pub(super) fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity as u64, SeqCst);
    }

    /// Whether the shards must run an eviction policy.
    ///
    /// `lru` and `cost` keep their order even without a capacity, in case one is set later. Weights
    /// need a policy too, because they can add up to more than `UNBOUNDED`.
    #[inline]
    pub(super) fn needs_policy(&self) -> bool {
        self.capacity() != UNBOUNDED || self.read_buffers.is_some() || self.config.has_weight
    }

    /// An empty eviction policy for shard `number`.
    pub(super) fn new_policy(&self, number: usize) -> Evictor {
        Evictor::new(self.config.policy, self.board.as_ref(), number)
    }

    /// Adds `weight` to the total and returns true, if the total then still fits the capacity.
    #[inline]
    pub(super) fn try_add_weight(&self, weight: u64) -> bool {
        let add = |total: u64| total.checked_add(weight).filter(|&total| total <= self.capacity());
        self.total_weight.fetch_update(SeqCst, SeqCst, add).is_ok()
    }

    /// Takes `weight` off the total and returns true, if the total is over the capacity.
    pub(super) fn try_remove_excess_weight(&self, weight: u64) -> bool {
        let remove = |total: u64| self.exceeds_capacity(total).then(|| total.wrapping_sub(weight));
        let Ok(old_total) = self.total_weight.fetch_update(SeqCst, SeqCst, remove) else {
            return false;
        };
        self.carry_weight(old_total, 0, weight);
        true
    }

    /// The total weight of the entries. It is kept only if [`Self::needs_policy`] is true.
    pub(super) fn total_weight(&self) -> u64 {
        self.total_weight.load(SeqCst)
    }

    pub(super) fn is_over_capacity(&self) -> bool {
        self.exceeds_capacity(self.total_weight.load(SeqCst))
    }

    fn exceeds_capacity(&self, total: u64) -> bool {
        total > self.capacity() || self.total_weight_carry.load(SeqCst) != 0
    }

    /// Adjusts the total weight. A full cache usually adds as much as it removes, and then nothing
    /// is written to this shared cache line.
    #[inline]
    pub(super) fn adjust_weight(&self, added: u64, removed: u64) {
        if added != removed {
            let old_total = self.total_weight.fetch_add(added.wrapping_sub(removed), SeqCst);
            self.carry_weight(old_total, added, removed);
        }
    }

    /// Updates the carry, if this change to `old_total` has wrapped around.
    #[inline]
    fn carry_weight(&self, old_total: u64, added: u64, removed: u64) {
        let carry = (i128::from(old_total) + i128::from(added) - i128::from(removed)) >> u64::BITS;
        if carry != 0 {
            self.total_weight_carry.fetch_add(carry as u64, SeqCst);
        }
    }
}
