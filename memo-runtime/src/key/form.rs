//! The ways in which a value can be a key.
//!
//! Where a type has `Hash`, its form hashes just as its owned form does, so that a `Cache` finds the
//! same entry through `get` as through a memoized function.

use std::borrow::{Borrow, Cow};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use super::hash::{Packer, is_integer};

/// How a cache tells keys of type `T` apart.
pub trait Compare<T: ?Sized> {
    fn feed<H: Hasher>(_value: &T, _hasher: &mut H) {}

    fn equal(a: &T, b: &T) -> bool;
}

/// By `Hash` and `Eq`.
#[derive(Clone, Copy)]
pub struct ByHash;

/// As [`ByHash`], and in a store by their serialized form.
#[derive(Clone, Copy)]
pub struct ByHashInStore;

/// By `PartialEq`, where only one key is kept.
#[derive(Clone, Copy)]
pub struct ByEquality;

/// By the user's `eq`, which the cache applies to whole keys.
#[derive(Clone, Copy)]
pub struct ByUser;

/// The comparisons that hash.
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

/// `Self` is a key in form `F`, for a cache that compares by `M`.
pub trait Key<M, F> {
    type Owned;

    fn own(&self) -> Self::Owned;
    fn feed<H: Hasher>(&self, hasher: &mut H);
    fn matches(&self, owned: &Self::Owned) -> bool;
    fn same(a: &Self::Owned, b: &Self::Owned) -> bool;

    /// Whether a slice of the owned form hashes as one run of bytes.
    #[inline]
    fn packs() -> bool {
        false
    }
}

/// The type's own traits do the work.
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
    fn packs() -> bool {
        is_integer::<T>()
    }
}

/// A float, by its bits.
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

/// Whatever a reference or a `Cow` points to, in form `F`.
pub struct Behind<F>(PhantomData<F>);

/// Each element, in form `F`.
pub struct Each<F>(PhantomData<F>);

/// Makes `$outer` a key in form `$form` by way of the `$inner` that it dereferences to.
macro_rules! through {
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
            fn packs() -> bool {
                <$inner as Key<M, $inner_form>>::packs()
            }
        }
    )*};
}

through! {
    [?Sized] &T as Behind<F> => T as F;
    [?Sized] &mut T as Behind<F> => T as F;
    [?Sized + ToOwned] Cow<'_, T> as Behind<F> => T as F;
    [Key<M, F>] Vec<T> as Each<F> => [T] as Each<F>;
}

#[inline]
fn pairwise<A, B>(a: &[A], b: &[B], equal: impl Fn(&A, &B) -> bool) -> bool {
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
        if T::packs() {
            let mut packer = Packer::new(hasher);
            self.iter().for_each(|item| item.feed(&mut packer));
            return packer.flush();
        }
        self.iter().for_each(|item| item.feed(hasher));
    }

    #[inline]
    fn matches(&self, owned: &Self::Owned) -> bool {
        pairwise(self, owned, T::matches)
    }

    fn same(a: &Self::Owned, b: &Self::Owned) -> bool {
        pairwise(a, b, T::same)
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
        pairwise(self, owned, T::matches)
    }

    fn same(a: &Self::Owned, b: &Self::Owned) -> bool {
        pairwise(a, b, T::same)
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
        self.iter().for_each(|item| item.feed(hasher));
    }

    #[inline]
    fn matches(&self, owned: &Self::Owned) -> bool {
        pairwise(self.as_slice(), owned.as_slice(), T::matches)
    }

    fn same(a: &Self::Owned, b: &Self::Owned) -> bool {
        pairwise(a.as_slice(), b.as_slice(), T::same)
    }
}

/// Calls `$each` for every non-empty prefix of a list of tuple fields.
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
