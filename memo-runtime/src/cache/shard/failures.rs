//! The failed runs that a shard remembers for `retry_after`.
//!
//! The entry of such a run stays pending. So `peek`, the eviction policy and `on_evict` do not take
//! it for a value, and any invalidation that would detach a run in flight also forgets the failure.

use std::collections::{BTreeMap, BTreeSet};

use crate::wait::SharedError;

pub(in crate::cache) struct Failure {
    /// When the body may run again.
    pub(in crate::cache) until: u64,
    /// The error to repeat. Without one, only refreshes of a stale value are held back.
    pub(in crate::cache) error: Option<SharedError>,
    /// False if `stale_if` refused the error while the key's value was still fresh. That value must
    /// not be served once it is stale.
    pub(in crate::cache) allows_stale: bool,
}

#[derive(Default)]
pub(in crate::cache) struct Failures {
    by_entry: BTreeMap<u32, Failure>,
    by_end_time: BTreeSet<(u64, u32)>,
    /// The errors of removed failures. They are the user's, so they are dropped after unlocking.
    pub(super) errors_to_drop: Vec<SharedError>,
}

impl Failures {
    pub(super) fn get(&self, id: u32) -> Option<&Failure> {
        self.by_entry.get(&id)
    }

    /// The end time and the entry of the failure that ends first.
    pub(super) fn first(&self) -> Option<(u64, u32)> {
        self.by_end_time.first().copied()
    }

    pub(in crate::cache) fn insert(&mut self, id: u32, failure: Failure) {
        self.by_end_time.insert((failure.until, id));
        self.by_entry.insert(id, failure);
    }

    /// Returns true if entry `id` was a failure.
    pub(super) fn remove(&mut self, id: u32) -> bool {
        let Some(Failure { until, error, .. }) = self.by_entry.remove(&id) else { return false };
        self.by_end_time.remove(&(until, id));
        if let Some(error) = error {
            self.errors_to_drop.push(error);
        }
        true
    }
}
