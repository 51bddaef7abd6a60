//! Hits that the policy has yet to hear of, for the policies that need their order.
//!
//! Each seat has a ring, which its occupant fills and the holder of the lock empties. Such a cache
//! has one shard, and the rings are emptied before it changes, so their ids are always live.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::raw::usual_seat;
use crate::sync::{AtomicU32, AtomicUsize, size};

const LEN: usize = size(256, 2);

#[repr(align(64))]
struct Ring {
    /// The [`usual_seat`] of those who may write. A thread that has moved on, even right round to
    /// this seat, must first have the rings emptied, which keeps its own hits in order.
    user: AtomicUsize,
    written: AtomicUsize,
    read: AtomicUsize,
    ids: [AtomicU32; LEN],
}

pub(super) struct Reads(Box<[Ring]>);

impl Reads {
    pub(super) fn new(seats: usize) -> Self {
        let ring = |_| Ring {
            user: AtomicUsize::new(0),
            written: AtomicUsize::new(0),
            read: AtomicUsize::new(0),
            ids: [const { AtomicU32::new(0) }; LEN],
        };
        Self((0..seats).map(ring).collect())
    }

    #[inline]
    fn ring(&self, user: usize) -> &Ring {
        &self.0[user & (self.0.len() - 1)]
    }

    /// Notes a hit by `user`, which was this thread's [`usual_seat`] when it took the seat that it is
    /// in. Returns false if the caller must take the lock instead.
    #[inline]
    pub(super) fn push(&self, user: usize, id: u32) -> bool {
        let ring = self.ring(user);
        let written = ring.written.load(Relaxed);
        if ring.user.load(Relaxed) != user || written.wrapping_sub(ring.read.load(Acquire)) == LEN {
            return false;
        }
        ring.ids[written % LEN].store(id, Relaxed);
        ring.written.store(written.wrapping_add(1), Release);
        true
    }

    /// Empties the rings of the seats in `mask`, and lets this thread write to its own.
    pub(super) fn drain(&self, mut mask: u64, apply: &mut dyn FnMut(&[u32])) {
        while mask != 0 {
            let ring = &self.0[mask.trailing_zeros() as usize];
            mask &= mask - 1;
            let (from, to) = (ring.read.load(Relaxed), ring.written.load(Acquire));
            if from != to {
                let (mut ids, len) = ([0; LEN], to.wrapping_sub(from));
                for (at, id) in ids[..len].iter_mut().enumerate() {
                    *id = ring.ids[from.wrapping_add(at) % LEN].load(Relaxed);
                }
                ring.read.store(to, Release);
                apply(&ids[..len]);
            }
        }
        self.ring(usual_seat()).user.store(usual_seat(), Relaxed);
    }
}
