//! The `static` that the attribute writes into a function.
//!
//! A generic function has one `static` for all of its instantiations. So a site holds any number of
//! caches, each found by a marker type that differs for each instantiation.

use std::any::TypeId;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use once_cell::sync::OnceCell;

use super::builder::CacheBuilder;
use super::last::Last;
use crate::cache::{Config, Core};
use crate::call::Keyed;
use crate::call::outcome::{Outcome, Whole};
use crate::control::AnyCache;
#[cfg(feature = "testing")]
use crate::control::Sandbox;
use crate::control::registry::{self, Shared};
use crate::key::form::{ByEquality, Plain};
use crate::key::{Part, Query};
use crate::raw::{Mark, Marked, SharedMarked};

/// Applies a function's options. It captures nothing, so it cannot see the arguments.
pub(crate) type Configure<K, V> = fn(CacheBuilder<K, V>) -> CacheBuilder<K, V>;

/// What a cache that all threads use can hold.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be shared between threads; make it `Send + Sync`, or add `local` for a cache per thread",
    label = "the cache is a `static`, which every thread uses"
)]
pub trait Shareable: Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Send + Sync + 'static> Shareable for T {}

/// One of a site's caches.
struct Instance {
    /// A `Core<K, V>`.
    core: SharedMarked,
    shared: Arc<Shared>,
    next: OnceCell<Box<Instance>>,
}

/// Makes one of a site's caches, and adds it there.
trait Make {
    fn make(&self, site: &Site);
}

struct Recipe<K, V>(Mark<Core<K, V>>, Configure<K, V>);

impl<K: Shareable, V: Shareable> Make for Recipe<K, V> {
    fn make(&self, site: &Site) {
        let mut builder = self.1(CacheBuilder::new());
        // An option that called the function has made the cache meanwhile.
        if site.search(self.0.id()).is_some() {
            return;
        }
        site.give_name(&mut builder.config);
        #[cfg(feature = "testing")]
        if let Some(sandbox) = site.sandbox {
            builder = builder.inside(sandbox);
        }
        let (attach, core) = (builder.attach, Arc::new(builder.into_core()));
        site.add(Arc::<Core<K, V>>::clone(&core), Marked::shared(self.0, core), attach);
    }
}

/// A function's caches, shared by all threads.
pub struct Site {
    first: OnceCell<Instance>,
    /// Makes each cache once. It is a memoized call itself, because options are user code, which
    /// may panic or call the function.
    setup: Last<TypeId, ()>,
    /// Unless an option gives another.
    name: &'static str,
    /// The one in which it stands in for a function's `static`.
    #[cfg(feature = "testing")]
    sandbox: Option<&'static Sandbox>,
}

impl Site {
    #[must_use]
    pub const fn new(name: &'static str) -> Self {
        Self {
            first: OnceCell::new(),
            setup: Last::new(),
            name,
            #[cfg(feature = "testing")]
            sandbox: None,
        }
    }

    /// The site that this thread uses for this one.
    #[inline]
    fn current(&'static self) -> &'static Self {
        #[cfg(feature = "testing")]
        if let sandbox @ Some(own) = Sandbox::current() {
            return own.stand_in(self, || Self { sandbox, ..Self::new(self.name) });
        }
        self
    }

    #[inline]
    pub fn at<M: 'static, Q: Query<Owned: Shareable>, V: Shareable, R, S>(
        &'static self,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> Keyed<&'static Core<Q::Owned, V>, Q, V, R, S> {
        Keyed::new(self.current().core(Mark::of::<M>(), configure), query, outcome)
    }

    pub fn cache<M: 'static, K: Shareable, V: Shareable, R, S>(
        &'static self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> AnyCache {
        let mark = Mark::of::<M>();
        AnyCache(Arc::clone(&self.current().find(mark.id(), &Recipe(mark, configure)).shared))
    }

    #[inline]
    fn core<K: Shareable, V: Shareable>(
        &self,
        mark: Mark<Core<K, V>>,
        configure: Configure<K, V>,
    ) -> &Core<K, V> {
        if let Some(first) = self.first.get() {
            if let Some(core) = first.core.get(mark) {
                return core;
            }
        }
        self.other_core(mark, configure)
    }

    #[cold]
    fn other_core<K: Shareable, V: Shareable>(
        &self,
        mark: Mark<Core<K, V>>,
        configure: Configure<K, V>,
    ) -> &Core<K, V> {
        let found = self.find(mark.id(), &Recipe(mark, configure));
        let Some(core) = found.core.get(mark) else { unreachable!("it has this mark") };
        core
    }

    fn search(&self, mark: TypeId) -> Option<&Instance> {
        std::iter::successors(self.first.get(), |each| each.next.get().map(|next| &**next))
            .find(|each| each.core.id() == mark)
    }

    /// Searches, after one use of `recipe` if need be.
    fn find(&self, mark: TypeId, recipe: &dyn Make) -> &Instance {
        self.search(mark).unwrap_or_else(|| {
            let key = Part::<TypeId, ByEquality, Plain>::new(&mark);
            let make = || self.search(mark).map_or_else(|| recipe.make(self), drop);
            self.setup.__at(key, Outcome::<(), (), Whole>::NEW).look_up().run(make);
            self.search(mark).expect("it has just been made")
        })
    }

    fn give_name(&self, config: &mut Config) {
        config.name.get_or_insert_with(|| self.name.into());
    }

    fn publish(&self, cache: Arc<Shared>) {
        #[cfg(feature = "testing")]
        if let Some(sandbox) = self.sandbox {
            return sandbox.publish(cache);
        }
        registry::publish(cache);
    }

    /// Adds a new cache, once `attach` has connected it to its store.
    fn add(&self, shared: Arc<Shared>, core: SharedMarked, attach: Option<fn(Arc<Shared>)>) {
        attach.inspect(|attach| attach(Arc::clone(&shared)));
        self.publish(Arc::clone(&shared));
        let instance = Instance { core, shared, next: OnceCell::new() };
        let Err((mut last, instance)) = self.first.try_insert(instance) else { return };
        let mut instance = Box::new(instance);
        while let Err((next, refused)) = last.next.try_insert(instance) {
            (last, instance) = (next, refused);
        }
    }
}

/// A duration, or a whole number of seconds.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a duration; write a string such as \"90s\", whole seconds as a `u64`, or a `Duration`",
    label = "not a duration"
)]
pub trait Seconds {
    fn duration(self) -> Duration;
}

impl Seconds for Duration {
    fn duration(self) -> Duration {
        self
    }
}

impl Seconds for u64 {
    fn duration(self) -> Duration {
        Duration::from_secs(self)
    }
}

/// The type of key that `make` returns. It is not called.
pub fn key_type<K>(_make: impl FnOnce() -> K) -> PhantomData<K> {
    PhantomData
}

/// Stands for an argument in a closure that is only there for its type.
#[must_use]
pub fn never<T>() -> T {
    unreachable!("only its type is wanted")
}

/// The type of an argument that has no name for it, to be part of a marker.
#[inline]
pub fn type_of<T: ?Sized>(_: &T) -> PhantomData<T> {
    PhantomData
}

/// A marker for `types`, which need not be `'static`: a closure's type differs for each
/// instantiation of the function that holds it, yet borrows nothing.
#[inline]
pub fn marker<T>(_types: T) -> impl Sized + 'static {
    || ()
}
