//! Caches for one test alone.
//!
//! The tests of one binary run side by side, and would share each function's cache.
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

use crate::control::sandbox::{Open, Visit};
use crate::front::forget_local_caches;

/// Gives this thread empty caches of its own, until the guard is dropped.
///
/// Handles, [`caches`](crate::caches), [`report`](crate::report), [`clear_all`](crate::clear_all)
/// and [`invalidate_tag`](crate::invalidate_tag) then act on those alone, and stores are bypassed.
/// A [`Cache`](crate::Cache), [`Last`](crate::Last) or [`Slot`](crate::Slot) is not affected.
///
/// ```
/// let _caches = memo_runtime::testing::isolate();
/// assert!(memo_runtime::caches().is_empty());
/// ```
pub fn isolate() -> Isolation {
    let open = Open::new();
    Isolation { _entered: Some(Entered(Visit::begin(&open))), open }
}

/// A test's own caches, from [`isolate`].
///
/// A clone isolates no thread. It is for one that cannot borrow the guard, to [`enter`](Self::enter).
/// The entries are dropped, with no call of `on_evict`, once no clone is left and no thread is inside.
#[must_use = "the isolation ends when this is dropped; write `let _caches = ..`"]
pub struct Isolation {
    _entered: Option<Entered>,
    open: Arc<Open>,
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
        Entered(Visit::begin(&self.open))
    }
}

impl Clone for Isolation {
    fn clone(&self) -> Self {
        Self { _entered: None, open: Arc::clone(&self.open) }
    }
}

/// Keeps a thread in a test's caches. See [`Isolation::enter`].
#[must_use = "the thread leaves the caches when this is dropped; write `let _in = ..`"]
pub struct Entered(Arc<Visit>);

impl Drop for Entered {
    fn drop(&mut self) {
        self.0.id_if_last().into_iter().for_each(forget_local_caches);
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
