//! A value whose type a `static` cannot name, found again with one comparison.

use std::any::{Any, TypeId};

/// Names a `T` under the marker `M`.
#[inline]
pub(crate) fn mark<M: 'static, T: 'static>() -> TypeId {
    TypeId::of::<(M, T)>()
}

/// Invariant: `value` is the `T` that `mark` was made from.
pub(crate) struct Marked<B: ?Sized> {
    mark: TypeId,
    value: Box<B>,
}

impl Marked<dyn Any + Send + Sync> {
    pub(crate) fn shared<M: 'static, T: Any + Send + Sync>(value: T) -> Self {
        Self { mark: mark::<M, T>(), value: Box::new(value) }
    }
}

impl Marked<dyn Any> {
    pub(crate) fn local<M: 'static, T: Any>(value: T) -> Self {
        Self { mark: mark::<M, T>(), value: Box::new(value) }
    }
}

impl<B: ?Sized> Marked<B> {
    #[inline]
    pub(crate) fn has(&self, mark: TypeId) -> bool {
        self.mark == mark
    }

    #[inline]
    pub(crate) fn get<M: 'static, T: 'static>(&self) -> Option<&T> {
        if !self.has(mark::<M, T>()) {
            return None;
        }
        // SAFETY: the invariant.
        Some(unsafe { &*std::ptr::from_ref(&*self.value).cast() })
    }
}
