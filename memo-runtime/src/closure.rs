//! Gives a closure that a body returns its signature, and keeps its type.

/// Where a `&mut dyn Fn(..)` is expected of this, the compiler expects that signature of `closure`,
/// as it does through `Box::new`. The type of `slot` is left open, to keep it out of that guess.
#[inline]
pub fn lend<'a, F: 'a>(closure: F, slot: impl Into<&'a mut Option<F>>) -> &'a mut F {
    slot.into().insert(closure)
}

/// The closure that [`lend`] has put in `slot`.
#[inline]
pub fn lent<F>(slot: Option<F>) -> F {
    slot.expect("it has been lent")
}
