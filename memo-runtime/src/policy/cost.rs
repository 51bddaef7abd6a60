//! Evicts the entry that is cheapest to lose, by the GreedyDual rule.
//!
//! An entry's worth is its cost plus the floor at its last use. Each eviction raises the floor to
//! the victim's worth, so an unused entry is overtaken in the end, however costly.

use super::{Entries, Evict};
use crate::collections::{Column, Heap};

#[derive(Default)]
pub(crate) struct Cost {
    /// By worth, then by last use.
    order: Heap<(u128, u64)>,
    costs: Column<u64>,
    floor: u128,
    uses: u64,
}

impl Cost {
    fn rank(&mut self, id: u32) -> (u128, u64) {
        self.uses += 1;
        // Adding one keeps the floor rising even if the victims cost nothing.
        (self.floor + u128::from(self.costs[id]) + 1, self.uses)
    }
}

impl Evict for Cost {
    #[inline(never)]
    fn insert(&mut self, _: &impl Entries, id: u32, _: u32, cost: u64) {
        self.costs.set(id, cost);
        let rank = self.rank(id);
        self.order.push(id, rank);
    }

    fn touch(&mut self, ids: &[u32]) {
        for &id in ids {
            let rank = self.rank(id);
            self.order.update(id, rank);
        }
    }

    fn entries(&self) -> Vec<(u32, u64)> {
        self.order.sorted().into_iter().map(|(_, id)| (id, self.costs[id])).collect()
    }

    fn remove(&mut self, _entries: &impl Entries, id: u32) {
        self.order.remove(id);
    }

    #[inline(never)]
    fn evict(&mut self, _: &impl Entries) -> Option<u32> {
        let ((worth, _), id) = self.order.first()?;
        self.floor = worth;
        self.order.remove(id);
        Some(id)
    }
}
