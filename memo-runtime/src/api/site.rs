//! The `static` that the attribute writes into a memoized function.
//!
//! A generic function has one `static` for all of its instantiations. So a [`Site`] holds a linked
//! list of caches, and finds each by a marker type that differs for each instantiation. A function
//! that is not generic has only the first cache, which a hit finds with one comparison.
//!
//! A new cache goes on a second list first. It joins the list that calls search only after the
//! closures of `configure` have run for it, so those closures come before any look-up.

use std::any::TypeId;
use std::marker::PhantomData;
use std::sync::Arc;

use once_cell::sync::OnceCell;

use super::cache::CacheBuilder;
use super::last::Last;
use crate::cache::{Config, Core};
use crate::call::Keyed;
use crate::call::outcome::{Outcome, WholeValue};
#[cfg(feature = "testing")]
use crate::control::Sandbox;
use crate::control::registry::{self, SyncCore};
use crate::control::{AnyCache, Configurers};
use crate::key::form::{ByEquality, Plain};
use crate::key::{Part, Query};
use crate::raw::{Erased, SharedErased, TypeKey};

/// Applies a function's options to a builder. It is a plain `fn`, so an option cannot use the
/// function's arguments.
pub(crate) type Configure<K, V> = fn(CacheBuilder<K, V>) -> CacheBuilder<K, V>;

/// `Send + Sync + 'static`, with an error message that suggests the `local` option.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be shared between threads; make it `Send + Sync`, or add `local` to a sync function for a cache per thread",
    label = "the cache is a `static`, which every thread uses",
    note = "`local` cannot stand beside `store`, `tags`, `track`, `sweep`, `callback` or `background`"
)]
pub trait Shareable: Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Send + Sync + 'static> Shareable for T {}

/// The cache of one instantiation of the function, as a node of the site's list.
struct SiteCache {
    /// The `Core<K, V>`, from which a call gets its types back.
    core: SharedErased,
    /// The same core as a trait object, for [`AnyCache`].
    sync_core: Arc<SyncCore>,
    next: OnceCell<Box<SiteCache>>,
}

/// A list of caches that only grows, and that is searched without a lock.
struct SiteCacheList {
    first: OnceCell<SiteCache>,
}

impl SiteCacheList {
    const fn new() -> Self {
        Self { first: OnceCell::new() }
    }

    /// Returns the cache whose marker type is `marker`, if that cache is in the list.
    fn search(&self, marker: TypeId) -> Option<&SiteCache> {
        let mut cache = self.first.get()?;
        while cache.core.id() != marker {
            cache = cache.next.get()?;
        }
        Some(cache)
    }

    /// Appends a cache, unless the list has one with the same marker type.
    fn add(&self, core: &SharedErased, sync_core: &Arc<SyncCore>) {
        let node = || SiteCache {
            core: core.clone(),
            sync_core: Arc::clone(sync_core),
            next: OnceCell::new(),
        };
        let mut cache = self.first.get_or_init(node);
        while cache.core.id() != core.id() {
            cache = cache.next.get_or_init(|| Box::new(node()));
        }
    }
}

/// Creates a cache and adds it to a site. As a trait object, it lets the code that searches a site
/// be compiled once for all key and value types.
trait CreateCache {
    fn create_in(&self, site: &Site);
}

/// What is needed to create the cache of one instantiation.
struct CacheRecipe<K, V> {
    type_key: TypeKey<Core<K, V>>,
    configure: Configure<K, V>,
}

impl<K: Shareable, V: Shareable> CreateCache for CacheRecipe<K, V> {
    fn create_in(&self, site: &Site) {
        let mut builder = (self.configure)(CacheBuilder::new());
        // An option's expression may have called the function, and so created the cache already.
        if site.created.search(self.type_key.id()).is_some() {
            return;
        }
        site.set_default_name(&mut builder.config);
        #[cfg(feature = "testing")]
        if let Some(sandbox) = site.sandbox {
            builder = builder.inside(sandbox);
        }
        let attach = builder.attach;
        let core = Arc::new(builder.into_core());
        site.add(Arc::<Core<K, V>>::clone(&core), Erased::shared(self.type_key, core), attach);
    }
}

/// A function's caches, shared by all threads.
pub struct Site {
    /// The caches that are ready for calls.
    configured: SiteCacheList,
    /// All of the caches. A closure of `configure` that calls this function finds its cache here.
    created: SiteCacheList,
    /// Ensures that each cache is created once. This is a memoized call instead of a lock, because
    /// options are user code, which may panic or call the function.
    setup: Last<TypeId, ()>,
    /// The function's path, which is the default name of its caches.
    name: &'static str,
    /// The test sandbox in which this site replaces the function's `static`, if any.
    #[cfg(feature = "testing")]
    sandbox: Option<&'static Sandbox>,
}

impl Site {
    #[must_use]
    pub const fn new(name: &'static str) -> Self {
        Self {
            configured: SiteCacheList::new(),
            created: SiteCacheList::new(),
            setup: Last::new(),
            name,
            #[cfg(feature = "testing")]
            sandbox: None,
        }
    }

    /// Returns the site that this thread must use: `self`, or its replacement in an isolated test.
    #[inline]
    fn current(&'static self) -> &'static Self {
        #[cfg(feature = "testing")]
        if let Some(sandbox) = Sandbox::current() {
            return sandbox
                .stand_in(self, || Self { sandbox: Some(sandbox), ..Self::new(self.name) });
        }
        self
    }

    /// Begins a call with the key `query`, in the cache of the instantiation that `M` marks.
    #[inline]
    pub fn at<M: 'static, Q: Query<Owned: Shareable>, V: Shareable, R, S>(
        &'static self,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> Keyed<&'static Core<Q::Owned, V>, Q, V, R, S> {
        Keyed::new(self.current().core(TypeKey::of::<M>(), configure), query, outcome)
    }

    /// Returns the cache of the instantiation that `M` marks, for the function's handle.
    pub fn cache<M: 'static, K: Shareable, V: Shareable, R, S>(
        &'static self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> AnyCache {
        let type_key = TypeKey::of::<M>();
        AnyCache(Arc::clone(
            &self
                .current()
                .find_or_create(type_key.id(), &CacheRecipe { type_key, configure })
                .sync_core,
        ))
    }

    /// Returns the core for `type_key`. The fast path checks only the first cache.
    #[inline]
    fn core<K: Shareable, V: Shareable>(
        &self,
        type_key: TypeKey<Core<K, V>>,
        configure: Configure<K, V>,
    ) -> &Core<K, V> {
        if let Some(first) = self.configured.first.get() {
            if let Some(core) = first.core.get(type_key) {
                return core;
            }
        }
        self.find_core_slow(type_key, configure)
    }

    #[cold]
    fn find_core_slow<K: Shareable, V: Shareable>(
        &self,
        type_key: TypeKey<Core<K, V>>,
        configure: Configure<K, V>,
    ) -> &Core<K, V> {
        let found = self.find_or_create(type_key.id(), &CacheRecipe { type_key, configure });
        let Some(core) = found.core.get(type_key) else {
            unreachable!("the cache was found by this type key")
        };
        core
    }

    /// Returns the cache whose marker type is `marker`, and creates it from `recipe` if necessary.
    fn find_or_create(&self, marker: TypeId, recipe: &dyn CreateCache) -> &SiteCache {
        match self.configured.search(marker) {
            Some(cache) => cache,
            None => self.create_and_configure(marker, recipe),
        }
    }

    #[cold]
    fn create_and_configure(&self, marker: TypeId, recipe: &dyn CreateCache) -> &SiteCache {
        let key = Part::<TypeId, ByEquality, Plain>::new(&marker);
        self.setup.__at(key, Outcome::<(), (), WholeValue>::NEW).look_up().run(|| {
            // Another thread may have created the cache already.
            if self.created.search(marker).is_none() {
                recipe.create_in(self);
            }
        });
        let cache = self.created.search(marker).expect("the cache has just been created");
        if self.configurers().apply_to(&AnyCache(Arc::clone(&cache.sync_core))) {
            self.configured.add(&cache.core, &cache.sync_core);
        }
        cache
    }

    /// Returns the closures that `configure` has been given for this site's caches.
    fn configurers(&self) -> &'static Configurers {
        #[cfg(feature = "testing")]
        if let Some(sandbox) = self.sandbox {
            return Configurers::of_sandbox(sandbox);
        }
        Configurers::of_process()
    }

    /// Names the cache after its function, unless the `name` option has named it.
    fn set_default_name(&self, config: &mut Config) {
        config.name.get_or_insert_with(|| self.name.into());
    }

    /// Adds a cache to the registry, or to the sandbox in an isolated test.
    fn publish(&self, cache: Arc<SyncCore>) {
        #[cfg(feature = "testing")]
        if let Some(sandbox) = self.sandbox {
            return sandbox.publish(cache);
        }
        registry::publish(cache);
    }

    /// Connects a new cache to its store with `attach`, registers it, and then lists it as created.
    fn add(&self, sync_core: Arc<SyncCore>, core: SharedErased, attach: Option<fn(Arc<SyncCore>)>) {
        if let Some(attach) = attach {
            attach(Arc::clone(&sync_core));
        }
        self.publish(Arc::clone(&sync_core));
        self.created.add(&core, &sync_core);
    }
}
