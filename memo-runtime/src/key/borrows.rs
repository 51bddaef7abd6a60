//! Refuses an argument such as `Word<'_>` in better words than the borrow checker's.
//!
//! Only the macro can see that a type has a lifetime, and only the compiler whether it is an alias
//! for one that has an owned form, such as `Cow`.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::ops::Deref;

use super::form::for_each_tuple;

/// A type whose stored form may borrow less than it does.
#[diagnostic::on_unimplemented(
    message = "`{Self}` borrows, and a stored key outlives the call; give an owned form of it in `key = ..`, or `skip(..)` it if the result never depends on it",
    label = "a copy of this would still borrow"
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
    // With the bound, the compiler does not suggest such a tuple as the fix.
    ($only:tt) => {
        with_owned_form!([T: HasOwnedForm] (T,););
    };
    ($(($at:tt $T:ident $F:ident))*) => {
        with_owned_form!([$($T),*] ($($T,)*););
    };
}

for_each_tuple!(tuple);

/// Starts the check of `T`, which is written with a lifetime.
#[inline]
#[must_use]
pub fn borrows<T: ?Sized>() -> IfCloned<T> {
    IfCloned(PhantomData)
}

pub struct IfCloned<T: ?Sized>(PhantomData<T>);

/// A type that is not `Clone` has an owned form of its own, or is no key and is refused as such.
pub struct Otherwise;

impl<T: ?Sized> Deref for IfCloned<T> {
    type Target = Otherwise;

    #[inline]
    fn deref(&self) -> &Otherwise {
        &Otherwise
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

impl Otherwise {
    #[inline]
    pub fn check(&self) {}
}
