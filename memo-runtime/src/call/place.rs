//! How a call refers to its cache.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use crate::cache::Core;
use crate::flight::Home;
use crate::key::Query;

/// A reference to a cache that is free to make, and becomes one that a run can keep.
pub trait Place: Clone {
    type Home: Home;
    type Kept: Deref<Target = Self::Home>;

    fn home(&self) -> &Self::Home;
    fn keep(&self) -> Self::Kept;
}

impl Place for &Core {
    type Home = Core;
    type Kept = Self;

    #[inline]
    fn home(&self) -> &Core {
        self
    }

    #[inline]
    fn keep(&self) -> Self {
        self
    }
}

/// A `local` cache, whose hits need not pay for an atomic count.
impl Place for Rc<Arc<Core>> {
    type Home = Core;
    type Kept = Arc<Core>;

    #[inline]
    fn home(&self) -> &Core {
        self
    }

    fn keep(&self) -> Arc<Core> {
        Arc::clone(self)
    }
}

/// The user's cache may be a field of an argument that the body then moves or changes.
impl<T: Home> Place for &Arc<T> {
    type Home = T;
    type Kept = Arc<T>;

    #[inline]
    fn home(&self) -> &T {
        self
    }

    fn keep(&self) -> Arc<T> {
        Arc::clone(self)
    }
}

/// A place for keys `K` and values `V` that are `Copy`. A `local` cache is none, so it keeps no copies.
pub trait CopyPlace<K: Copy + 'static, V: Copy + 'static>: Place {
    /// As [`Home::look_up_copy`], and a miss has the cache to keep.
    fn look_up_copy(&self, query: impl Query<Owned = K>) -> Result<V, (Self::Kept, u32)>;
}

impl<K: Copy + 'static, V: Copy + 'static, T: Home> CopyPlace<K, V> for &Arc<T> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look_up_copy(&self, query: impl Query<Owned = K>) -> Result<V, (Arc<T>, u32)> {
        self.home().look_up_copy(query).map_err(|hash| (self.keep(), hash))
    }
}
