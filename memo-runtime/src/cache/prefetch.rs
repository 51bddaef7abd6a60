//! Asks early for the memory that a miss will write to.
//!
//! Where threads share a shard, about ten cache lines were last written by another core, and each
//! takes as long to fetch as a good part of the miss. Asked for together, they arrive together. So
//! each turn at the lock asks for those whose addresses it is the first to know.

use super::records::Records;
use super::shard::Shard;
use crate::raw::{Slab, prefetch};

/// After the look has found nothing.
pub(super) fn for_claim(slab: &Slab, records: &Records) {
    prefetch(&records.policy);
    prefetch(&records.last_run);
    slab.next_vacant().inspect(|&header| prefetch(header));
}

impl Shard<'_> {
    /// On claiming the key with `hash`.
    pub(super) fn prefetch_admission(&self, hash: u32) {
        if let Some(policy) = &self.records.policy {
            policy.prefetch(hash);
            policy.likely_victim().inspect(|&id| prefetch(self.entries.header(id)));
        }
    }

    /// On completing a run.
    pub(super) fn prefetch_eviction(&self) {
        let Some(policy) = &self.records.policy else { return };
        if let Some(hash) = policy.likely_victim().map(|id| self.entries.header(id).hash()) {
            self.lookup.index.prefetch(hash);
            policy.prefetch(hash);
        }
    }
}
