//! [`Query`], the whole key of a call while it still borrows the arguments.
//!
//! Each argument becomes a [`Part`], and a tuple of parts is a query too.

use std::any::type_name;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use super::form::{Key, for_each_tuple};

/// A borrowed key, which can be looked up without being copied.
pub trait Query: Copy {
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

    /// Returns whether each argument is known to have its stored type already. If that type is made of
    /// numbers, [`Self::own`] then runs none of the user's code.
    #[inline]
    fn has_stored_type() -> bool {
        false
    }
}

/// Implements `Hash` for a query.
#[derive(Clone, Copy)]
pub(crate) struct Hashed<Q>(pub(crate) Q);

impl<Q: Query> Hash for Hashed<Q> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.feed(hasher);
    }
}

/// One borrowed argument, with its form `F` and the cache's comparison method `M`.
pub struct Part<'a, T: ?Sized, M, F>(&'a T, PhantomData<fn() -> (M, F)>);

impl<T: ?Sized, M, F> Clone for Part<'_, T, M, F> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized, M, F> Copy for Part<'_, T, M, F> {}

impl<'a, T: ?Sized, M, F> Part<'a, T, M, F> {
    #[inline]
    pub(crate) fn new(value: &'a T) -> Self {
        Self(value, PhantomData)
    }
}

impl<T: ?Sized + Key<M, F>, M, F> Query for Part<'_, T, M, F> {
    type Owned = T::Owned;

    #[inline]
    fn own(&self) -> T::Owned {
        self.0.own()
    }

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        self.0.feed(hasher);
    }

    #[inline]
    fn matches(&self, owned: &T::Owned) -> bool {
        self.0.matches(owned)
    }

    #[inline]
    fn same(a: &T::Owned, b: &T::Owned) -> bool {
        T::same(a, b)
    }

    /// This compares names, because a `T` that borrows has no `TypeId`.
    #[inline]
    fn has_stored_type() -> bool {
        type_name::<T>() == type_name::<T::Owned>()
    }
}

impl Query for () {
    type Owned = ();

    #[inline]
    fn own(&self) {}

    #[inline]
    fn feed<H: Hasher>(&self, _: &mut H) {}

    #[inline]
    fn matches(&self, (): &()) -> bool {
        true
    }

    #[inline]
    fn same((): &(), (): &()) -> bool {
        true
    }

    #[inline]
    fn has_stored_type() -> bool {
        true
    }
}

/// Makes a tuple of queries a query. For more than 12 arguments, the attribute nests tuples.
macro_rules! tuple {
    // `#[cfg]` can leave a tuple with one argument. Its key is stored without the tuple.
    ($first:tt) => {
        impl<Q: Query> Query for (Q,) {
            type Owned = Q::Owned;

            fn own(&self) -> Q::Owned {
                self.0.own()
            }

            fn feed<H: Hasher>(&self, hasher: &mut H) {
                self.0.feed(hasher);
            }

            fn matches(&self, owned: &Q::Owned) -> bool {
                self.0.matches(owned)
            }

            fn same(a: &Q::Owned, b: &Q::Owned) -> bool {
                Q::same(a, b)
            }

            fn has_stored_type() -> bool {
                Q::has_stored_type()
            }
        }
    };
    ($(($at:tt $T:ident $F:ident))*) => {
        impl<$($T: Query),*> Query for ($($T,)*) {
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

            #[inline]
            fn has_stored_type() -> bool {
                $($T::has_stored_type())&&*
            }
        }
    };
}

for_each_tuple!(tuple);
