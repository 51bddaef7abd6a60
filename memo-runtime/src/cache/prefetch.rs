//! Asks early for the memory that a miss will write to.
//!
//! Where threads share a shard, about ten cache lines were last written by another core, and each
//! takes as long to fetch as a good part of the miss. Asked for together, they arrive together. So
//! each step asks for those whose addresses it is the first to know.

use super::lookup::Lookup;
use super::records::Records;
use crate::raw::{Slab, prefetch};

/// On taking the mutex to look for a key.
#[inline]
pub(super) fn records(records: &Records) {
    prefetch(&records.policy);
    prefetch(&records.last_run);
    prefetch(&records.counts.hits);
}

/// On finding no entry with `hash`.
#[inline]
pub(super) fn newcomer(slab: &Slab, lookup: &Lookup, records: &Records, hash: u32) {
    slab.next_vacant().inspect(|&header| prefetch(header));
    lookup.index.prefetch(hash);
    if let Some(policy) = &records.policy {
        policy.likely_victim().inspect(|&id| prefetch(slab.header(id)));
        policy.prefetch(hash);
    }
}

/// On beginning a run.
#[inline(never)]
pub(super) fn victim(slab: &Slab, lookup: &Lookup, records: &Records) {
    let Some(policy) = &records.policy else { return };
    if let Some(hash) = policy.likely_victim().map(|id| slab.header(id).hash()) {
        lookup.index.prefetch(hash);
        policy.prefetch(hash);
    }
}
