//! The lock of a shard, with what it guards, which is made on first use.
//!
//! It is held for tens of nanoseconds as a rule, and a miss takes it twice. It keeps no list of
//! waiters, which makes unlocking a plain store: a thread that finds it taken looks again. So
//! unlocking is no fence either.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::prefetch::{LINE, prefetch};
use crate::sync::{AtomicBool, wait_until};

#[derive(Default)]
#[repr(align(64))]
struct Line<T>(T);

#[derive(Default)]
struct Inner<T> {
    /// Apart from the value, which a waiter's looks would take away from the holder.
    taken: Line<AtomicBool>,
    value: UnsafeCell<T>,
}

/// Null, or a box that stays until this is dropped. Locking writes only to the box.
pub(super) struct Lock<T>(AtomicPtr<Inner<T>>, PhantomData<Box<Inner<T>>>);

// SAFETY: only the thread that set `taken` reaches the value.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T: Default> Lock<T> {
    #[inline(always)]
    pub(super) fn lock(&self) -> Guard<'_, T> {
        self.inner().unwrap_or_else(|| self.make()).lock()
    }

    #[cold]
    #[inline(never)]
    fn make(&self) -> &Inner<T> {
        let new = Box::into_raw(Box::default());
        if self.0.compare_exchange(null_mut(), new, AcqRel, Acquire).is_err() {
            // SAFETY: another thread was first, so nobody has seen ours.
            drop(unsafe { Box::from_raw(new) });
        }
        self.inner().expect("it has just been made")
    }
}

impl<T> Lock<T> {
    pub(super) fn new() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }

    #[inline(always)]
    fn inner(&self) -> Option<&Inner<T>> {
        // SAFETY: the invariant.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// `None` if it has never been locked. Whoever first locks it then sees all that the caller wrote
    /// before, as if the caller had had the lock.
    pub(super) fn lock_if_used(&self) -> Option<Guard<'_, T>> {
        let unused = || self.0.compare_exchange(null_mut(), null_mut(), AcqRel, Acquire).is_ok();
        self.inner().or_else(|| if unused() { None } else { self.inner() }).map(Inner::lock)
    }

    /// `None` if it is taken, or has never been.
    pub(super) fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.inner()?.try_lock()
    }

    /// Fetches the lock and its value, which another core may have written last.
    #[inline(always)]
    pub(super) fn prefetch(&self) {
        let start = self.0.load(Relaxed);
        for line in 0..size_of::<Inner<T>>() / LINE {
            prefetch(start.wrapping_byte_add(line * LINE));
        }
    }
}

impl<T> Drop for Lock<T> {
    fn drop(&mut self) {
        if !self.0.get_mut().is_null() {
            // SAFETY: `make` made it from a box, and nothing borrows `self` any more.
            drop(unsafe { Box::from_raw(*self.0.get_mut()) });
        }
    }
}

impl<T> Inner<T> {
    #[inline(always)]
    fn lock(&self) -> Guard<'_, T> {
        if self.taken.0.swap(true, Acquire) {
            self.wait();
        }
        Guard(self, PhantomData)
    }

    fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.try_take().then(|| Guard(self, PhantomData))
    }

    fn try_take(&self) -> bool {
        !self.taken.0.load(Relaxed) && !self.taken.0.swap(true, Acquire)
    }

    #[cold]
    #[inline(never)]
    fn wait(&self) {
        wait_until(|| self.try_take().then_some(()));
    }
}

/// Unlocks when dropped.
pub(super) struct Guard<'a, T>(&'a Inner<T>, PhantomData<&'a mut T>);

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: we have the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we have the lock.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.taken.0.store(false, Release);
    }
}
