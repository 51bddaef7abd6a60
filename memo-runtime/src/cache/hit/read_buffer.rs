//! Buffers hits for the `lru` and `cost` policies, which need to know their order.
//!
//! A hit holds no lock, so it cannot update the policy. Instead each reader slot has a ring buffer
//! of entry ids. The reader in that slot fills it, and the next holder of the lock drains it. A cache
//! with such a policy has one shard, and the buffers are drained before every change to that shard.
//! So a buffered id always refers to the entry that was hit.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::raw::{ReaderSlot, preferred_slot};
use crate::sync::{AtomicU32, AtomicUsize, size};

const RING_LEN: usize = size(256, 2);

#[repr(align(64))]
struct Ring {
    /// Only threads whose [`preferred_slot`] equals this may push. A thread that moves to another
    /// slot must therefore take the lock and drain the buffers, which keeps its own hits in order.
    producer: AtomicUsize,
    pushed: AtomicUsize,
    drained: AtomicUsize,
    ids: [AtomicU32; RING_LEN],
}

/// A ring buffer for each reader slot.
pub(in crate::cache) struct ReadBuffers(Box<[Ring]>);

impl ReadBuffers {
    pub(in crate::cache) fn new(slot_count: usize) -> Self {
        let new_ring = |_| Ring {
            producer: AtomicUsize::new(0),
            pushed: AtomicUsize::new(0),
            drained: AtomicUsize::new(0),
            ids: [const { AtomicU32::new(0) }; RING_LEN],
        };
        Self((0..slot_count).map(new_ring).collect())
    }

    /// Buffers a hit on entry `id`, for the reader that has taken `slot`. Returns false if the caller
    /// must take the lock instead.
    #[inline]
    pub(super) fn push(&self, slot: &ReaderSlot, id: u32) -> bool {
        let ring = &self.0[slot.number()];
        let pushed = ring.pushed.load(Relaxed);
        if ring.producer.load(Relaxed) != preferred_slot()
            || pushed.wrapping_sub(ring.drained.load(Acquire)) == RING_LEN
        {
            return false;
        }
        ring.ids[pushed % RING_LEN].store(id, Relaxed);
        ring.pushed.store(pushed.wrapping_add(1), Release);
        true
    }

    /// Gives `apply` the buffered ids of each slot in `mask`, and lets this thread push to its own.
    pub(in crate::cache) fn drain(&self, mut mask: u64, apply: &mut dyn FnMut(&[u32])) {
        while mask != 0 {
            let ring = &self.0[mask.trailing_zeros() as usize];
            mask &= mask - 1;
            let from = ring.drained.load(Relaxed);
            let to = ring.pushed.load(Acquire);
            if from != to {
                let len = to.wrapping_sub(from);
                let mut ids = [0; RING_LEN];
                for (offset, id) in ids[..len].iter_mut().enumerate() {
                    *id = ring.ids[from.wrapping_add(offset) % RING_LEN].load(Relaxed);
                }
                ring.drained.store(to, Release);
                apply(&ids[..len]);
            }
        }
        let own_ring = &self.0[preferred_slot() & (self.0.len() - 1)];
        own_ring.producer.store(preferred_slot(), Relaxed);
    }
}
