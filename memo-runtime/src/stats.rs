//! The public types with which a cache reports what it did: [`Stats`], [`Entry`], [`Cause`] and
//! [`Source`].

use std::time::Duration;

/// A cache's counters since it was created. They are exact once all calls have returned.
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
    /// Runs of the body that returned an `Err` or panicked, even if the caller got a stale value.
    pub failures: u64,
    /// Entries removed to make room.
    pub evictions: u64,
    /// Entries removed because they had expired.
    pub expirations: u64,
    /// Entries in the cache now, including expired entries that are not yet freed.
    pub entries: u64,
    /// Failures of the cache's store.
    pub store_errors: u64,
    /// The total weight of the entries that `entries` counts. Without the `weight` option, the two are
    /// equal.
    pub weight: u64,
    /// Calls of [`Cache::get`](crate::Cache::get) or `StoredCache::get` that found nothing.
    pub not_found: u64,
}

/// A copy of one fresh entry, from [`Cache::entries`](crate::Cache::entries).
///
/// ```
/// let cache = memo_runtime::Cache::new();
/// cache.insert("tea", 250);
/// let entry = cache.entries().remove(0);
/// assert_eq!((entry.key, entry.value, entry.expires_in), ("tea", 250, None));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<K, V> {
    /// The entry's key.
    pub key: K,
    /// The entry's value.
    pub value: V,
    /// How long ago the value was stored.
    pub age: Duration,
    /// How long the entry stays fresh, or `None` if it never expires. Under `idle`, a use extends this.
    pub expires_in: Option<Duration>,
}

/// Why an entry left its cache. `on_evict` receives this.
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
    /// The entry expired, or the object behind its [`Identity`](crate::Identity) was dropped.
    Expired,
    /// The entry was invalidated, or the cache was cleared.
    Invalidated,
    /// A newer result for the same key replaced the entry.
    Replaced,
}

/// Where the result of one call came from. A handle's `with_source` returns this.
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
    /// An expired entry. It is served while a refresh is running or paused, or after this caller's
    /// own refresh has failed.
    Stale,
    /// Another caller's run.
    Waited,
    /// This caller's own run of the body.
    Ran,
}
