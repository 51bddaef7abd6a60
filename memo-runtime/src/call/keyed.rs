//! A cache and a key, and what looking the key up gives.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use super::miss::Miss;
use super::outcome::{Outcome, Split};
use crate::cache::Core;
use crate::flight::{Home, Manner, Request};
use crate::key::{Hashed, Query};

/// A reference to a cache that is free to make, and becomes one that a run can keep.
pub trait Place {
    type Home;
    type Kept: Deref<Target = Self::Home>;

    fn home(&self) -> &Self::Home;
    fn keep(self) -> Self::Kept;
}

impl<K, V> Place for &Core<K, V> {
    type Home = Core<K, V>;
    type Kept = Self;

    #[inline]
    fn home(&self) -> &Core<K, V> {
        self
    }

    #[inline]
    fn keep(self) -> Self {
        self
    }
}

impl<T> Place for Rc<T> {
    type Home = T;
    type Kept = Self;

    #[inline]
    fn home(&self) -> &T {
        self
    }

    fn keep(self) -> Self {
        self
    }
}

/// The user's cache may be a field of an argument that the body then moves or changes.
impl<T> Place for &Arc<T> {
    type Home = T;
    type Kept = Arc<T>;

    #[inline]
    fn home(&self) -> &T {
        self
    }

    fn keep(self) -> Arc<T> {
        Arc::clone(self)
    }
}

/// A key in a cache.
pub struct Keyed<P, Q, V, R, S> {
    pub(crate) place: P,
    pub(crate) query: Q,
    outcome: Outcome<V, R, S>,
}

impl<P, Q, V, R, S> Keyed<P, Q, V, R, S> {
    #[inline]
    pub(crate) fn new(place: P, query: Q, outcome: Outcome<V, R, S>) -> Self {
        Self { place, query, outcome }
    }
}

impl<P: Place<Home: Home<Q::Owned, V>>, Q: Query, V, R, S> Keyed<P, Q, V, R, S> {
    /// The result borrows nothing from the key, so the arguments are free to move into the body.
    #[inline]
    pub fn look_up(self) -> Call<P::Kept, Q::Owned, V, R, S> {
        match self.place.home().look_up(&self.query) {
            Ok(value) => Call::Hit(value),
            Err(hash) => self.miss(hash, Manner::Share),
        }
    }

    /// As [`Self::look_up`], but if `refresh` is true the body runs and replaces the entry.
    #[inline]
    pub fn refresh_if(self, refresh: bool) -> Call<P::Kept, Q::Owned, V, R, S> {
        if !refresh {
            return self.look_up();
        }
        let hash = self.place.home().hash(&self.query);
        self.miss(hash, Manner::Refresh)
    }

    #[inline]
    fn miss(self, hash: u32, manner: Manner) -> Call<P::Kept, Q::Owned, V, R, S> {
        let request = Request::new(self.query.own(), hash, Q::same, manner);
        Call::Miss(Miss { home: self.place.keep(), request, wanted: None, outcome: self.outcome })
    }
}

impl<P: Place<Home = Core<Q::Owned, V>>, Q: Query, V, R, S: Split<V, R>> Keyed<P, Q, V, R, S> {
    pub fn peek(self) -> Option<V> {
        let core = self.place.home();
        core.locate(&self.query, |hash, matches| core.peek(hash, matches, S::clone_value))
    }

    pub fn prime<const N: usize>(self, value: V, tags: [String; N]) {
        let core = self.place.home();
        core.insert(
            self.query.own(),
            core.hash_of(&Hashed(&self.query)),
            Q::same,
            value,
            tags.into(),
        );
    }

    pub fn invalidate(self) -> bool {
        let core = self.place.home();
        core.locate(&self.query, |hash, matches| core.invalidate(hash, matches))
    }
}

/// A call that has been looked up.
pub enum Call<H, K, V, R, S> {
    Hit(V),
    Miss(Miss<H, K, V, R, S>),
}

/// A kept cache that `invalidate_tag` can reach.
#[diagnostic::on_unimplemented(
    message = "`tags` need a `Cache` that other threads can reach; use one in place of `Last` or `Slot`, or drop `tags`",
    label = "this cache keeps no tags"
)]
pub trait Taggable {
    fn register(&self) {}
}

/// A function's own cache is registered when it is made.
impl<K, V> Taggable for &Core<K, V> {}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Taggable for Arc<Core<K, V>> {
    fn register(&self) {
        Core::register(self);
    }
}

impl<H, K, V, R, S> Call<H, K, V, R, S> {
    #[inline]
    #[must_use]
    pub fn tags<const N: usize>(mut self, tags: impl FnOnce() -> [String; N]) -> Self
    where
        H: Taggable,
    {
        if let Self::Miss(miss) = &mut self {
            miss.home.register();
            miss.request.tags = tags().into();
        }
        self
    }

    /// For a function whose cache is the user's, and so has no place for the function's closure.
    #[inline]
    #[must_use]
    pub fn cache_if(mut self, wanted: fn(&V) -> bool) -> Self {
        if let Self::Miss(miss) = &mut self {
            miss.wanted = Some(wanted);
        }
        self
    }
}

impl<H: Deref<Target: Home<K, V>>, K, V: Clone, R, S: Split<V, R>> Call<H, K, V, R, S> {
    #[inline]
    pub fn run(self, body: impl FnOnce() -> R) -> R {
        match self {
            Self::Hit(value) => S::from_value(value),
            Self::Miss(miss) => miss.run(body),
        }
    }

    /// The body's future is made only when it is needed, and held once.
    #[inline]
    pub async fn run_async<F: Future<Output = R>>(self, body: impl FnOnce() -> F) -> R {
        match self {
            Self::Hit(value) => S::from_value(value),
            Self::Miss(miss) => miss.run_async(body).await,
        }
    }

    /// For a function that is not `async` but returns a future, and so must call its body now,
    /// while the arguments are there. The future is polled only if this call's run is needed.
    pub fn prepare<F>(&self, body: impl FnOnce() -> F) -> Option<F> {
        matches!(self, Self::Miss(_)).then(body)
    }

    pub fn run_prepared(self, future: Option<impl Future<Output = R>>) -> impl Future<Output = R> {
        self.run_async(|| future.expect("a miss has a future"))
    }
}
