//! Makes a forked child notice its first hit, at no cost to any other hit.
//!
//! A child starts the background threads on its first use of a cache, in [`fork::resume`]. The front
//! cache and the lock-free read do not check for that, but the locked read does. So the fork handler
//! closes those two ways in each cache that needs a thread. The locked read opens them again.

use std::sync::{Mutex, PoisonError, Weak};

use super::core::AnyCore;
use crate::fork;

/// A cache that has `sweep` or a store, or whose tracked entries may be made from a store's.
pub(crate) enum WatchedCache {
    Static(&'static (dyn AnyCore + Send + Sync)),
    Owned(Weak<dyn AnyCore + Send + Sync>),
}

static WATCHED: Mutex<Vec<WatchedCache>> = Mutex::new(Vec::new());

/// Arranges that the first hit on `cache` in a forked child is a locked read.
pub(crate) fn watch(cache: WatchedCache) {
    fork::IN_CHILD.get_or_init(|| force_locked_reads);
    let mut watched = WATCHED.lock().unwrap_or_else(PoisonError::into_inner);
    // Dropped caches are forgotten only when the list is full, so the cost for each is constant.
    if watched.len() == watched.capacity() {
        watched.retain(|cache| match cache {
            WatchedCache::Static(_) => true,
            WatchedCache::Owned(weak) => weak.strong_count() > 0,
        });
        let living = watched.len();
        watched.reserve(living);
    }
    watched.push(cache);
}

/// Runs in the fork handler, so it must not wait for a lock whose holder the child does not have.
fn force_locked_reads() {
    let Ok(watched) = WATCHED.try_lock() else { return };
    for cache in watched.iter() {
        match cache {
            WatchedCache::Static(core) => close_fast_paths(*core),
            WatchedCache::Owned(weak) => {
                if let Some(core) = weak.upgrade() {
                    close_fast_paths(&*core);
                }
            }
        }
    }
}

fn close_fast_paths(core: &dyn AnyCore) {
    core.shared().front_cache.stop_consulting();
    core.table().try_revoke_bias();
}
