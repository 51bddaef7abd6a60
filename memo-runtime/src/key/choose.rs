//! Picks the form of each argument from its type, at compile time.
//!
//! Several forms may fit one type. For example, `Option<&str>` is `Hash + Eq + Clone`, but its
//! clone still borrows, so it must be stored as `Option<String>`. Rust has no specialisation, so
//! the choice uses method resolution ("autoderef specialisation"). The expansion calls
//! `arg(..).key()` on a chain of wrappers. Each wrapper dereferences to the next, and has a `key`
//! method only for the types that it suits. The compiler takes the first that applies:
//!
//! - [`IfStandard`], for a type made only of the standard library's types;
//! - [`IfBorrowingTwice`] and [`IfBorrowing`], for references to the user's types;
//! - [`IfPlain`], for any other type that has the necessary traits;
//! - [`IfStoredSet`], which only gives a clear error;
//! - [`IfNothingElse`], which leaves the form to type inference.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::ffi::{CStr, CString, OsStr, OsString};
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use super::form::{Behind, Bits, ByHash, ByHashInStore, Each, Key, Plain, for_each_tuple};
use super::query::Part;
use super::unordered::Unordered;

/// A type made only of the standard library's types, so that the best form of every part is known.
pub trait Standard {
    type Form;
    /// The form of a slice, array or `Vec` of this type.
    type SliceForm;
}

macro_rules! leaves {
    ($form:ty, $slice_form:ty: $($leaf:ty),*) => {$(
        impl Standard for $leaf {
            type Form = $form;
            type SliceForm = $slice_form;
        }
    )*};
}

leaves!(Plain, Plain: u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, bool, char, ());
leaves!(Plain, Plain: str, String, Path, PathBuf, OsStr, OsString, CStr, CString);
leaves!(Bits, Each<Bits>: f32, f64);

macro_rules! containers {
    ($([$($generics:tt)*] $outer:ty => $form:ty;)*) => {$(
        impl<$($generics)*> Standard for $outer {
            type Form = $form;
            type SliceForm = Each<$form>;
        }
    )*};
}

containers! {
    [T: ?Sized + Standard] &T => Behind<T::Form>;
    [T: ?Sized + Standard] &mut T => Behind<T::Form>;
    [T: ?Sized + Standard + ToOwned] Cow<'_, T> => Behind<T::Form>;
    [T: Standard] Option<T> => Each<T::Form>;
    [T: Standard] [T] => T::SliceForm;
    [T: Standard] Vec<T> => T::SliceForm;
    [T: Standard, const N: usize] [T; N] => T::SliceForm;
    [K, V: Standard, S] HashMap<K, V, S> => Unordered<V::Form>;
    [T, S] HashSet<T, S> => Unordered<Plain>;
}

macro_rules! tuple {
    ($(($at:tt $T:ident $F:ident))*) => {
        containers!([$($T: Standard),*] ($($T,)*) => ($($T::Form,)*););
    };
}

for_each_tuple!(tuple);

/// A reference to one of the user's types, or a container of such references, or a map. The user's
/// type itself gets the [`Plain`] form.
pub trait Borrowing {
    type Form;
}

macro_rules! borrowing {
    ($([$($generics:tt)*] $outer:ty => $form:ty;)*) => {$(
        impl<$($generics)*> Borrowing for $outer {
            type Form = $form;
        }
    )*};
}

borrowing! {
    [T: ?Sized] &T => Behind<Plain>;
    [T: ?Sized] &mut T => Behind<Plain>;
    [T: ?Sized + ToOwned] Cow<'_, T> => Behind<Plain>;
    [T: Borrowing] Option<T> => Each<T::Form>;
    [T: Borrowing] [T] => Each<T::Form>;
    [T: Borrowing] Vec<T> => Each<T::Form>;
    [T: Borrowing, const N: usize] [T; N] => Each<T::Form>;
    [K, V, S] HashMap<K, V, S> => Unordered<Plain>;
}

/// Starts the choice of a form for `value`, in a cache that compares keys by `M`.
#[inline]
pub fn arg<M, T: ?Sized>(_: M, value: &T) -> IfStandard<'_, T, M> {
    IfStandard(IfBorrowingTwice(IfBorrowing(IfPlain(IfStoredSet(IfNothingElse(
        value,
        PhantomData,
    ))))))
}

/// As [`arg`], for the usual cache, which compares keys by `Hash` and `Eq`.
#[inline]
pub fn hashed<T: ?Sized>(value: &T) -> IfStandard<'_, T, ByHash> {
    arg(ByHash, value)
}

/// Defines each wrapper of the chain: its name, the next wrapper, the types it suits and their
/// form.
macro_rules! choices {
    ($($name:ident($next:ident) [$($generics:tt)*] $ty:ty => $form:ty;)*) => {$(
        pub struct $name<'a, T: ?Sized, M>($next<'a, T, M>);

        impl<'a, T: ?Sized, M> Deref for $name<'a, T, M> {
            type Target = $next<'a, T, M>;

            #[inline]
            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl<'a, $($generics)*, M> $name<'a, $ty, M>
        where
            $ty: Key<M, $form>,
        {
            #[inline]
            pub fn key(&self) -> Part<'a, $ty, M, $form> {
                Part::new(self.value())
            }
        }
    )*};
}

choices! {
    IfStandard(IfBorrowingTwice) [T: ?Sized + Standard] T => T::Form;
    IfBorrowingTwice(IfBorrowing) ['b, T: ?Sized + Borrowing] &'b T => Behind<T::Form>;
    IfBorrowing(IfPlain) [T: ?Sized + Borrowing] T => T::Form;
    IfPlain(IfStoredSet) [T: ?Sized] T => Plain;
}

/// Rejects a `HashSet` in the key of a function that has a store, with an error that says why.
pub struct IfStoredSet<'a, T: ?Sized, M>(IfNothingElse<'a, T, M>);

impl<'a, T: ?Sized, M> Deref for IfStoredSet<'a, T, M> {
    type Target = IfNothingElse<'a, T, M>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T, S> IfStoredSet<'_, HashSet<T, S>, ByHashInStore> {
    pub fn key(&self)
    where
        HashSet<T, S>: Ordered,
    {
    }
}

/// No type implements this trait. It exists for its error message.
#[diagnostic::on_unimplemented(
    message = "a `HashSet` has no fixed order, so a store cannot tell that two are equal; use a `BTreeSet`",
    label = "this is part of a stored key"
)]
pub trait Ordered {}

/// The last wrapper of the chain, which holds the argument.
pub struct IfNothingElse<'a, T: ?Sized, M>(&'a T, PhantomData<M>);

impl<'a, T: ?Sized, M> IfNothingElse<'a, T, M> {
    #[inline]
    fn value(&self) -> &'a T {
        self.0
    }

    /// Leaves the form to type inference. The compiler finds a form for a mixed type such as
    /// `Vec<(UserId, f64)>`, or reports that there is none.
    #[inline]
    pub fn key<Q>(&self) -> Q
    where
        T: Inferred<'a, M, Q>,
    {
        self.0.part()
    }
}

/// Implemented if `Self` has any form. `Q` is the [`Part`] that has that form.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a key; make it `Hash + Eq + Clone`, name what identifies it in `key = ..`, or `skip(..)` it if the result never depends on it",
    label = "this cannot be hashed, compared and copied",
    note = "floats, a `HashMap` and a `HashSet` can be in a key too, but beside `store` a set must be a `BTreeSet`",
    note = "beside `batch` there is no `key`",
    note = "a solver can skip its graph, grid or text if it is `scoped`"
)]
pub trait Inferred<'a, M, Q> {
    fn part(&'a self) -> Q;
}

#[diagnostic::do_not_recommend]
impl<'a, T: ?Sized + Key<M, F>, M, F> Inferred<'a, M, Part<'a, T, M, F>> for T {
    #[inline]
    fn part(&'a self) -> Part<'a, T, M, F> {
        Part::new(self)
    }
}

#[diagnostic::do_not_recommend]
impl<T: ?Sized + Decoy, M> Inferred<'_, M, ()> for T {
    fn part(&self) {}
}

/// No type implements this trait. An impl that requires it is a second candidate beside the real
/// impl. If the real impl does not apply, the trait's parameters then stay unknown, so the compiler
/// reports the mistake once instead of at every later step.
pub trait Decoy {}
