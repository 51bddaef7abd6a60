//! The cache that a user owns.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use once_cell::sync::OnceCell;

use super::builder::CacheBuilder;
use crate::cache::{Borrowed, Core, upkeep};
use crate::call::outcome::{Fallible, Kept, Outcome, Split, Whole};
use crate::call::{Call, Keyed, Unrecorded};
use crate::key::form::{ByHash, Plain};
use crate::key::{Part, Query};
use crate::stats::Stats;

/// The table behind every memoized function, for use alone or through `cache = ..`.
///
/// It keeps the same promises: one run per key, exact expiry and capacity, invalidation that beats
/// a run in flight. It is not `Clone`; share it in an `Arc` or a `static`. Unless it has a name, it
/// allocates nothing until it is used.
///
/// ```
/// use memo_runtime::{Cache, memoize};
///
/// static LENGTHS: Cache<String, usize> = Cache::new();
///
/// #[memoize(cache = LENGTHS)]
/// fn length(word: &str) -> usize {
///     word.chars().count()
/// }
///
/// assert_eq!(length("naïve"), 5);
/// assert_eq!(LENGTHS.get("naïve"), Some(5));
/// assert_eq!(LENGTHS.get_or_insert_with("", || 0), 0);
/// assert!(LENGTHS.invalidate("naïve"));
/// ```
pub struct Cache<K, V> {
    core: OnceCell<Arc<Core<K, V>>>,
    /// What `core` will be made from.
    builder: Mutex<CacheBuilder<K, V>>,
}

impl<K: 'static, V: 'static> CacheBuilder<K, V> {
    /// Makes the cache.
    #[must_use]
    pub fn build(self) -> Cache<K, V> {
        let visible = self.config.name.is_some();
        let cache = Cache::with(self);
        if visible {
            cache.core();
        }
        cache
    }
}

impl<K, V> UnwindSafe for Cache<K, V> {}
impl<K, V> RefUnwindSafe for Cache<K, V> {}

#[inline]
fn plain<Q: ?Sized>(key: &Q) -> Part<'_, Q, ByHash, Plain> {
    Part::new(key)
}

impl<K: 'static, V: 'static> Cache<K, V> {
    /// A cache with no bound and no expiry.
    #[must_use]
    pub const fn new() -> Self {
        Self::with(CacheBuilder::new())
    }

    /// Starts a cache with options.
    pub const fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::new()
    }

    const fn with(builder: CacheBuilder<K, V>) -> Self {
        Self { core: OnceCell::new(), builder: Mutex::new(builder) }
    }

    #[inline]
    fn core(&self) -> &Arc<Core<K, V>> {
        self.core.get_or_init(|| {
            let mut builder = self.builder.lock().unwrap_or_else(PoisonError::into_inner);
            std::mem::replace(&mut *builder, CacheBuilder::new()).into_shared()
        })
    }

    /// The core, if the cache has been used.
    #[inline]
    fn used(&self) -> Option<&Core<K, V>> {
        Some(self.core.get()?)
    }

    /// Its name, or `""` if it has none.
    #[must_use]
    pub fn name(&self) -> &str {
        self.used().and_then(|core| core.common.name()).unwrap_or_default()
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

    /// Its counts so far. A [`get`](Self::get) that finds nothing runs nothing, so it is no miss.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.used().map(|core| upkeep::summary(core).stats).unwrap_or_default()
    }

    /// Removes every entry. Runs in flight finish for their callers, and are not stored.
    pub fn clear(&self) {
        self.used().map(|core| upkeep::clear(core));
    }

    /// Frees every expired entry now.
    pub fn sweep(&self) {
        self.used().inspect(|&core| upkeep::sweep(core));
    }

    /// Sets the lifetime of all entries, counted for those already there from when they were made.
    pub fn set_ttl(&self, ttl: Duration) {
        upkeep::set_ttl(&**self.core(), ttl);
    }

    /// Sets the bound, and evicts down to it.
    pub fn set_capacity(&self, capacity: usize) {
        upkeep::set_capacity(&**self.core(), capacity);
    }

    /// `false` empties the cache and makes every call run the body, until `true`.
    pub fn set_enabled(&self, enabled: bool) {
        upkeep::set_enabled(&**self.core(), enabled);
    }

    /// Removes the entries that pass the test. No run now in flight is stored, whatever its key, so
    /// an entry that is being refreshed on demand goes too.
    ///
    /// ```
    /// let cache = memo_runtime::Cache::new();
    /// (0..10).for_each(|n| cache.insert(n, n * n));
    /// cache.invalidate_if(|_, square| square % 2 == 1);
    /// assert_eq!(cache.len(), 5);
    /// ```
    pub fn invalidate_if(&self, mut test: impl FnMut(&K, &V) -> bool) {
        self.used().inspect(|core| core.invalidate_if(&mut test));
    }

    /// Removes a key's entry, and returns true if there was one. A run in flight is not stored.
    pub fn invalidate<Q: ?Sized + Hash + Eq>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.used().is_some_and(|core| core.invalidate_sought(Borrowed(key)))
    }

    /// Stores a value, in place of the key's entry and of the result of any run in flight.
    pub fn insert(&self, key: K, value: V)
    where
        K: Hash + Eq,
    {
        let core = self.core();
        core.compare_with(K::eq);
        core.insert(core.common.place(&key), key, value, &[]);
    }

    #[doc(hidden)]
    #[inline]
    pub fn __compares(&self) -> ByHash {
        ByHash
    }

    #[doc(hidden)]
    #[inline]
    pub fn __at<Q: Query<Owned = K>, R, S>(
        &self,
        query: Q,
        outcome: Outcome<V, R, S>,
    ) -> Keyed<&Arc<Core<K, V>>, Q, V, R, S> {
        Keyed::new(self.core(), query, outcome)
    }
}

impl<K: 'static, V: Clone + 'static> Cache<K, V> {
    /// The value for a key, unless it has expired. It does not wait for a run in flight.
    #[inline]
    pub fn get<Q: ?Sized + Hash + Eq>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let core = self.used()?;
        let value = core.get(Borrowed(key)).ok();
        if value.is_none() {
            core.any().tidy();
        }
        value
    }

    #[inline]
    fn look_up<Q, R, S: Split<V, R>>(&self, key: &Q) -> Call<&Core<K, V>, K, V, R, S>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
    {
        Keyed::new(Unrecorded(self.core()), plain(key), Outcome::NEW).look_up()
    }

    /// The value for a key, computed if need be. Concurrent callers with equal keys share one run.
    #[inline]
    pub fn get_or_insert_with<Q>(&self, key: &Q, compute: impl FnOnce() -> V) -> V
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
    {
        self.look_up::<Q, V, Whole>(key).run(compute)
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a computation that may fail.
    ///
    /// # Errors
    ///
    /// The error of this caller's own run, which is neither stored nor shared: one of the callers
    /// that waited runs again for the rest.
    ///
    /// ```
    /// let cache = memo_runtime::Cache::<String, u8>::new();
    /// assert!(cache.try_get_or_insert_with("300", || "300".parse()).is_err());
    /// assert!(cache.is_empty());
    /// ```
    #[inline]
    pub fn try_get_or_insert_with<Q, E>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
    {
        self.look_up::<Q, Result<V, E>, Fallible<Kept>>(key).run(compute)
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), on any executor.
    ///
    /// ```
    /// async fn page(cache: &memo_runtime::Cache<String, String>, url: &str) -> String {
    ///     cache.get_or_insert_with_async(url, || async { format!("<h1>{url}</h1>") }).await
    /// }
    /// ```
    pub async fn get_or_insert_with_async<Q, F>(&self, key: &Q, compute: impl FnOnce() -> F) -> V
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        F: Future<Output = V>,
    {
        self.look_up::<Q, V, Whole>(key).run_async(compute).await
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), on any executor.
    ///
    /// # Errors
    ///
    /// The error of this caller's own run.
    pub async fn try_get_or_insert_with_async<Q, E, F>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> F,
    ) -> Result<V, E>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        F: Future<Output = Result<V, E>>,
    {
        self.look_up::<Q, Result<V, E>, Fallible<Kept>>(key).run_async(compute).await
    }

    /// Returns `function`, memoized in this cache. Whatever it returns is stored, an `Err` too.
    ///
    /// ```
    /// let offset = 10;
    /// let shifted = memo_runtime::Cache::builder().capacity(100).build().wrap(|n: u32| n + offset);
    /// assert_eq!(shifted(1), 11);
    /// ```
    pub fn wrap(self, function: impl Fn(K) -> V) -> impl Fn(K) -> V
    where
        K: Hash + Eq + Clone,
    {
        move |key| self.look_up::<K, V, Whole>(&key).run(|| function(key))
    }
}

impl<K: 'static, V: 'static> Default for Cache<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: 'static, V: 'static> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("name", &self.name()).field("stats", &self.stats()).finish()
    }
}
