//! All that the graph knows of a cache.

use std::any::Any;

use once_cell::sync::OnceCell;

use crate::clock::Clock;

/// A cache that has tracked entries, without its types.
pub trait Tracked: Send + Sync {
    /// Removes the entries with `hash` whose nodes are outdated. Dropping the result tells `on_evict`
    /// of them, and drops them.
    fn discard(&self, shard: u8, hash: u32) -> Option<Box<dyn Any>>;
}

/// Each of the cache's nodes keeps this alive, so its address names the cache even once that is gone.
pub(crate) struct Owner {
    pub(super) clock: Clock,
    /// Set before the cache's first tracked run.
    pub(crate) tracked: OnceCell<Box<dyn Tracked>>,
}

impl Owner {
    pub(crate) const fn new(clock: Clock) -> Self {
        Self { clock, tracked: OnceCell::new() }
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
