//! The list of the process's caches, through which operations on all caches find them.
//!
//! The registry holds weak references, so it keeps no cache alive. A cache owns its registration,
//! and so leaves the registry when it is dropped.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use dashmap::DashMap;
use once_cell::sync::Lazy;

use crate::cache::after_fork::{self, WatchedCache};
use crate::cache::{AnyCore, maintenance};
use crate::sync::global;
use crate::timer::Alarm;

/// A cache of any key and value type that any thread may use.
pub(crate) type SyncCore = dyn AnyCore + Send + Sync;

global! {
    /// The caches by registration number. The map is sharded, because caches that are fields of
    /// objects are created and dropped on many threads. The number of shards is fixed, so that a
    /// machine with many cores does not use more memory.
    static CACHES: Lazy<DashMap<u64, Weak<SyncCore>>> = Lazy::new(|| DashMap::with_shard_amount(4));
}

/// A cache's key in [`CACHES`]. Dropping it removes the cache from the registry.
struct Registration(u64);

impl Drop for Registration {
    fn drop(&mut self) {
        CACHES.remove(&self.0);
    }
}

/// Registers a cache and starts its `sweep`, unless that has been done. `invalidate_tag` can then
/// find the cache, and so can `caches` if it has a name.
pub(crate) fn publish(cache: Arc<SyncCore>) {
    static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
    let caches: &DashMap<u64, Weak<SyncCore>> = &CACHES;
    cache.shared().registration.get_or_init(|| {
        let number = NEXT_NUMBER.fetch_add(1, Relaxed);
        caches.insert(number, Arc::downgrade(&cache));
        Box::new((Registration(number), start_sweeper(&cache)))
    });
}

/// Starts the periodic sweep of a cache that has the `sweep` option. Dropping the alarm stops it.
pub(super) fn start_sweeper(cache: &Arc<SyncCore>) -> Option<Alarm> {
    let period = cache.shared().config.sweep?;
    after_fork::watch(WatchedCache::Owned(Arc::downgrade(cache)));
    let weak = Arc::downgrade(cache);
    let sweep = move || {
        if let Some(cache) = weak.upgrade() {
            maintenance::sweep(&*cache);
        }
    };
    Alarm::every(period, sweep)
}

/// Returns every registered cache, oldest first. The references are upgraded after the map is
/// unlocked, because dropping a cache locks the map.
pub(super) fn all() -> Vec<Arc<SyncCore>> {
    let mut all: Vec<_> = CACHES.iter().map(|cache| (*cache.key(), Weak::clone(&cache))).collect();
    all.sort_by_key(|(number, _)| *number);
    all.iter().filter_map(|(_, cache)| cache.upgrade()).collect()
}
