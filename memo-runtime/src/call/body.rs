//! The future of an async body, from its first poll to its drop.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::cache::Ticket;
use crate::cache::miss::task_moves::MoveDetector;
use crate::wait::{RunId, RunScope, WaitMode};

/// Makes sure that a body's future is dropped inside its run's scope, even if the call is cancelled.
///
/// The future's destructors may call the function with the same key. Outside the scope, that call
/// would wait for the run that is being dropped.
pub(crate) struct BodyFuture<'a, F> {
    /// `None` once the future has finished.
    future: Pin<&'a mut Option<F>>,
    run: RunId,
    /// `None` until the future has been pending, because a task cannot move before that.
    moves: Option<MoveDetector>,
}

impl<'a, F: Future> BodyFuture<'a, F> {
    #[inline]
    pub(crate) fn new(future: Pin<&'a mut Option<F>>, ticket: Option<Ticket>) -> Self {
        Self { future, run: ticket.expect("the run has begun").run, moves: None }
    }

    /// See [`MoveDetector::has_moved`].
    #[inline]
    pub(crate) fn has_moved(&mut self) -> bool {
        self.moves.as_mut().is_some_and(MoveDetector::has_moved)
    }

    /// Polls the future, and drops it if it has finished. The caller is inside the run's scope.
    #[inline]
    pub(crate) fn poll(&mut self, context: &mut Context<'_>) -> Poll<F::Output> {
        let future = self.future.as_mut().as_pin_mut().expect("the body has not finished");
        let polled = future.poll(context);
        if polled.is_ready() {
            self.future.set(None);
        } else if self.moves.is_none() {
            self.moves = Some(MoveDetector::new());
        }
        polled
    }
}

impl<F> Drop for BodyFuture<'_, F> {
    #[inline]
    fn drop(&mut self) {
        if self.future.is_some() {
            let _scope = RunScope::enter(self.run, WaitMode::Async);
            self.future.set(None);
        }
    }
}
