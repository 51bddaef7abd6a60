//! A cache's options, as its builder collects them.

use std::any::Any;
use std::time::Duration;

use super::hashing::CustomHasher;
use super::invalidations::Broadcasts;
use crate::clock::Clock;
use crate::policy::Policy;
use crate::stats::Stats;
use crate::sync::{cores, size};

/// Smaller shards give their policies too little to learn from, and share out keys too unevenly.
const MIN_SHARD: usize = size(256, 1);
const MAX_SHARDS: usize = 128;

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
    /// Which of the [`Closures`](super::Closures) it has: any, `weight`, `expires`, `importance`,
    /// `on_evict` and `eq`.
    pub(crate) hooked: bool,
    pub(crate) weighted: bool,
    pub(crate) expires: bool,
    pub(crate) ranked: bool,
    pub(crate) heard: bool,
    pub(crate) own_equality: bool,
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
        hooked: false,
        weighted: false,
        expires: false,
        ranked: false,
        heard: false,
        own_equality: false,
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

    /// Panics if the options need a clock that the target lacks.
    pub(super) fn check_clock(&self) {
        let expires = self.ttl.or(self.idle).is_some() || self.expires;
        if expires || !self.retry_after.is_zero() || self.policy == Policy::Cost && !self.ranked {
            self.clock.need();
        }
    }

    /// A power of two. The exact policies need one order over all entries, and weights say nothing
    /// of how many entries there will be to share out.
    pub(super) fn shards(&self) -> usize {
        if self.weighted || self.policy != Policy::Adaptive {
            return 1;
        }
        // A bounded cache goes on being written to, so its threads need more to keep apart. One
        // thread needs shards only so that each grows in short steps.
        let (each, most) = self.capacity.map_or((8, usize::MAX), |it| (32, it / MIN_SHARD));
        let wanted = if self.local { 8 } else { size(each, 4) * cores() };
        1 << wanted.min(most).clamp(1, MAX_SHARDS).ilog2()
    }
}
