//! Keeps user code inside a batch's run for as long as the batch holds claims.
//!
//! The `Clone`, `Hash` or `Drop` of an id, a value or an argument may call the function with an id
//! that the batch has claimed. Inside the run's scope, the wait graph sees that such a call would
//! wait for itself, and the call runs the body instead. Outside the scope it would wait for ever.
//!
//! A scope cannot be held across an `await`. So each step that runs user code enters the scope, and
//! a value that outlives a step is wrapped in an [`InRun`].

use std::ops::Deref;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::wait::{RunId, RunScope, WaitMode};

/// The run to which all the claims of a batch belong.
#[derive(Clone, Copy)]
pub(crate) struct BatchRun {
    pub(super) id: RunId,
    pub(super) wait_mode: WaitMode,
}

impl BatchRun {
    /// Puts this thread inside the run, until the guard is dropped.
    pub(crate) fn enter(self) -> BatchScope {
        BatchScope { run: self, _scope: RunScope::enter(self.id, self.wait_mode) }
    }

    /// Wraps `value`, so that it is dropped inside the run.
    pub(crate) fn keep<T>(self, value: T) -> InRun<T> {
        InRun { value: Some(value), run: self }
    }
}

/// Keeps this thread inside a batch's run. It must not be held across an `await`.
pub struct BatchScope {
    run: BatchRun,
    _scope: RunScope,
}

impl BatchScope {
    /// Wraps a value that outlives this guard, so that it is still dropped inside the run.
    pub fn keep<T>(&self, value: T) -> InRun<T> {
        self.run.keep(value)
    }

    /// Leaves the run.
    pub fn leave(self) {}
}

/// A value that is dropped inside a batch's run, even after a panic or a cancellation. If the value
/// is a future, it is also polled inside the run.
pub struct InRun<T> {
    /// `None` only during the drop.
    value: Option<T>,
    run: BatchRun,
}

impl<T> Deref for InRun<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("the value has not been dropped")
    }
}

impl<F: Future + Unpin> Future for InRun<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let _scope = self.run.enter();
        Pin::new(self.value.as_mut().expect("the value has not been dropped")).poll(context)
    }
}

impl<T> Drop for InRun<T> {
    fn drop(&mut self) {
        let _scope = self.run.enter();
        drop(self.value.take());
    }
}
