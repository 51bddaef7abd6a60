//! [`Cache`], the cache that a user owns, and [`CacheBuilder`], which holds its options.
//!
//! A `Cache` is a thin wrapper that creates its `Core` on first use, so that it can be built in a
//! `const`. The attribute also uses the builder: each option becomes one call of a builder method.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use once_cell::sync::OnceCell;

use crate::cache::options::valid_if::AlwaysValid;
use crate::cache::{
    BorrowedKey, Config, Core, CustomEq, HookFns, Hooks, Weigher, custom_hasher, entries, hit,
    invalidate, maintenance, miss,
};
use crate::call::outcome::{Cloned, Fallible, Outcome, ReturnKind, Unshared, WholeValue};
use crate::call::{Call, Keyed, UntrackedCore};
use crate::clock::{Clock, ManualClock, NEVER};
use crate::control::registry::{self, SyncCore};
use crate::control::{AnyCache, Configurers};
use crate::key::form::{ByHash, Plain};
use crate::key::{Part, Query};
use crate::platform;
use crate::policy::Policy;
use crate::raw::OwnsEntries;
use crate::stats::{Cause, Entry, Stats};
use crate::track::Change;

/// A concurrent cache, to use directly or to give to a function with `cache = ..`.
///
/// It is the same table that every memoized function uses, and gives the same guarantees: one run
/// for each key, exact expiry and capacity, and no result stored from a run that an invalidation
/// overtook. It is not `Clone`, so share it in an `Arc` or a `static`. A cache without a name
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
    /// The options, until `core` is created from them.
    builder: Mutex<CacheBuilder<K, V>>,
    /// The calls of `get` that came before `core` existed. A `get` does not create the core.
    early_gets: AtomicU64,
}

impl<K, V> UnwindSafe for Cache<K, V> {}
impl<K, V> RefUnwindSafe for Cache<K, V> {}

/// Makes a key that is hashed, compared and copied by its type's own traits.
#[inline]
fn plain_key<Q: ?Sized>(key: &Q) -> Part<'_, Q, ByHash, Plain> {
    Part::new(key)
}

impl<K: 'static, V: 'static> Cache<K, V> {
    /// Creates a cache with no capacity limit and no expiry.
    #[must_use]
    pub const fn new() -> Self {
        Self::from_builder(CacheBuilder::new())
    }

    /// Returns a builder, for a cache with options.
    pub const fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::new()
    }

    const fn from_builder(builder: CacheBuilder<K, V>) -> Self {
        Self { core: OnceCell::new(), builder: Mutex::new(builder), early_gets: AtomicU64::new(0) }
    }

    /// Returns the core, and creates it on first use.
    #[inline]
    fn core(&self) -> &Arc<Core<K, V>> {
        self.core.get_or_init(|| {
            let mut builder = self.builder.lock().unwrap_or_else(PoisonError::into_inner);
            std::mem::replace(&mut *builder, CacheBuilder::new()).into_registered_core()
        })
    }

    /// Returns the core, or `None` if the cache has never been used.
    #[inline]
    fn core_if_created(&self) -> Option<&Core<K, V>> {
        Some(self.core.get()?)
    }

    /// Returns the cache's name, or `""` if it has none.
    #[must_use]
    pub fn name(&self) -> &str {
        self.core_if_created().and_then(|core| core.shared.name()).unwrap_or_default()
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

    /// Returns the cache's statistics. A [`get`](Self::get) that finds nothing runs no body, so it
    /// counts in `not_found`, and not as a miss.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let summary = self.core_if_created().map(|core| maintenance::summary(core));
        let mut stats = summary.unwrap_or_default().stats;
        stats.not_found += self.early_gets.load(Relaxed);
        stats
    }

    /// Removes every entry. A run in flight still answers its callers, but its result is not
    /// stored.
    pub fn clear(&self) {
        if let Some(core) = self.core_if_created() {
            invalidate::clear(core);
        }
    }

    /// Frees every expired entry now.
    pub fn sweep(&self) {
        if let Some(core) = self.core_if_created() {
            maintenance::sweep(core);
        }
    }

    /// Sets the lifetime of all entries. An existing entry's lifetime counts from when it was made.
    pub fn set_ttl(&self, ttl: Duration) {
        maintenance::set_ttl(&**self.core(), ttl);
    }

    /// Sets the capacity, and evicts entries until the cache fits it.
    pub fn set_capacity(&self, capacity: usize) {
        maintenance::set_capacity(&**self.core(), capacity);
    }

    /// Turns the cache off or on. Turning it off empties it, and every call then runs the body.
    pub fn set_enabled(&self, enabled: bool) {
        invalidate::set_enabled(&**self.core(), enabled);
    }

    /// Removes the entries for which `test` returns true.
    ///
    /// No run that is now in flight has its result stored, whatever its key. So an entry that is
    /// being refreshed on demand is removed too.
    ///
    /// ```
    /// let cache = memo_runtime::Cache::new();
    /// for n in 0..10 {
    ///     cache.insert(n, n * n);
    /// }
    /// cache.invalidate_if(|_, square| square % 2 == 1);
    /// assert_eq!(cache.len(), 5);
    /// ```
    pub fn invalidate_if(&self, mut test: impl FnMut(&K, &V) -> bool) {
        if let Some(core) = self.core_if_created() {
            invalidate::by_predicate(core, &mut test);
        }
    }

    /// Removes a key's entry, and returns true if there was one. If a run for the key is in flight,
    /// its result is not stored.
    pub fn invalidate<Q: ?Sized + Hash + Eq>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.core_if_created()
            .is_some_and(|core| invalidate::by_key(core, BorrowedKey(key), Change::Invalidated))
    }

    /// Ends the fresh period of a key's entry now, so that its stale period begins. Returns true if
    /// there was a fresh entry. In a cache without `stale`, the entry is removed.
    ///
    /// If a run for the key is in flight, its result is not stored. The entries of `track` functions
    /// that were made from this one expire with it.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let rates = memo_runtime::Cache::builder().stale(Duration::from_secs(3600)).build();
    /// rates.insert("EUR", 108);
    /// assert!(rates.expire("EUR"));
    /// assert_eq!(rates.get("EUR"), None);
    /// // The next run fails, so its caller gets the stale value.
    /// assert_eq!(rates.try_get_or_insert_with(&"EUR", || Err("the bank is down")), Ok(108));
    /// ```
    pub fn expire<Q: ?Sized + Hash + Eq>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let Some(core) = self.core_if_created() else { return false };
        invalidate::by_key(core, BorrowedKey(key), Change::Expired)
    }

    /// Stores a value. It replaces the key's entry, and the result of any run in flight for the
    /// key.
    pub fn insert(&self, key: K, value: V)
    where
        K: Hash + Eq,
    {
        let core = self.core();
        core.set_key_eq(K::eq);
        miss::insert(core, core.shared.locate(&key), key, value, &[], NEVER);
    }

    /// Tells the expansion how this cache compares keys.
    #[doc(hidden)]
    #[inline]
    pub fn __compares(&self) -> ByHash {
        ByHash
    }

    /// Begins a call of a function that has `cache = ..`.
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
    /// Returns the value for a key, unless it has expired. This does not wait for a run in flight.
    #[inline]
    pub fn get<Q: ?Sized + Hash + Eq>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let Some(core) = self.core_if_created() else {
            self.early_gets.fetch_add(1, Relaxed);
            return None;
        };
        let value = hit::get(core, BorrowedKey(key), AlwaysValid).ok();
        if value.is_none() {
            maintenance::count_not_found(core);
            maintenance::maintain(core);
        }
        value
    }

    /// Returns a copy of each fresh entry, in any order. This counts as no use of them.
    ///
    /// Other calls go on meanwhile. No key is listed twice, and a key that has a fresh value during
    /// the whole call is always listed.
    ///
    /// ```
    /// let cache = memo_runtime::Cache::new();
    /// cache.insert("tea", 250);
    /// cache.insert("cake", 400);
    /// assert_eq!(cache.entries().iter().map(|entry| entry.value).sum::<u32>(), 650);
    /// ```
    #[must_use]
    pub fn entries(&self) -> Vec<Entry<K, V>>
    where
        K: Clone,
    {
        self.core_if_created().map(entries::fresh_entries).unwrap_or_default()
    }

    /// Begins a call with `key`. A tracked run does not record the call as a dependency.
    #[inline]
    fn look_up<Q, R, S: ReturnKind<V, R>>(&self, key: &Q) -> Call<&Core<K, V>, K, V, R, S>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
    {
        Keyed::new(UntrackedCore(self.core()), plain_key(key), Outcome::NEW).look_up()
    }

    /// Returns the value for a key, and calls `compute` if there is none. Concurrent callers with
    /// equal keys share one run.
    #[inline]
    pub fn get_or_insert_with<Q>(&self, key: &Q, compute: impl FnOnce() -> V) -> V
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
    {
        self.look_up::<Q, V, WholeValue>(key).run(compute)
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a computation that may fail.
    ///
    /// # Errors
    ///
    /// Returns the error of this caller's own run. The error is neither stored nor shared. If other
    /// callers were waiting, one of them retries and the rest wait for that run.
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
        self.look_up::<Q, Result<V, E>, Fallible<Unshared>>(key).run(compute)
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
        self.look_up::<Q, V, WholeValue>(key).run_async(|| async { compute().await }).await
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), on any executor.
    ///
    /// # Errors
    ///
    /// Returns the error of this caller's own run.
    pub async fn try_get_or_insert_with_async<Q, E, F>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> F,
    ) -> Result<V, E>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        F: Future<Output = Result<V, E>>,
    {
        self.look_up::<Q, Result<V, E>, Fallible<Unshared>>(key)
            .run_async(|| async { compute().await })
            .await
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), for an error that can be cloned.
    ///
    /// # Errors
    ///
    /// The error of the run that this caller made or waited for. Under
    /// [`retry_after`](CacheBuilder::retry_after), later callers get that error too.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let cache = memo_runtime::Cache::<u32, u8>::builder().retry_after(Duration::from_secs(60)).build();
    /// assert_eq!(cache.try_get_or_insert_shared(&1, || Err("down")), Err("down"));
    /// assert_eq!(cache.try_get_or_insert_shared(&1, || Ok(7)), Err("down"));
    /// ```
    #[inline]
    pub fn try_get_or_insert_shared<Q, E>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        E: Clone + Send + Sync + 'static,
    {
        self.look_up::<Q, Result<V, E>, Fallible<Cloned>>(key).run(compute)
    }

    /// As [`try_get_or_insert_shared`](Self::try_get_or_insert_shared), on any executor.
    ///
    /// # Errors
    ///
    /// The error of the run that this caller made or waited for, or one that `retry_after` repeats.
    ///
    /// ```
    /// async fn port(cache: &memo_runtime::Cache<String, u16>, text: &str) -> Result<u16, std::num::ParseIntError> {
    ///     cache.try_get_or_insert_shared_async(text, || async { text.parse() }).await
    /// }
    /// ```
    pub async fn try_get_or_insert_shared_async<Q, E, F>(
        &self,
        key: &Q,
        compute: impl FnOnce() -> F,
    ) -> Result<V, E>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        E: Clone + Send + Sync + 'static,
        F: Future<Output = Result<V, E>>,
    {
        self.look_up::<Q, Result<V, E>, Fallible<Cloned>>(key)
            .run_async(|| async { compute().await })
            .await
    }

    /// Returns `function`, memoized in this cache. Every result is stored, even an `Err`.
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
        move |key| self.look_up::<K, V, WholeValue>(&key).run(|| function(key))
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

/// Erases a core's types for the registry. Such a function can be made only where the keys and
/// values are known to be `Send + Sync`, so the builder's other methods need no such bounds.
type ToSyncCore<K, V> = fn(Arc<Core<K, V>>) -> Arc<SyncCore>;

/// The options of a [`Cache`]. Each has the same meaning as in [`#[memoize]`](crate::memoize).
///
/// ```
/// use std::time::Duration;
/// use memo_runtime::Cache;
///
/// let pages: Cache<String, Vec<u8>> = Cache::builder()
///     .ttl(Duration::from_secs(60))
///     .capacity(1 << 20)
///     .weight(Vec::len)
///     .build();
/// pages.insert("/huge".into(), vec![0; 2 << 20]);
/// assert!(pages.is_empty());
/// ```
#[must_use]
pub struct CacheBuilder<K, V> {
    pub(crate) config: Config,
    pub(crate) hooks: Option<Box<dyn Hooks<K, V>>>,
    /// Set if the cache must be in the registry, where other threads can reach it.
    to_sync_core: Option<ToSyncCore<K, V>>,
    /// Connects the cache to its store.
    pub(crate) attach: Option<fn(Arc<SyncCore>)>,
    contents: OwnsEntries<K, V>,
}

impl<K, V> CacheBuilder<K, V> {
    pub(crate) const fn new() -> Self {
        let config = Config::DEFAULT;
        Self { config, hooks: None, to_sync_core: None, attach: None, contents: PhantomData }
    }

    /// Creates the core, without registering it.
    pub(crate) fn into_core(self) -> Core<K, V> {
        Core::new(Arc::new(self.config), self.hooks, None)
    }

    /// Creates the core, and adds it to the registry if an option asked for that.
    fn into_registered_core(self) -> Arc<Core<K, V>> {
        let to_sync_core = self.to_sync_core;
        let core = Arc::new(self.into_core());
        if let Some(to_sync_core) = to_sync_core {
            registry::publish(to_sync_core(Arc::clone(&core)));
        }
        core
    }
}

impl<K: 'static, V: 'static> CacheBuilder<K, V> {
    /// Creates the cache.
    #[must_use]
    pub fn build(self) -> Cache<K, V> {
        let is_named = self.config.name.is_some();
        let to_sync_core = self.to_sync_core;
        let cache = Cache::from_builder(self);
        if is_named {
            // Creating the core registers it, so that `caches()` lists it before its first use.
            let core = cache.core();
            if let Some(to_sync_core) = to_sync_core {
                Configurers::of_process().apply_to(&AnyCache(to_sync_core(Arc::clone(core))));
            }
        }
        cache
    }

    /// Returns the user's closures, for an option to add one.
    fn hook_fns(&mut self) -> &mut HookFns<K, V> {
        self.config.has_hooks = true;
        self.hooks.get_or_insert_with(|| Box::new(HookFns::NONE)).closures()
    }

    /// Makes an entry expire this long after it is stored. With zero, nothing is stored.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.config.ttl = Some(ttl);
        self
    }

    /// Makes an entry expire this long after its last use.
    pub fn idle(mut self, idle: Duration) -> Self {
        self.config.idle = Some(idle);
        self
    }

    /// Computes a lifetime for each value. If `ttl` or `idle` is set too, the earliest expiry
    /// applies.
    pub fn expires(mut self, lifetime: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.config.has_expires = true;
        self.hook_fns().expires = Some(Box::new(lifetime));
        self
    }

    /// Keeps an entry for this long after it expires. In that time one caller refreshes the entry
    /// while the others get the old value. If the refresh fails, that caller gets the old value
    /// too.
    pub fn stale(mut self, stale: Duration) -> Self {
        self.config.stale = stale;
        self
    }

    /// Pauses refreshes for this long after one fails or panics. During the pause, callers get the
    /// [stale](Self::stale) value.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let rates = memo_runtime::Cache::<String, f64>::builder()
    ///     .ttl(Duration::from_secs(60))
    ///     .stale(Duration::from_secs(3600))
    ///     .retry_after(Duration::from_secs(5))
    ///     .build();
    /// ```
    pub fn retry_after(mut self, pause: Duration) -> Self {
        self.config.retry_after = pause;
        self
    }

    /// Shortens each entry's lifetime by a random amount, so that entries made together do not
    /// expire together. The amount is at most `jitter`, and at most half of the lifetime.
    ///
    /// ```
    /// # use std::time::Duration;
    /// // Each entry lives for 50 to 60 seconds.
    /// let rates = memo_runtime::Cache::<String, f64>::builder()
    ///     .ttl(Duration::from_secs(60))
    ///     .jitter(Duration::from_secs(10))
    ///     .build();
    /// ```
    pub fn jitter(mut self, jitter: Duration) -> Self {
        self.config.jitter = jitter;
        self
    }

    /// Limits how long a caller waits for another caller's run. After that it runs the body itself.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.config.wait = Some(wait);
        self
    }

    /// Limits the number of entries, or with [`weight`](Self::weight) their total weight. With
    /// zero, nothing is stored.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.config.capacity = Some(capacity);
        self
    }

    /// Computes how much of the capacity a value takes. A value that is heavier than the whole
    /// capacity is not stored.
    pub fn weight(self, weight: impl Fn(&V) -> usize + Send + Sync + 'static) -> Self {
        self.weigher(Weigher::OfValue(Box::new(weight)))
    }

    /// As [`weight`](Self::weight), but the closure also gets the key.
    ///
    /// ```
    /// let lengths = memo_runtime::Cache::<String, usize>::builder()
    ///     .capacity(10)
    ///     .weight_with_key(|key, _| key.len())
    ///     .build();
    /// lengths.insert("far too long a key".into(), 18);
    /// assert!(lengths.is_empty());
    /// ```
    pub fn weight_with_key(self, weight: impl Fn(&K, &V) -> usize + Send + Sync + 'static) -> Self {
        self.weigher(Weigher::WithKey(Box::new(weight)))
    }

    fn weigher(mut self, weigher: Weigher<K, V>) -> Self {
        self.config.has_weight = true;
        self.config.weighs_key = matches!(weigher, Weigher::WithKey(_));
        self.hook_fns().weight = Some(weigher);
        self
    }

    /// Selects how to choose the entry to evict when the cache is full.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.config.policy = policy;
        self
    }

    /// Selects [`Policy::Cost`], and ranks entries by this measure instead of their run time.
    pub fn importance(mut self, importance: impl Fn(&V) -> u64 + Send + Sync + 'static) -> Self {
        self.config.has_importance = true;
        self.hook_fns().importance = Some(Box::new(importance));
        self.policy(Policy::Cost)
    }

    /// Stores only the values for which `wanted` returns true.
    pub fn cache_if(mut self, wanted: impl Fn(&V) -> bool + Send + Sync + 'static) -> Self {
        self.hook_fns().cache_if = Some(Box::new(wanted));
        self
    }

    /// Calls `listener` once for each entry that leaves the cache, except when the cache itself is
    /// dropped.
    pub fn on_evict(mut self, listener: impl Fn(&K, &V, Cause) + Send + Sync + 'static) -> Self {
        self.config.has_listener = true;
        self.hook_fns().on_evict = Some(Box::new(listener));
        self
    }

    /// Reads the time from `clock`. `wait` and `sweep` still use the system's clock.
    pub fn clock(mut self, clock: &'static ManualClock) -> Self {
        self.config.clock = Clock(Some(clock));
        self
    }

    /// Hashes keys with `hasher`, in place of the default, which is fast and randomly seeded.
    pub fn hasher(mut self, hasher: impl BuildHasher + Send + Sync + 'static) -> Self {
        self.config.hasher = Some(custom_hasher(hasher));
        self
    }

    /// The `eq` option, which only the attribute offers.
    #[doc(hidden)]
    pub fn __eq(mut self, eq: impl Fn(&K, &K) -> bool + Send + Sync + 'static) -> Self
    where
        K: Clone,
    {
        self.config.has_eq = true;
        self.hook_fns().eq = Some(CustomEq { eq: Box::new(eq), clone_key: K::clone });
        self
    }

    /// As `name`, without the `Send + Sync` bounds. The attribute checks those itself, with a
    /// clearer error.
    #[doc(hidden)]
    pub fn __name(mut self, name: impl Into<String>) -> Self {
        self.config.name = Some(name.into());
        self
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> CacheBuilder<K, V> {
    /// Names the cache, which lists it in [`caches`](crate::caches) and [`report`](crate::report).
    pub fn name(self, name: impl Into<String>) -> Self {
        self.__name(name).with_registration()
    }

    /// Frees expired entries once every `period`, even if the cache is not used. One thread does
    /// this for all caches.
    pub fn sweep(mut self, period: Duration) -> Self {
        platform::need_sweeper();
        self.config.sweep = if platform::HAS_THREADS { Some(period) } else { None };
        self.with_registration()
    }

    /// Makes the cache belong to a test's `sandbox`. The caller then registers it there.
    #[cfg(feature = "testing")]
    pub(super) fn inside(mut self, sandbox: &'static crate::control::Sandbox) -> Self {
        self.config.barriers = Some(&sandbox.barriers);
        // Closing a sandbox is like dropping its caches, so it must not call the listener.
        if let Some(listener) =
            self.hooks.as_mut().and_then(|hooks| hooks.closures().on_evict.take())
        {
            self = self.on_evict(move |key, value, cause| {
                if !sandbox.is_closed() {
                    listener(key, value, cause);
                }
            });
        }
        self
    }

    /// Asks for the cache to be added to the registry when it is created.
    fn with_registration(mut self) -> Self {
        self.to_sync_core = Some(|core| core);
        self
    }
}

impl<K, V> fmt::Debug for CacheBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Config { name, ttl, capacity, policy, .. } = &self.config;
        f.debug_struct("CacheBuilder")
            .field("name", name)
            .field("ttl", ttl)
            .field("capacity", capacity)
            .field("policy", policy)
            .finish_non_exhaustive()
    }
}
