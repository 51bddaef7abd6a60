//! Values whose type is erased, and recovered with one comparison.
//!
//! A function's `static` cannot name the generic or inferred type of its cache, so it stores the
//! cache as an [`Erased`]. `Any::downcast_ref` would recover the type too, but would add a virtual
//! call to every hit.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

/// Identifies one erased value of type `T`.
///
/// Invariant: keys with equal ids have the same `T`.
pub(crate) struct TypeKey<T> {
    id: TypeId,
    of: PhantomData<fn(T) -> T>,
}

impl<T> Clone for TypeKey<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for TypeKey<T> {}

impl<T: 'static> TypeKey<T> {
    /// The key for the marker type `M`. Different markers tell apart values of the same type.
    #[inline]
    pub(crate) fn of<M: 'static>() -> Self {
        Self { id: TypeId::of::<(M, T)>(), of: PhantomData }
    }

    #[inline]
    pub(crate) fn id(self) -> TypeId {
        self.id
    }
}

/// A value of any type, kept alive by the smart pointer `O`.
///
/// Invariant: `value` points to the value that `_owner` keeps alive, and the type of that value is
/// the `T` of the [`TypeKey`] that has `id`.
pub(crate) struct Erased<O> {
    id: TypeId,
    /// This pointer never changes. It is atomic only because a raw pointer is neither `Send` nor
    /// `Sync`, and `O` alone should decide that.
    value: AtomicPtr<()>,
    _owner: O,
}

pub(crate) type SharedErased = Erased<Arc<dyn Any + Send + Sync>>;
pub(crate) type LocalErased = Erased<Rc<dyn Any>>;

impl SharedErased {
    pub(crate) fn shared<T: Any + Send + Sync>(key: TypeKey<T>, value: Arc<T>) -> Self {
        // Only this outer function is compiled for each type.
        fn erased(id: TypeId, owner: Arc<dyn Any + Send + Sync>) -> SharedErased {
            Erased { id, value: AtomicPtr::new(Arc::as_ptr(&owner) as _), _owner: owner }
        }
        erased(key.id, value)
    }
}

impl LocalErased {
    pub(crate) fn local<T: Any>(key: TypeKey<T>, value: T) -> Self {
        let owner: Rc<dyn Any> = Rc::new(value);
        Self { id: key.id, value: AtomicPtr::new(Rc::as_ptr(&owner) as _), _owner: owner }
    }
}

impl Clone for SharedErased {
    /// A clone of the `Arc` keeps the same value alive, so the copy has the invariant too.
    fn clone(&self) -> Self {
        let value = AtomicPtr::new(self.value.load(Relaxed));
        Self { id: self.id, value, _owner: Arc::clone(&self._owner) }
    }
}

impl<O> Erased<O> {
    #[inline]
    pub(crate) fn id(&self) -> TypeId {
        self.id
    }

    /// Returns the value if it was stored under `key`.
    #[inline]
    pub(crate) fn get<T>(&self, key: TypeKey<T>) -> Option<&T> {
        if self.id == key.id {
            // `NonNull` lets the optimizer skip the caller's test for `None`.
            // SAFETY: The ids are equal, so by the invariants of both types `value` points to a
            // `T`. `_owner` keeps that value alive while `self` is borrowed.
            unsafe {
                let value = NonNull::new_unchecked(self.value.load(Relaxed));
                Some(&*(value.as_ptr() as *const T))
            }
        } else {
            None
        }
    }
}
