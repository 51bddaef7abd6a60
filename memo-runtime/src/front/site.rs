//! The `static` that the attribute writes into a function.
//!
//! A generic function has one `static` for all of its instantiations. So a site holds any number of
//! caches, each found by a marker type that differs for each instantiation.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use once_cell::sync::OnceCell;

use super::builder::CacheBuilder;
use super::last::Last;
use crate::cache::Core;
use crate::call::Keyed;
use crate::call::outcome::{Outcome, Whole};
use crate::control::AnyCache;
#[cfg(feature = "testing")]
use crate::control::Sandbox;
use crate::key::form::{ByEquality, Plain};
use crate::key::{Part, Query};
use crate::raw::{Marked, mark};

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
    /// An `Arc<Core<K, V>>`.
    core: SharedCore,
    next: OnceCell<Box<Instance>>,
}

type SharedCore = Marked<dyn Any + Send + Sync>;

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
        Keyed::new(self.current().core::<M, _, _>(configure), query, outcome)
    }

    pub fn cache<M: 'static, K: Shareable, V: Shareable, R, S>(
        &'static self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> AnyCache {
        AnyCache(Arc::<Core<K, V>>::clone(self.current().core::<M, _, _>(configure)))
    }

    #[inline]
    fn core<M: 'static, K: Shareable, V: Shareable>(
        &self,
        configure: Configure<K, V>,
    ) -> &Arc<Core<K, V>> {
        match self.first.get().and_then(|first| first.core.get::<M, _>()) {
            Some(core) => core,
            None => self.find::<M, K, V>(configure),
        }
    }

    #[cold]
    fn find<M: 'static, K: Shareable, V: Shareable>(
        &self,
        configure: Configure<K, V>,
    ) -> &Arc<Core<K, V>> {
        let mark = mark::<M, Arc<Core<K, V>>>();
        let core = self.find_or_make(mark, configure, Marked::shared::<M, _>);
        core.get::<M, _>().expect("it has this mark")
    }

    fn find_or_make<K: Shareable, V: Shareable>(
        &self,
        mark: TypeId,
        configure: Configure<K, V>,
        marked: fn(Arc<Core<K, V>>) -> SharedCore,
    ) -> &SharedCore {
        self.search_after(mark, &|| {
            let mut builder = configure(CacheBuilder::new()).published();
            builder.config.name.get_or_insert_with(|| self.name.into());
            // An option that called the function has made the cache meanwhile.
            if self.search(mark).is_none() {
                self.push(marked(self.build(builder)));
            }
        })
    }

    fn build<K: Shareable, V: Shareable>(&self, builder: CacheBuilder<K, V>) -> Arc<Core<K, V>> {
        #[cfg(feature = "testing")]
        if let Some(sandbox) = self.sandbox {
            return builder.into_sandbox(sandbox);
        }
        builder.into_shared()
    }

    fn search(&self, mark: TypeId) -> Option<&SharedCore> {
        let all =
            std::iter::successors(self.first.get(), |each| each.next.get().map(|next| &**next));
        all.map(|each| &each.core).find(|core| core.has(mark))
    }

    /// Searches, after one call of `push` if need be.
    fn search_after(&self, mark: TypeId, push: &dyn Fn()) -> &SharedCore {
        self.search(mark).unwrap_or_else(|| {
            let key = Part::<TypeId, ByEquality, Plain>::new(&mark);
            let make = || self.search(mark).map_or_else(push, drop);
            self.setup.__at(key, Outcome::<(), (), Whole>::NEW).look_up().run(make);
            self.search(mark).expect("it has just been made")
        })
    }

    fn push(&self, core: SharedCore) {
        let instance = Instance { core, next: OnceCell::new() };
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
