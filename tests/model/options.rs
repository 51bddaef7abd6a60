//! A mix of options as the model sees it, and the closures that go with it.

use std::hash::RandomState;
use std::time::Duration;

use fastrand::Rng;
use memo_runtime::{Cache, Cause, ManualClock, Policy};

use crate::items::Item;
use crate::witness::seen;

/// Times are whole numbers of this, so that steps often land exactly on a deadline.
pub const TICK: Duration = Duration::from_millis(100);
/// On the system's clock, a lifetime that no test outlasts.
pub const AGES: Duration = Duration::from_secs(1 << 24);
pub const HEAVIEST: u64 = 6;

pub fn weight<V: Item>(value: &V) -> usize {
    (value.number() % (HEAVIEST + 1)) as usize
}

pub fn lifetime<V: Item>(value: &V) -> Duration {
    TICK * ((value.number() + 5) % 23) as u32
}

pub fn wanted<V: Item>(value: &V) -> bool {
    value.number() % 5 != 4
}

pub fn importance<V: Item>(value: &V) -> u64 {
    value.number() % 11
}

pub fn listener<K: Item, V: Item>(key: &K, value: &V, cause: Cause) {
    let departure = (key.number(), value.number(), cause);
    seen(|seen| seen.departures.push(departure));
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// `None` for the system's.
    pub clock: Option<&'static ManualClock>,
    pub ttl: Option<Duration>,
    pub idle: Option<Duration>,
    pub stale: Duration,
    pub capacity: Option<usize>,
    pub policy: Policy,
    pub weight: bool,
    pub expires: bool,
    pub cache_if: bool,
    pub importance: bool,
    pub on_evict: bool,
    pub hasher: bool,
}

impl Options {
    pub fn random(rng: &mut Rng) -> Self {
        // Half the mixes have only the options that leave a hit on its fastest path.
        let plain = rng.bool();
        let clock = (rng.u8(..3) != 0).then(|| &*Box::leak(Box::new(ManualClock::new())));
        let mut options = Self { clock, ..Self::default() };
        options.ttl = rng.bool().then(|| options.duration(rng));
        options.capacity = (rng.u8(..3) != 0).then(|| Self::capacity(rng));
        if !plain {
            options.idle = (rng.u8(..4) == 0).then(|| options.duration(rng));
            options.stale = if rng.u8(..3) == 0 { options.duration(rng) } else { Duration::ZERO };
            options.policy = [Policy::Adaptive, Policy::Lru, Policy::Cost][rng.usize(..3)];
            options.importance = options.policy == Policy::Cost && rng.bool();
            options.expires = clock.is_some() && rng.u8(..4) == 0;
            options.weight = rng.u8(..3) == 0;
            options.cache_if = rng.u8(..4) == 0;
            options.on_evict = rng.bool();
            options.hasher = rng.u8(..5) == 0;
        }
        options
    }

    pub fn duration(&self, rng: &mut Rng) -> Duration {
        match rng.u8(..20) {
            0 => Duration::ZERO,
            _ if self.clock.is_none() => AGES,
            1 => Duration::MAX,
            _ => TICK * rng.u32(1..30),
        }
    }

    pub fn capacity(rng: &mut Rng) -> usize {
        match rng.u8(..20) {
            0 => 0,
            1 => usize::MAX,
            // Large enough to be split into shards.
            2 => rng.usize(512..600),
            3..10 => rng.usize(1..5),
            _ => rng.usize(5..50),
        }
    }

    pub fn build<K: Item, V: Item>(&self) -> Cache<K, V> {
        let mut builder = Cache::builder().policy(self.policy).stale(self.stale);
        macro_rules! apply {
            ($($option:ident = $value:expr),*) => {$(
                if let Some(value) = $value {
                    builder = builder.$option(value);
                }
            )*};
        }
        apply!(
            clock = self.clock,
            ttl = self.ttl,
            idle = self.idle,
            capacity = self.capacity,
            weight = self.weight.then_some(weight),
            expires = self.expires.then_some(lifetime),
            cache_if = self.cache_if.then_some(wanted),
            importance = self.importance.then_some(importance),
            on_evict = self.on_evict.then_some(listener),
            hasher = self.hasher.then(RandomState::new)
        );
        // A large first capacity gives a weighted cache several shards, with few entries in each.
        match self.capacity {
            Some(capacity) if self.weight && capacity % 2 == 1 => {
                let cache = builder.capacity(usize::MAX).build();
                cache.set_capacity(capacity);
                cache
            }
            _ => builder.build(),
        }
    }
}
