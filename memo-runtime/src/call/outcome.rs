//! Tells, from a function's return type, what is stored and what is a failure.
//!
//! The choice is made as for keys: by method resolution along a chain of wrappers.

use std::marker::PhantomData;
use std::ops::Deref;

use crate::key::choose::Decoy;
use crate::wait::SharedError;

/// A way to see a return value `R` as a stored value `V` or a failure.
pub trait Split<V, R> {
    fn value(returned: &R) -> Option<&V>;
    fn from_value(value: V) -> R;
    fn into_value(returned: R) -> Result<V, R>;

    /// Spares a handle a bound on `V`, which the compiler would report a second time.
    fn clone_value(value: &V) -> V;

    /// Whether it counts as a failure, even if it is stored.
    #[inline]
    fn is_error(returned: &R) -> bool {
        Self::value(returned).is_none()
    }

    fn share_error(_returned: &R) -> Option<SharedError> {
        None
    }

    /// For an error that it accepts.
    fn from_error(_error: &SharedError) -> R {
        unreachable!("it accepts none")
    }

    /// Whether another's error is one that this can return.
    fn accepts(_error: &SharedError) -> bool {
        false
    }
}

/// Whatever is returned is stored.
pub struct Whole<E = NoErrors>(PhantomData<E>);

/// Which of the values that are stored [`Whole`] are errors.
pub trait Errors<V> {
    fn is_error(value: &V) -> bool;
}

pub struct NoErrors;
pub struct InResult;

impl<V> Errors<V> for NoErrors {
    #[inline]
    fn is_error(_: &V) -> bool {
        false
    }
}

impl<T, E> Errors<Result<T, E>> for InResult {
    #[inline]
    fn is_error(value: &Result<T, E>) -> bool {
        value.is_err()
    }
}

impl<V: Clone, E: Errors<V>> Split<V, V> for Whole<E> {
    #[inline]
    fn is_error(returned: &V) -> bool {
        E::is_error(returned)
    }

    fn clone_value(value: &V) -> V {
        value.clone()
    }

    #[inline]
    fn value(returned: &V) -> Option<&V> {
        Some(returned)
    }

    #[inline]
    fn from_value(value: V) -> V {
        value
    }

    fn into_value(returned: V) -> Result<V, V> {
        Ok(returned)
    }
}

/// `Ok` is stored. What becomes of an `Err` is up to `S`.
pub struct Fallible<S>(PhantomData<S>);

/// Whether errors of type `E` reach those who waited.
pub trait Sharing<E> {
    fn share(_error: &E) -> Option<SharedError> {
        None
    }

    fn receive(_error: &SharedError) -> E {
        unreachable!("it accepts none")
    }

    fn accepts(_error: &SharedError) -> bool {
        false
    }
}

pub struct Cloned;
pub struct Kept;

impl<E> Sharing<E> for Kept {}

impl<E: Clone + Send + Sync + 'static> Sharing<E> for Cloned {
    fn share(error: &E) -> Option<SharedError> {
        Some(SharedError::new(error.clone()))
    }

    fn receive(error: &SharedError) -> E {
        error.get().cloned().expect("the error was accepted")
    }

    fn accepts(error: &SharedError) -> bool {
        error.get::<E>().is_some()
    }
}

impl<V: Clone, E, S: Sharing<E>> Split<V, Result<V, E>> for Fallible<S> {
    fn clone_value(value: &V) -> V {
        value.clone()
    }

    #[inline]
    fn value(returned: &Result<V, E>) -> Option<&V> {
        returned.as_ref().ok()
    }

    #[inline]
    fn from_value(value: V) -> Result<V, E> {
        Ok(value)
    }

    fn into_value(returned: Result<V, E>) -> Result<V, Result<V, E>> {
        returned.map_err(Err)
    }

    fn share_error(returned: &Result<V, E>) -> Option<SharedError> {
        S::share(returned.as_ref().err()?)
    }

    fn from_error(error: &SharedError) -> Result<V, E> {
        Err(S::receive(error))
    }

    fn accepts(error: &SharedError) -> bool {
        S::accepts(error)
    }
}

/// The choice: values `V`, out of return values `R`, by way of `S`.
pub struct Outcome<V, R, S>(PhantomData<fn(R) -> (V, S)>);

impl<V, R, S> Outcome<V, R, S> {
    pub(crate) const NEW: Self = Self(PhantomData);
}

/// `Self` can be stored, so the `Choice` stands: `V` is `Self`, and `S` is `Choice`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached because it is not `Clone`; derive `Clone`, or return it in an `Arc`",
    label = "every hit returns a clone of this"
)]
pub trait Value<Choice, V, S> {}

#[diagnostic::do_not_recommend]
impl<V: Clone, S> Value<S, V, S> for V {}

#[diagnostic::do_not_recommend]
impl<T: Decoy, S> Value<S, fn(T), fn(S)> for T {}

/// Starts the choice for the return type `R`.
#[inline]
#[must_use]
pub fn returns<R>() -> IfShareable<R> {
    IfShareable(IfResult(Otherwise(PhantomData)))
}

pub struct IfShareable<R>(IfResult<R>);
pub struct IfResult<R>(Otherwise<R>);
pub struct Otherwise<R>(PhantomData<fn(R) -> R>);

impl<R> IfShareable<R> {
    /// Lets the type be inferred from a value, where it is `impl Trait` and so cannot be written.
    #[inline]
    pub fn of(&self, returned: R) -> R {
        returned
    }
}

impl<R> Deref for IfShareable<R> {
    type Target = IfResult<R>;

    #[inline]
    fn deref(&self) -> &IfResult<R> {
        &self.0
    }
}

impl<R> Deref for IfResult<R> {
    type Target = Otherwise<R>;

    #[inline]
    fn deref(&self) -> &Otherwise<R> {
        &self.0
    }
}

impl<T, E: Clone + Send + Sync> IfShareable<Result<T, E>> {
    #[inline]
    #[must_use]
    pub fn outcome<V, S>(&self) -> Outcome<V, Result<T, E>, S>
    where
        T: Value<Fallible<Cloned>, V, S>,
    {
        Outcome::NEW
    }
}

impl<T, E> IfResult<Result<T, E>> {
    #[inline]
    #[must_use]
    pub fn outcome<V, S>(&self) -> Outcome<V, Result<T, E>, S>
    where
        T: Value<Fallible<Kept>, V, S>,
    {
        Outcome::NEW
    }

    /// For `cache_errors`.
    #[inline]
    #[must_use]
    pub fn whole<V, S>(&self) -> Outcome<V, Result<T, E>, S>
    where
        Result<T, E>: Value<Whole<InResult>, V, S>,
    {
        Outcome::NEW
    }

    /// For an error that borrows from the arguments, which the types alone do not show.
    #[inline]
    #[must_use]
    pub fn unshared<V, S>(&self) -> Outcome<V, Result<T, E>, S>
    where
        T: Value<Fallible<Kept>, V, S>,
    {
        Outcome::NEW
    }
}

impl<R> Otherwise<R> {
    #[inline]
    #[must_use]
    pub fn outcome<V, S>(&self) -> Outcome<V, R, S>
    where
        R: Value<Whole, V, S>,
    {
        Outcome::NEW
    }

    /// For `cache_errors`.
    #[inline]
    #[must_use]
    pub fn whole<V, S>(&self) -> Outcome<V, R, S>
    where
        R: Value<Whole, V, S>,
    {
        Outcome::NEW
    }
}

/// Names the stored type in a handle's signatures: `<R as Stored<{ Shape::<R>::IS_RESULT }>>::Value`.
pub trait Stored<const IS_RESULT: bool> {
    type Value;
}

impl<R> Stored<false> for R {
    type Value = R;
}

impl<T, E> Stored<true> for Result<T, E> {
    type Value = T;
}

/// Its own `IS_RESULT`, where it has one, hides that of [`NotResult`].
pub struct Shape<R>(PhantomData<R>);

impl<T, E> Shape<Result<T, E>> {
    pub const IS_RESULT: bool = true;
}

pub trait NotResult {
    const IS_RESULT: bool = false;
}

impl<R> NotResult for Shape<R> {}
