//! The synchronisation primitives, named in one place so that a model checker can swap them.
//!
//! The checker is shuttle, in the unit tests under `--cfg memo_shuttle`. It sees only what comes
//! from here. A once-cell needs no swap as long as its initialiser uses none of these.

#[cfg(not(all(test, memo_shuttle)))]
use std as provider;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZero;
use std::sync::{PoisonError, TryLockError};
use std::time::Duration;

use once_cell::sync::Lazy;
#[cfg(all(test, memo_shuttle))]
use shuttle as provider;

pub(crate) use self::provider::hint::spin_loop;
pub(crate) use self::provider::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence,
};
pub(crate) use self::provider::sync::{Condvar, Mutex, MutexGuard};
pub(crate) use self::provider::{thread, thread_local};

const CHECKED: bool = cfg!(all(test, memo_shuttle));

/// Declares a `static` that holds a primitive. The checker makes it anew for each schedule.
macro_rules! global {
    ($(#[$docs:meta])* static $name:ident: $type:ty = $value:expr;) => {
        #[cfg(not(all(test, memo_shuttle)))]
        $(#[$docs])*
        static $name: $type = $value;
        #[cfg(all(test, memo_shuttle))]
        shuttle::lazy_static! { static ref $name: $type = $value; }
    };
}
pub(crate) use global;

/// A size, and a smaller one for the checker, so that a few calls reach what lies beyond it.
pub(crate) const fn size(real: usize, checked: usize) -> usize {
    if CHECKED { checked } else { real }
}

/// Locks `mutex`, ignoring poison: the only user code that runs under our locks is a key's `Eq` or
/// `Clone`, and it never runs while a change is half made.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], for a mutex that its holder is likely to take again at once. The standard one parks
/// after losing one such race, which costs both threads more than many turns would.
#[inline]
pub(crate) fn lock_briefly_held<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cold]
    fn contend<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        let attempt = |number| {
            (0..4 * number).for_each(|_| spin_loop());
            try_lock(mutex)
        };
        (1..=size(8, 0)).find_map(attempt).unwrap_or_else(|| lock(mutex))
    }
    try_lock(mutex).unwrap_or_else(|| contend(mutex))
}

#[inline]
fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// Waits for a reader to leave a shard. That takes nanoseconds as a rule, so spin, then make way.
/// Sleeping in the end lets a reader of lower priority finish too.
pub(crate) fn wait_until(mut done: impl FnMut() -> bool) {
    let mut tries: u32 = 0;
    while !done() {
        match tries {
            0..256 => spin_loop(),
            256..264 => thread::yield_now(),
            _ => thread::sleep(Duration::from_micros(100)),
        }
        tries = tries.saturating_add(1);
    }
}

/// How many threads can run at once.
pub(crate) fn cores() -> usize {
    static CORES: Lazy<usize> =
        Lazy::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));
    if CHECKED { 1 } else { *CORES }
}

/// Bits from the operating system's randomness, or from the checker's seed.
pub(crate) fn random() -> u64 {
    #[cfg(all(test, memo_shuttle))]
    if CHECKED {
        return shuttle::rand::RngCore::next_u64(&mut shuttle::rand::thread_rng());
    }
    RandomState::new().hash_one(0)
}
