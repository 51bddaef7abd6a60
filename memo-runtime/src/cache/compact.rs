//! Giving back the memory of a shard that has lost most of its entries.

use super::common::Common;
use super::shard::{Measures, Metadata, Shard};
use super::table::Guard;
use crate::raw::{Slab, State};
use crate::sync::size;

/// A shard is sparse when it has over `ROOMY` slots, and under one in `SPARSE` is in use.
const ROOMY: usize = size(128, 2);
const SPARSE: usize = size(8, 2);
/// The most entries that a call moves in passing, to compact a shard. More wait for a sweep.
const FEW: usize = 512;

#[inline]
pub(super) fn is_sparse(slab: &Slab) -> bool {
    let slots = slab.id_bound() as usize;
    slab.occupied() * SPARSE < slots && slots > ROOMY
}

/// Whether an ordinary call is to see to it.
#[inline]
pub(super) fn is_worth_compacting(slab: &Slab) -> bool {
    is_sparse(slab) && slab.occupied() <= FEW
}

impl Common {
    /// Unlocks a shard that a loose entry has been taken from.
    pub(super) fn unlock_vacated(&self, mut guard: Guard<'_>, number: usize) {
        if is_worth_compacting(guard.view().0) {
            self.edit(&mut guard, number).compact();
        }
    }
}

impl Shard<'_> {
    /// Gives back the memory of the entries that have left, unless some are in use.
    #[cold]
    pub(super) fn compact(&mut self) {
        if !self.entries.can_compact() {
            return;
        }
        let order = match &self.records.policy {
            Some(policy) => policy.entries(),
            None => self.ids(State::Ready).into_iter().map(|id| (id, 0)).collect(),
        };
        let describe = |&(id, cost): &(u32, u64)| {
            let (life, weight) = (self.life(id), self.records.weight(id));
            (Metadata { life, measures: Measures { weight, cost } }, self.records.tags.of(id))
        };
        let described: Vec<(Metadata, Box<[String]>)> = order.iter().map(describe).collect();
        let mut ids: Vec<u32> = order.iter().map(|entry| entry.0).collect();
        self.withdraw_copies();
        self.entries.compact(&mut ids);
        if let Some(nodes) = &mut self.records.nodes {
            nodes.renumber(order.iter().map(|entry| entry.0), &ids);
        }
        self.reset();
        self.lookup.index.rebuild(&self.entries);
        for (id, (metadata, tags)) in ids.into_iter().zip(described) {
            self.enter(id, self.entries.header(id).hash(), &metadata);
            self.records.tags.insert(id, &tags);
        }
    }
}
