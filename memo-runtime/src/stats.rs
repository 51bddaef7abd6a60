//! What a cache tells its user about itself.

/// A cache's counts since it was made. They are exact once the calls have returned.
///
/// ```
/// use memo_runtime::memoize;
///
/// #[memoize(handle)]
/// fn double(n: u32) -> u32 {
///     n * 2
/// }
///
/// double(1);
/// double(1);
/// let stats = double::stats();
/// assert_eq!((stats.hits, stats.misses, stats.entries), (1, 1, 1));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls answered with a stored value.
    pub hits: u64,
    /// Runs of the body.
    pub misses: u64,
    /// Calls answered by another caller's run.
    pub waits: u64,
    /// Runs of the body that returned an `Err` or panicked, even if a stale value stood in.
    pub failures: u64,
    /// Entries removed to make room.
    pub evictions: u64,
    /// Entries removed because they had expired.
    pub expirations: u64,
    /// Entries held now, with the expired ones that are not yet freed.
    pub entries: u64,
    /// Failures of the cache's store.
    pub store_errors: u64,
}

/// Why an entry left its cache, as told to `on_evict`.
///
/// ```
/// use memo_runtime::{Cache, Cause};
///
/// let cache = Cache::builder()
///     .capacity(1)
///     .on_evict(|key, _, cause| assert_eq!((*key, cause), ('a', Cause::Capacity)))
///     .build();
/// cache.insert('a', 1);
/// cache.insert('b', 2);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The cache was full.
    Capacity,
    /// Its time was up, or the object behind its [`Identity`](crate::Identity) is gone.
    Expired,
    /// It was invalidated, or the cache was cleared.
    Invalidated,
    /// A newer result for its key took its place.
    Replaced,
}

/// Where the answer to one call came from, as told by a handle's `with_source`.
///
/// ```
/// use memo_runtime::{Source, memoize};
///
/// #[memoize(handle)]
/// fn double(n: u32) -> u32 {
///     n * 2
/// }
///
/// assert_eq!(double::with_source(4), (8, Source::Ran));
/// assert_eq!(double::with_source(4), (8, Source::Hit));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// A fresh entry, in memory or in a store, or an error that `retry_after` repeats.
    Hit,
    /// An expired entry: during a refresh or while that is held back, or after this caller's own had
    /// failed.
    Stale,
    /// Another caller's run.
    Waited,
    /// This caller's own run of the body.
    Ran,
}
