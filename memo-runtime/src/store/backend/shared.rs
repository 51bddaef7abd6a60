//! The ways to hold a store, and [`SharedStore`], which keeps one alive for the threads that use it.

use std::any::{Any, TypeId};
use std::ops::Deref;
use std::ptr;
use std::sync::{Arc, LazyLock};

use once_cell::sync::Lazy;

use super::interface::Store;
use crate::wait::Event;

/// A store, or a wrapper that leads to a store.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a store; name a `static` that holds a `Sqlite`, a `Redis` or your own `Store`, directly or in a `LazyLock`",
    label = "not a store"
)]
pub trait AsStore: Send + Sync + 'static {
    #[doc(hidden)]
    fn as_store(&self) -> &dyn Store;

    /// A reference to the store or its data that a worker can keep, if there is a way to make one.
    #[doc(hidden)]
    fn share(&self) -> Option<SharedStore> {
        Some(SharedStore::new(super::pipeline(self.as_store())?.reopen()))
    }
}

#[diagnostic::do_not_recommend]
impl<S: Store> AsStore for S {
    fn as_store(&self) -> &dyn Store {
        self
    }
}

#[diagnostic::do_not_recommend]
impl AsStore for dyn Store {
    fn as_store(&self) -> &dyn Store {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<S: AsStore> AsStore for LazyLock<S> {
    fn as_store(&self) -> &dyn Store {
        S::as_store(self)
    }
}

#[diagnostic::do_not_recommend]
impl<S: AsStore> AsStore for Lazy<S> {
    fn as_store(&self) -> &dyn Store {
        S::as_store(self)
    }
}

#[diagnostic::do_not_recommend]
impl<S: AsStore + ?Sized> AsStore for Arc<S> {
    fn as_store(&self) -> &dyn Store {
        S::as_store(self)
    }

    fn share(&self) -> Option<SharedStore> {
        Some(SharedStore::new(Self::clone(self)))
    }
}

#[diagnostic::do_not_recommend]
impl AsStore for Box<dyn Store> {
    fn as_store(&self) -> &dyn Store {
        &**self
    }
}

/// What `build_stored` takes: an [`AsStore`] by value, or a `&'static` reference to one.
///
/// `Form` is inferred. It exists because the two impls would otherwise count as overlapping.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a store; give a `Sqlite`, a `Redis` or your own `Store` by value, in an `Arc`, or as a `&'static`",
    label = "not a store"
)]
pub trait IntoStore<Form> {
    #[doc(hidden)]
    fn into_shared(self) -> SharedStore;
}

pub struct ByValue;
pub struct ByStaticReference;

#[diagnostic::do_not_recommend]
impl<S: AsStore> IntoStore<ByValue> for S {
    fn into_shared(self) -> SharedStore {
        SharedStore::new(self)
    }
}

#[diagnostic::do_not_recommend]
impl<S: AsStore + ?Sized> IntoStore<ByStaticReference> for &'static S {
    fn into_shared(self) -> SharedStore {
        SharedStore::from_static(self.as_store())
    }
}

/// A store that lives as long as the process.
struct StaticStore(&'static dyn Store);

impl AsStore for StaticStore {
    fn as_store(&self) -> &dyn Store {
        self.0
    }
}

/// Tells a store from all others that exist at the same time. The address is not enough, since
/// zero-sized stores can share one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct StoreId {
    address: usize,
    type_id: TypeId,
}

impl StoreId {
    pub fn of(store: &dyn Store) -> Self {
        Self { address: ptr::from_ref(store).addr(), type_id: Any::type_id(store) }
    }
}

/// A counted reference to a store. A worker has one, because it may outlive the cache it works for.
#[derive(Clone)]
pub struct SharedStore(Arc<StoreOwner>);

struct StoreOwner {
    store: Box<dyn AsStore>,
    /// This field must come after `store`, so that the event is set once the store has been dropped.
    released: SetOnDrop,
}

struct SetOnDrop(Arc<Event>);

impl Drop for SetOnDrop {
    fn drop(&mut self) {
        self.0.set();
    }
}

impl SharedStore {
    pub(in crate::store) fn new(store: impl AsStore) -> Self {
        Self(Arc::new(StoreOwner { store: Box::new(store), released: SetOnDrop(Arc::default()) }))
    }

    pub(in crate::store) fn from_static(store: &'static dyn Store) -> Self {
        Self::new(StaticStore(store))
    }

    /// An event that is set when every clone of this reference has been dropped.
    pub(in crate::store) fn released(&self) -> Arc<Event> {
        Arc::clone(&self.0.released.0)
    }
}

impl Deref for SharedStore {
    type Target = dyn Store;

    fn deref(&self) -> &dyn Store {
        AsStore::as_store(&*self.0.store)
    }
}
