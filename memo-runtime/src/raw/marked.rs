//! A value whose type a `static` cannot name, found again with one comparison.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

/// Names one `T` among others. Invariant: no mark for another type has its `id`.
pub(crate) struct Mark<T> {
    id: TypeId,
    of: PhantomData<fn(T) -> T>,
}

impl<T> Clone for Mark<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Mark<T> {}

impl<T: 'static> Mark<T> {
    /// The one for the marker `M`.
    #[inline]
    pub(crate) fn of<M: 'static>() -> Self {
        Self { id: TypeId::of::<(M, T)>(), of: PhantomData }
    }

    #[inline]
    pub(crate) fn id(self) -> TypeId {
        self.id
    }
}

/// Invariant: `value` points to the `T` of the mark with `id`, which `owner` keeps.
pub(crate) struct Marked<O> {
    id: TypeId,
    /// Atomic only so that it is `owner` that decides on `Send` and `Sync`.
    value: AtomicPtr<()>,
    _owner: O,
}

pub(crate) type SharedMarked = Marked<Arc<dyn Any + Send + Sync>>;
pub(crate) type LocalMarked = Marked<Rc<dyn Any>>;

impl SharedMarked {
    pub(crate) fn shared<T: Any + Send + Sync>(mark: Mark<T>, value: Arc<T>) -> Self {
        let owner: Arc<dyn Any + Send + Sync> = value;
        Self { id: mark.id, value: AtomicPtr::new(Arc::as_ptr(&owner) as _), _owner: owner }
    }
}

impl LocalMarked {
    pub(crate) fn local<T: Any>(mark: Mark<T>, value: T) -> Self {
        let owner: Rc<dyn Any> = Rc::new(value);
        Self { id: mark.id, value: AtomicPtr::new(Rc::as_ptr(&owner) as _), _owner: owner }
    }
}

impl<O> Marked<O> {
    #[inline]
    pub(crate) fn id(&self) -> TypeId {
        self.id
    }

    #[inline]
    pub(crate) fn get<T>(&self, mark: Mark<T>) -> Option<&T> {
        // SAFETY: the invariant.
        if self.id == mark.id {
            Some(unsafe { &*(self.value.load(Relaxed) as *const T) })
        } else {
            None
        }
    }
}
