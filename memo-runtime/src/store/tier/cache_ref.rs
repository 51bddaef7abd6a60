//! The ways in which a call refers to a cache that has a store.
//!
//! The cache of a function with `store =` is a `static`, and that of a `StoredCache` is counted. The
//! rest of the tier works on any [`StoredHandle`], so both take the same steps.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;

use super::codec::{StoredKey, StoredValue, Tiered, stored};
use crate::cache::Core;
use crate::call::miss::Miss;
use crate::call::tier::SecondTier;
use crate::call::{CacheHandle, CoreRef, Expirable, Filtered, Taggable};

/// A handle of a cache that has a store.
pub trait StoredHandle<K: 'static, V: 'static>: CacheHandle<K, V> {
    /// Another reference to the cache, which does not borrow this one.
    fn keep_core(&self) -> KeptCore<K, V>;

    /// Copies `key` for [`add_spare_key`]. Returns `None` if the macro's code makes that copy.
    fn copy_key(&self, key: &K) -> Option<Box<dyn Any + Send + Sync>>;
}

/// Keeps a cache alive, and with it the cache's tier and store.
pub enum KeptCore<K: 'static, V: 'static> {
    Static(&'static Core<K, V>),
    Counted(Arc<Core<K, V>>),
}

impl<K, V> Clone for KeptCore<K, V> {
    fn clone(&self) -> Self {
        match self {
            Self::Static(core) => Self::Static(core),
            Self::Counted(core) => Self::Counted(Arc::clone(core)),
        }
    }
}

impl<K, V> Deref for KeptCore<K, V> {
    type Target = Core<K, V>;

    #[inline]
    fn deref(&self) -> &Core<K, V> {
        match self {
            Self::Static(core) => core,
            Self::Counted(core) => core,
        }
    }
}

impl<K, V> StoredHandle<K, V> for &'static Core<K, V> {
    fn keep_core(&self) -> KeptCore<K, V> {
        KeptCore::Static(self)
    }

    fn copy_key(&self, _key: &K) -> Option<Box<dyn Any + Send + Sync>> {
        None
    }
}

impl<H: StoredHandle<K, V>, K: 'static, V: 'static, F: Fn(&V) -> bool> StoredHandle<K, V>
    for Filtered<H, F>
{
    fn keep_core(&self) -> KeptCore<K, V> {
        self.handle.keep_core()
    }

    fn copy_key(&self, key: &K) -> Option<Box<dyn Any + Send + Sync>> {
        self.handle.copy_key(key)
    }
}

/// The handle of a `StoredCache`.
pub struct StoredCore<K, V>(pub(in crate::store) Arc<Core<K, V>>);

impl<K, V> Clone for StoredCore<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V> Deref for StoredCore<K, V> {
    type Target = Core<K, V>;

    #[inline]
    fn deref(&self) -> &Core<K, V> {
        &self.0
    }
}

impl<K, V> CoreRef<K, V> for &StoredCore<K, V> {
    type Handle = StoredCore<K, V>;

    #[inline]
    fn core(&self) -> &Core<K, V> {
        self
    }

    #[inline]
    fn to_handle(&self) -> StoredCore<K, V> {
        StoredCore::clone(self)
    }
}

impl<K, V> CacheHandle<K, V> for StoredCore<K, V> {
    type Tier = InStore;
}

impl<K: Clone + Send + Sync + 'static, V: 'static> StoredHandle<K, V> for StoredCore<K, V> {
    fn keep_core(&self) -> KeptCore<K, V> {
        KeptCore::Counted(Arc::clone(&self.0))
    }

    fn copy_key(&self, key: &K) -> Option<Box<dyn Any + Send + Sync>> {
        Some(Box::new(key.clone()))
    }
}

/// A `StoredCache` is registered when it is built.
#[diagnostic::do_not_recommend]
impl<K, V> Taggable for StoredCore<K, V> {}

#[diagnostic::do_not_recommend]
impl<K, V> Expirable for StoredCore<K, V> {}

/// The second tier of a `StoredCache`.
pub struct InStore;

impl<C: Tiered<Key: StoredKey, Value: StoredValue>> SecondTier<C> for InStore {
    type Call<M> = C::Stored<M>;

    #[inline]
    fn behind<M>(call: C, release_mode: M) -> C::Stored<M> {
        stored(call, release_mode)
    }
}

/// Gives a call that has not claimed its run a second copy of its key, if it may have to load a stale
/// record into memory first. The macro cannot know that of a `StoredCache`, whose builder has the
/// options.
pub(super) fn add_spare_key<K: 'static, V: 'static>(
    miss: &mut Miss<impl StoredHandle<K, V>, K, V>,
    has_background: bool,
) {
    let config = &miss.core.shared.config;
    if !config.stale.is_zero()
        && (has_background || !config.retry_after.is_zero())
        && let Some(key) = &miss.key
        && let Some(copy) = miss.core.copy_key(key)
    {
        miss.state.rare().spare_key = Some(copy);
    }
}
