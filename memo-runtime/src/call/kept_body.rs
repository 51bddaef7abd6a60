//! Tells whether the body of a `callback` function can be kept after its call has returned.
//!
//! That needs the function's other arguments to be `Send + 'static`, which nothing requires of them.
//! The expansion calls `arguments::<fn((A, B))>().keeper()`, and method resolution gives [`Keeps`] if
//! they are, or else follows `Deref` to [`CannotKeep`].
//!
//! Method resolution ignores lifetimes, so the arguments are wrapped in a function pointer. If one has
//! an elided lifetime, the pointer's type is `for<'a> fn((A<'a>, B))`, which no `fn(T)` matches.

use std::marker::PhantomData;
use std::ops::Deref;

/// A body that any thread can run later. It takes the callback `D`.
pub type KeptBody<D> = Box<dyn FnOnce(D) + Send>;

/// Keeps a body `F`, if that is possible.
pub trait BodyKeeper<F, D> {
    const CAN_KEEP: bool;

    /// Returns `None`, and drops the body, unless [`Self::CAN_KEEP`] is true.
    fn keep(body: F) -> Option<KeptBody<D>>;
}

pub struct Keeps;
pub struct CannotKeep;

impl<F: FnOnce(D) + Send + 'static, D> BodyKeeper<F, D> for Keeps {
    const CAN_KEEP: bool = true;

    fn keep(body: F) -> Option<KeptBody<D>> {
        Some(Box::new(body))
    }
}

impl<F, D> BodyKeeper<F, D> for CannotKeep {
    const CAN_KEEP: bool = false;

    fn keep(_: F) -> Option<KeptBody<D>> {
        None
    }
}

/// A function pointer whose argument is `Send`, and has no elided lifetime.
pub trait TakesOwned {}

impl<T: Send> TakesOwned for fn(T) {}

/// Starts the choice for the function pointer type `P`.
#[inline]
#[must_use]
pub fn arguments<P>() -> IfOwned<P> {
    IfOwned(PhantomData)
}

pub struct IfOwned<P>(PhantomData<fn(P) -> P>);

impl<P> Deref for IfOwned<P> {
    type Target = CannotKeep;

    #[inline]
    fn deref(&self) -> &CannotKeep {
        &CannotKeep
    }
}

impl<P: TakesOwned> IfOwned<P> {
    #[inline]
    #[must_use]
    pub fn keeper(&self) -> Keeps {
        Keeps
    }
}

impl CannotKeep {
    #[inline]
    #[must_use]
    pub fn keeper(&self) -> Self {
        Self
    }
}
