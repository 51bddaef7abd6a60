//! What happens to a run's error: whether other callers get a copy, and whether a stale value is
//! returned in its place.
//!
//! By default, an error is shared if it is `Clone`, and any error is answered with the stale value.
//! The closures of `clone_error` and `stale_if` change that. A miss does not know the error type, so
//! it keeps them in [`ErrorOptions`], where they take the error as `&dyn Any`.

use std::any::Any;
use std::cell::OnceCell;
use std::marker::PhantomData;
use std::sync::Arc;

use super::outcome::{Cloned, CopiedByClosure, Fallible, ReturnKind, Unshared, UnsharedStatic};
use crate::cache::RunError;
use crate::wait::SharedError;

type ErrorFn<T> = Box<dyn Fn(&dyn Any) -> T + Send + Sync>;

#[derive(Default)]
pub(crate) struct ErrorOptions {
    clone_error: Option<ErrorFn<SharedError>>,
    stale_if: Option<ErrorFn<bool>>,
}

fn downcast<E: 'static>(error: &dyn Any) -> &E {
    error.downcast_ref().expect("the closure was given for this error type")
}

impl ErrorOptions {
    pub(crate) fn set_clone_error<E: Send + Sync + 'static>(
        &mut self,
        clone: impl Fn(&E) -> E + Send + Sync + 'static,
    ) {
        let clone = Arc::new(clone);
        self.clone_error = Some(Box::new(move |error| {
            let clone = Arc::clone(&clone);
            SharedError::copy_of(downcast::<E>(error), move |error| clone(error))
        }));
    }

    pub(crate) fn set_stale_if<E: 'static>(
        &mut self,
        test: impl Fn(&E) -> bool + Send + Sync + 'static,
    ) {
        self.stale_if = Some(Box::new(move |error| test(downcast::<E>(error))));
    }

    /// Whether a stale value may be served after a run's `error`. This calls `stale_if`, so no lock
    /// may be held, and each error is asked about only once.
    pub(crate) fn allows_stale(&self, error: Option<&dyn Any>) -> bool {
        match (&self.stale_if, error) {
            (Some(stale_if), Some(error)) => stale_if(error),
            _ => true,
        }
    }
}

/// A body's result that is an error. `S` is the [`ReturnKind`] of `R`.
pub(crate) struct FailedResult<'a, V, R, S>(&'a R, PhantomData<fn(V, S)>);

impl<'a, V, R, S> FailedResult<'a, V, R, S> {
    pub(crate) fn new(returned: &'a R) -> Self {
        Self(returned, PhantomData)
    }
}

/// A [`FailedResult`] of any return type.
pub(crate) trait AnyFailedResult {
    /// See [`ReturnKind::error_as_any`].
    fn error(&self) -> Option<&dyn Any>;

    /// See [`ReturnKind::share_error`].
    fn share(&self) -> Option<SharedError>;
}

impl<V, R, S: ReturnKind<V, R>> AnyFailedResult for FailedResult<'_, V, R, S> {
    fn error(&self) -> Option<&dyn Any> {
        S::error_as_any(self.0)
    }

    fn share(&self) -> Option<SharedError> {
        S::share_error(self.0)
    }
}

/// A failure, with the options that apply to it.
pub(crate) struct ReturnedError<'a> {
    failure: &'a dyn AnyFailedResult,
    options: &'a ErrorOptions,
    allows_stale: bool,
    /// The copy for other callers. It is made when the first of them needs it, or never.
    copy: OnceCell<Option<SharedError>>,
}

impl<'a> ReturnedError<'a> {
    /// `allows_stale` is what [`ErrorOptions::allows_stale`] has said about the error.
    pub(crate) fn new(
        failure: &'a dyn AnyFailedResult,
        options: &'a ErrorOptions,
        allows_stale: bool,
    ) -> Self {
        Self { failure, options, allows_stale, copy: OnceCell::new() }
    }
}

impl RunError for ReturnedError<'_> {
    fn share(&self) -> Option<SharedError> {
        let copy = || match (&self.options.clone_error, self.failure.error()) {
            (Some(clone_error), Some(error)) => Some(clone_error(error)),
            _ => self.failure.share(),
        };
        self.copy.get_or_init(copy).clone()
    }

    fn allows_stale(&self) -> bool {
        self.allows_stale
    }
}

/// A return type that `clone_error` can apply to.
#[diagnostic::on_unimplemented(
    message = "`clone_error` has no error that it can share; return a `Result` whose error is `Send + Sync + 'static`, or remove it",
    label = "this copies an error for other threads"
)]
pub trait ShareableResult {
    type Error: Send + Sync + 'static;
    /// The [`ReturnKind`] of such a function. For any other return type it stays unknown, so the
    /// compiler reports this one error and none that follow from it.
    type Kind;
}

#[diagnostic::do_not_recommend]
impl<T, E: Send + Sync + 'static> ShareableResult for Result<T, E> {
    type Error = E;
    type Kind = Fallible<CopiedByClosure>;
}

/// A [`ReturnKind`] that `stale_if` can apply to.
#[diagnostic::on_unimplemented(
    message = "`stale_if` has no error to test; return a `Result`, or remove it",
    label = "this chooses among errors"
)]
pub trait InspectErrors<R> {
    type Error: 'static;
    /// The same kind, but able to show its error as `&dyn Any`.
    type Kind;
}

macro_rules! inspect_errors {
    ($($sharing:ty => $inspected:ty,)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<T, E: 'static> InspectErrors<Result<T, E>> for Fallible<$sharing> {
            type Error = E;
            type Kind = Fallible<$inspected>;
        }
    )*};
}

inspect_errors! {
    Cloned => Cloned,
    CopiedByClosure => CopiedByClosure,
    Unshared => UnsharedStatic,
}
