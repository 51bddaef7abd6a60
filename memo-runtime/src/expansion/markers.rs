//! Names types for the expansion without making values of them.
//!
//! A generic function has one `static` for all of its instantiations. The `static` finds the cache
//! of each instantiation by the `TypeId` of a *marker*, a type that differs for each of them.

use std::marker::PhantomData;

/// Returns the type of the key that the closure would make. The closure is never called.
pub fn key_type<K>(_make: impl FnOnce() -> K) -> PhantomData<K> {
    PhantomData
}

/// Stands for an argument inside a closure that is type-checked but never called.
#[must_use]
pub fn never<T>() -> T {
    unreachable!("this closure is only type-checked")
}

/// Returns the type of an `impl Trait` argument, which has no name, for use in a [`marker`].
#[inline]
pub fn type_of<T: ?Sized>(_: &T) -> PhantomData<T> {
    PhantomData
}

/// Returns a marker that differs for each `T`, even if `T` is not `'static`. A closure's type
/// differs for each instantiation of the function around it, and this closure borrows nothing.
#[inline]
pub fn marker<T>(_types: T) -> impl Sized + 'static {
    || ()
}
