//! Keys that compare an `Arc` by address.

use std::cell::Cell;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use crate::sync::thread_local;

/// A key that stands for one particular `Arc`, whatever it holds.
///
/// It does not keep the object alive. It does reserve the object's address, so no later object is
/// mistaken for it. Once the object is gone, the entry is freed like an expired one, unless the key
/// holds the identity inside an `Arc` or `Rc`, which hides it from the cache.
///
/// ```
/// use std::sync::Arc;
/// use memo_runtime::{Identity, memoize};
///
/// #[memoize(key = Identity::of(samples))]
/// fn total(samples: &Arc<Vec<f64>>) -> f64 {
///     samples.iter().sum()
/// }
///
/// let samples = Arc::new(vec![1.5, 2.5]);
/// assert_eq!(total(&samples), 4.0);
/// assert_eq!(Arc::strong_count(&samples), 1);
/// ```
pub struct Identity<T: ?Sized>(Weak<T>);

/// What a key holds in the way of identities, in rising order of consequence.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Found {
    Nothing,
    Alive,
    Gone,
}

/// Spares programs that never make an identity the search for one.
static IN_USE: AtomicBool = AtomicBool::new(false);

thread_local! {
    static FOUND: Cell<Found> = const { Cell::new(Found::Nothing) };
}

/// Finds the identities in a key, however deep in tuples or the user's types. `compare` compares the
/// key with itself, and each one that takes part leaves word.
#[inline]
pub(crate) fn inspect(compare: impl FnOnce() -> bool) -> Found {
    if !IN_USE.load(Relaxed) {
        return Found::Nothing;
    }
    FOUND.with(|found| found.set(Found::Nothing));
    compare();
    FOUND.with(Cell::get)
}

impl<T: ?Sized> Identity<T> {
    /// The identity of `object`, which its clones share.
    #[must_use]
    pub fn of(object: &Arc<T>) -> Self {
        if !IN_USE.load(Relaxed) {
            IN_USE.store(true, Relaxed);
        }
        Self(Arc::downgrade(object))
    }

    fn address(&self) -> *const () {
        self.0.as_ptr().cast()
    }
}

impl<T: ?Sized> PartialEq for Identity<T> {
    fn eq(&self, other: &Self) -> bool {
        if std::ptr::eq(self, other) {
            let this = if self.0.strong_count() == 0 { Found::Gone } else { Found::Alive };
            FOUND.with(|found| found.set(found.get().max(this)));
        }
        self.address() == other.address()
    }
}

impl<T: ?Sized> Eq for Identity<T> {}

impl<T: ?Sized> Hash for Identity<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.address().hash(state);
    }
}

impl<T: ?Sized> Clone for Identity<T> {
    fn clone(&self) -> Self {
        Self(Weak::clone(&self.0))
    }
}

impl<T: ?Sized> fmt::Debug for Identity<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(&self.address()).finish()
    }
}
