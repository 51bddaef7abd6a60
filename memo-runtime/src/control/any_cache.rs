//! A cache without its types, and the operations on all caches.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use super::registry::{self, Shared};
use crate::cache::{Broadcasts, Invalidation, upkeep};
use crate::stats::Stats;

/// A cache without its types, from [`caches`] or a handle's `cache()`.
///
/// It acts on memory alone, never on a store.
///
/// ```
/// use memo_runtime::memoize;
///
/// #[memoize(handle, name = "squares")]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
///
/// (0..10).for_each(|n| _ = square(n));
/// let cache = square::cache();
/// cache.set_capacity(4);
/// assert_eq!((cache.name(), cache.len()), ("squares", 4));
/// cache.set_enabled(false);
/// assert!(cache.is_empty());
/// ```
#[derive(Clone)]
pub struct AnyCache(pub(crate) Arc<Shared>);

impl UnwindSafe for AnyCache {}
impl RefUnwindSafe for AnyCache {}

impl AnyCache {
    /// The `name` option, or else the function's module path and name.
    #[must_use]
    pub fn name(&self) -> &str {
        self.0.common().name().unwrap_or_default()
    }

    /// How many entries it holds, counting the expired ones that are not yet freed.
    #[must_use]
    pub fn len(&self) -> usize {
        self.stats().entries as usize
    }

    /// Whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Its counts so far.
    #[must_use]
    pub fn stats(&self) -> Stats {
        upkeep::summary(&*self.0).stats
    }

    /// Removes every entry. Runs in flight finish for their callers, and are not stored.
    pub fn clear(&self) {
        upkeep::clear(&*self.0);
    }

    /// Frees every expired entry now.
    pub fn sweep(&self) {
        upkeep::sweep(&*self.0);
    }

    /// Sets the lifetime of all entries, counted for those already there from when they were made.
    pub fn set_ttl(&self, ttl: Duration) {
        upkeep::set_ttl(&*self.0, ttl);
    }

    /// Sets the bound, and evicts down to it.
    pub fn set_capacity(&self, capacity: usize) {
        upkeep::set_capacity(&*self.0, capacity);
    }

    /// `false` empties the cache and makes every call run the body, until `true`.
    pub fn set_enabled(&self, enabled: bool) {
        upkeep::set_enabled(&*self.0, enabled);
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

/// Each function's cache that is in use and each named [`Cache`](crate::Cache), sorted by name.
///
/// A generic function has one for each instantiation. `local` caches are left out.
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
    let named = reachable().into_iter().filter(|cache| cache.common().name().is_some());
    let mut caches: Vec<AnyCache> = named.map(AnyCache).collect();
    caches.sort_by(|a, b| a.name().cmp(b.name()));
    caches
}

/// Clears each of [`caches`].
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
    let underway = Invalidation::of_all(broadcasts());
    let caches = caches();
    let garbage: Vec<upkeep::Garbage<'_>> = caches.iter().map(|it| upkeep::clear(&*it.0)).collect();
    drop((underway, garbage));
}

/// Removes every entry that has `tag`, in every cache. Runs in flight that have it are not stored.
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
    invalidate_tag_among(reachable, broadcasts(), tag);
}

/// For a store, whose caches are never isolated.
#[cfg(feature = "store")]
pub(crate) fn invalidate_tag_in(caches: impl FnOnce() -> Vec<Arc<Shared>>, tag: &str) {
    invalidate_tag_among(caches, Broadcasts::of_process(), tag);
}

/// `caches` is asked once the invalidation is under way, which covers those made later.
fn invalidate_tag_among(caches: impl FnOnce() -> Vec<Arc<Shared>>, among: &Broadcasts, tag: &str) {
    let underway = Invalidation::of_tag(tag, among);
    let caches = caches();
    let garbage: Vec<upkeep::Garbage<'_>> =
        caches.iter().map(|cache| upkeep::invalidate_tag(&**cache, tag)).collect();
    drop((underway, garbage));
}

/// The caches that this thread acts on.
fn reachable() -> Vec<Arc<Shared>> {
    #[cfg(feature = "testing")]
    if let Some(sandbox) = super::Sandbox::current() {
        return sandbox.caches();
    }
    registry::all()
}

/// What those caches heed.
fn broadcasts() -> &'static Broadcasts {
    #[cfg(feature = "testing")]
    if let Some(sandbox) = super::Sandbox::current() {
        return &sandbox.broadcasts;
    }
    Broadcasts::of_process()
}
