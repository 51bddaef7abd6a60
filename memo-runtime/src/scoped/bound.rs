//! Keeps a scope within its capacity, by the same policies as any cache.

use std::cell::Cell;

use crate::collections::{Column, Id};
use crate::policy::{self, Evictor, MAX_USES, Policy};

#[derive(Default)]
struct Record {
    weight: u64,
    hash: u32,
    mark: Cell<u32>,
}

impl policy::Entries for Column<Record> {
    fn hash(&self, id: u32) -> u32 {
        self[id].hash
    }

    fn mark(&self, id: u32) -> u32 {
        self[id].mark.get()
    }

    fn set_mark(&self, id: u32, mark: u32) {
        self[id].mark.set(mark);
    }
}

pub(super) struct Bound {
    policy: Evictor,
    records: Column<Record>,
    /// How much more weight fits.
    room: u64,
}

impl Bound {
    pub(super) fn new(policy: Policy, capacity: u64) -> Self {
        Self { policy: Evictor::new(policy), records: Column::default(), room: capacity }
    }

    pub(super) fn touch(&mut self, id: Id) {
        let id = id.get();
        let mark = self.records[id].mark.get_mut();
        *mark = u32::from(MAX_USES).min(*mark + 1);
        self.policy.touch(&[id]);
    }

    /// The next entry that must go before `weight` fits, which is within the capacity.
    pub(super) fn victim(&mut self, weight: u64) -> Option<Id> {
        let id = (self.room < weight).then(|| self.policy.evict(&self.records))??;
        self.room += self.records[id].weight;
        Id::new(id)
    }

    pub(super) fn insert(&mut self, id: Id, hash: u32, weight: u64, cost: u64) {
        let id = id.get();
        self.records.set(id, Record { weight, hash, mark: Cell::new(0) });
        self.policy.insert(&self.records, id, hash, cost);
        self.room -= weight;
    }

    pub(super) fn remove(&mut self, id: Id) {
        let id = id.get();
        self.policy.remove(&self.records, id);
        self.room += self.records[id].weight;
    }
}
