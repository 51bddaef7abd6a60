//! The process's caches.

use std::any::Any;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dashmap::DashMap;
use once_cell::sync::Lazy;

use crate::stats::Stats;

/// What can be done to a cache without knowing its types.
pub(crate) trait Control {
    fn name(&self) -> Option<&str>;
    fn summary(&self) -> Summary;
    fn clear(&self);
    fn sweep(&self);
    fn invalidate_tag(&self, tag: &str);
    fn set_ttl(&self, ttl: Duration);
    fn set_capacity(&self, capacity: usize);
    fn set_enabled(&self, enabled: bool);
    fn tier(&self) -> Option<&dyn Tier>;
}

/// All that a cache knows of a store behind it.
pub(crate) trait Tier: Any + Send + Sync {
    /// Called once, before the cache's first use.
    fn attach(&self, memory: Arc<Shared>, version: u64);
    /// Adds the store's part to the cache's counts.
    fn amend(&self, stats: &mut Stats);
}

pub(crate) type Shared = dyn Control + Send + Sync;

#[derive(Default)]
pub(crate) struct Summary {
    pub(crate) stats: Stats,
    pub(crate) timed_runs: u64,
    pub(crate) timed_nanos: u64,
}

/// Per-instance caches come and go on any thread, so the map is sharded. The count is fixed so that
/// a large machine does not pay for more.
static CACHES: Lazy<DashMap<u64, Weak<Shared>>> = Lazy::new(|| DashMap::with_shard_amount(4));

/// A cache's place in the registry, given up on drop.
pub(crate) struct Registration(u64);

impl Drop for Registration {
    fn drop(&mut self) {
        CACHES.remove(&self.0);
    }
}

pub(crate) fn add(cache: Weak<Shared>) -> Registration {
    static ADDED: AtomicU64 = AtomicU64::new(0);
    let number = ADDED.fetch_add(1, Relaxed);
    CACHES.insert(number, cache);
    Registration(number)
}

/// Every registered cache, the oldest first. The map is not locked while they are used or dropped.
pub(super) fn all() -> Vec<Arc<Shared>> {
    let mut all: Vec<_> = CACHES.iter().map(|cache| (*cache.key(), Weak::clone(&cache))).collect();
    all.sort_by_key(|cache| cache.0);
    all.iter().filter_map(|cache| cache.1.upgrade()).collect()
}
