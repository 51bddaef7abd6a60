//! A cache's options, as its builder collects them.
//!
//! The options that are closures need the key and value types, so they are kept apart, in
//! [`hooks`](super::hooks). A flag here says which of them the cache has.

use std::any::Any;
use std::time::Duration;

use super::hashing::CustomHasher;
use super::invalidate::barrier::GlobalBarriers;
use crate::clock::Clock;
use crate::policy::Policy;
use crate::stats::Stats;
use crate::sync::{cores, size};

/// The least capacity that is worth a shard. With fewer entries, an eviction policy has too little
/// to learn from, and the keys spread too unevenly over the shards.
const MIN_SHARD_CAPACITY: usize = size(256, 1);
/// A cache gets a shard for each this many entries, so that rebuilding one's index is a short pause.
const LARGE_SHARD_CAPACITY: usize = 8192;
const MAX_SHARDS: usize = 128;
/// With `weight`, even a large capacity may hold few entries. Then each eviction compares all the
/// shards, so there are not many.
const MAX_WEIGHTED_SHARDS: usize = size(8, 2);

/// All that a cache knows about the store behind it.
pub(crate) trait StoreTier: Send + Sync {
    #[cfg_attr(not(feature = "store"), expect(dead_code))]
    fn as_any(&self) -> &dyn Any;

    /// Adds the store's hits and errors to the cache's statistics.
    fn amend(&self, stats: &mut Stats);
}

/// The options that do not depend on the key and value types.
pub(crate) struct Config {
    pub(crate) name: Option<String>,
    pub(crate) ttl: Option<Duration>,
    pub(crate) idle: Option<Duration>,
    pub(crate) stale: Duration,
    pub(crate) jitter: Duration,
    pub(crate) retry_after: Duration,
    pub(crate) sweep: Option<Duration>,
    pub(crate) wait: Option<Duration>,
    pub(crate) capacity: Option<usize>,
    pub(crate) policy: Policy,
    pub(crate) clock: Clock,
    pub(crate) hasher: Option<CustomHasher>,
    pub(crate) tier: Option<Box<dyn StoreTier>>,
    #[cfg(feature = "store")]
    pub(crate) version: crate::store::version::Version,
    /// The cache has at least one closure option.
    pub(crate) has_hooks: bool,
    pub(crate) has_weight: bool,
    /// The `weight` closure takes the key.
    pub(crate) weighs_key: bool,
    pub(crate) has_expires: bool,
    pub(crate) has_importance: bool,
    /// The cache has `on_evict`.
    pub(crate) has_listener: bool,
    pub(crate) has_eq: bool,
    /// Only the thread that makes the cache will use it.
    pub(crate) local: bool,
    /// Somebody may ask for the cache's statistics, so hits in the front cache must be counted.
    pub(crate) counts_hits: bool,
    /// The barriers of an isolated test, which the cache uses in place of the process's.
    #[cfg(feature = "testing")]
    pub(crate) barriers: Option<&'static GlobalBarriers>,
}

impl Config {
    pub(crate) const DEFAULT: Self = Self {
        name: None,
        ttl: None,
        idle: None,
        stale: Duration::ZERO,
        jitter: Duration::ZERO,
        retry_after: Duration::ZERO,
        sweep: None,
        wait: None,
        capacity: None,
        policy: Policy::Adaptive,
        clock: Clock(None),
        hasher: None,
        tier: None,
        #[cfg(feature = "store")]
        version: crate::store::version::Version::DEFAULT,
        has_hooks: false,
        has_weight: false,
        weighs_key: false,
        has_expires: false,
        has_importance: false,
        has_listener: false,
        has_eq: false,
        local: false,
        counts_hits: true,
        #[cfg(feature = "testing")]
        barriers: None,
    };

    /// The barriers that `clear_all` and `invalidate_tag` raise for this cache.
    #[inline]
    pub(super) fn barriers(&self) -> &'static GlobalBarriers {
        #[cfg(feature = "testing")]
        if let Some(own) = self.barriers {
            return own;
        }
        GlobalBarriers::of_process()
    }

    /// Whether an option makes entries or errors expire, or ranks entries by their run time.
    pub(super) fn needs_clock(&self) -> bool {
        let expires = self.ttl.is_some() || self.idle.is_some() || self.has_expires;
        let times_runs = self.policy == Policy::Cost && !self.has_importance;
        expires || times_runs || !self.retry_after.is_zero()
    }

    /// How many shards the cache gets. This is always a power of two.
    pub(super) fn shard_count(&self) -> usize {
        // `lru` and `cost` need one order over all entries, and a `local` cache has one thread.
        if self.policy != Policy::Adaptive || self.local {
            return 1;
        }
        // Each further shard takes room in the processor's cache, which slows every call.
        let for_threads = size(8, 4) * cores();
        let wanted = match (self.capacity, self.has_weight) {
            (None, false) => for_threads,
            (None, true) => 1,
            (Some(capacity), false) => {
                for_threads.max(capacity / LARGE_SHARD_CAPACITY).min(capacity / MIN_SHARD_CAPACITY)
            }
            (Some(capacity), true) => MAX_WEIGHTED_SHARDS.min(capacity / MIN_SHARD_CAPACITY),
        };
        1 << wanted.clamp(1, MAX_SHARDS).ilog2()
    }
}
