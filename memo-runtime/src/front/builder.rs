//! A method for each storage option.

use std::fmt;
use std::hash::BuildHasher;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::Cache;
use crate::cache::{Core, Hooks, Settings, custom_hasher};
use crate::clock::{Clock, ManualClock};
use crate::policy::Policy;
use crate::raw::{Contents, Shape, cloner};
use crate::stats::Cause;

/// A builder without its types.
pub(crate) struct Options {
    shape: &'static Shape,
    pub(crate) settings: Settings,
    hooks: Hooks,
    /// Set only where the keys and values are known to be `Send + Sync`.
    pub(super) publish: bool,
}

impl Options {
    pub(super) const fn new(shape: &'static Shape) -> Self {
        Self { shape, settings: Settings::DEFAULT, hooks: Hooks::NONE, publish: false }
    }

    /// Makes the cache, and leaves the defaults.
    pub(super) fn make_core(&mut self) -> Arc<Core> {
        let Self { shape, settings, hooks, publish } =
            std::mem::replace(self, Self::new(self.shape));
        let core = Arc::new(Core::new(shape, settings, hooks));
        if publish {
            Core::publish(&core);
        }
        core
    }
}

/// The options of a [`Cache`]. Each means what it does in [`#[memoize]`](crate::memoize).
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
    pub(crate) options: Options,
    contents: Contents<K, V>,
}

impl<K: 'static, V: 'static> CacheBuilder<K, V> {
    pub(super) const fn new() -> Self {
        Self { options: Options::new(Shape::of::<K, V>()), contents: PhantomData }
    }

    /// An entry expires this long after it is stored. Zero keeps nothing.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.options.settings.ttl = Some(ttl);
        self
    }

    /// An entry expires this long after its last use.
    pub fn idle(mut self, idle: Duration) -> Self {
        self.options.settings.idle = Some(idle);
        self
    }

    /// A lifetime for each value. Of this, `ttl` and `idle`, the earliest wins.
    pub fn expires(mut self, lifetime: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.options.settings.own_lifetimes = true;
        self.options.hooks.expires = Some(Box::new(move |value| lifetime(value.get())));
        self
    }

    /// For this long after expiry, one caller refreshes an entry while the others get the old
    /// value. If the refresh fails, that caller gets the old value too.
    pub fn stale(mut self, stale: Duration) -> Self {
        self.options.settings.stale = stale;
        self
    }

    /// The longest that a caller waits for another's run before it runs the body itself.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.options.settings.wait = Some(wait);
        self
    }

    /// The most entries, or with [`weight`](Self::weight) their total weight. Zero keeps nothing.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.options.settings.capacity = Some(capacity);
        self
    }

    /// What a value counts towards the capacity. One heavier than all of it is not kept.
    pub fn weight(mut self, weight: impl Fn(&V) -> usize + Send + Sync + 'static) -> Self {
        self.options.settings.weighted = true;
        self.options.hooks.weight = Some(Box::new(move |value| weight(value.get())));
        self
    }

    /// Which entry goes when the cache is full.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.options.settings.policy = policy;
        self
    }

    /// Selects [`Policy::Cost`], with this measure in place of the run time.
    pub fn importance(mut self, importance: impl Fn(&V) -> u64 + Send + Sync + 'static) -> Self {
        self.options.hooks.importance = Some(Box::new(move |value| importance(value.get())));
        self.policy(Policy::Cost)
    }

    /// Keeps only the values that pass this test.
    pub fn cache_if(mut self, wanted: impl Fn(&V) -> bool + Send + Sync + 'static) -> Self {
        self.options.hooks.cache_if = Some(Box::new(move |value| wanted(value.get())));
        self
    }

    /// Called once for each entry that leaves, except when the cache itself is dropped.
    pub fn on_evict(mut self, listener: impl Fn(&K, &V, Cause) + Send + Sync + 'static) -> Self {
        self.options.hooks.on_evict =
            Some(Box::new(move |key, value, cause| listener(key.get(), value.get(), cause)));
        self
    }

    /// Reads the time from `clock`. `wait` and `sweep` still go by the system's.
    pub fn clock(mut self, clock: &'static ManualClock) -> Self {
        self.options.settings.clock = Clock(Some(clock));
        self
    }

    /// Hashes keys with `hasher`, in place of the default, which is fast and randomly seeded.
    pub fn hasher(mut self, hasher: impl BuildHasher + Send + Sync + 'static) -> Self {
        self.options.settings.hasher = Some(custom_hasher(hasher));
        self
    }

    /// The `eq` option, which only the attribute offers.
    #[doc(hidden)]
    pub fn __eq(mut self, eq: impl Fn(&K, &K) -> bool + Send + Sync + 'static) -> Self
    where
        K: Clone,
    {
        self.options.settings.own_equality = true;
        self.options.hooks.eq =
            Some((Box::new(move |old, new| eq(old.get(), new.get())), cloner::<K>));
        self
    }

    /// `name` without its bounds, for the attribute, which checks them once and in its own words.
    #[doc(hidden)]
    pub fn __name(mut self, name: impl Into<String>) -> Self {
        self.options.settings.name = Some(name.into());
        self
    }

    /// Makes the cache.
    #[must_use]
    pub fn build(self) -> Cache<K, V> {
        let visible = self.options.settings.name.is_some();
        let cache = Cache::with(self.options);
        if visible {
            cache.core();
        }
        cache
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> CacheBuilder<K, V> {
    /// Names the cache, which lists it in [`caches`](crate::caches) and [`report`](crate::report).
    pub fn name(self, name: impl Into<String>) -> Self {
        self.__name(name).published()
    }

    /// Frees expired entries this often, even if nothing calls. One thread serves all caches.
    pub fn sweep(mut self, period: Duration) -> Self {
        self.options.settings.sweep = Some(period);
        self.published()
    }

    fn published(mut self) -> Self {
        self.options.publish = true;
        self
    }
}

impl<K, V> fmt::Debug for CacheBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { name, ttl, capacity, policy, .. } = &self.options.settings;
        f.debug_struct("CacheBuilder")
            .field("name", name)
            .field("ttl", ttl)
            .field("capacity", capacity)
            .field("policy", policy)
            .finish_non_exhaustive()
    }
}
