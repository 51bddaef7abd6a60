//! [`Identity`], a key that compares an `Arc` by its address.
//!
//! An entry whose object has been dropped can never be hit again, so the cache frees it. The cache
//! cannot look inside a user's key to find identities. Instead it compares the key with itself, and
//! each `Identity` that takes part reports through a thread-local whether its object is alive.

use std::cell::Cell;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use crate::sync::thread_local;

/// A key that stands for one particular `Arc`, whatever that `Arc` holds.
///
/// The key does not keep the object alive. It does reserve the object's address, so a later object
/// is never mistaken for it. Once the object is dropped, the entry is freed like an expired one.
/// The exception is an identity that the key holds inside an `Arc` or `Rc`, where the cache cannot
/// see it.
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

/// The state of the identities in a key. With several identities, the greatest variant applies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Liveness {
    /// The key holds no identity.
    NoIdentity,
    /// Every object that the key refers to is alive.
    Alive,
    /// At least one object has been dropped, so no call can have this key again.
    Gone,
}

/// Whether any identity was ever made. Programs that make none skip the search for them.
static IN_USE: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// What the identities have reported during the current call of [`liveness`].
    static LIVENESS: Cell<Liveness> = const { Cell::new(Liveness::NoIdentity) };
}

/// Returns the state of the identities in a key, at any depth in tuples or the user's types.
/// `compare` must compare the key with itself.
#[inline]
pub(crate) fn liveness(compare: impl FnOnce() -> bool) -> Liveness {
    if !IN_USE.load(Relaxed) {
        return Liveness::NoIdentity;
    }
    LIVENESS.with(|seen| seen.set(Liveness::NoIdentity));
    compare();
    LIVENESS.with(Cell::get)
}

impl<T: ?Sized> Identity<T> {
    /// Returns the identity of `object`. Clones of the `Arc` have the same identity.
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
        // A key is being compared with itself, which is how `liveness` asks for a report.
        if std::ptr::eq(self, other) {
            let own = if self.0.strong_count() == 0 { Liveness::Gone } else { Liveness::Alive };
            LIVENESS.with(|seen| seen.set(seen.get().max(own)));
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
