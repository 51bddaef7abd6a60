//! The caches of functions with the `local` option, which gives each thread a cache of its own.
//!
//! The attribute writes a [`LocalSite`] in place of a [`Site`](super::Site). The site holds only a
//! number, which is an index into one thread-local list. Keys and values never leave their thread,
//! so they need not be `Send` or `Sync`.

use std::cell::{OnceCell, RefCell};
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceNonZeroUsize;

use super::cache::CacheBuilder;
use super::site::Configure;
use crate::cache::{AnyCore, Core, invalidate, maintenance};
use crate::call::outcome::Outcome;
use crate::call::{Keyed, UntrackedCore};
#[cfg(feature = "testing")]
use crate::control::Sandbox;
use crate::key::Query;
use crate::raw::{Erased, LocalErased, TypeKey};
use crate::stats::Stats;
use crate::sync::thread_local;

/// A local variable of the expansion that keeps the cache alive until the function returns. If the
/// call owned the cache instead, each level of a recursion would take 50% more stack.
pub type LocalKeepAlive<K, V> = OnceCell<Rc<Core<K, V>>>;

/// This thread's cache for one instantiation of a function.
struct ThreadCache {
    /// An `Rc<Core<K, V>>`.
    core: LocalErased,
    /// The id of the test sandbox in which the cache was created, if any.
    #[cfg(feature = "testing")]
    sandbox: Option<usize>,
}

impl ThreadCache {
    fn new(core: LocalErased) -> Self {
        Self {
            core,
            #[cfg(feature = "testing")]
            sandbox: Sandbox::current().map(Sandbox::id),
        }
    }

    /// Returns the core, if it belongs to the marker `M` and to this thread's current sandbox.
    #[inline]
    fn get<M: 'static, T: 'static>(&self) -> Option<&T> {
        #[cfg(feature = "testing")]
        if self.sandbox != Sandbox::current().map(Sandbox::id) {
            return None;
        }
        self.core.get(TypeKey::of::<M>())
    }
}

thread_local! {
    /// This thread's caches, indexed by the number of their site.
    static THREAD_CACHES: RefCell<Vec<Vec<ThreadCache>>> = const { RefCell::new(Vec::new()) };
}

/// The `static` of a `local` function. Each thread's caches are dropped when that thread ends.
pub struct LocalSite {
    /// The site's index in `THREAD_CACHES`, assigned on first use.
    number: OnceNonZeroUsize,
}

/// The calling thread's cache, as a function's handle uses it.
pub struct LocalCache(Rc<dyn AnyCore>);

impl LocalCache {
    pub fn clear(&self) {
        invalidate::clear(&*self.0);
    }

    #[must_use]
    pub fn stats(&self) -> Stats {
        maintenance::summary(&*self.0).stats
    }
}

impl LocalSite {
    #[must_use]
    pub const fn new(_name: &'static str) -> Self {
        Self { number: OnceNonZeroUsize::new() }
    }

    /// Begins a call with the key `query`, in this thread's cache for the marker `M`.
    #[inline]
    pub fn at<'a, M: 'static, Q: Query<Owned: 'static>, V: 'static, R, S>(
        &self,
        keep_alive: &'a LocalKeepAlive<Q::Owned, V>,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> Keyed<UntrackedCore<'a, Q::Owned, V>, Q, V, R, S> {
        let _ = keep_alive.set(self.core::<M, _, _>(configure));
        Keyed::new(
            UntrackedCore(keep_alive.get().expect("the cell has just been set")),
            query,
            outcome,
        )
    }

    /// Returns this thread's cache for the marker `M`, for the function's handle.
    pub fn cache<M: 'static, K: 'static, V: 'static, R, S>(
        &self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> LocalCache {
        LocalCache(self.core::<M, _, _>(configure))
    }

    /// Returns this thread's core for the marker `M`, and creates it on first use.
    #[inline]
    fn core<M: 'static, K: 'static, V: 'static>(
        &self,
        configure: Configure<K, V>,
    ) -> Rc<Core<K, V>> {
        match self.search::<M, _>() {
            Some(core) => core,
            None => self.create::<M, K, V>(configure),
        }
    }

    /// Returns this thread's core for the marker `M`, if it exists.
    #[inline]
    fn search<M: 'static, T: Clone + 'static>(&self) -> Option<T> {
        let number = self.number.get()?.get();
        let search = |sites: &RefCell<Vec<Vec<ThreadCache>>>| {
            sites.borrow().get(number)?.iter().find_map(ThreadCache::get::<M, T>).cloned()
        };
        THREAD_CACHES.try_with(search).ok()?
    }

    #[cold]
    fn create<M: 'static, K: 'static, V: 'static>(
        &self,
        configure: Configure<K, V>,
    ) -> Rc<Core<K, V>> {
        let mut builder = configure(CacheBuilder::new());
        builder.config.local = true;
        // An option's expression may have called the function, and so created the cache already.
        if let Some(core) = self.search::<M, _>() {
            return core;
        }
        let core = Rc::new(builder.into_core());
        self.push(ThreadCache::new(Erased::local(TypeKey::of::<M>(), Rc::clone(&core))));
        core
    }

    /// Adds a cache to this thread's list. If the thread's storage is being destroyed, the cache is
    /// not added, and serves only the call that created it.
    fn push(&self, cache: ThreadCache) {
        static SITES: AtomicUsize = AtomicUsize::new(1);
        let next = || SITES.fetch_add(1, Relaxed).try_into().expect("site numbers start at one");
        let number = self.number.get_or_init(next).get();
        let _ = THREAD_CACHES.try_with(|sites| {
            let mut sites = sites.borrow_mut();
            let len = sites.len().max(number + 1);
            sites.resize_with(len, Vec::new);
            sites[number].push(cache);
        });
    }
}

/// Drops the caches that this thread made in a sandbox.
#[cfg(feature = "testing")]
pub(crate) fn forget_local_caches(sandbox: usize) {
    let mut forgotten: Vec<ThreadCache> = Vec::new();
    let _ = THREAD_CACHES.try_with(|sites| {
        for site in sites.borrow_mut().iter_mut() {
            let (gone, kept) = site.drain(..).partition(|cache| cache.sandbox == Some(sandbox));
            forgotten.extend::<Vec<ThreadCache>>(gone);
            *site = kept;
        }
    });
    // Drop the caches after the borrow has ended, because a value's `Drop` may call a `local`
    // function.
    drop(forgotten);
}
