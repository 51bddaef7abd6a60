//! Where a reader says what it is reading, on a cache line that no other running thread writes to.
//!
//! A seat belongs to no thread. One is taken for the length of a read, so idle threads cost the
//! others nothing, and a thread that ends has nothing to give back.

use std::cell::Cell;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::sync::{AtomicU64, AtomicUsize, thread_local};

const FREE: usize = 0;

thread_local! {
    static USUAL: Cell<usize> = const { Cell::new(0) };
}

/// The seat that this thread tries, before it is wrapped to the number of seats. It rises when the
/// thread finds another there, so busy threads end up apart.
#[inline]
pub(crate) fn usual_seat() -> usize {
    USUAL.with(Cell::get)
}

/// Lets a schedule check choose which threads meet at a seat.
#[cfg(all(test, memo_shuttle))]
pub(crate) fn move_to_seat(seat: usize) {
    USUAL.with(|usual| usual.set(seat));
}

/// A number that no other living thread has.
#[inline]
fn this_thread() -> usize {
    USUAL.with(|usual| std::ptr::from_ref(usual).addr())
}

/// The address of what a reader is using, which a writer must leave alone.
#[derive(Default)]
pub(super) struct Hazard {
    address: AtomicUsize,
    /// Its seat's, in a mask of seats. Zero if it has no seat.
    pub(super) bit: u64,
}

impl Hazard {
    #[inline]
    pub(super) fn address(&self) -> Option<usize> {
        Some(self.address.load(Acquire)).filter(|&address| address != FREE)
    }

    #[inline]
    pub(super) fn set(&self, address: usize) {
        self.address.store(address, Release);
    }

    #[inline]
    pub(super) fn release(&self) {
        self.set(FREE);
    }
}

#[repr(align(64))]
pub(super) struct Seat {
    pub(super) hazard: Hazard,
    /// Written only by the occupant.
    pub(super) hits: AtomicU64,
}

/// A cache's seats. Clones share them.
#[derive(Clone)]
pub(crate) struct Seats {
    /// Invariant: a power of two long, and no longer than a mask of seats has bits.
    all: Arc<[Seat]>,
    /// The one thread that may use them, which then needs no atomic exchange.
    owner: Option<NonZero<usize>>,
}

impl Seats {
    /// At least `count` seats, or 64 if that is fewer.
    pub(crate) fn new(count: usize) -> Self {
        let count = count.next_power_of_two().min(u64::BITS as usize);
        let hazard = |number| Hazard { address: AtomicUsize::new(FREE), bit: 1_u64 << number };
        let seat = |number| Seat { hazard: hazard(number), hits: AtomicU64::new(0) };
        Self { all: (0..count).map(seat).collect(), owner: None }
    }

    /// One seat, for this thread alone. Any other panics when it tries to use the table.
    pub(crate) fn local() -> Self {
        Self { owner: NonZero::new(this_thread()), ..Self::new(1) }
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    /// This thread's usual seat.
    #[inline]
    pub(super) fn usual(&self) -> &Seat {
        &self.all[usual_seat() & self.all.len().wrapping_sub(1)]
    }

    /// Takes one of these seats, and puts `address` in its hazard.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take<'a>(&self, seat: &'a Seat, address: usize) -> Option<&'a Seat> {
        if let Some(owner) = self.owner {
            let free = owner.get() == this_thread() && seat.hazard.address().is_none();
            return free.then(|| seat.hazard.set(address)).map(|()| seat);
        }
        if seat.hazard.address.compare_exchange(FREE, address, SeqCst, Relaxed).is_err() {
            USUAL.with(|usual| usual.set(usual.get().wrapping_add(1)));
            return None;
        }
        Some(seat)
    }

    /// Panics unless this thread may use them.
    #[inline]
    pub(super) fn check_owner(&self) {
        assert!(self.owner.is_none_or(|owner| owner.get() == this_thread()), "this cache is local");
    }

    /// The hazards of the seats in `mask`.
    pub(super) fn each(&self, mut mask: u64) -> impl Iterator<Item = &Hazard> {
        std::iter::from_fn(move || {
            let number = (mask != 0).then(|| mask.trailing_zeros())?;
            mask &= mask - 1;
            Some(&self.all[number as usize].hazard)
        })
    }

    /// The hits that their occupants have counted.
    pub(crate) fn hits(&self) -> u64 {
        self.all.iter().map(|seat| seat.hits.load(Relaxed)).sum()
    }
}
