//! A method for each storage option.

use std::fmt;
use std::hash::BuildHasher;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::{Closures, Config, Core, Hooks, custom_hasher};
use crate::clock::{Clock, ManualClock};
use crate::control::registry::{self, Shared};
use crate::platform;
use crate::policy::Policy;
use crate::raw::Contents;
use crate::stats::Cause;

/// Proves that a cache's keys and values are `Send + Sync`.
pub(super) type Share<K, V> = fn(Arc<Core<K, V>>) -> Arc<Shared>;

/// The options of a [`Cache`](crate::Cache). Each means what it does in [`#[memoize]`](crate::memoize).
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
    /// Set if other threads are to reach the cache, through the registry.
    pub(super) share: Option<Share<K, V>>,
    /// Connects the cache to its store.
    pub(crate) attach: Option<fn(Arc<Shared>)>,
    contents: Contents<K, V>,
}

impl<K, V> CacheBuilder<K, V> {
    pub(crate) const fn new() -> Self {
        let config = Config::DEFAULT;
        Self { config, hooks: None, share: None, attach: None, contents: PhantomData }
    }

    pub(super) fn into_core(self) -> Core<K, V> {
        Core::new(Arc::new(self.config), self.hooks, None)
    }

    pub(super) fn into_shared(self) -> Arc<Core<K, V>> {
        let share = self.share;
        let core = Arc::new(self.into_core());
        if let Some(share) = share {
            registry::publish(share(Arc::clone(&core)));
        }
        core
    }
}

impl<K: 'static, V: 'static> CacheBuilder<K, V> {
    fn closures(&mut self) -> &mut Closures<K, V> {
        self.config.hooked = true;
        self.hooks.get_or_insert_with(|| Box::new(Closures::NONE)).closures()
    }

    /// An entry expires this long after it is stored. Zero keeps nothing.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.config.ttl = Some(ttl);
        self
    }

    /// An entry expires this long after its last use.
    pub fn idle(mut self, idle: Duration) -> Self {
        self.config.idle = Some(idle);
        self
    }

    /// A lifetime for each value. Of this, `ttl` and `idle`, the earliest wins.
    pub fn expires(mut self, lifetime: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.config.expires = true;
        self.closures().expires = Some(Box::new(lifetime));
        self
    }

    /// For this long after expiry, one caller refreshes an entry while the others get the old
    /// value. If the refresh fails, that caller gets the old value too.
    pub fn stale(mut self, stale: Duration) -> Self {
        self.config.stale = stale;
        self
    }

    /// After a refresh fails or panics, callers get the [stale](Self::stale) value for this long, and
    /// none of them tries again.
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

    /// Shortens each entry's lifetime by a random amount, up to this or half of the lifetime, so that
    /// entries made together do not expire together.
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

    /// The longest that a caller waits for another's run before it runs the body itself.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.config.wait = Some(wait);
        self
    }

    /// The most entries, or with [`weight`](Self::weight) their total weight. Zero keeps nothing.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.config.capacity = Some(capacity);
        self
    }

    /// What a value counts towards the capacity. One heavier than all of it is not kept.
    pub fn weight(self, weight: impl Fn(&V) -> usize + Send + Sync + 'static) -> Self {
        self.weight_with_key(move |_, value| weight(value))
    }

    /// As [`weight`](Self::weight), for a measure that also sees the key.
    ///
    /// ```
    /// let lengths = memo_runtime::Cache::<String, usize>::builder()
    ///     .capacity(10)
    ///     .weight_with_key(|key, _| key.len())
    ///     .build();
    /// lengths.insert("far too long a key".into(), 18);
    /// assert!(lengths.is_empty());
    /// ```
    pub fn weight_with_key(
        mut self,
        weight: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> Self {
        self.config.weighted = true;
        self.closures().weight = Some(Box::new(weight));
        self
    }

    /// Which entry goes when the cache is full.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.config.policy = policy;
        self
    }

    /// Selects [`Policy::Cost`], with this measure in place of the run time.
    pub fn importance(mut self, importance: impl Fn(&V) -> u64 + Send + Sync + 'static) -> Self {
        self.config.ranked = true;
        self.closures().importance = Some(Box::new(importance));
        self.policy(Policy::Cost)
    }

    /// Keeps only the values that pass this test.
    pub fn cache_if(mut self, wanted: impl Fn(&V) -> bool + Send + Sync + 'static) -> Self {
        self.closures().cache_if = Some(Box::new(wanted));
        self
    }

    /// Called once for each entry that leaves, except when the cache itself is dropped.
    pub fn on_evict(mut self, listener: impl Fn(&K, &V, Cause) + Send + Sync + 'static) -> Self {
        self.config.heard = true;
        self.closures().on_evict = Some(Box::new(listener));
        self
    }

    /// Reads the time from `clock`. `wait` and `sweep` still go by the system's.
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
        self.config.own_equality = true;
        self.closures().eq = Some((Box::new(eq), K::clone));
        self
    }

    /// `name` without its bounds, for the attribute, which checks them once and in its own words.
    #[doc(hidden)]
    pub fn __name(mut self, name: impl Into<String>) -> Self {
        self.config.name = Some(name.into());
        self
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> CacheBuilder<K, V> {
    /// Names the cache, which lists it in [`caches`](crate::caches) and [`report`](crate::report).
    pub fn name(self, name: impl Into<String>) -> Self {
        self.__name(name).published()
    }

    /// Frees expired entries this often, even if nothing calls. One thread serves all caches.
    pub fn sweep(mut self, period: Duration) -> Self {
        platform::need_sweeper();
        self.config.sweep = Some(period).filter(|_| platform::HAS_THREADS);
        self.published()
    }

    /// Makes it a cache of `sandbox`, which is to publish it.
    #[cfg(feature = "testing")]
    pub(super) fn inside(mut self, sandbox: &'static crate::control::Sandbox) -> Self {
        self.config.broadcasts = Some(&sandbox.broadcasts);
        // Closing the sandbox stands for dropping the cache, of which the listener does not hear.
        if let Some(listener) = self.hooks.as_mut().and_then(|it| it.closures().on_evict.take()) {
            self = self.on_evict(move |key, value, cause| {
                if !sandbox.is_closed() {
                    listener(key, value, cause);
                }
            });
        }
        self
    }

    fn published(mut self) -> Self {
        self.share = Some(|core| core);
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
