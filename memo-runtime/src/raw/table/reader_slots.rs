//! The slots in which readers announce what they are reading.
//!
//! A reader takes a slot and stores an address in the slot's *hazard*: first that of the shard's
//! lock, and then that of the entry which it has found. Writers look at the hazards, and leave alone
//! what they name. Each slot has a cache line to itself, so readers do not slow each other down.
//!
//! A reader takes a slot only for one read. So writers never have to scan idle threads, and a
//! thread that ends has nothing to give back.

use std::cell::Cell;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::sync::modelled::{AtomicU64, AtomicUsize, thread_local};

/// The value of a hazard that protects nothing, which is also an atomic's default.
pub(super) const FREE: usize = 0;

thread_local! {
    static PREFERRED_SLOT: Cell<usize> = const { Cell::new(0) };
}

/// The number of the slot that this thread tries, before it is wrapped to the number of slots.
///
/// The number rises whenever the thread finds that slot taken, so busy threads end up in different
/// slots.
#[inline]
pub(crate) fn preferred_slot() -> usize {
    PREFERRED_SLOT.with(Cell::get)
}

/// Lets a test choose which threads compete for a slot.
#[cfg(all(test, any(memo_shuttle, memo_loom)))]
pub(crate) fn prefer_slot(number: usize) {
    PREFERRED_SLOT.with(|preferred| preferred.set(number));
}

/// A number that no other living thread has: the address of one of this thread's variables.
#[inline]
fn this_thread() -> usize {
    PREFERRED_SLOT.with(|preferred| std::ptr::from_ref(preferred).addr())
}

/// The place of one reader, for the length of one read.
#[repr(align(64))]
pub(crate) struct ReaderSlot {
    /// The address of the lock or the entry that the reader is using, or [`FREE`].
    hazard: AtomicUsize,
    /// The bit that stands for this slot in a mask of slots.
    pub(super) bit: u64,
    /// The hits that were made from this slot. Only the reader that has the slot writes to this.
    hits: AtomicU64,
    /// The calls of `Cache::get` that found nothing. Each slot has a count, so that threads which
    /// miss often do not compete for one cache line.
    not_found: AtomicU64,
}

impl ReaderSlot {
    #[inline]
    pub(crate) fn number(&self) -> usize {
        self.bit.trailing_zeros() as usize
    }

    /// The number of hits so far. A reader can use it to do something on every n-th hit.
    #[inline]
    pub(crate) fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    /// The caller has taken this slot.
    #[inline]
    pub(super) fn count_hit(&self) {
        self.hits.store(self.hits() + 1, Relaxed);
    }

    /// The address that the slot protects, or [`FREE`]. Whatever a reader did under an earlier
    /// hazard happens before this returns.
    #[inline]
    pub(super) fn hazard(&self) -> usize {
        self.hazard.load(Acquire)
    }

    /// Leaves the shard, and protects only the entry at `address` from here on.
    #[inline]
    pub(super) fn narrow_to(&self, address: usize) {
        self.hazard.store(address, Release);
    }

    /// Gives up the slot, and with it whatever the slot protected.
    #[inline]
    pub(super) fn release(&self) {
        self.hazard.store(FREE, Release);
    }
}

/// The reader slots of a cache, for all of its shards. A clone refers to the same slots.
#[derive(Clone)]
pub(crate) struct ReaderSlots {
    /// Invariant: the length is a power of two, and at most 64 so that a `u64` can be a mask.
    slots: Arc<[ReaderSlot]>,
    /// Invariant: one less than the length of `slots`.
    number_mask: usize,
    /// For a `local` cache, the only thread that may use the slots. That thread takes a slot
    /// without an atomic exchange.
    owner: Option<NonZero<usize>>,
}

impl ReaderSlots {
    /// Makes at least `count` slots, but never more than 64.
    pub(crate) fn new(count: usize) -> Self {
        let count = count.next_power_of_two().min(u64::BITS as usize);
        let new_slot = |number| ReaderSlot {
            hazard: AtomicUsize::default(),
            bit: 1_u64 << number,
            hits: AtomicU64::default(),
            not_found: AtomicU64::default(),
        };
        Self { slots: (0..count).map(new_slot).collect(), number_mask: count - 1, owner: None }
    }

    /// Makes one slot, for this thread alone. Any other thread panics when it uses the table.
    pub(crate) fn local() -> Self {
        Self { owner: NonZero::new(this_thread()), ..Self::new(1) }
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn all(&self) -> &[ReaderSlot] {
        &self.slots
    }

    /// The slot that this thread tries.
    #[inline]
    pub(super) fn preferred(&self) -> &ReaderSlot {
        // SAFETY: By the invariant of `number_mask`, the result of the `&` is an index of `slots`.
        unsafe { self.slots.get_unchecked(preferred_slot() & self.number_mask) }
    }

    /// Takes `slot`, which is one of these slots, and stores `address` in its hazard. Returns false
    /// if another reader has the slot.
    #[inline]
    pub(super) fn try_take(&self, slot: &ReaderSlot, address: usize) -> bool {
        if let Some(owner) = self.owner {
            // The owner itself has the slot if a key's `Eq` or a value's `Clone` uses the cache.
            if owner.get() != this_thread() || slot.hazard() != FREE {
                return false;
            }
            slot.hazard.store(address, Relaxed);
            return true;
        }
        // `SeqCst` orders this write before the reader's check that it still has its bias.
        if slot.hazard.compare_exchange(FREE, address, SeqCst, Relaxed).is_err() {
            PREFERRED_SLOT.with(|preferred| preferred.set(preferred.get().wrapping_add(1)));
            return false;
        }
        true
    }

    /// Panics if the slots are local to another thread.
    #[inline]
    pub(super) fn check_owner(&self) {
        assert!(self.owner.is_none_or(|owner| owner.get() == this_thread()), "this cache is local");
    }

    /// The slots whose bits are set in `mask`.
    pub(super) fn in_mask(&self, mut mask: u64) -> impl Iterator<Item = &ReaderSlot> {
        std::iter::from_fn(move || {
            if mask == 0 {
                return None;
            }
            let lowest = mask.trailing_zeros() as usize;
            mask &= mask - 1;
            Some(&self.slots[lowest])
        })
    }

    /// Counts a `get` that found nothing. The caller need not have taken a slot.
    #[inline]
    pub(crate) fn count_not_found(&self) {
        self.preferred().not_found.fetch_add(1, Relaxed);
    }

    /// The number of calls of [`Self::count_not_found`].
    pub(crate) fn not_found(&self) -> u64 {
        self.slots.iter().map(|slot| slot.not_found.load(Relaxed)).sum()
    }

    /// The number of hits that were made from all the slots.
    pub(crate) fn hits(&self) -> u64 {
        self.slots.iter().map(ReaderSlot::hits).sum()
    }
}
