//! One call of a `scoped` function.
//!
//! Each thread has a stack of open scopes. A call that finds no scope of its function there is the
//! outermost call: it opens a scope, runs the body and closes the scope. Any other call looks its
//! key up in that scope, and on a miss runs the body and stores the result.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use super::scope::Scope;
use super::table::ShortHash;
use crate::api::{CacheBuilder, Configure};
use crate::call::outcome::{Outcome, ReturnKind};
use crate::key::{Hashed, Query};
use crate::raw::{Erased, LocalErased, TypeKey};
use crate::wait::{RunId, tracked_run};

/// The scope of an outermost call that has not yet returned.
struct OpenScope {
    /// An `Rc<Scope<K, V>>`.
    scope: LocalErased,
    /// The tracked run inside which the scope was opened, which records the dependencies of the
    /// scope's runs. Another tracked run opens a scope of its own, because a hit here would hide
    /// those dependencies from it.
    dependant: Option<RunId>,
}

thread_local! {
    /// This thread's open scopes, with the innermost last. The list owns no memory between calls,
    /// so it needs no destructor, and it still works in the destructors of other thread-locals.
    static OPEN_SCOPES: ManuallyDrop<RefCell<Vec<OpenScope>>> =
        const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

/// Closes this thread's innermost scope when it is dropped.
pub struct ScopeGuard(PhantomData<Rc<()>>);

impl ScopeGuard {
    /// Opens an empty scope for the function that `M` marks. `same` compares two stored keys.
    #[inline(never)]
    fn open<M: 'static, K: 'static, V: Clone + 'static>(
        configure: Configure<K, V>,
        same: fn(&K, &K) -> bool,
    ) -> Self {
        let CacheBuilder { config, hooks, .. } = configure(CacheBuilder::new());
        let scope = Erased::local(TypeKey::of::<M>(), Rc::new(Scope::new(config, hooks, same)));
        OPEN_SCOPES
            .with(|open| open.borrow_mut().push(OpenScope { scope, dependant: tracked_run() }));
        Self(PhantomData)
    }
}

impl Drop for ScopeGuard {
    #[inline(never)]
    fn drop(&mut self) {
        let scope = OPEN_SCOPES.with(|open| {
            let mut open = open.borrow_mut();
            let scope = open.pop();
            if open.is_empty() {
                *open = Vec::new();
            }
            scope
        });
        // Drop the scope after the borrow has ended, because a value's `Drop` may call a `scoped`
        // function.
        drop(scope);
    }
}

/// What the attribute writes in place of a [`Site`](crate::api::Site). It holds nothing, because
/// the marker type is enough to tell one function's scope from another's.
pub struct ScopedSite;

impl ScopedSite {
    #[must_use]
    pub const fn new(_name: &'static str) -> Self {
        Self
    }

    /// Begins a call with the key `query`, of the function that `M` marks.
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

/// A call that has its key, and has not yet been looked up.
pub struct ScopedKey<M, Q: Query, V, R, S> {
    query: Q,
    outcome: Outcome<V, R, S>,
    configure: Configure<Q::Owned, V>,
    marker: PhantomData<M>,
}

impl<M: 'static, Q: Query<Owned: 'static>, V: Clone + 'static, R, S> ScopedKey<M, Q, V, R, S> {
    /// Looks the key up in the function's scope, or opens that scope. The result does not borrow
    /// the key, so the arguments can then move into the body.
    #[inline]
    pub fn look_up(self) -> ScopedCall<Q::Owned, V, R, S> {
        let dependant = tracked_run();
        let find = |open: &OpenScope| {
            let scope = open.scope.get::<Rc<Scope<Q::Owned, V>>>(TypeKey::of::<M>())?;
            if open.dependant == dependant { Some(Rc::clone(scope)) } else { None }
        };
        // This uses `try_with` because it is inlined, and `with` is not.
        let Ok(Some(scope)) =
            OPEN_SCOPES.try_with(|open| open.borrow().iter().rev().find_map(find))
        else {
            return ScopedCall::Outermost(ScopeGuard::open::<M, _, _>(self.configure, Q::same));
        };
        let hash = scope.hash(Hashed(self.query));
        if let Some(value) = scope.get(hash, |key| self.query.matches(key)) {
            return ScopedCall::Hit(value);
        }
        let key = Some(self.query.own());
        let began = scope.now();
        ScopedCall::Miss(ScopedMiss { scope, key, began, hash }, self.outcome)
    }
}

/// What a call needs in order to store its result.
pub struct ScopedMiss<K, V> {
    scope: Rc<Scope<K, V>>,
    /// `None` once the key has moved into the scope.
    key: Option<K>,
    /// When the run began, for the `cost` policy.
    began: u64,
    hash: ShortHash,
}

/// A call that has been looked up.
pub enum ScopedCall<K, V, R, S> {
    Hit(V),
    Miss(ScopedMiss<K, V>, Outcome<V, R, S>),
    /// The call that opened the scope. Its result is not stored, because the scope ends with it.
    Outermost(ScopeGuard),
}

impl<K, V: Clone, R, S: ReturnKind<V, R>> ScopedCall<K, V, R, S> {
    /// Returns the stored value on a hit, and otherwise runs the body.
    #[inline]
    pub fn run(mut self, body: impl FnOnce() -> R) -> R {
        if let Self::Hit(value) = self {
            return S::from_value(value);
        }
        let returned = body();
        self.finish(S::value(&returned));
        returned
    }

    /// Stores the value of a miss, if the body returned one. This is not inlined, to keep the stack
    /// frames of a recursion small.
    #[inline(never)]
    fn finish(&mut self, value: Option<&V>) {
        if let (Self::Miss(miss, _), Some(value)) = (self, value) {
            let key = miss.key.take().expect("a call finishes once");
            miss.scope.put(miss.hash, key, value, miss.began);
        }
    }
}
