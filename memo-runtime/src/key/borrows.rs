//! Rejects an argument such as `Word<'_>` with a clearer error than the borrow checker's.
//!
//! The check needs both the macro and the compiler. Only the macro can see that a type is written
//! with a lifetime. Only the compiler knows whether the type has an owned form, as an alias of
//! `Cow` does. The expansion calls `borrows::<T>().check()`, and method resolution picks which
//! `check` runs.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::ops::Deref;

use super::form::for_each_tuple;

/// A type that can have a lifetime although its stored form has none.
#[diagnostic::on_unimplemented(
    message = "`{Self}` borrows, and a stored key outlives the call; give an owned form of it in `key = ..`, or `skip(..)` it if the result never depends on it",
    label = "a copy of this would still borrow",
    note = "beside `batch` there is no `key`, so take the argument in an owned form"
)]
pub trait HasOwnedForm {}

macro_rules! with_owned_form {
    ($([$($generics:tt)*] $ty:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> HasOwnedForm for $ty {}
    )*};
}

with_owned_form! {
    [T: ?Sized] &T;
    [T: ?Sized + ToOwned] Cow<'_, T>;
    [T] Option<T>;
    [T] Vec<T>;
    [T, const N: usize] [T; N];
}

macro_rules! tuple {
    // This bound stops the compiler from suggesting a one-element tuple as the fix.
    ($only:tt) => {
        with_owned_form!([T: HasOwnedForm] (T,););
    };
    ($(($at:tt $T:ident $F:ident))*) => {
        with_owned_form!([$($T),*] ($($T,)*););
    };
}

for_each_tuple!(tuple);

/// Starts the check of a type `T` that is written with a lifetime.
#[inline]
#[must_use]
pub fn borrows<T: ?Sized>() -> IfCloned<T> {
    IfCloned(PhantomData)
}

/// The check for a type that would be stored as a clone of itself, and so would still borrow.
pub struct IfCloned<T: ?Sized>(PhantomData<T>);

/// The check for any other type, which always passes. Such a type either has an owned form of its
/// own, or is rejected elsewhere because it cannot be a key.
pub struct IfNotCloned;

impl<T: ?Sized> Deref for IfCloned<T> {
    type Target = IfNotCloned;

    #[inline]
    fn deref(&self) -> &IfNotCloned {
        &IfNotCloned
    }
}

impl<T: Clone + PartialEq> IfCloned<T> {
    #[inline]
    pub fn check(&self)
    where
        T: HasOwnedForm,
    {
    }
}

impl IfNotCloned {
    #[inline]
    pub fn check(&self) {}
}
