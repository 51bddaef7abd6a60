//! What the attribute writes into a function in place of a [`Site`](super::Site), under `local`.

use std::any::TypeId;
use std::cell::RefCell;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::CacheBuilder;
use super::builder::Options;
use super::site::Configure;
use crate::cache::Core;
use crate::call::Keyed;
use crate::call::outcome::Outcome;
use crate::control::registry::Control;
use crate::key::Query;
use crate::stats::Stats;
use crate::sync::thread_local;

type Local = Rc<Arc<Core>>;

thread_local! {
    static LOCAL: RefCell<HashMap<TypeId, Local, FixedState>> = RefCell::default();
}

/// A function's caches, one for each thread. They are dropped when their thread ends.
pub struct LocalSite;

/// A thread's cache, for a handle.
pub struct LocalCache(Local);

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
    pub fn at<M: 'static, Q: Query<Owned: 'static>, V: 'static, R, S>(
        &self,
        marker: M,
        query: Q,
        outcome: Outcome<V, R, S>,
        configure: Configure<Q::Owned, V>,
    ) -> Keyed<Local, Q, V, R, S> {
        let LocalCache(core) = self.cache(marker, PhantomData, Outcome::<V, R, S>::NEW, configure);
        Keyed::new(core, query, outcome)
    }

    #[inline]
    pub fn cache<M: 'static, K: 'static, V: 'static, R, S>(
        &self,
        _marker: M,
        _key: PhantomData<K>,
        _outcome: Outcome<V, R, S>,
        configure: Configure<K, V>,
    ) -> LocalCache {
        LocalCache(Self::find_or_make(TypeId::of::<M>(), &|| {
            configure(CacheBuilder::new()).options
        }))
    }

    /// A call made while the thread's storage is being destroyed gets a cache just for itself.
    fn find_or_make(marker: TypeId, options: &dyn Fn() -> Options) -> Local {
        let search = || LOCAL.try_with(|all| all.borrow().get(&marker).cloned()).ok()?;
        search().unwrap_or_else(|| {
            let mut options = options();
            options.settings.local = true;
            search().unwrap_or_else(|| {
                let core = Rc::new(options.make_core());
                let _ = LOCAL.try_with(|all| all.borrow_mut().insert(marker, Rc::clone(&core)));
                core
            })
        })
    }
}
