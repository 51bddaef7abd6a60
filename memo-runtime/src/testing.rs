//! Gives a test its own caches.
//!
//! The tests of one binary run in parallel, so without [`isolate`] they share each function's cache.
//!
//! ```
//! use memo_runtime::{memoize, testing};
//!
//! #[memoize(handle)]
//! fn price(sku: &str) -> u32 {
//!     250
//! }
//!
//! let caches = testing::isolate();
//! price::prime("tea", 1);
//! assert_eq!(price("tea"), 1);
//! drop(caches);
//! assert_eq!(price("tea"), 250);
//! ```

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::api::forget_local_caches;
use crate::control::sandbox::{SandboxOwner, SandboxVisit};

/// Gives this thread empty caches of its own, until the guard is dropped.
///
/// Handles, [`caches`](crate::caches), [`report`](crate::report), [`clear_all`](crate::clear_all),
/// [`invalidate_tag`](crate::invalidate_tag), [`configure`](crate::configure) and
/// [`flush`](crate::flush) then act only on those caches, and stores are bypassed.
/// A [`Cache`](crate::Cache), [`Last`](crate::Last) or [`Slot`](crate::Slot) is not
/// affected, and neither is a `StoredCache`.
///
/// ```
/// let _caches = memo_runtime::testing::isolate();
/// assert!(memo_runtime::caches().is_empty());
/// ```
pub fn isolate() -> Isolation {
    let owner = SandboxOwner::new();
    Isolation { _entered: Some(Entered(SandboxVisit::begin(&owner))), owner }
}

/// The guard of a test's own caches, which [`isolate`] returns.
///
/// A clone does not isolate any thread by itself. Give a clone to a thread that cannot borrow the
/// guard, and call [`enter`](Self::enter) there. The entries are dropped when no clone is left and
/// no thread is inside. `on_evict` is not called for them.
#[must_use = "the isolation ends when this is dropped; write `let _caches = ..`"]
pub struct Isolation {
    /// Keeps the thread that called [`isolate`] inside. A clone has `None`.
    _entered: Option<Entered>,
    owner: Arc<SandboxOwner>,
}

impl Isolation {
    /// Makes this thread use these caches too, until the guard is dropped.
    ///
    /// ```
    /// #[memo_runtime::memoize(handle)]
    /// fn answer() -> u32 {
    ///     42
    /// }
    ///
    /// let caches = memo_runtime::testing::isolate();
    /// std::thread::scope(|scope| {
    ///     scope.spawn(|| {
    ///         let _in = caches.enter();
    ///         answer();
    ///     });
    /// });
    /// assert_eq!(answer::peek(), Some(42));
    /// ```
    pub fn enter(&self) -> Entered {
        Entered(SandboxVisit::begin(&self.owner))
    }
}

impl Clone for Isolation {
    fn clone(&self) -> Self {
        Self { _entered: None, owner: Arc::clone(&self.owner) }
    }
}

/// Makes a thread use a test's caches until it is dropped. See [`Isolation::enter`].
#[must_use = "the thread leaves the caches when this is dropped; write `let _in = ..`"]
pub struct Entered(Arc<SandboxVisit>);

impl Drop for Entered {
    fn drop(&mut self) {
        if let Some(sandbox) = self.0.sandbox_id_if_last_visit() {
            forget_local_caches(sandbox);
        }
    }
}

impl UnwindSafe for Isolation {}
impl RefUnwindSafe for Isolation {}

impl fmt::Debug for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Isolation").finish_non_exhaustive()
    }
}

impl fmt::Debug for Entered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entered").finish_non_exhaustive()
    }
}
