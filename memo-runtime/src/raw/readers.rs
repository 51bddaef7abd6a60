//! Where lock-free readers say what they are reading.
//!
//! A reader occupies a seat, which has a cache line to itself. It first announces that it is
//! *searching* a shard, which runs no user code and so is short, and then narrows that to *holding*
//! one slot, for as long as it likes. A writer that has made something unreachable calls
//! [`Readers::survey`], which outwaits the searchers and names the slots still held.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::threads;
use crate::sync::{AtomicU64, AtomicUsize, fence, thread_local, wait_until};

/// No reader has sat here, and `used` may not cover it yet.
const UNUSED: usize = 0;
const FREE: usize = 2;

/// Odd, so that it is no slot's address.
#[inline]
const fn searching(shard: usize) -> usize {
    shard << 1 | 1
}

thread_local! {
    /// The seat that this thread tries first. It moves on when it finds another thread there, so
    /// busy threads end up apart, and a thread that ends has nothing to give back.
    static USUAL: Cell<usize> = const { Cell::new(0) };
}

#[derive(Default)]
#[repr(align(64))]
struct Seat {
    state: AtomicUsize,
    /// Written only by the occupant.
    hits: AtomicU64,
    /// Written only by the thread that has this seat's number, which need not occupy it.
    own_hits: AtomicU64,
}

pub(super) struct Readers {
    seats: Box<[Seat]>,
    /// Every seat from here on is `UNUSED`.
    used: AtomicUsize,
}

/// An occupied seat, which is freed on drop.
pub(super) struct Reader<'a>(&'a Seat);

impl Readers {
    pub(super) fn new(seats: usize) -> Self {
        Self { seats: (0..seats).map(|_| Seat::default()).collect(), used: AtomicUsize::new(0) }
    }

    /// Starts a search of `shard`, if any seat is free.
    #[inline]
    pub(super) fn enter(&self, shard: usize) -> Option<Reader<'_>> {
        let usual = self.seats.get(USUAL.with(Cell::get)).filter(|seat| seat.take(FREE, shard));
        usual.map(Reader).or_else(|| self.enter_elsewhere(shard))
    }

    #[cold]
    #[inline(never)]
    fn enter_elsewhere(&self, shard: usize) -> Option<Reader<'_>> {
        let usual = USUAL.with(Cell::get);
        let at =
            (0..self.seats.len()).map(|step| (usual + step) % self.seats.len()).find(|&at| {
                let state = self.seats[at].state.load(Acquire);
                if state == UNUSED {
                    self.used.fetch_max(at + 1, SeqCst);
                }
                matches!(state, UNUSED | FREE) && self.seats[at].take(state, shard)
            })?;
        // The single seat of a `local` cache would send every thread to the same one in the others.
        if self.seats.len() > 1 {
            USUAL.with(|usual| usual.set(at));
        }
        Some(Reader(&self.seats[at]))
    }

    /// Waits for each search of `shard` now under way, and returns the addresses that readers hold.
    /// A search that this misses began late enough to see all that the caller wrote before.
    pub(super) fn survey(&self, shard: usize) -> Vec<usize> {
        fence(SeqCst);
        let mut held = Vec::new();
        self.each_held(shard, |address| held.push(address));
        held
    }

    /// As [`Self::survey`], for a caller that asks only whether any held address is `wanted`.
    #[inline]
    pub(super) fn hold_any(&self, shard: usize, wanted: impl Fn(usize) -> bool) -> bool {
        fence(SeqCst);
        let mut any = false;
        self.each_held(shard, |address| any |= wanted(address));
        any
    }

    #[inline]
    fn each_held(&self, shard: usize, mut visit: impl FnMut(usize)) {
        for seat in &self.seats[..self.used.load(SeqCst)] {
            let state =
                wait_until(|| Some(seat.state.load(Acquire)).filter(|&it| it != searching(shard)));
            if state > FREE && state.is_multiple_of(2) {
                visit(state);
            }
        }
    }

    #[inline(always)]
    pub(super) fn seats_used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Counts a hit that took no seat. Returns false if this thread has no counter.
    #[inline]
    pub(super) fn count_own_hit(&self) -> bool {
        let count = |seat: &Seat| seat.own_hits.store(seat.own_hits.load(Relaxed) + 1, Relaxed);
        self.seats.get(threads::number()).map(count).is_some()
    }

    /// Gets this thread a counter if it can, and says whether it has one.
    #[inline]
    pub(super) fn provide_counter(&self) -> bool {
        if let Some(number) = threads::take_number().filter(|&number| number < self.seats.len()) {
            // Sitting elsewhere, it would write to another thread's cache line.
            USUAL.with(|usual| usual.set(number));
        }
        threads::number() < self.seats.len()
    }

    pub(super) fn hits(&self) -> u64 {
        self.seats.iter().map(|seat| seat.hits.load(Relaxed) + seat.own_hits.load(Relaxed)).sum()
    }
}

impl Seat {
    #[inline]
    fn take(&self, vacant: usize, shard: usize) -> bool {
        self.state.compare_exchange(vacant, searching(shard), SeqCst, Relaxed).is_ok()
    }
}

impl Reader<'_> {
    /// Ends the search, keeping only the slot at `address`.
    #[inline]
    pub(super) fn hold(&self, address: usize) {
        self.0.state.store(address, Release);
    }

    /// Returns the seat's count so far.
    #[inline]
    pub(super) fn count_hit(&self) -> u64 {
        let hits = self.0.hits.load(Relaxed) + 1;
        self.0.hits.store(hits, Relaxed);
        hits
    }
}

impl Drop for Reader<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.state.store(FREE, Release);
    }
}
