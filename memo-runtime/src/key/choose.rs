//! Picks a form for an argument, from its type, at compile time.
//!
//! Several forms may fit one type: `Option<&str>` is `Hash + Eq + Clone` as it stands, but cannot be
//! stored so. Each wrapper here dereferences to the next, and has a method `key` only for the types
//! that it suits, so method resolution takes the first that applies.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::ffi::{CStr, CString, OsStr, OsString};
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use super::Part;
use super::form::{Behind, Bits, ByHash, ByHashInStore, Each, Key, Plain, for_each_tuple};
use super::unordered::Unordered;

/// Types made only of the standard library's, whose best form is known all the way down.
pub trait Standard {
    type Form;
    /// The form of a slice, array or `Vec` of these.
    type Many;
}

macro_rules! leaves {
    ($form:ty, $many:ty: $($leaf:ty),*) => {$(
        impl Standard for $leaf {
            type Form = $form;
            type Many = $many;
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
            type Many = Each<$form>;
        }
    )*};
}

containers! {
    [T: ?Sized + Standard] &T => Behind<T::Form>;
    [T: ?Sized + Standard] &mut T => Behind<T::Form>;
    [T: ?Sized + Standard + ToOwned] Cow<'_, T> => Behind<T::Form>;
    [T: Standard] Option<T> => Each<T::Form>;
    [T: Standard] [T] => T::Many;
    [T: Standard] Vec<T> => T::Many;
    [T: Standard, const N: usize] [T; N] => T::Many;
    [K, V: Standard, S] HashMap<K, V, S> => Unordered<V::Form>;
    [T, S] HashSet<T, S> => Unordered<Plain>;
}

macro_rules! tuple {
    ($(($at:tt $T:ident $F:ident))*) => {
        containers!([$($T: Standard),*] ($($T,)*) => ($($T::Form,)*););
    };
}

for_each_tuple!(tuple);

/// Types that borrow or map to the user's own types, which are then taken as they are.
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

/// Starts the choice for `value`, in a cache that compares keys by `M`.
#[inline]
pub fn arg<M, T: ?Sized>(_: M, value: &T) -> IfStandard<'_, T, M> {
    IfStandard(IfBorrowingTwice(IfBorrowing(IfPlain(IfStoredSet(Otherwise(value, PhantomData))))))
}

/// As [`arg`], for the usual cache.
#[inline]
pub fn hashed<T: ?Sized>(value: &T) -> IfStandard<'_, T, ByHash> {
    arg(ByHash, value)
}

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

/// Has no form to offer, only a better error.
pub struct IfStoredSet<'a, T: ?Sized, M>(Otherwise<'a, T, M>);

impl<'a, T: ?Sized, M> Deref for IfStoredSet<'a, T, M> {
    type Target = Otherwise<'a, T, M>;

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

/// Nothing implements this.
#[diagnostic::on_unimplemented(
    message = "a `HashSet` has no fixed order, so a store cannot tell that two are equal; use a `BTreeSet`",
    label = "this is part of a stored key"
)]
pub trait Ordered {}

pub struct Otherwise<'a, T: ?Sized, M>(&'a T, PhantomData<M>);

impl<'a, T: ?Sized, M> Otherwise<'a, T, M> {
    #[inline]
    fn value(&self) -> &'a T {
        self.0
    }

    /// Leaves the form to inference, which finds one for mixtures such as `Vec<(UserId, f64)>`, or
    /// reports that there is none.
    #[inline]
    pub fn key<Q>(&self) -> Q
    where
        T: Inferred<'a, M, Q>,
    {
        self.0.part()
    }
}

/// `Self` has some form, and `Q` is its part of a query.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a key; make it `Hash + Eq + Clone`, name what identifies it in `key = ..`, or `skip(..)` it if the result never depends on it",
    label = "this cannot be hashed, compared and copied",
    note = "floats, a `HashMap` and a `HashSet` can be in a key too, but beside `store` a set must be a `BTreeSet`",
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

/// Nothing implements this. An impl that asks for it is a second candidate, so that when the real
/// one does not apply the trait's parameters stay unknown. The compiler then reports the mistake
/// once, and not again at each later step.
pub trait Decoy {}
