//! Keys for `&'static` text and numbers, which are compared by value but stored as the reference.
//!
//! Such data can neither change nor be freed, so a miss does not need to copy it.

use std::hash::Hasher;
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::Path;

use super::choose::{IfStandard, Standard, arg};
use super::form::Key;
use super::query::Query;

/// A type that cannot change behind a `&'static`, so the reference is as safe to store as a copy.
pub trait Constant {
    fn equal(&self, other: &Self) -> bool;

    #[inline]
    fn equal_slices(a: &[Self], b: &[Self]) -> bool
    where
        Self: Sized,
    {
        a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.equal(b))
    }
}

macro_rules! constants {
    ($a:ident, $b:ident, $equal:expr, [$($constant:ty),*] $more:tt) => {
        $(constants!($a, $b, $equal, $constant, $more);)*
    };
    ($a:ident, $b:ident, $equal:expr, $constant:ty, {$($more:tt)*}) => {
        impl Constant for $constant {
            #[inline]
            fn equal(&self, other: &Self) -> bool {
                let ($a, $b) = (self, other);
                $equal
            }

            $($more)*
        }
    };
}

constants!(a, b, a == b, [str, Path] {});
constants!(a, b, a.to_bits() == b.to_bits(), [f32, f64] {});
constants!(a, b, a == b, [u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, bool, char] {
    /// Compares the slices as runs of bytes, which is faster.
    #[inline]
    fn equal_slices(a: &[Self], b: &[Self]) -> bool {
        a == b
    }
});

impl<T: Constant> Constant for [T] {
    #[inline]
    fn equal(&self, other: &Self) -> bool {
        T::equal_slices(self, other)
    }
}

impl<T: ?Sized + Constant> Constant for &T {
    #[inline]
    fn equal(&self, other: &Self) -> bool {
        std::ptr::eq(*self, *other) || T::equal(self, other)
    }
}

/// As [`arg`], for an argument that is written as a `&'static` reference.
///
/// Only the macro can see the lifetime. Only the compiler knows whether the type is a `Constant`,
/// since a name such as `Path` may be the user's own type.
#[inline]
pub fn constant<'a, M, T: ?Sized>(compare: M, value: &'a &'static T) -> IfConstant<'a, T, M> {
    IfConstant { value, next: arg(compare, value) }
}

/// A wrapper in front of the chain in [`choose`](super::choose), for a reference to a [`Constant`].
pub struct IfConstant<'a, T: ?Sized + 'static, M> {
    value: &'static T,
    next: IfStandard<'a, &'static T, M>,
}

impl<'a, T: ?Sized, M> Deref for IfConstant<'a, T, M> {
    type Target = IfStandard<'a, &'static T, M>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.next
    }
}

impl<T: ?Sized + Constant, M> IfConstant<'_, T, M> {
    #[inline]
    pub fn key(&self) -> StaticPart<T, M> {
        StaticPart(self.value, PhantomData)
    }
}

/// A part of a query that is stored as the reference itself.
pub struct StaticPart<T: ?Sized + 'static, M>(&'static T, PhantomData<fn() -> M>);

impl<T: ?Sized, M> Clone for StaticPart<T, M> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized, M> Copy for StaticPart<T, M> {}

impl<T: ?Sized + Constant + Standard + Key<M, T::Form>, M> Query for StaticPart<T, M> {
    type Owned = &'static T;

    #[inline]
    fn own(&self) -> &'static T {
        self.0
    }

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        self.0.feed(hasher);
    }

    #[inline]
    fn matches(&self, owned: &&'static T) -> bool {
        <&T>::equal(&self.0, owned)
    }

    #[inline]
    fn same(a: &&'static T, b: &&'static T) -> bool {
        <&T>::equal(a, b)
    }
}
