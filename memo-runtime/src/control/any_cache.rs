//! A cache without its types, and the operations on all caches.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use super::registry::{self, Shared};
use crate::stats::Stats;
use crate::unwind;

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
        self.0.name().unwrap_or_default()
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
        self.0.summary().stats
    }

    /// Removes every entry. Runs in flight finish for their callers, and are not stored.
    pub fn clear(&self) {
        self.0.clear();
    }

    /// Frees every expired entry now.
    pub fn sweep(&self) {
        self.0.sweep();
    }

    /// Sets the lifetime of all entries, counted for those already there from when they were made.
    pub fn set_ttl(&self, ttl: Duration) {
        self.0.set_ttl(ttl);
    }

    /// Sets the bound, and evicts down to it.
    pub fn set_capacity(&self, capacity: usize) {
        self.0.set_capacity(capacity);
    }

    /// `false` empties the cache and makes every call run the body, until `true`.
    pub fn set_enabled(&self, enabled: bool) {
        self.0.set_enabled(enabled);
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
    let named = registry::all().into_iter().filter(|cache| cache.name().is_some());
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
    unwind::for_each(caches(), |cache| cache.clear());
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
    unwind::for_each(registry::all(), |cache| cache.invalidate_tag(tag));
}
