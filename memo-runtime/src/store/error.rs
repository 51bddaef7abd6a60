//! The one error type of stores.

use std::error::Error;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Why a store could not do what was asked. It holds no password, key or value.
///
/// ```
/// use memo_runtime::store::StoreError;
///
/// assert_eq!(StoreError::new("the disk is full").to_string(), "the disk is full");
/// ```
#[derive(Clone, Debug)]
pub struct StoreError {
    message: String,
    /// The store was not asked, because it had failed before.
    pub(super) skipped: bool,
}

pub(super) type Result<T> = std::result::Result<T, StoreError>;

impl StoreError {
    /// An error that displays as `message`, for use in your own [`Store`](super::Store).
    pub fn new(message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), skipped: false }
    }

    pub(super) fn skipped() -> Self {
        Self { skipped: true, ..Self::new("the store failed a moment ago and is being left alone") }
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for StoreError {}

/// Runs code that is not ours, and turns its panic into an error.
pub(super) fn contain<T>(foreign: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(foreign))
        .unwrap_or_else(|_| Err(StoreError::new("the store or a serde implementation panicked")))
}

/// Runs code that is not ours, and whose panic has no caller to go to: `on_evict`, a `Drop`, a
/// waker or a subscriber.
pub(super) fn calmly(foreign: impl FnOnce()) {
    _ = catch_unwind(AssertUnwindSafe(foreign));
}
