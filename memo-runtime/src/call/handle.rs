//! The ways in which a call refers to its cache.
//!
//! A look-up uses a [`CoreRef`], which costs nothing to make. A miss turns that into a
//! [`CacheHandle`], which stays valid while the body runs and may cost a reference count.

use std::ops::Deref;
use std::sync::Arc;

use super::tier::MemoryOnly;
use crate::cache::{Core, Ticket};
use crate::control::registry;

/// A reference to a cache, for the length of a look-up.
pub trait CoreRef<K, V> {
    type Handle: CacheHandle<K, V>;

    /// Whether a tracked run that makes a call through this reference depends on the result.
    const IS_DEPENDENCY: bool = true;

    fn core(&self) -> &Core<K, V>;
    fn to_handle(&self) -> Self::Handle;
}

impl<K, V> CoreRef<K, V> for &Core<K, V> {
    type Handle = Self;

    #[inline]
    fn core(&self) -> &Core<K, V> {
        self
    }

    #[inline]
    fn to_handle(&self) -> Self {
        self
    }
}

/// The user's cache may be a field of an argument that the body then moves or changes. So the handle
/// cannot borrow the cache.
impl<K, V> CoreRef<K, V> for &Arc<Core<K, V>> {
    type Handle = Arc<Core<K, V>>;

    #[inline]
    fn core(&self) -> &Core<K, V> {
        self
    }

    #[inline]
    fn to_handle(&self) -> Arc<Core<K, V>> {
        Arc::clone(self)
    }
}

/// A cache whose entries no tracked run can depend on: a `local` cache, or a `Cache` that is used
/// through its own methods.
pub struct UntrackedCore<'a, K, V>(pub(crate) &'a Core<K, V>);

impl<'a, K, V> CoreRef<K, V> for UntrackedCore<'a, K, V> {
    type Handle = &'a Core<K, V>;

    const IS_DEPENDENCY: bool = false;

    #[inline]
    fn core(&self) -> &Core<K, V> {
        self.0
    }

    #[inline]
    fn to_handle(&self) -> Self::Handle {
        self.0
    }
}

/// A reference to a cache, for the length of a miss.
pub trait CacheHandle<K, V>: Deref<Target = Core<K, V>> {
    /// The [`SecondTier`](super::tier::SecondTier) that `with_tier` puts behind a call.
    type Tier;

    /// Returns false if the function refuses to store `value`. The cache's options may refuse it too.
    #[inline]
    fn should_store(&self, _value: &V) -> bool {
        true
    }

    /// Lets a cache that keeps its entry outside the core store the `value` of the run of `ticket`,
    /// just before that run completes. `is_wanted` is the answer of [`Self::should_store`]. Returns
    /// whether the core is to store the value.
    #[inline]
    fn store_outside_core(&self, _ticket: Option<&Ticket>, _value: &V, is_wanted: bool) -> bool
    where
        V: Clone,
    {
        is_wanted
    }
}

impl<K, V> CacheHandle<K, V> for &Core<K, V> {
    type Tier = MemoryOnly;
}

impl<K, V> CacheHandle<K, V> for Arc<Core<K, V>> {
    type Tier = MemoryOnly;
}

/// A handle of the user's cache, with the `cache_if` of the function that is using that cache.
pub struct Filtered<H, F> {
    pub(crate) handle: H,
    pub(super) cache_if: F,
}

impl<H: Deref, F> Deref for Filtered<H, F> {
    type Target = H::Target;

    #[inline]
    fn deref(&self) -> &H::Target {
        &self.handle
    }
}

impl<H: CacheHandle<K, V>, K, V, F: Fn(&V) -> bool> CacheHandle<K, V> for Filtered<H, F> {
    type Tier = H::Tier;

    #[inline]
    fn should_store(&self, value: &V) -> bool {
        (self.cache_if)(value)
    }

    #[inline]
    fn store_outside_core(&self, ticket: Option<&Ticket>, value: &V, is_wanted: bool) -> bool
    where
        V: Clone,
    {
        self.handle.store_outside_core(ticket, value, is_wanted)
    }
}

/// A handle of a cache whose entries can expire.
#[diagnostic::on_unimplemented(
    message = "`ttl` needs a cache whose entries can expire; use a `Cache` in place of `Last` or `Slot`, or drop `ttl`",
    label = "this cache has no expiry"
)]
pub trait Expirable {}

#[diagnostic::do_not_recommend]
impl<K, V> Expirable for &Core<K, V> {}

#[diagnostic::do_not_recommend]
impl<K, V> Expirable for Arc<Core<K, V>> {}

/// A handle of a cache that `invalidate_tag` can reach.
#[diagnostic::on_unimplemented(
    message = "`tags` need a `Cache` whose keys and values are `Send + Sync`; use one in place of `Last` or `Slot`, or drop `tags`",
    label = "this cache keeps no tags"
)]
pub trait Taggable {
    /// Adds the cache to the process's registry, unless it is there already.
    fn register(&self) {}
}

/// A function's own cache is registered when it is made.
#[diagnostic::do_not_recommend]
impl<K, V> Taggable for &Core<K, V> {}

#[diagnostic::do_not_recommend]
impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Taggable for Arc<Core<K, V>> {
    fn register(&self) {
        if self.shared.registration.get().is_none() {
            registry::publish(Arc::<Core<K, V>>::clone(self));
        }
    }
}
