//! Keeps the drop order of an argument that is written as a pattern, such as `(a, b): (A, B)`.
//!
//! Rust drops a pattern's bindings from last to first, but the fields of a whole value from first
//! to last. A hit skips the body, which is where the pattern is bound, so a hit would change the
//! order.

/// An argument that has not yet been bound to its pattern. If the body never takes the argument,
/// dropping this guard binds it, so its parts are dropped in the usual order.
pub struct Unbound<T> {
    value: Option<T>,
    bind: fn(T),
}

impl<T> Unbound<T> {
    /// Wraps `value`. `bind` is a closure with the argument's pattern and an empty body.
    #[inline]
    pub fn new(value: T, bind: fn(T)) -> Self {
        Self { value: Some(value), bind }
    }

    /// Gives the argument to the body.
    #[inline]
    pub fn take(mut self) -> T {
        self.value.take().expect("the argument is taken only once")
    }
}

impl<T> Drop for Unbound<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(value) = self.value.take() {
            (self.bind)(value);
        }
    }
}
