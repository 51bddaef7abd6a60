//! Small numbers for threads, so that each can have a counter to itself.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::{AtomicU64, global, thread_local};

const NONE: usize = usize::MAX;

global! {
    /// A bit for each number that a living thread has.
    static TAKEN: [AtomicU64; 2] = [AtomicU64::new(0), AtomicU64::new(0)];
}

thread_local! {
    /// Apart from `LEASE`, because a variable with no destructor is quicker to read.
    static NUMBER: Cell<usize> = const { Cell::new(NONE) };
    static LEASE: Lease = const { Lease(Cell::new(NONE)) };
}

/// Gives the number back when its thread ends.
struct Lease(Cell<usize>);

impl Drop for Lease {
    fn drop(&mut self) {
        let _ = NUMBER.try_with(|number| number.set(NONE));
        if let Some(word) = TAKEN.get(self.0.get() / 64) {
            word.fetch_and(!(1 << (self.0.get() % 64)), Release);
        }
    }
}

/// This thread's number, which no other living thread has, or `usize::MAX`.
#[inline]
pub(super) fn number() -> usize {
    NUMBER.try_with(Cell::get).unwrap_or(NONE)
}

/// Gives this thread the lowest free number, if it has none and one is free, and returns that.
#[inline]
pub(super) fn take_number() -> Option<usize> {
    #[cold]
    fn take(lease: &Lease) -> Option<usize> {
        let taken = TAKEN.iter().enumerate().find_map(|(at, word)| {
            let with_one_more = |bits: u64| Some(bits | bits.checked_add(1)?);
            let before = word.try_update(Acquire, Relaxed, with_one_more).ok()?;
            Some(64 * at + before.trailing_ones() as usize)
        })?;
        lease.0.set(taken);
        NUMBER.try_with(|number| number.set(taken)).ok().map(|()| taken)
    }
    (number() == NONE).then(|| LEASE.try_with(take).ok()?)?
}
