//! The `static` that the attribute writes into a function.
//!
//! A `static` cannot name inferred or generic types, and a generic function has only one for all of
//! its instantiations. So a site holds any number of caches with their types erased, each found by
//! its key and value types and a marker type that differs for each instantiation.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use once_cell::sync::OnceCell;

use super::{CacheBuilder, Last};
use crate::cache::Core;
use crate::call::Keyed;
use crate::call::outcome::{Outcome, Whole};
use crate::control::AnyCache;
use crate::control::registry::{Control, Shared};
use crate::key::form::{ByEquality, Plain};
use crate::key::{Part, Query};
use crate::raw::{Erased, Identified};
use crate::stats::Stats;
use crate::sync::thread_local;

/// Applies a function's options. It captures nothing, so it cannot see the arguments.
type Options<K, V> = fn(CacheBuilder<K, V>) -> CacheBuilder<K, V>;

type Local<K, V> = Rc<Core<K, V>>;

/// What a cache that all threads use can hold.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be shared between threads; make it `Send + Sync`, or add `local` for a cache per thread",
    label = "the cache is a `static`, which every thread uses"
)]
pub trait Shareable: Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Send + Sync + 'static> Shareable for T {}

struct Instance {
    core: Erased,
    control: Arc<Shared>,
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
    pub fn at<M, Q: Query<Owned: Shareable>, V: Shareable, R, S>(
        &self,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        options: Options<Q::Owned, V>,
    ) -> Keyed<&'static Core<Q::Owned, V>, Q, V, R, S> {
        let name = Identified::by::<M>();
        let core = match self.first.get().and_then(|first| first.core.get(&name)) {
            Some(core) => core,
            None => self.find(name, options).1,
        };
        Keyed::new(core, query, outcome)
    }

    pub fn cache<M, K: Shareable, V: Shareable, R, S>(
        &self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        options: Options<K, V>,
    ) -> AnyCache {
        AnyCache(Arc::clone(&self.find(Identified::by::<M>(), options).0.control))
    }

    #[inline(never)]
    fn find<K: Shareable, V: Shareable>(
        &self,
        name: Identified<Core<K, V>>,
        options: Options<K, V>,
    ) -> (&Instance, &'static Core<K, V>) {
        let search =
            || self.instances().find_map(|instance| Some((instance, instance.core.get(&name)?)));
        search().unwrap_or_else(|| {
            self.set_up(name.id(), &|| {
                if search().is_none() {
                    let options = options(CacheBuilder::new().name(self.name));
                    // An option that called the function has made the cache meanwhile.
                    if search().is_none() {
                        let core: &'static Arc<Core<K, V>> =
                            Box::leak(Box::new(options.into_shared_core()));
                        self.push(Erased::new(&name, core), Arc::<Core<K, V>>::clone(core));
                    }
                }
            });
            search().expect("it has just been set up")
        })
    }

    fn instances(&self) -> impl Iterator<Item = &Instance> {
        std::iter::successors(self.first.get(), |instance| instance.next.get().map(|next| &**next))
    }

    fn set_up(&self, id: TypeId, make: &dyn Fn()) {
        let id = Part::<TypeId, ByEquality, Plain>::new(&id);
        self.setup.__at(id, Outcome::<(), (), Whole>::NEW).look_up().run(make);
    }

    fn push(&self, core: Erased, control: Arc<Shared>) {
        let Err((mut last, new)) =
            self.first.try_insert(Instance { core, control, next: OnceCell::new() })
        else {
            return;
        };
        let mut new = Box::new(new);
        while let Err((next, refused)) = last.next.try_insert(new) {
            (last, new) = (next, refused);
        }
    }
}

thread_local! {
    static LOCAL: RefCell<HashMap<TypeId, Rc<dyn Any>, foldhash::fast::FixedState>> = RefCell::default();
}

/// A function's caches, one for each thread. They are dropped when their thread ends.
pub struct LocalSite;

/// A thread's cache, for a handle.
pub struct LocalCache(Rc<dyn Control>);

impl LocalCache {
    pub fn clear(&self) {
        self.0.clear();
    }

    #[must_use]
    pub fn stats(&self) -> Stats {
        self.0.summary().stats
    }
}

impl LocalSite {
    #[must_use]
    pub const fn new(_name: &'static str) -> Self {
        Self
    }

    #[inline]
    pub fn at<M, Q: Query<Owned: 'static>, V: 'static, R, S>(
        &self,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        options: Options<Q::Owned, V>,
    ) -> Keyed<Local<Q::Owned, V>, Q, V, R, S> {
        Keyed::new(Self::find(&Identified::by::<M>(), options), query, outcome)
    }

    pub fn cache<M, K: 'static, V: 'static, R, S>(
        &self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        options: Options<K, V>,
    ) -> LocalCache {
        LocalCache(Self::find(&Identified::by::<M>(), options))
    }

    /// A call made while the thread's storage is being destroyed gets a cache just for itself.
    fn find<K: 'static, V: 'static>(
        name: &Identified<Core<K, V>>,
        options: Options<K, V>,
    ) -> Rc<Core<K, V>> {
        let search =
            || LOCAL.try_with(|all| all.borrow().get(&name.id()).cloned()).ok()??.downcast().ok();
        search().unwrap_or_else(|| {
            let mut options = options(CacheBuilder::new());
            options.settings.local = true;
            search().unwrap_or_else(|| {
                let core = Rc::new(options.into_core());
                let _ = LOCAL.try_with(|all| {
                    all.borrow_mut().insert(name.id(), Rc::<Core<K, V>>::clone(&core))
                });
                core
            })
        })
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
