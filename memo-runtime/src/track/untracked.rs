//! Hides calls from the tracked function around them.

use std::future::poll_fn;
use std::pin::pin;

use crate::wait::RunScope;

/// Calls `work`, and hides the memoized calls in it from the `track` function that it is inside.
///
/// That function's result then outlives a change to theirs, and is kept even if they fail.
///
/// ```
/// use memo_runtime::{memoize, untracked};
///
/// #[memoize(handle)]
/// fn log_level() -> u8 {
///     1
/// }
///
/// #[memoize(track, handle)]
/// fn square(n: u64) -> u64 {
///     if untracked(log_level) > 0 {
///         println!("squaring {n}");
///     }
///     n * n
/// }
///
/// square(3);
/// log_level::invalidate();
/// assert_eq!(square::peek(3), Some(9));
/// ```
pub fn untracked<T>(work: impl FnOnce() -> T) -> T {
    let _hidden = RunScope::untracked();
    work()
}

/// As [`untracked`], for the calls that `future` makes while it is polled.
///
/// ```
/// use memo_runtime::{memoize, untracked_async};
///
/// #[memoize(ttl = "1s")]
/// async fn fastest_mirror() -> String {
///     "eu".into()
/// }
///
/// /// Every mirror has the same files, so this need not expire with the choice of one.
/// #[memoize(track)]
/// async fn download(file: &str) -> String {
///     let _mirror = untracked_async(fastest_mirror()).await;
///     format!("the contents of {file}")
/// }
/// ```
pub async fn untracked_async<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    poll_fn(|context| untracked(|| future.as_mut().poll(context))).await
}
