//! [`AnyCache`], a handle to a cache of any type, and the functions that act on all caches.
//!
//! An invalidation visits the caches one at a time. It holds a barrier meanwhile, so that a run in
//! a cache already visited cannot store a result made from an old entry of a cache not yet visited.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use super::registry::{self, SyncCore};
use crate::cache::{BarrierGuard, Garbage, GlobalBarriers, invalidate, maintenance};
use crate::stats::Stats;

/// A handle to a cache of any key and value type, from [`caches`] or a function handle's `cache()`.
///
/// Its methods act only on memory, never on a store.
///
/// ```
/// use memo_runtime::memoize;
///
/// #[memoize(handle, name = "squares")]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
///
/// for n in 0..10 {
///     square(n);
/// }
/// let cache = square::cache();
/// cache.set_capacity(4);
/// assert_eq!((cache.name(), cache.len()), ("squares", 4));
/// cache.set_enabled(false);
/// assert!(cache.is_empty());
/// ```
#[derive(Clone)]
pub struct AnyCache(pub(crate) Arc<SyncCore>);

impl UnwindSafe for AnyCache {}
impl RefUnwindSafe for AnyCache {}

impl AnyCache {
    /// Returns the `name` option, or else the function's module path and name.
    #[must_use]
    pub fn name(&self) -> &str {
        self.0.shared().name().unwrap_or_default()
    }

    /// Returns the number of entries, including expired entries that are not yet freed.
    #[must_use]
    pub fn len(&self) -> usize {
        self.stats().entries as usize
    }

    /// Returns whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the cache's statistics.
    #[must_use]
    pub fn stats(&self) -> Stats {
        maintenance::summary(&*self.0).stats
    }

    /// Removes every entry. A run in flight still answers its callers, but its result is not
    /// stored.
    pub fn clear(&self) {
        invalidate::clear(&*self.0);
    }

    /// Frees every expired entry now.
    pub fn sweep(&self) {
        maintenance::sweep(&*self.0);
    }

    /// Sets the lifetime of all entries. An existing entry's lifetime counts from when it was made.
    pub fn set_ttl(&self, ttl: Duration) {
        maintenance::set_ttl(&*self.0, ttl);
    }

    /// Sets the capacity, and evicts entries until the cache fits it.
    pub fn set_capacity(&self, capacity: usize) {
        maintenance::set_capacity(&*self.0, capacity);
    }

    /// Turns the cache off or on. Turning it off empties it, and every call then runs the body.
    pub fn set_enabled(&self, enabled: bool) {
        invalidate::set_enabled(&*self.0, enabled);
    }
}

impl fmt::Debug for AnyCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyCache")
            .field("name", &self.name())
            .field("stats", &self.stats())
            .finish()
    }
}

/// Returns the cache of each function that has been used, and each named [`Cache`](crate::Cache),
/// sorted by name.
///
/// A generic function has one cache for each instantiation. `local` caches are not included.
///
/// ```
/// #[memo_runtime::memoize(name = "answer")]
/// fn answer() -> u32 {
///     42
/// }
///
/// answer();
/// assert!(memo_runtime::caches().iter().any(|cache| cache.name() == "answer"));
/// ```
#[must_use]
pub fn caches() -> Vec<AnyCache> {
    let named = current_caches().into_iter().filter(|cache| cache.shared().name().is_some());
    let mut caches: Vec<AnyCache> = named.map(AnyCache).collect();
    caches.sort_by(|a, b| a.name().cmp(b.name()));
    caches
}

/// Clears every cache that [`caches`] returns.
///
/// ```
/// #[memo_runtime::memoize(handle)]
/// fn answer() -> u32 {
///     42
/// }
///
/// answer();
/// memo_runtime::clear_all();
/// assert_eq!(answer::peek(), None);
/// ```
pub fn clear_all() {
    let barrier = BarrierGuard::of_all(current_barriers());
    let caches = caches();
    let garbage: Vec<Garbage<'_>> =
        caches.iter().map(|cache| invalidate::clear(&*cache.0)).collect();
    // Dropping the removed entries runs user code, whose calls must be cached as usual. So the
    // barrier ends first.
    drop(barrier);
    drop(garbage);
}

/// Removes every entry that has `tag`, in every cache. If a run in flight has the tag, its result
/// is not stored.
///
/// This does not block. It also queues the invalidation for each store that this process has used
/// with tags, and [`flush`](crate::flush) waits until it has been sent.
///
/// ```
/// #[memo_runtime::memoize(handle, tags = [format!("user:{id}")])]
/// fn greeting(id: u64) -> String {
///     format!("Hello, {id}")
/// }
///
/// greeting(7);
/// memo_runtime::invalidate_tag("user:7");
/// assert_eq!(greeting::peek(7), None);
/// ```
pub fn invalidate_tag(tag: &str) {
    // The stores come first. In the other order, a call could load an old record back into memory.
    #[cfg(feature = "store")]
    queue_for_stores(tag);
    invalidate_tag_among(current_caches, current_barriers(), tag);
}

/// Queues the invalidation of a tag for the stores. It is set when the first store is opened.
#[cfg(feature = "store")]
pub(crate) static QUEUE_TAG_FOR_STORES: std::sync::OnceLock<fn(&str)> = std::sync::OnceLock::new();

#[cfg(feature = "store")]
fn queue_for_stores(tag: &str) {
    // An isolated test bypasses stores.
    #[cfg(feature = "testing")]
    if super::Sandbox::current().is_some() {
        return;
    }
    if let Some(queue) = QUEUE_TAG_FOR_STORES.get() {
        queue(tag);
    }
}

/// Invalidates `tag` in the memory of every cache outside a test's sandbox, and in no store.
#[cfg(feature = "store")]
pub(crate) fn invalidate_tag_in_process(tag: &str) {
    invalidate_tag_in(registry::all, tag);
}

/// Invalidates `tag` in the caches of a store. Those caches are never in a test's sandbox.
#[cfg(feature = "store")]
pub(crate) fn invalidate_tag_in(caches: impl FnOnce() -> Vec<Arc<SyncCore>>, tag: &str) {
    invalidate_tag_among(caches, GlobalBarriers::of_process(), tag);
}

/// Expires the entries that have `tag` in a cache that has a store.
#[cfg(feature = "store")]
pub(crate) fn expire_tag_in(cache: &SyncCore, tag: &str) {
    let barrier = BarrierGuard::of_tag(tag, GlobalBarriers::of_process());
    let garbage = invalidate::expire_tag(cache, tag);
    // As for an invalidation, the barrier ends before any user code runs.
    drop(barrier);
    drop(garbage);
}

/// Invalidates `tag` in the given caches. `caches` is called after the barrier is in place, so the
/// barrier covers any cache that is created too late to be listed.
fn invalidate_tag_among(
    caches: impl FnOnce() -> Vec<Arc<SyncCore>>,
    barriers: &GlobalBarriers,
    tag: &str,
) {
    let barrier = BarrierGuard::of_tag(tag, barriers);
    let caches = caches();
    let garbage: Vec<Garbage<'_>> =
        caches.iter().map(|cache| invalidate::by_tag(&**cache, tag)).collect();
    let dependants = invalidate::by_tag_in_dropped_caches(barriers, tag);
    // Dropping the removed entries runs user code, whose calls must be cached as usual. So the
    // barrier ends first.
    drop(barrier);
    drop((garbage, dependants));
}

/// Returns the caches of this thread's sandbox, or else those of the process.
fn current_caches() -> Vec<Arc<SyncCore>> {
    #[cfg(feature = "testing")]
    if let Some(sandbox) = super::Sandbox::current() {
        return sandbox.caches();
    }
    registry::all()
}

/// Returns the invalidation barriers that the [`current_caches`] check.
fn current_barriers() -> &'static GlobalBarriers {
    #[cfg(feature = "testing")]
    if let Some(sandbox) = super::Sandbox::current() {
        return &sandbox.barriers;
    }
    GlobalBarriers::of_process()
}
