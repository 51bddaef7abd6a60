//! A call of a `scoped` function: finding its scope or opening one, then the hit or the run.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use super::scope::Scope;
use super::table::ShortHash;
use crate::call::outcome::{Outcome, Split};
use crate::front::{CacheBuilder, Configure};
use crate::key::{Hashed, Query};
use crate::raw::{LocalMarked, Mark, Marked};
use crate::wait::{RunId, tracked_run};

/// An outermost call that is under way.
struct Open {
    /// An `Rc<Scope<K, V>>`.
    scope: LocalMarked,
    /// The tracked run that hears of its uses. Any other would miss those behind a hit, and so
    /// opens a scope of its own.
    user: Option<RunId>,
}

thread_local! {
    /// The latest comes last. It owns no memory between calls, so it needs no destructor, and works
    /// in those of other thread-locals.
    static OPEN: ManuallyDrop<RefCell<Vec<Open>>> =
        const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

/// Closes the latest scope when it is dropped.
pub struct Outermost(PhantomData<Rc<()>>);

impl Outermost {
    #[inline(never)]
    fn open<M: 'static, K: 'static, V: Clone + 'static>(
        configure: Configure<K, V>,
        same: fn(&K, &K) -> bool,
    ) -> Self {
        let CacheBuilder { config, hooks, .. } = configure(CacheBuilder::new());
        let scope = Marked::local(Mark::of::<M>(), Rc::new(Scope::new(config, hooks, same)));
        OPEN.with(|open| open.borrow_mut().push(Open { scope, user: tracked_run() }));
        Self(PhantomData)
    }
}

impl Drop for Outermost {
    #[inline(never)]
    fn drop(&mut self) {
        // Dropped after the borrow, since a value's drop may call a `scoped` function.
        let _scope = OPEN.with(|open| {
            let mut open = open.borrow_mut();
            let scope = open.pop();
            if open.is_empty() {
                *open = Vec::new();
            }
            scope
        });
    }
}

/// What the attribute writes in place of a [`Site`](crate::front::Site). The marker alone tells
/// one function's scope from another's.
pub struct ScopedSite;

impl ScopedSite {
    #[must_use]
    pub const fn new(_name: &'static str) -> Self {
        Self
    }

    #[inline]
    pub fn at<M: 'static, Q: Query<Owned: 'static>, V: 'static, R, S>(
        &self,
        _marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> ScopedKey<M, Q, V, R, S> {
        ScopedKey { query, outcome, configure, marker: PhantomData }
    }
}

pub struct ScopedKey<M, Q: Query, V, R, S> {
    query: Q,
    outcome: Outcome<V, R, S>,
    configure: Configure<Q::Owned, V>,
    marker: PhantomData<M>,
}

impl<M: 'static, Q: Query<Owned: 'static>, V: Clone + 'static, R, S> ScopedKey<M, Q, V, R, S> {
    /// The result borrows nothing from the key, so the arguments are free to move into the body.
    #[inline]
    pub fn look_up(self) -> ScopedCall<Q::Owned, V, R, S> {
        let user = tracked_run();
        let find = |open: &Open| {
            open.scope
                .get::<Rc<Scope<Q::Owned, V>>>(Mark::of::<M>())
                .filter(|_| open.user == user)
                .cloned()
        };
        // Unlike `with`, `try_with` is inlined.
        let Ok(Some(scope)) = OPEN.try_with(|open| open.borrow().iter().rev().find_map(find))
        else {
            return ScopedCall::Outermost(Outermost::open::<M, _, _>(self.configure, Q::same));
        };
        let hash = scope.hash(Hashed(self.query));
        if let Some(value) = scope.get(hash, |key| self.query.matches(key)) {
            return ScopedCall::Hit(value);
        }
        let (key, began) = (Some(self.query.own()), scope.now());
        ScopedCall::Miss(Miss { scope, key, began, hash }, self.outcome)
    }
}

pub struct Miss<K, V> {
    scope: Rc<Scope<K, V>>,
    /// Until it is stored.
    key: Option<K>,
    began: u64,
    hash: ShortHash,
}

pub enum ScopedCall<K, V, R, S> {
    Hit(V),
    Miss(Miss<K, V>, Outcome<V, R, S>),
    /// Its result is not stored, since the cache ends with it.
    Outermost(Outermost),
}

impl<K, V: Clone, R, S: Split<V, R>> ScopedCall<K, V, R, S> {
    #[inline]
    pub fn run(mut self, body: impl FnOnce() -> R) -> R {
        if let Self::Hit(value) = self {
            return S::from_value(value);
        }
        let returned = body();
        self.finish(S::value(&returned));
        returned
    }

    /// Out of line, to keep the frames of a recursion small.
    #[inline(never)]
    fn finish(&mut self, value: Option<&V>) {
        if let (Self::Miss(miss, _), Some(value)) = (self, value) {
            let key = miss.key.take().expect("a call finishes once");
            miss.scope.put(miss.hash, key, value, miss.began);
        }
    }
}
