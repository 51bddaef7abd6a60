//! A `&'static T` with its type hidden, so that a `static` can hold a type it cannot name.

use std::any::TypeId;
use std::marker::PhantomData;
use std::ptr::NonNull;

/// Proof that `id` stands for `T` together with some marker type, and for no other `T`.
pub(crate) struct Identified<T> {
    id: TypeId,
    of: PhantomData<fn(T) -> T>,
}

impl<T: 'static> Identified<T> {
    /// `M` need not be `'static`: a closure's type differs for each instantiation of the function
    /// that holds it, yet borrows nothing.
    #[inline]
    #[allow(clippy::extra_unused_type_parameters, reason = "the closure's type uses it")]
    pub(crate) fn by<M>() -> Self {
        #[inline]
        fn type_of<F: 'static>(_: F) -> TypeId {
            TypeId::of::<F>()
        }
        Self { id: type_of(|| ()), of: PhantomData }
    }

    #[inline]
    pub(crate) fn id(&self) -> TypeId {
        self.id
    }
}

pub(crate) struct Erased {
    id: TypeId,
    value: NonNull<()>,
}

// SAFETY: it is a `&'static T` with `T: Sync`.
unsafe impl Send for Erased {}
// SAFETY: as above.
unsafe impl Sync for Erased {}

impl Erased {
    pub(crate) fn new<T: Sync>(name: &Identified<T>, value: &'static T) -> Self {
        Self { id: name.id, value: NonNull::from(value).cast() }
    }

    #[inline]
    pub(crate) fn get<T>(&self, name: &Identified<T>) -> Option<&'static T> {
        // SAFETY: equal ids come from the same instantiation of `by`, so from the same `T`.
        (self.id == name.id).then(|| unsafe { self.value.cast().as_ref() })
    }
}
