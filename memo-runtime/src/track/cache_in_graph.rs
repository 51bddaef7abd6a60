//! All that the dependency graph knows about a cache.

use std::any::Any;

use once_cell::sync::OnceCell;

use crate::clock::Clock;

/// A cache that has tracked entries, without its key and value types.
pub trait UpdateEntries: Send + Sync {
    /// Removes or expires each entry with `hash` whose node says that an input has changed.
    ///
    /// This runs none of the user's code. Dropping the result calls `on_evict` for the removed
    /// entries, and drops them. There is no result if the cache has been dropped.
    fn update_entries(&self, shard: u8, hash: u32) -> Option<Box<dyn Any>>;
}

/// Each of a cache's nodes keeps this alive, so its address names the cache even after that has been
/// dropped.
pub(crate) struct CacheInGraph {
    pub(super) clock: Clock,
    /// Says which calls of `invalidate_tag` reach the cache: the process's, or an isolated test's.
    pub(super) tag_scope: usize,
    /// The way back to the cache. It is set before the cache's first tracked run.
    pub(crate) handle: OnceCell<Box<dyn UpdateEntries>>,
}

impl CacheInGraph {
    pub(crate) const fn new(clock: Clock, tag_scope: usize) -> Self {
        Self { clock, tag_scope, handle: OnceCell::new() }
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
