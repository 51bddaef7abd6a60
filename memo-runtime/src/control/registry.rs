//! The process's caches.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use dashmap::DashMap;
use once_cell::sync::Lazy;

use crate::cache::{AnyCore, upkeep};
use crate::sync::global;
use crate::timer::Alarm;

/// A cache that any thread may use.
pub(crate) type Shared = dyn AnyCore + Send + Sync;

global! {
    /// Per-instance caches come and go on any thread, so the map is sharded. The count is fixed so
    /// that a large machine does not pay for more.
    static CACHES: Lazy<DashMap<u64, Weak<Shared>>> = Lazy::new(|| DashMap::with_shard_amount(4));
}

/// A cache's place in the registry, given up on drop.
struct Registration(u64);

impl Drop for Registration {
    fn drop(&mut self) {
        CACHES.remove(&self.0);
    }
}

/// Lets `invalidate_tag` find a cache, and `caches` too if it has a name, and starts its `sweep`.
pub(crate) fn publish(cache: Arc<Shared>) {
    static ADDED: AtomicU64 = AtomicU64::new(0);
    let caches: &DashMap<u64, Weak<Shared>> = &CACHES;
    cache.common().ties.get_or_init(|| {
        let number = ADDED.fetch_add(1, Relaxed);
        caches.insert(number, Arc::downgrade(&cache));
        Box::new((Registration(number), sweeper(&cache)))
    });
}

/// Starts a cache's `sweep`, if it has one.
pub(super) fn sweeper(cache: &Arc<Shared>) -> Option<Alarm> {
    let weak = Arc::downgrade(cache);
    let sweep = move || weak.upgrade().iter().for_each(|cache| upkeep::sweep(&**cache));
    Alarm::every(cache.common().config.sweep?, sweep)
}

/// Every registered cache, the oldest first. The map is not locked while they are used or dropped.
pub(super) fn all() -> Vec<Arc<Shared>> {
    let mut all: Vec<_> = CACHES.iter().map(|cache| (*cache.key(), Weak::clone(&cache))).collect();
    all.sort_by_key(|cache| cache.0);
    all.iter().filter_map(|cache| cache.1.upgrade()).collect()
}
