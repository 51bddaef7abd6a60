//! The synchronisation primitives, named in one place so that a model checker can swap them.
//!
//! In a normal build these are the standard library's types. In the unit tests under
//! `--cfg memo_shuttle` they are shuttle's, which can switch threads only at a primitive that comes
//! from this module. Once-cells are not swapped, so their initialisers must not use any primitive
//! from here, or the check hangs.
//!
//! Shuttle treats every atomic as sequentially consistent. The shard lock and the seqlock depend on
//! weaker orderings, so they take their primitives from [`modelled`], where loom can swap them too.

#![cfg_attr(
    all(test, memo_loom),
    allow(dead_code, unused_imports, reason = "`modelled` has its own")
)]

#[cfg(all(test, memo_loom))]
pub(crate) mod modelled;

/// The primitives whose memory orderings loom checks, in the unit tests under `--cfg memo_loom`. In
/// any other build they are the same as those of the parent module.
#[cfg(not(all(test, memo_loom)))]
pub(crate) mod modelled {
    pub(crate) use super::{
        AtomicBool, AtomicU64, AtomicUsize, Mutex, MutexGuard, fence, lock, lock_briefly_held,
        spin_loop, thread_local, try_lock, wait_until,
    };
}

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
    AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence,
};
pub(crate) use self::provider::sync::{Condvar, Mutex, MutexGuard};
pub(crate) use self::provider::{thread, thread_local};

/// Whether a model checker runs this build.
const MODEL_CHECKED: bool = cfg!(all(test, any(memo_shuttle, memo_loom)));

/// Declares a `static` that holds a primitive. Shuttle makes a fresh one for each schedule.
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

/// Returns `real`, or `checked` under a model checker. A check makes only a few calls, so it needs
/// small limits in order to exceed them.
pub(crate) const fn size(real: usize, checked: usize) -> usize {
    if MODEL_CHECKED { checked } else { real }
}

/// Locks `mutex`, and ignores poisoning. The only user code that runs under our locks is a key's
/// `Eq` or `Clone`. That code never runs while a change is half made, so its panic breaks nothing.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], for a mutex that is held briefly and often.
///
/// The standard mutex parks a thread that loses one race for it. That costs both threads more than
/// many turns at the lock would, so this function tries a few more times before it parks.
#[inline]
pub(crate) fn lock_briefly_held<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    fn lock_contended<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        for attempt in 1..=size(8, 0) {
            for _ in 0..4 * attempt {
                spin_loop();
            }
            if let Some(guard) = try_lock(mutex) {
                return guard;
            }
        }
        lock(mutex)
    }
    try_lock(mutex).unwrap_or_else(|| lock_contended(mutex))
}

/// Returns `None` if another thread holds `mutex`. Ignores poisoning, as [`lock`] does.
#[inline]
pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// Waits until `done` returns true, which a writer uses to wait for a reader to leave a shard.
///
/// The wait usually takes nanoseconds, so this spins first and then yields. In the end it sleeps,
/// which lets a reader with a lower priority run too.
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
    if MODEL_CHECKED { 1 } else { *CORES }
}

/// Random bits. Under shuttle they come from its seed, so that a schedule can be replayed.
pub(crate) fn random() -> u64 {
    #[cfg(all(test, memo_shuttle))]
    if MODEL_CHECKED {
        return shuttle::rand::RngCore::next_u64(&mut shuttle::rand::thread_rng());
    }
    RandomState::new().hash_one(0)
}
