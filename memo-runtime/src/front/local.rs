//! What the attribute writes into a function in place of a [`Site`](super::Site), under `local`.

use std::cell::{OnceCell, RefCell};
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceNonZeroUsize;

use super::builder::CacheBuilder;
use super::site::Configure;
use crate::cache::{AnyCore, Core, upkeep};
use crate::call::outcome::Outcome;
use crate::call::{Keyed, Unrecorded};
#[cfg(feature = "testing")]
use crate::control::Sandbox;
use crate::key::Query;
use crate::raw::{LocalMarked, Mark, Marked};
use crate::stats::Stats;
use crate::sync::thread_local;

/// A variable that keeps the cache until the function returns. A call that owned the cache instead
/// would take half as much stack again, for each level of a recursion.
pub type Held<K, V> = OnceCell<Rc<Core<K, V>>>;

/// One of a thread's caches for a site.
struct Instance {
    /// An `Rc<Core<K, V>>`.
    core: LocalMarked,
    /// The id of the sandbox in which it was made.
    #[cfg(feature = "testing")]
    sandbox: Option<usize>,
}

impl Instance {
    fn new(core: LocalMarked) -> Self {
        Self {
            core,
            #[cfg(feature = "testing")]
            sandbox: Sandbox::current().map(Sandbox::id),
        }
    }

    #[inline]
    fn get<M: 'static, T: 'static>(&self) -> Option<&T> {
        #[cfg(feature = "testing")]
        if self.sandbox != Sandbox::current().map(Sandbox::id) {
            return None;
        }
        self.core.get(Mark::of::<M>())
    }
}

thread_local! {
    /// This thread's caches, by the number of their site.
    static LOCAL: RefCell<Vec<Vec<Instance>>> = const { RefCell::new(Vec::new()) };
}

/// A function's caches, one for each thread. They are dropped when their thread ends.
pub struct LocalSite {
    number: OnceNonZeroUsize,
}

/// A thread's cache, for a handle.
pub struct LocalCache(Rc<dyn AnyCore>);

impl LocalCache {
    pub fn clear(&self) {
        upkeep::clear(&*self.0);
    }

    #[must_use]
    pub fn stats(&self) -> Stats {
        upkeep::summary(&*self.0).stats
    }
}

impl LocalSite {
    #[must_use]
    pub const fn new(_name: &'static str) -> Self {
        Self { number: OnceNonZeroUsize::new() }
    }

    #[inline]
    pub fn at<'a, M: 'static, Q: Query<Owned: 'static>, V: 'static, R, S>(
        &self,
        held: &'a Held<Q::Owned, V>,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> Keyed<Unrecorded<'a, Q::Owned, V>, Q, V, R, S> {
        let _ = held.set(self.core::<M, _, _>(configure));
        Keyed::new(Unrecorded(held.get().expect("it has been set")), query, outcome)
    }

    pub fn cache<M: 'static, K: 'static, V: 'static, R, S>(
        &self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> LocalCache {
        LocalCache(self.core::<M, _, _>(configure))
    }

    #[inline]
    fn core<M: 'static, K: 'static, V: 'static>(
        &self,
        configure: Configure<K, V>,
    ) -> Rc<Core<K, V>> {
        match self.search::<M, _>() {
            Some(core) => core,
            None => self.make::<M, K, V>(configure),
        }
    }

    #[inline]
    fn search<M: 'static, T: Clone + 'static>(&self) -> Option<T> {
        let number = self.number.get()?.get();
        let search = |all: &RefCell<Vec<Vec<Instance>>>| {
            all.borrow().get(number)?.iter().find_map(Instance::get::<M, T>).cloned()
        };
        LOCAL.try_with(search).ok()?
    }

    #[cold]
    fn make<M: 'static, K: 'static, V: 'static>(
        &self,
        configure: Configure<K, V>,
    ) -> Rc<Core<K, V>> {
        let mut builder = configure(CacheBuilder::new());
        builder.config.local = true;
        // An option that called the function has made the cache meanwhile.
        self.search::<M, _>().unwrap_or_else(|| {
            let core = Rc::new(builder.into_core());
            self.push(Instance::new(Marked::local(Mark::of::<M>(), Rc::clone(&core))));
            core
        })
    }

    /// A call made while the thread's storage is being destroyed gets a cache just for itself.
    fn push(&self, core: Instance) {
        static SITES: AtomicUsize = AtomicUsize::new(1);
        let next = || SITES.fetch_add(1, Relaxed).try_into().expect("it starts at one");
        let number = self.number.get_or_init(next).get();
        let _ = LOCAL.try_with(|all| {
            let mut all = all.borrow_mut();
            let len = all.len().max(number + 1);
            all.resize_with(len, Vec::new);
            all[number].push(core);
        });
    }
}

/// Drops the caches that this thread made in a sandbox.
#[cfg(feature = "testing")]
pub(crate) fn forget_local_caches(sandbox: usize) {
    let mut forgotten: Vec<Instance> = Vec::new();
    let _ = LOCAL.try_with(|all| {
        for site in all.borrow_mut().iter_mut() {
            let (gone, kept) = site.drain(..).partition(|each| each.sandbox == Some(sandbox));
            forgotten.extend::<Vec<Instance>>(gone);
            *site = kept;
        }
    });
    // Only now, since a value's drop may call a `local` function.
    drop(forgotten);
}
