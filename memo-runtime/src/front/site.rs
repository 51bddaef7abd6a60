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
use crate::key::form::{ByEquality, Plain};
use crate::key::{Part, Query};

/// Applies a function's options. It captures nothing, so it cannot see the arguments.
pub(super) type Configure<K, V> = fn(CacheBuilder<K, V>) -> CacheBuilder<K, V>;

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
    marker: TypeId,
    /// An `Arc<Core<K, V>>`.
    core: Box<dyn Any + Send + Sync>,
    next: OnceCell<Box<Instance>>,
}

/// A function's caches, shared by all threads.
pub struct Site {
    first: OnceCell<Instance>,
    /// Makes each cache once. It is a memoized call itself, because options are user code, which
    /// may panic or call the function.
    setup: Last<TypeId, ()>,
    /// Unless an option gives another.
    name: &'static str,
}

impl Site {
    #[must_use]
    pub const fn new(name: &'static str) -> Self {
        Self { first: OnceCell::new(), setup: Last::new(), name }
    }

    #[inline]
    pub fn at<M: 'static, Q: Query<Owned: Shareable>, V: Shareable, R, S>(
        &'static self,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> Keyed<&'static Core<Q::Owned, V>, Q, V, R, S> {
        Keyed::new(self.core(TypeId::of::<M>(), configure), query, outcome)
    }

    pub fn cache<M: 'static, K: Shareable, V: Shareable, R, S>(
        &self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> AnyCache {
        AnyCache(Arc::<Core<K, V>>::clone(self.core(TypeId::of::<M>(), configure)))
    }

    #[inline]
    fn core<K: Shareable, V: Shareable>(
        &self,
        marker: TypeId,
        configure: Configure<K, V>,
    ) -> &Arc<Core<K, V>> {
        let core = match self.first.get() {
            Some(first) if first.marker == marker => &*first.core,
            _ => self.find(marker, configure),
        };
        core.downcast_ref().expect("a marker has one type of key and of value")
    }

    #[cold]
    fn find<K: Shareable, V: Shareable>(
        &self,
        marker: TypeId,
        configure: Configure<K, V>,
    ) -> &(dyn Any + Send + Sync) {
        self.search(marker).unwrap_or_else(|| {
            self.make(marker, &|| {
                let mut builder = configure(CacheBuilder::new()).published();
                builder.config.name.get_or_insert_with(|| self.name.into());
                // An option that called the function has made the cache meanwhile.
                if self.search(marker).is_none() {
                    self.push(marker, Box::new(builder.into_shared()));
                }
            })
        })
    }

    fn search(&self, marker: TypeId) -> Option<&(dyn Any + Send + Sync)> {
        let mut all =
            std::iter::successors(self.first.get(), |each| each.next.get().map(|next| &**next));
        all.find(|each| each.marker == marker).map(|each| &*each.core)
    }

    fn make(&self, marker: TypeId, push: &dyn Fn()) -> &(dyn Any + Send + Sync) {
        let key = Part::<TypeId, ByEquality, Plain>::new(&marker);
        let make = || self.search(marker).map_or_else(push, drop);
        self.setup.__at(key, Outcome::<(), (), Whole>::NEW).look_up().run(make);
        self.search(marker).expect("it has just been made")
    }

    fn push(&self, marker: TypeId, core: Box<dyn Any + Send + Sync>) {
        let instance = Instance { marker, core, next: OnceCell::new() };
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
