//! Keeps a scope within its capacity, with the same eviction policies as any other cache.

use std::cell::Cell;

use crate::collections::{ArenaId, Column};
use crate::policy::{self, Board, Evictor, MAX_FREQUENCY, Policy};

/// What the policy needs to know about one entry.
#[derive(Default)]
struct PolicyRecord {
    weight: u64,
    hash: u32,
    frequency: Cell<u32>,
}

impl policy::PolicyEntries for Column<PolicyRecord> {
    fn hash(&self, id: u32) -> u32 {
        self[id].hash
    }

    fn weight(&self, id: u32) -> u64 {
        self[id].weight
    }

    fn frequency(&self, id: u32) -> u32 {
        self[id].frequency.get()
    }

    fn set_frequency(&self, id: u32, frequency: u32) {
        self[id].frequency.set(frequency);
    }
}

/// The eviction policy of a scope, and the weights of its entries.
pub(super) struct CapacityLimit {
    policy: Evictor,
    records: Column<PolicyRecord>,
    /// The capacity minus the total weight of the entries.
    free_weight: u64,
}

impl CapacityLimit {
    pub(super) fn new(policy: Policy, has_weight: bool, capacity: u64) -> Self {
        let policy = Evictor::new(policy, Board::for_cache(policy, has_weight, 1).as_ref(), 0);
        Self { policy, records: Column::default(), free_weight: capacity }
    }

    /// Records a hit.
    pub(super) fn touch(&mut self, id: ArenaId) {
        let id = id.get();
        let frequency = self.records[id].frequency.get_mut();
        *frequency = u32::from(MAX_FREQUENCY).min(*frequency + 1);
        self.policy.touch(&[id]);
    }

    /// Evicts one entry to make room for `weight`, and returns its id for the table to remove.
    /// Returns `None` once `weight` fits. `weight` must not exceed the capacity.
    pub(super) fn evict_for(&mut self, weight: u64) -> Option<ArenaId> {
        if weight <= self.free_weight {
            return None;
        }
        let id = self.policy.evict(&self.records)?;
        self.free_weight += self.records[id].weight;
        ArenaId::new(id)
    }

    /// Adds an entry, for which [`Self::evict_for`] has made room.
    pub(super) fn insert(&mut self, id: ArenaId, hash: u32, weight: u64, cost: u64) {
        let id = id.get();
        self.records.set(id, PolicyRecord { weight, hash, frequency: Cell::new(0) });
        self.policy.insert(&self.records, id, hash, cost);
        self.free_weight -= weight;
    }

    /// Forgets an entry that is being replaced.
    pub(super) fn remove(&mut self, id: ArenaId) {
        let id = id.get();
        self.policy.remove(&self.records, id);
        self.free_weight += self.records[id].weight;
    }
}
