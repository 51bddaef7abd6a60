//! The forms in which a value can be a key, and the methods by which a cache compares keys.
//!
//! A form is a marker type, such as [`Plain`] or [`Bits`], that selects an impl of [`Key`].
//!
//! If a type implements `Hash`, its form must hash exactly as its owned value does. Otherwise
//! `Cache::get` would not find the entry that a memoized function stored.

use std::borrow::{Borrow, Cow};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use super::hash::{IntegerPacker, is_integer};

/// A method of comparing keys of type `T`.
pub trait Compare<T: ?Sized> {
    /// Writes the value to the hasher. A method that does not hash writes nothing.
    fn feed<H: Hasher>(_value: &T, _hasher: &mut H) {}

    fn equal(a: &T, b: &T) -> bool;
}

/// Compares keys by `Hash` and `Eq`.
#[derive(Clone, Copy)]
pub struct ByHash;

/// Compares keys as [`ByHash`] does in memory, and by their serialized bytes in a store.
#[derive(Clone, Copy)]
pub struct ByHashInStore;

/// Compares keys by `PartialEq` alone, for a cache that holds only one entry.
#[derive(Clone, Copy)]
pub struct ByEquality;

/// Leaves comparison to the user's `eq` closure. The cache applies that closure to whole keys, so
/// the parts of a key always count as equal here.
#[derive(Clone, Copy)]
pub struct ByUser;

/// The comparison methods that hash their keys.
pub trait Hashes {}

impl Hashes for ByHash {}
impl Hashes for ByHashInStore {}

impl<T: ?Sized + Hash + Eq, M: Hashes> Compare<T> for M {
    #[inline]
    fn feed<H: Hasher>(value: &T, hasher: &mut H) {
        value.hash(hasher);
    }

    #[inline]
    fn equal(a: &T, b: &T) -> bool {
        a == b
    }
}

impl<T: ?Sized + PartialEq> Compare<T> for ByEquality {
    #[inline]
    fn equal(a: &T, b: &T) -> bool {
        a == b
    }
}

impl<T: ?Sized> Compare<T> for ByUser {
    fn equal(_: &T, _: &T) -> bool {
        true
    }
}

/// `Self` can be a key in the form `F`, in a cache that compares keys by `M`.
pub trait Key<M, F> {
    /// The type that the cache stores.
    type Owned;

    /// Copies the key into its stored type.
    fn own(&self) -> Self::Owned;
    /// Writes the key to the hasher.
    fn feed<H: Hasher>(&self, hasher: &mut H);
    /// Returns whether this key equals a stored key.
    fn matches(&self, owned: &Self::Owned) -> bool;
    /// Returns whether two stored keys are equal.
    fn same(a: &Self::Owned, b: &Self::Owned) -> bool;

    /// Returns whether the standard library hashes a slice of the owned type as one run of bytes.
    #[inline]
    fn hashes_as_bytes() -> bool {
        false
    }
}

/// The form that uses the type's own `Hash`, `Eq` and `ToOwned`.
pub struct Plain;

impl<T: ?Sized + ToOwned, M: Compare<T>> Key<M, Plain> for T {
    type Owned = T::Owned;

    #[inline]
    fn own(&self) -> T::Owned {
        self.to_owned()
    }

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        M::feed(self, hasher);
    }

    #[inline]
    fn matches(&self, owned: &T::Owned) -> bool {
        M::equal(self, owned.borrow())
    }

    #[inline]
    fn same(a: &T::Owned, b: &T::Owned) -> bool {
        M::equal(a.borrow(), b.borrow())
    }

    #[inline]
    fn hashes_as_bytes() -> bool {
        is_integer::<T>()
    }
}

/// The form of a float, which is compared by its bits. So NaN equals itself, and 0.0 and -0.0
/// differ.
pub struct Bits;

macro_rules! floats {
    ($($float:ty),*) => {$(
        impl<M> Key<M, Bits> for $float {
            type Owned = Self;

            #[inline]
            fn own(&self) -> Self {
                *self
            }

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                self.to_bits().hash(hasher);
            }

            #[inline]
            fn matches(&self, owned: &Self) -> bool {
                self.to_bits() == owned.to_bits()
            }

            #[inline]
            fn same(a: &Self, b: &Self) -> bool {
                a.to_bits() == b.to_bits()
            }
        }
    )*};
}

floats!(f32, f64);

/// The form of a reference or a `Cow`: the value that it points to, in the form `F`.
pub struct Behind<F>(PhantomData<F>);

/// The form of a sequence or an `Option`: each element, in the form `F`.
pub struct Each<F>(PhantomData<F>);

/// Makes `$outer` a key in the form `$form`, by delegating to the `$inner` that it dereferences to.
macro_rules! by_deref {
    ($([$($bounds:tt)*] $outer:ty as $form:ty => $inner:ty as $inner_form:ty;)*) => {$(
        impl<M, F, T: $($bounds)*> Key<M, $form> for $outer
        where
            $inner: Key<M, $inner_form>,
        {
            type Owned = <$inner as Key<M, $inner_form>>::Owned;

            #[inline]
            fn own(&self) -> <Self as Key<M, $form>>::Owned {
                <$inner as Key<M, $inner_form>>::own(self)
            }

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                <$inner as Key<M, $inner_form>>::feed(self, hasher);
            }

            #[inline]
            fn matches(&self, owned: &<Self as Key<M, $form>>::Owned) -> bool {
                <$inner as Key<M, $inner_form>>::matches(self, owned)
            }

            #[inline]
            fn same(a: &<Self as Key<M, $form>>::Owned, b: &<Self as Key<M, $form>>::Owned) -> bool {
                <$inner as Key<M, $inner_form>>::same(a, b)
            }

            #[inline]
            fn hashes_as_bytes() -> bool {
                <$inner as Key<M, $inner_form>>::hashes_as_bytes()
            }
        }
    )*};
}

by_deref! {
    [?Sized] &T as Behind<F> => T as F;
    [?Sized] &mut T as Behind<F> => T as F;
    [?Sized + ToOwned] Cow<'_, T> as Behind<F> => T as F;
    [Key<M, F>] Vec<T> as Each<F> => [T] as Each<F>;
}

/// Returns whether the slices have the same length and `equal` holds at every position.
#[inline]
fn all_pairs_equal<A, B>(a: &[A], b: &[B], equal: impl Fn(&A, &B) -> bool) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| equal(a, b))
}

impl<M, F, T: Key<M, F>> Key<M, Each<F>> for [T] {
    type Owned = Vec<T::Owned>;

    fn own(&self) -> Self::Owned {
        self.iter().map(T::own).collect()
    }

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        self.len().hash(hasher);
        if T::hashes_as_bytes() {
            let mut packer = IntegerPacker::new(hasher);
            for item in self {
                item.feed(&mut packer);
            }
            packer.flush();
        } else {
            for item in self {
                item.feed(hasher);
            }
        }
    }

    #[inline]
    fn matches(&self, owned: &Self::Owned) -> bool {
        all_pairs_equal(self, owned, T::matches)
    }

    fn same(a: &Self::Owned, b: &Self::Owned) -> bool {
        all_pairs_equal(a, b, T::same)
    }
}

impl<M, F, T: Key<M, F>, const N: usize> Key<M, Each<F>> for [T; N] {
    type Owned = [T::Owned; N];

    fn own(&self) -> Self::Owned {
        self.each_ref().map(T::own)
    }

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        <[T] as Key<M, Each<F>>>::feed(self, hasher);
    }

    #[inline]
    fn matches(&self, owned: &Self::Owned) -> bool {
        all_pairs_equal(self, owned, T::matches)
    }

    fn same(a: &Self::Owned, b: &Self::Owned) -> bool {
        all_pairs_equal(a, b, T::same)
    }
}

impl<M, F, T: Key<M, F>> Key<M, Each<F>> for Option<T> {
    type Owned = Option<T::Owned>;

    fn own(&self) -> Self::Owned {
        self.as_ref().map(T::own)
    }

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        std::mem::discriminant(self).hash(hasher);
        if let Some(item) = self {
            item.feed(hasher);
        }
    }

    #[inline]
    fn matches(&self, owned: &Self::Owned) -> bool {
        all_pairs_equal(self.as_slice(), owned.as_slice(), T::matches)
    }

    fn same(a: &Self::Owned, b: &Self::Owned) -> bool {
        all_pairs_equal(a.as_slice(), b.as_slice(), T::same)
    }
}

/// Calls the macro `$each` once for each tuple length from 1 to 12. For each field, the macro gets
/// its index, a name for its type and a name for its form.
macro_rules! for_each_tuple {
    ($each:ident [$($done:tt)*]) => {};
    ($each:ident [$($done:tt)*] $next:tt $($rest:tt)*) => {
        $each!($($done)* $next);
        $crate::key::form::for_each_tuple!($each [$($done)* $next] $($rest)*);
    };
    ($each:ident) => {
        $crate::key::form::for_each_tuple!($each []
            (0 T0 F0) (1 T1 F1) (2 T2 F2) (3 T3 F3) (4 T4 F4) (5 T5 F5)
            (6 T6 F6) (7 T7 F7) (8 T8 F8) (9 T9 F9) (10 T10 F10) (11 T11 F11)
        );
    };
}
pub(super) use for_each_tuple;

macro_rules! tuple {
    ($(($at:tt $T:ident $F:ident))*) => {
        impl<M, $($F, $T: Key<M, $F>),*> Key<M, ($($F,)*)> for ($($T,)*) {
            type Owned = ($($T::Owned,)*);

            #[inline]
            fn own(&self) -> Self::Owned {
                ($(self.$at.own(),)*)
            }

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                $(self.$at.feed(hasher);)*
            }

            #[inline]
            fn matches(&self, owned: &Self::Owned) -> bool {
                $(self.$at.matches(&owned.$at))&&*
            }

            #[inline]
            fn same(a: &Self::Owned, b: &Self::Owned) -> bool {
                $($T::same(&a.$at, &b.$at))&&*
            }
        }
    };
}

for_each_tuple!(tuple);
