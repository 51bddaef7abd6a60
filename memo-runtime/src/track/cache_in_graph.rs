//! All that the dependency graph knows about a cache.

use std::any::Any;
use std::ops::Index;
use std::sync::Arc;

use foldhash::fast::FixedState;
use hashbrown::HashMap;
use once_cell::sync::OnceCell;

use crate::clock::Clock;
use crate::collections::{Arena, ArenaId};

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

pub(super) type CacheId = ArenaId;

/// The caches that have nodes in one partition.
///
/// A node has a [`CacheId`] and not an `Arc`, whose count every thread would have to write.
pub(super) struct CacheTable {
    /// Each cache, and how many nodes it has.
    caches: Arena<(Arc<CacheInGraph>, u32)>,
    by_address: HashMap<usize, CacheId, FixedState>,
}

impl CacheTable {
    pub(super) const fn new() -> Self {
        Self { caches: Arena::new(), by_address: HashMap::with_hasher(FixedState::with_seed(0)) }
    }

    /// Counts a new node of `cache`.
    pub(super) fn add_node(&mut self, cache: &Arc<CacheInGraph>) -> CacheId {
        let entry = self.by_address.entry(cache.address());
        let id = *entry.or_insert_with(|| self.caches.insert((Arc::clone(cache), 0)));
        self.caches[id].1 += 1;
        id
    }

    /// Counts a node less, and forgets the cache if that was its last.
    pub(super) fn remove_node(&mut self, id: CacheId) {
        let (_, nodes) = &mut self.caches[id];
        *nodes -= 1;
        if *nodes == 0 {
            let (cache, _) = self.caches.remove(id);
            self.by_address.remove(&cache.address());
        }
    }
}

impl Index<CacheId> for CacheTable {
    type Output = Arc<CacheInGraph>;

    fn index(&self, id: CacheId) -> &Arc<CacheInGraph> {
        &self.caches[id].0
    }
}
