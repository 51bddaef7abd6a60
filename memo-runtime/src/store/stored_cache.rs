//! [`StoredCache`], a cache with a store that the user owns.
//!
//! This file has only the public face. A `StoredCache` has the same tier as a function with
//! `store =`, and each method here calls the code behind that function's handle.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::backend::shared::IntoStore;
use super::error::StoreError;
use super::tier::cache_ref::StoredCore;
use super::tier::codec::{StoredKey, StoredValue, stored};
use super::tier::handle::StoredKeyed;
use super::tier::store_tier::Tier;
use super::version::IntoVersion;
use crate::api::CacheBuilder;
use crate::cache::maintenance;
use crate::call::Keyed;
use crate::call::outcome::{Outcome, WholeValue};
use crate::call::tier::AwaitRelease;
use crate::control::registry::{self, SyncCore};
use crate::control::{AnyCache, Configurers};
use crate::key::form::{ByHash, ByHashInStore, Plain};
use crate::key::{Part, Query};
use crate::stats::Stats;
use crate::wait::{WaitMode, block_on};

/// A memory cache with a store behind it, to use directly or to give to a function with `cache = ..`.
///
/// Unlike `store =`, it needs no `static`, so a library can take its store from the caller. It has
/// the same records as a function with the same `name` and `version`.
/// [`CacheBuilder::build_stored`] makes one.
///
/// Dropping the last cache on a store ends the store's threads, and drops the store unless you have
/// kept a reference to it. The cache is not `Clone`, so share it in an `Arc`.
///
/// ```
/// # #[cfg(feature = "sqlite")] {
/// use std::path::Path;
/// use memo_runtime::store::{Sqlite, StoredCache};
/// use memo_runtime::{Cache, memoize};
///
/// struct Counter {
///     words: StoredCache<String, usize>,
/// }
///
/// impl Counter {
///     fn new(folder: &Path) -> Self {
///         let store = Sqlite::new(folder.join("cache.db"));
///         Self { words: Cache::builder().capacity(1000).build_stored(store, "words", 1) }
///     }
///
///     #[memoize(cache = self.words)]
///     fn count(&self, text: &str) -> usize {
///         text.split_whitespace().count()
///     }
/// }
///
/// let folder = std::env::temp_dir().join("memo-runtime-counter");
/// assert_eq!(Counter::new(&folder).count("one two"), 2);
///
/// let later = Counter::new(&folder);
/// assert_eq!(later.words.get("one two"), Some(2));
/// assert!(later.words.invalidate("one two").unwrap());
/// # }
/// ```
pub struct StoredCache<K, V> {
    core: StoredCore<K, V>,
}

impl<K, V> UnwindSafe for StoredCache<K, V> {}
impl<K, V> RefUnwindSafe for StoredCache<K, V> {}

impl<K, V> CacheBuilder<K, V>
where
    K: StoredKey + Clone + Send + Sync + 'static,
    V: StoredValue + Clone + Send + Sync + 'static,
{
    /// Creates a cache that keeps its entries in `store` too.
    ///
    /// `store` is any [`Store`](super::Store): by value, in an `Arc`, or as a `&'static`. `name`
    /// identifies the data in the store, and is also the cache's [name](Self::name). `version` is a
    /// `u64` or text, and a new one hides the older entries. Keys need serde's `Serialize`, and
    /// values `DeserializeOwned` too.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")] {
    /// use std::sync::Arc;
    /// use memo_runtime::Cache;
    /// use memo_runtime::store::Sqlite;
    ///
    /// let store = Arc::new(Sqlite::new(":memory:"));
    /// let names = Cache::<u64, String>::builder().build_stored(Arc::clone(&store), "names", 2);
    /// let ages = Cache::<u64, u8>::builder().build_stored(store, "ages", env!("CARGO_PKG_VERSION"));
    /// # }
    /// ```
    #[must_use]
    pub fn build_stored<Form>(
        self,
        store: impl IntoStore<Form>,
        name: impl Into<String>,
        version: impl IntoVersion,
    ) -> StoredCache<K, V> {
        let mut builder = self.__name(name).__version(version);
        builder.config.tier = Some(Box::new(Tier::new(&store.into_shared())));
        let core = Arc::new(builder.into_core());
        let sync_core: Arc<SyncCore> = core.clone();
        Tier::attach(&sync_core);
        registry::publish(Arc::clone(&sync_core));
        Configurers::of_process().apply_to(&AnyCache(sync_core));
        StoredCache { core: StoredCore(core) }
    }
}

/// A key in a [`StoredCache`], with the methods of a function's handle.
type KeyInCache<'a, Q, K, V> =
    StoredKeyed<&'a StoredCore<K, V>, Part<'a, Q, ByHash, Plain>, V, V, WholeValue>;

impl<K, V> StoredCache<K, V>
where
    K: StoredKey + Hash + Eq + Clone + Send + Sync + 'static,
    V: StoredValue + Clone + Send + Sync + 'static,
{
    fn at<'a, Q>(&'a self, key: &'a Q) -> KeyInCache<'a, Q, K, V>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
    {
        stored(Keyed::new(&self.core, Part::new(key), Outcome::NEW), AwaitRelease)
    }

    /// Returns the fresh value for a key, from memory or else from the store.
    ///
    /// This does not wait for a run in flight, and does not copy a record into memory. A store that
    /// fails gives `None`, and counts in [`Stats::store_errors`].
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        K: Borrow<Q>,
    {
        block_on(self.at(key).get(WaitMode::Blocking))
    }

    /// As [`get`](Self::get), on any executor.
    pub async fn get_async<Q>(&self, key: &Q) -> Option<V>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        K: Borrow<Q>,
    {
        self.at(key).get(WaitMode::Async).await
    }

    /// Stores a value in both tiers. It replaces the key's entry in every process, and the result of
    /// any run in flight for the key.
    ///
    /// # Errors
    ///
    /// If the store fails or the value cannot be encoded. Memory has the value all the same, and the
    /// old record is removed as soon as that is possible.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")] {
    /// # let store = memo_runtime::store::Sqlite::new(":memory:");
    /// let ages = memo_runtime::Cache::builder().build_stored(store, "ages", 0);
    /// ages.insert("Ada".to_owned(), 36)?;
    /// assert_eq!(ages.get("Ada"), Some(36));
    /// ages.clear()?;
    /// assert_eq!(ages.get("Ada"), None);
    /// # }
    /// # Ok::<(), memo_runtime::store::StoreError>(())
    /// ```
    pub fn insert(&self, key: K, value: V) -> Result<(), StoreError> {
        block_on(self.at(&key).__prime(WaitMode::Blocking, value, []))
    }

    /// As [`insert`](Self::insert), on any executor.
    ///
    /// # Errors
    ///
    /// As for `insert`.
    pub async fn insert_async(&self, key: K, value: V) -> Result<(), StoreError> {
        self.at(&key).__prime(WaitMode::Async, value, []).await
    }

    /// Removes a key from both tiers, in every process and version. Returns true if either tier had
    /// the key. If a run for the key is in flight, its result is not stored.
    ///
    /// # Errors
    ///
    /// If the store fails. The key leaves memory all the same, and the invalidation is retried in
    /// the background.
    pub fn invalidate<Q>(&self, key: &Q) -> Result<bool, StoreError>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        K: Borrow<Q>,
    {
        block_on(self.at(key).__invalidate(WaitMode::Blocking))
    }

    /// As [`invalidate`](Self::invalidate), on any executor.
    ///
    /// # Errors
    ///
    /// As for `invalidate`.
    pub async fn invalidate_async<Q>(&self, key: &Q) -> Result<bool, StoreError>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        K: Borrow<Q>,
    {
        self.at(key).__invalidate(WaitMode::Async).await
    }

    /// Ends a key's fresh period in every process and version, so that its stale period begins.
    /// Without `stale` the key is removed. Returns true if either tier had a fresh value. If a run for
    /// the key is in flight, its result is not stored.
    ///
    /// # Errors
    ///
    /// If the store fails. The key expires in memory all the same, and is invalidated everywhere as
    /// soon as that is possible.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")] {
    /// # use std::time::Duration;
    /// # let store = memo_runtime::store::Sqlite::new(":memory:");
    /// let hour = Duration::from_secs(3600);
    /// let ages = memo_runtime::Cache::builder().ttl(hour).stale(hour).build_stored(store, "ages", 0);
    /// ages.insert("Ada".to_owned(), 36)?;
    /// assert!(ages.expire("Ada")?);
    /// assert_eq!(ages.get("Ada"), None);
    /// # }
    /// # Ok::<(), memo_runtime::store::StoreError>(())
    /// ```
    pub fn expire<Q>(&self, key: &Q) -> Result<bool, StoreError>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        K: Borrow<Q>,
    {
        block_on(self.at(key).__expire(WaitMode::Blocking))
    }

    /// As [`expire`](Self::expire), on any executor.
    ///
    /// # Errors
    ///
    /// As for `expire`.
    pub async fn expire_async<Q>(&self, key: &Q) -> Result<bool, StoreError>
    where
        Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
        K: Borrow<Q>,
    {
        self.at(key).__expire(WaitMode::Async).await
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> StoredCache<K, V> {
    /// Removes every entry from both tiers, in every process and version.
    ///
    /// # Errors
    ///
    /// If the store fails. Memory is emptied all the same, and the rest is retried in the background.
    pub fn clear(&self) -> Result<(), StoreError> {
        block_on(self.any_cache().__clear(WaitMode::Blocking))
    }

    /// As [`clear`](Self::clear), on any executor.
    ///
    /// # Errors
    ///
    /// As for `clear`.
    pub async fn clear_async(&self) -> Result<(), StoreError> {
        self.any_cache().__clear(WaitMode::Async).await
    }

    fn any_cache(&self) -> AnyCache {
        AnyCache(self.core.0.clone())
    }
}

impl<K, V> StoredCache<K, V> {
    /// Invalidates `tag` in this cache's store, as [`store::invalidate_tag`](super::invalidate_tag)
    /// does. That reaches the store's other caches too.
    ///
    /// # Errors
    ///
    /// If the store fails. Memory is invalidated all the same, and the rest is retried in the
    /// background.
    pub fn invalidate_tag(&self, tag: &str) -> Result<(), StoreError> {
        block_on(Tier::of(&*self.core).invalidate_tag(WaitMode::Blocking, tag))
    }

    /// As [`invalidate_tag`](Self::invalidate_tag), on any executor.
    ///
    /// # Errors
    ///
    /// As for `invalidate_tag`.
    pub async fn invalidate_tag_async(&self, tag: &str) -> Result<(), StoreError> {
        Tier::of(&*self.core).invalidate_tag(WaitMode::Async, tag).await
    }

    /// Returns the cache's statistics. A value that was found in the store counts as a hit.
    #[must_use]
    pub fn stats(&self) -> Stats {
        maintenance::summary(&*self.core).stats
    }

    /// Tells the expansion how this cache compares keys.
    #[doc(hidden)]
    #[inline]
    pub fn __compares(&self) -> ByHashInStore {
        ByHashInStore
    }

    /// Begins a call of a function that has `cache = ..`.
    #[doc(hidden)]
    #[inline]
    pub fn __at<Q: Query<Owned = K>, R, S>(
        &self,
        query: Q,
        outcome: Outcome<V, R, S>,
    ) -> Keyed<&StoredCore<K, V>, Q, V, R, S> {
        Keyed::new(&self.core, query, outcome)
    }
}

impl<K, V> fmt::Debug for StoredCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredCache")
            .field("name", &self.core.shared.name().unwrap_or_default())
            .field("stats", &self.stats())
            .finish()
    }
}
