//! The error type of stores, and the functions that keep the user's panics out of our threads.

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
    /// The store was not even asked, because of an earlier failure.
    pub(super) skipped: bool,
}

pub(super) type Result<T> = std::result::Result<T, StoreError>;

impl StoreError {
    /// An error that displays as `message`, for use in your own [`Store`](super::Store).
    pub fn new(message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), skipped: false }
    }

    /// The error for a request that skips the store, for example while a circuit breaker is open.
    pub(super) fn skipped() -> Self {
        Self { skipped: true, ..Self::new("the store failed a moment ago and is being left alone") }
    }

    pub(super) fn timed_out() -> Self {
        Self::new("the store did not answer in time")
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for StoreError {}

/// Runs a store's method or a serde implementation, and turns its panic into an error.
pub(super) fn catch_panic<T>(user_code: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(user_code))
        .unwrap_or_else(|_| Err(StoreError::new("the store or a serde implementation panicked")))
}

/// Runs the user's code on a background thread, where a panic has no caller to go to and must not
/// end the thread. Such code is `on_evict`, a `Drop`, a waker or a tracing subscriber.
pub(super) fn ignore_panic(user_code: impl FnOnce()) {
    _ = catch_unwind(AssertUnwindSafe(user_code));
}
