//! The `static` that the attribute writes into a function.
//!
//! A generic function has one `static` for all of its instantiations. So a site holds any number of
//! caches, each found by a marker type that differs for each instantiation.

use std::any::TypeId;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use once_cell::sync::OnceCell;

use super::builder::Options;
use super::{CacheBuilder, Last};
use crate::cache::Core;
use crate::call::Keyed;
use crate::call::outcome::{Outcome, Whole};
use crate::call::place::{CopyPlace, Place};
use crate::control::AnyCache;
use crate::flight::Home;
use crate::key::form::{ByEquality, Plain};
use crate::key::{Part, Query};
use crate::raw::{Shortcut, Tag};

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

struct Instance {
    marker: TypeId,
    core: Arc<Core>,
    next: OnceCell<Box<Instance>>,
}

/// A function's caches, shared by all threads.
pub struct Site {
    /// To the copies of the first cache that has any.
    shortcut: Shortcut<Core>,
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
        Self { shortcut: Shortcut::new(), first: OnceCell::new(), setup: Last::new(), name }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn at<M: 'static, Q: Query<Owned: Shareable>, V: Shareable, R, S>(
        &'static self,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> Keyed<SitePlace<Q::Owned, V>, Q, V, R, S> {
        Keyed::new(SitePlace { site: self, tag: Tag::of::<M>(), configure }, query, outcome)
    }

    pub fn cache<M: 'static, K: Shareable, V: Shareable, R, S>(
        &self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> AnyCache {
        AnyCache(Arc::<Core>::clone(self.find(Tag::<K, V>::of::<M>().id(), configure)))
    }

    #[inline]
    fn first(&self, marker: &TypeId) -> Option<&Arc<Core>> {
        self.first.get().filter(|first| first.marker == *marker).map(|first| &first.core)
    }

    #[cold]
    #[inline(never)]
    fn find<K: 'static, V: 'static>(
        &self,
        marker: &TypeId,
        configure: Configure<K, V>,
    ) -> &Arc<Core> {
        self.find_or_make(*marker, &|| configure(CacheBuilder::new()).options)
    }

    fn find_or_make(&self, marker: TypeId, options: &dyn Fn() -> Options) -> &Arc<Core> {
        let search = || {
            let mut all =
                std::iter::successors(self.first.get(), |each| each.next.get().map(|next| &**next));
            all.find(|each| each.marker == marker).map(|each| &each.core)
        };
        let make = || {
            // An option that called the function has made the cache meanwhile.
            if let Some(mut options) =
                search().is_none().then(options).filter(|_| search().is_none())
            {
                options.settings.name.get_or_insert_with(|| self.name.into());
                options.publish = true;
                self.push(Instance { marker, core: options.make_core(), next: OnceCell::new() });
            }
        };
        search().unwrap_or_else(|| {
            let key = Part::<TypeId, ByEquality, Plain>::new(&marker);
            self.setup.__at(key, Outcome::<(), (), Whole>::NEW).look_up().run(make);
            search().expect("it has just been made")
        })
    }

    fn push(&self, instance: Instance) {
        let Err((mut last, instance)) = self.first.try_insert(instance) else { return };
        let mut instance = Box::new(instance);
        while let Err((next, refused)) = last.next.try_insert(instance) {
            (last, instance) = (next, refused);
        }
    }
}

/// One of a site's caches, which may not have been made yet. Invariant: `K` and `V` are
/// [`Shareable`]. Repeating that as a bound would repeat the compiler's error.
pub struct SitePlace<K, V> {
    site: &'static Site,
    tag: Tag<K, V>,
    configure: Configure<K, V>,
}

impl<K, V> Clone for SitePlace<K, V> {
    #[inline]
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

impl<K: 'static, V: 'static> Place for SitePlace<K, V> {
    type Home = Core;
    type Kept = &'static Core;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn home(&self) -> &Core {
        self.keep()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn keep(&self) -> &'static Core {
        match self.site.first(self.tag.id()) {
            Some(core) => core,
            None => self.site.find(self.tag.id(), self.configure),
        }
    }
}

impl<K: Copy + 'static, V: Copy + 'static> CopyPlace<K, V> for SitePlace<K, V> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look_up_copy(&self, query: impl Query<Owned = K>) -> Result<V, (&'static Core, u32)> {
        let Some((core, copies)) = self.site.shortcut.get(self.tag) else {
            return self.clone().look_up_far(query);
        };
        core.get_copy(&copies, query).or_else(|(core, hash)| core.try_get_original(hash, query))
    }
}

impl<K: Copy + 'static, V: Copy + 'static> SitePlace<K, V> {
    /// Does without the shortcut, and sets it if it can. Out of line, and given a copy of the place,
    /// so that a hit need not build one.
    #[cold]
    #[inline(never)]
    fn look_up_far(self, query: impl Query<Owned = K>) -> Result<V, (&'static Core, u32)> {
        let core = self.keep();
        if let Some(copies) = core.copies() {
            self.site.shortcut.set(self.tag, core, &copies);
        }
        core.look_up_copy(query).map_err(|hash| (core, hash))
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
