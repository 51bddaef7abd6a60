//! Puts a store behind a call, if the user's cache has one.
//!
//! The macro cannot see whether `cache = ..` names a `Cache` or a `StoredCache`. So it always calls
//! `with_tier`, and the type of the cache's handle decides what that does. For a cache without a
//! store it returns the call as it is, and costs nothing.

use super::outcome::{IfResult, Otherwise};

/// What stands behind the memory cache of a call `C`, which is a `Call` or a `Batch`.
pub trait SecondTier<C> {
    /// The call that uses both tiers. `M` is [`AwaitRelease`] or [`DetachRelease`].
    type Call<M>;

    fn behind<M>(call: C, release_mode: M) -> Self::Call<M>;
}

/// The second tier of a cache that has none.
pub struct MemoryOnly;

impl<C> SecondTier<C> for MemoryOnly {
    type Call<M> = C;

    #[inline]
    fn behind<M>(call: C, _release_mode: M) -> C {
        call
    }
}

/// A second tier that a function with `callback` can have.
#[diagnostic::on_unimplemented(
    message = "`callback` conflicts with a `StoredCache`, because a queued caller has returned and cannot run the body later; use a `Cache`, or return the result",
    label = "this cache has a store"
)]
pub trait QueuesCallbacks {}

#[diagnostic::do_not_recommend]
impl QueuesCallbacks for MemoryOnly {}

/// A failed call waits until its lease in the store is released. This is for sync functions, and for
/// results that are `Send`.
pub struct AwaitRelease;

/// A failed call returns at once, and a worker releases its lease.
pub struct DetachRelease;

// The macro calls `release_mode()` on a value that dereferences to `IfResult` and then to
// `Otherwise`. Method resolution picks the first of the two whose bounds hold.

impl<R: Send> IfResult<R> {
    #[inline]
    #[must_use]
    pub fn release_mode(&self) -> AwaitRelease {
        AwaitRelease
    }
}

impl<R> Otherwise<R> {
    #[inline]
    #[must_use]
    pub fn release_mode(&self) -> DetachRelease {
        DetachRelease
    }
}
