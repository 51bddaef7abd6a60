//! The failed runs that a shard remembers, under `retry_after`.
//!
//! Such a run's entry stays pending, so it is no value to `peek`, the policy or `on_evict`, and
//! whatever would detach a run in flight forgets it.

use std::collections::{BTreeMap, BTreeSet};

use crate::wait::SharedError;

pub(super) struct Failure {
    /// When the body may run again.
    pub(super) until: u64,
    /// Without one, only refreshes are held back.
    pub(super) error: Option<SharedError>,
}

#[derive(Default)]
pub(super) struct Failures {
    of_entry: BTreeMap<u32, Failure>,
    by_time: BTreeSet<(u64, u32)>,
    /// To be dropped once the shard is unlocked.
    pub(super) forgotten: Vec<SharedError>,
}

impl Failures {
    pub(super) fn get(&self, id: u32) -> Option<&Failure> {
        self.of_entry.get(&id)
    }

    /// The time and entry of the one that ends first.
    pub(super) fn first(&self) -> Option<(u64, u32)> {
        self.by_time.first().copied()
    }

    pub(super) fn insert(&mut self, id: u32, failure: Failure) {
        self.by_time.insert((failure.until, id));
        self.of_entry.insert(id, failure);
    }

    /// Returns whether the entry was one.
    pub(super) fn remove(&mut self, id: u32) -> bool {
        let Some(Failure { until, error }) = self.of_entry.remove(&id) else { return false };
        self.by_time.remove(&(until, id));
        self.forgotten.extend(error);
        true
    }
}
