//! Tells the compiler the signature of a closure that a memoized body returns.
//!
//! The body moves into a closure of its own, where the function's `impl Fn(..)` return type does
//! not guide inference. Boxing the returned closure would supply the signature but change its type.
//! So the expansion borrows the closure as a `&mut dyn Fn(..)` for a moment, and then takes it
//! back.

/// Moves `closure` into `slot`, and returns a reference to it.
///
/// Where the result must be a `&mut dyn Fn(..)`, the compiler expects that signature of `closure`,
/// as it does through `Box::new`. The type of `slot` is generic so that it does not affect that
/// inference.
#[inline]
pub fn lend<'a, F: 'a>(closure: F, slot: impl Into<&'a mut Option<F>>) -> &'a mut F {
    slot.into().insert(closure)
}

/// Takes back the closure that [`lend`] put in `slot`.
#[inline]
pub fn lent<F>(slot: Option<F>) -> F {
    slot.expect("`lend` has filled the slot")
}
