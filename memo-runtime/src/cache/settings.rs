//! A cache's options, as its builder collects them.

use std::time::Duration;

use super::hashing::CustomHasher;
use crate::clock::Clock;
use crate::control::registry::Tier;
use crate::policy::Policy;
use crate::raw::{Cloner, Ref};
use crate::stats::Cause;
use crate::sync::{cores, size};

/// Smaller shards give their policies too little to learn from, and share out keys too unevenly.
const MIN_SHARD: usize = size(256, 1);

/// The options that are plain data.
pub(crate) struct Settings {
    pub(crate) name: Option<String>,
    pub(crate) ttl: Option<Duration>,
    pub(crate) idle: Option<Duration>,
    pub(crate) stale: Duration,
    pub(crate) sweep: Option<Duration>,
    pub(crate) wait: Option<Duration>,
    pub(crate) capacity: Option<usize>,
    pub(crate) policy: Policy,
    pub(crate) clock: Clock,
    pub(crate) hasher: Option<CustomHasher>,
    pub(crate) tier: Option<Box<dyn Tier>>,
    pub(crate) version: u64,
    pub(crate) weighted: bool,
    /// Entries may have lifetimes of their own.
    pub(crate) own_lifetimes: bool,
    /// Keys are compared by the user's `eq`.
    pub(crate) own_equality: bool,
    /// Only one thread will use it.
    pub(crate) local: bool,
}

impl Settings {
    pub(crate) const DEFAULT: Self = Self {
        name: None,
        ttl: None,
        idle: None,
        stale: Duration::ZERO,
        sweep: None,
        wait: None,
        capacity: None,
        policy: Policy::Adaptive,
        clock: Clock(None),
        hasher: None,
        tier: None,
        version: 0,
        weighted: false,
        own_lifetimes: false,
        own_equality: false,
        local: false,
    };

    /// The exact policies need one order over all entries, and weights say nothing of how many
    /// entries there will be to share out.
    pub(super) fn shards(&self) -> usize {
        if self.local || self.weighted || self.policy != Policy::Adaptive {
            return 1;
        }
        (size(8, 4) * cores())
            .min(self.capacity.map_or(usize::MAX, |capacity| capacity / MIN_SHARD))
    }

    /// More than there are cores, because a thread that loses its core mid-hit keeps its seat.
    pub(super) fn seats(&self) -> usize {
        if self.local { 1 } else { (2 * cores()).clamp(size(24, 2), 128) }
    }
}

type Measure<R> = Option<Box<dyn Fn(Ref<'_>) -> R + Send + Sync>>;
type Listener = Box<dyn Fn(Ref<'_>, Ref<'_>, Cause) + Send + Sync>;
type Equality = (Box<dyn Fn(Ref<'_>, Ref<'_>) -> bool + Send + Sync>, Cloner);

/// The user's closures. None is ever called under a lock.
pub(crate) struct Hooks {
    pub(crate) cache_if: Measure<bool>,
    pub(crate) expires: Measure<Duration>,
    pub(crate) weight: Measure<usize>,
    pub(crate) importance: Measure<u64>,
    pub(crate) on_evict: Option<Listener>,
    /// With a way to copy keys out from under the lock, to compare them.
    pub(crate) eq: Option<Equality>,
}

impl Hooks {
    pub(crate) const NONE: Self = Self {
        cache_if: None,
        expires: None,
        weight: None,
        importance: None,
        on_evict: None,
        eq: None,
    };

    pub(super) fn any_appraises(&self) -> bool {
        self.cache_if.is_some()
            || self.expires.is_some()
            || self.weight.is_some()
            || self.importance.is_some()
    }
}
