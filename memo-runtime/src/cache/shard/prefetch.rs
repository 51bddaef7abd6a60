//! Prefetches the memory that a miss will write to.
//!
//! When threads share a shard, a miss writes to about ten cache lines that another core wrote last.
//! Fetched one after another, they take much of the miss's time. So each step prefetches the lines
//! whose addresses it is the first to know, and they arrive together.
//!
//! That makes a skewed load of numbers 12% faster on two threads. A load of text gains nothing.

use super::state::{ReaderState, WriterState};
use crate::raw::{Slab, prefetch};

/// Called on taking the lock to look for a key.
#[inline]
pub(in crate::cache) fn writer_state(writer: &WriterState) {
    prefetch(&writer.policy);
    prefetch(&writer.run_ids);
    prefetch(&writer.stats.hits);
}

/// Called on finding no entry with `hash`, so that one is about to be added.
#[inline]
pub(in crate::cache) fn new_entry(
    slab: &Slab,
    reader: &ReaderState,
    writer: &WriterState,
    hash: u32,
) {
    if let Some(header) = slab.next_vacant() {
        prefetch(header);
    }
    reader.index.prefetch(hash);
    if let Some(policy) = &writer.policy {
        if let Some(id) = policy.likely_victim() {
            prefetch(slab.header(id));
        }
        policy.prefetch(hash);
    }
}

/// Called on beginning a run, whose result will probably evict an entry.
pub(in crate::cache) fn victim(slab: &Slab, reader: &ReaderState, writer: &WriterState) {
    let Some(policy) = &writer.policy else { return };
    let Some(id) = policy.likely_victim() else { return };
    let hash = slab.header(id).hash();
    reader.index.prefetch(hash);
    policy.prefetch(hash);
}
