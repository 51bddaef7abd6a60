//! Tells, from a function's return type, what is stored and what is a failure.
//!
//! A macro cannot see types, so the compiler makes the choice. The expansion calls
//! `returns::<R>().outcome()`. Method resolution tries [`IfShareable`], then follows `Deref` to
//! [`IfResult`] and to [`Otherwise`], and takes the first `outcome` that exists for `R`. The
//! [`Outcome`] that it returns names the chosen [`ReturnKind`].

use std::any::Any;
use std::marker::PhantomData;
use std::ops::Deref;

use crate::key::choose::Decoy;
use crate::wait::SharedError;

/// Converts between a function's return type `R` and the value `V` that its cache stores.
pub trait ReturnKind<V, R> {
    /// Whether [`Self::value`] can return `None`. If it cannot, the compiler skips the code that handles
    /// an error, which shortens the user's build.
    const CAN_FAIL: bool = true;

    /// The part of a result to store, or `None` if the result is an error that is not stored.
    fn value(returned: &R) -> Option<&V>;
    fn from_value(value: V) -> R;
    fn into_value(returned: R) -> Result<V, R>;

    /// Clones a value. With this, a handle needs no `V: Clone` bound, which the compiler would report
    /// as a second error.
    fn clone_value(value: &V) -> V;

    /// Whether the result counts as a failure in the statistics, even if it is stored.
    #[inline]
    fn is_error(returned: &R) -> bool {
        Self::value(returned).is_none()
    }

    /// Clones the error in a result for other callers. `None` if the error cannot be shared.
    fn share_error(_returned: &R) -> Option<SharedError> {
        None
    }

    /// The error in a result, for `clone_error` and `stale_if`. A kind that is never used with those
    /// may return `None`.
    fn error_as_any(_returned: &R) -> Option<&dyn Any> {
        None
    }

    /// Makes a result of an error for which [`Self::accepts`] is true.
    fn from_error(_error: &SharedError) -> R {
        unreachable!("no error is accepted")
    }

    /// Whether another caller's error has this function's error type. Functions that share a cache
    /// may have different error types.
    fn accepts(_error: &SharedError) -> bool {
        false
    }
}

/// The whole result is stored, whatever it is.
pub struct WholeValue<E = NoErrors>(PhantomData<E>);

/// Tells which of the results that [`WholeValue`] stores count as failures.
pub trait DetectErrors<V> {
    fn is_error(value: &V) -> bool;
}

/// No result is a failure.
pub struct NoErrors;
/// An `Err` is a failure. This is for `cache_errors`.
pub struct InResult;

impl<V> DetectErrors<V> for NoErrors {
    #[inline]
    fn is_error(_: &V) -> bool {
        false
    }
}

impl<T, E> DetectErrors<Result<T, E>> for InResult {
    #[inline]
    fn is_error(value: &Result<T, E>) -> bool {
        value.is_err()
    }
}

impl<V: Clone, E: DetectErrors<V>> ReturnKind<V, V> for WholeValue<E> {
    const CAN_FAIL: bool = false;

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

/// The value in an `Ok` is stored. `S` says whether other callers get a copy of an `Err`.
pub struct Fallible<S>(PhantomData<S>);

/// How an error of type `E` reaches the callers that waited. By default it does not.
pub trait Sharing<E> {
    fn share(_error: &E) -> Option<SharedError> {
        None
    }

    fn as_any(_error: &E) -> Option<&dyn Any> {
        None
    }

    fn receive(_error: &SharedError) -> E {
        unreachable!("no error is accepted")
    }

    fn accepts(_error: &SharedError) -> bool {
        false
    }
}

/// Each waiter gets a clone of the error.
pub struct Cloned;
/// Only the caller that ran the body gets the error, and the waiters claim again.
pub struct Unshared;
/// As [`Unshared`], for an error that borrows nothing, and so can be shown to `stale_if`.
pub struct UnsharedStatic;
/// Each waiter gets a copy that `clone_error` has made.
pub struct CopiedByClosure;

impl<E> Sharing<E> for Unshared {}

impl<E: 'static> Sharing<E> for UnsharedStatic {
    fn as_any(error: &E) -> Option<&dyn Any> {
        Some(error)
    }
}

impl<E: 'static> Sharing<E> for CopiedByClosure {
    fn as_any(error: &E) -> Option<&dyn Any> {
        Some(error)
    }

    fn receive(error: &SharedError) -> E {
        error.copy()
    }

    fn accepts(error: &SharedError) -> bool {
        error.is::<E>()
    }
}

impl<E: Clone + Send + Sync + 'static> Sharing<E> for Cloned {
    fn share(error: &E) -> Option<SharedError> {
        Some(SharedError::copy_of(error, E::clone))
    }

    fn as_any(error: &E) -> Option<&dyn Any> {
        Some(error)
    }

    fn receive(error: &SharedError) -> E {
        error.copy()
    }

    fn accepts(error: &SharedError) -> bool {
        error.is::<E>()
    }
}

impl<V: Clone, E, S: Sharing<E>> ReturnKind<V, Result<V, E>> for Fallible<S> {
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

    fn error_as_any(returned: &Result<V, E>) -> Option<&dyn Any> {
        S::as_any(returned.as_ref().err()?)
    }

    fn from_error(error: &SharedError) -> Result<V, E> {
        Err(S::receive(error))
    }

    fn accepts(error: &SharedError) -> bool {
        S::accepts(error)
    }
}

/// Carries the choice as types: the stored value `V`, the return type `R` and its [`ReturnKind`] `S`.
pub struct Outcome<V, R, S>(PhantomData<fn(R) -> (V, S)>);

impl<V, R, S> Outcome<V, R, S> {
    pub(crate) const NEW: Self = Self(PhantomData);

    /// Returns the closure of `valid_if`. Passing through here gives its parameter a type.
    #[inline]
    pub fn valid_if<F: Fn(&V) -> bool>(self, test: F) -> F {
        test
    }
}

/// Checks that `Self` can be stored. If it can, `V` is `Self` and `S` is `Choice`. If not, both stay
/// unknown, so the compiler reports this one error and none that follow from it.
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

/// The first candidate: a `Result` whose error can be shared.
pub struct IfShareable<R>(IfResult<R>);
/// The second candidate: any other `Result`.
pub struct IfResult<R>(Otherwise<R>);
/// The last candidate: any type.
pub struct Otherwise<R>(PhantomData<fn(R) -> R>);

impl<R> IfShareable<R> {
    /// Lets the compiler infer `R` from a value, where `R` has `impl Trait` and cannot be written.
    #[inline]
    pub fn of(&self, returned: R) -> R {
        returned
    }

    /// As [`Self::of`], from the body of a sync function.
    #[inline]
    pub fn of_body<B: FnOnce() -> R>(&self, body: B) -> B {
        body
    }

    /// As [`Self::of`], from the body of an async function.
    #[inline]
    pub fn of_async_body<B: FnOnce() -> F, F: Future<Output = R>>(&self, body: B) -> B {
        body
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
        T: Value<Fallible<Unshared>, V, S>,
    {
        Outcome::NEW
    }

    /// The choice under `cache_errors`.
    #[inline]
    #[must_use]
    pub fn whole<V, S>(&self) -> Outcome<V, Result<T, E>, S>
    where
        Result<T, E>: Value<WholeValue<InResult>, V, S>,
    {
        Outcome::NEW
    }

    /// The choice for an error that borrows from the arguments. Method resolution ignores lifetimes,
    /// so the macro asks for this by name.
    #[inline]
    #[must_use]
    pub fn unshared<V, S>(&self) -> Outcome<V, Result<T, E>, S>
    where
        T: Value<Fallible<Unshared>, V, S>,
    {
        Outcome::NEW
    }
}

impl<R> Otherwise<R> {
    #[inline]
    #[must_use]
    pub fn outcome<V, S>(&self) -> Outcome<V, R, S>
    where
        R: Value<WholeValue, V, S>,
    {
        Outcome::NEW
    }

    /// The choice under `cache_errors`.
    #[inline]
    #[must_use]
    pub fn whole<V, S>(&self) -> Outcome<V, R, S>
    where
        R: Value<WholeValue, V, S>,
    {
        Outcome::NEW
    }
}

/// Names the stored type in a handle's signatures: `<R as Stored<{ ReturnShape::<R>::IS_RESULT }>>::Value`.
pub trait Stored<const IS_RESULT: bool> {
    type Value;
}

impl<R> Stored<false> for R {
    type Value = R;
}

impl<T, E> Stored<true> for Result<T, E> {
    type Value = T;
}

/// Tells whether `R` is a `Result`. If it is, the inherent `IS_RESULT` hides that of [`NotResult`].
pub struct ReturnShape<R>(PhantomData<R>);

impl<T, E> ReturnShape<Result<T, E>> {
    pub const IS_RESULT: bool = true;
}

pub trait NotResult {
    const IS_RESULT: bool = false;
}

impl<R> NotResult for ReturnShape<R> {}
