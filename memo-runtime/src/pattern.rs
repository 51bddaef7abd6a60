//! Drops an argument that is written as a pattern in the order that the pattern gives.

/// An argument on its way to the body. If it never gets there, it is bound to its pattern all the
/// same, since bindings are dropped last to first and a whole value's fields first to last.
pub struct Unbound<T> {
    value: Option<T>,
    bind: fn(T),
}

impl<T> Unbound<T> {
    /// `bind` has the argument's pattern and an empty body.
    #[inline]
    pub fn new(value: T, bind: fn(T)) -> Self {
        Self { value: Some(value), bind }
    }

    #[inline]
    pub fn take(mut self) -> T {
        self.value.take().expect("it is taken once")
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
