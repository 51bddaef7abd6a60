//! The `lru` policy, which evicts the least recently used entry.

use super::{EvictionPolicy, PolicyEntries};
use crate::collections::{Links, List};

#[derive(Default)]
pub(crate) struct Lru {
    links: Links<()>,
    /// The least recently used entry is at the front.
    order: List,
}

impl EvictionPolicy for Lru {
    fn insert(&mut self, _: &impl PolicyEntries, id: u32, _: u32, _: u64) {
        self.order.push_back(&mut self.links, id, ());
    }

    fn touch(&mut self, ids: &[u32]) {
        for &id in ids {
            self.order.remove(&mut self.links, id);
            self.order.push_back(&mut self.links, id, ());
        }
    }

    fn remove(&mut self, _entries: &impl PolicyEntries, id: u32) {
        self.order.remove(&mut self.links, id);
    }

    fn entries(&self) -> Vec<(u32, u64)> {
        self.order.iter(&self.links).map(|id| (id, 0)).collect()
    }

    fn evict(&mut self, _: &impl PolicyEntries) -> Option<u32> {
        self.order.pop_front(&self.links)
    }
}
