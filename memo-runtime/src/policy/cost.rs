//! The `cost` policy, which evicts the entry that is cheapest to lose. This is the GreedyDual
//! algorithm.
//!
//! An entry's priority is its cost plus the *floor* at the time of its last use. Each eviction
//! raises the floor to the victim's priority. So newer entries eventually overtake an unused entry,
//! however costly that entry is.

use super::{EvictionPolicy, PolicyEntries};
use crate::collections::{Column, Heap};

#[derive(Default)]
pub(crate) struct Cost {
    /// The entries by priority, and then by the `use_count` at their last use.
    order: Heap<(u128, u64)>,
    costs: Column<u64>,
    /// The priority of the latest victim.
    floor: u128,
    /// How many insertions and hits there have been.
    use_count: u64,
}

impl Cost {
    /// Counts a use of `id`, and returns its new position in `order`.
    fn next_rank(&mut self, id: u32) -> (u128, u64) {
        self.use_count += 1;
        // Adding one keeps the floor rising even if the victims cost nothing.
        (self.floor + u128::from(self.costs[id]) + 1, self.use_count)
    }
}

impl EvictionPolicy for Cost {
    fn insert(&mut self, _: &impl PolicyEntries, id: u32, _: u32, cost: u64) {
        self.costs.set(id, cost);
        let rank = self.next_rank(id);
        self.order.push(id, rank);
    }

    fn touch(&mut self, ids: &[u32]) {
        for &id in ids {
            let rank = self.next_rank(id);
            self.order.update(id, rank);
        }
    }

    fn entries(&self) -> Vec<(u32, u64)> {
        self.order.sorted().into_iter().map(|(_, id)| (id, self.costs[id])).collect()
    }

    fn remove(&mut self, _entries: &impl PolicyEntries, id: u32) {
        self.order.remove(id);
    }

    fn evict(&mut self, _: &impl PolicyEntries) -> Option<u32> {
        let ((priority, _), id) = self.order.first()?;
        self.floor = priority;
        self.order.remove(id);
        Some(id)
    }
}
