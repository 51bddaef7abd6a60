//! The synchronisation primitives, named in one place so that a model checker can swap them.

use std::num::NonZero;
use std::sync::PoisonError;
pub(crate) use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence,
};
pub(crate) use std::sync::{Condvar, Mutex, MutexGuard};
pub(crate) use std::{thread, thread_local};

use once_cell::sync::Lazy;

/// Locks `mutex`, ignoring poison: the only user code that runs under our locks is a key's `Eq` or
/// `Clone`, and it runs before anything is changed.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How many threads can run at once.
pub(crate) fn cores() -> usize {
    static CORES: Lazy<usize> =
        Lazy::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));
    *CORES
}
