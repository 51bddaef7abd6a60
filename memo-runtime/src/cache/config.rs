//! A cache's options, as its builder collects them.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::hashing::CustomHasher;
use super::invalidations::Broadcasts;
use crate::clock::Clock;
use crate::policy::Policy;
use crate::stats::{Cause, Stats};
use crate::sync::{cores, size};

/// Smaller shards give their policies too little to learn from, and share out keys too unevenly.
const MIN_SHARD: usize = size(256, 1);
const MAX_SHARDS: usize = 128;
/// Keeps precision when a cost is divided by a weight.
const COST_SCALE: u128 = 1 << 16;

/// Makes its holder `Send`, `Sync` and variant as a cache of keys `K` and values `V` is.
pub(crate) type Contents<K, V> = PhantomData<Arc<(K, V, fn(K, V))>>;

/// All that a cache knows of a store behind it.
pub(crate) trait Tier: Send + Sync {
    #[cfg_attr(not(feature = "store"), expect(dead_code))]
    fn as_any(&self) -> &dyn Any;

    /// Adds the store's part to the cache's counts.
    fn amend(&self, stats: &mut Stats);
}

/// The options that need no types.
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
    pub(crate) tier: Option<Box<dyn Tier>>,
    #[cfg(feature = "store")]
    pub(crate) version: u64,
    pub(crate) weighted: bool,
    /// Only the thread that makes it will use it.
    pub(crate) local: bool,
    /// Somebody may ask for its statistics.
    pub(crate) counted: bool,
    /// Those that it heeds in place of the process's.
    #[cfg(feature = "testing")]
    pub(crate) broadcasts: Option<&'static Broadcasts>,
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
        version: 0,
        weighted: false,
        local: false,
        counted: true,
        #[cfg(feature = "testing")]
        broadcasts: None,
    };

    #[inline]
    pub(super) fn broadcasts(&self) -> &'static Broadcasts {
        #[cfg(feature = "testing")]
        if let Some(own) = self.broadcasts {
            return own;
        }
        Broadcasts::of_process()
    }

    /// A power of two. The exact policies need one order over all entries, and weights say nothing
    /// of how many entries there will be to share out.
    pub(super) fn shards(&self) -> usize {
        if self.weighted || self.policy != Policy::Adaptive {
            return 1;
        }
        let most = self.capacity.map_or(usize::MAX, |capacity| capacity / MIN_SHARD);
        // One thread needs shards only so that each grows in short steps.
        let wanted = if self.local { 8 } else { size(8, 4) * cores() };
        1 << wanted.min(most).clamp(1, MAX_SHARDS).ilog2()
    }
}

type Measure<V, R> = Option<Box<dyn Fn(&V) -> R + Send + Sync>>;
type Weigher<K, V> = Box<dyn Fn(&K, &V) -> usize + Send + Sync>;
type Listener<K, V> = Box<dyn Fn(&K, &V, Cause) + Send + Sync>;
type Equality<K> = (Box<dyn Fn(&K, &K) -> bool + Send + Sync>, fn(&K) -> K);

/// The user's closures. None is ever called under a lock.
pub(crate) struct Hooks<K, V> {
    pub(crate) cache_if: Measure<V, bool>,
    pub(crate) expires: Measure<V, Duration>,
    pub(crate) weight: Option<Weigher<K, V>>,
    pub(crate) importance: Measure<V, u64>,
    pub(crate) on_evict: Option<Listener<K, V>>,
    /// With a way to copy keys out from under the lock, to compare them.
    pub(crate) eq: Option<Equality<K>>,
}

impl<K, V> Hooks<K, V> {
    pub(crate) const NONE: Self = Self {
        cache_if: None,
        expires: None,
        weight: None,
        importance: None,
        on_evict: None,
        eq: None,
    };

    /// What the `cost` policy stands to lose with a value, for each unit of its weight.
    #[inline]
    pub(crate) fn cost(&self, value: &V, weight: u64, run_time: u64) -> u64 {
        let cost = self.importance.as_ref().map_or(run_time, |measure| measure(value));
        if self.weight.is_none() {
            return cost;
        }
        let scaled = u128::from(cost) * COST_SCALE / u128::from(weight.max(1));
        u64::try_from(scaled).unwrap_or(u64::MAX)
    }
}
