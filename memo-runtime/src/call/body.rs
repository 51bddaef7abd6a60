//! The future of an async body, from its first poll to its drop.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::cache::Ticket;
use crate::wait::{Inside, Pace, RunId};

/// If it is cancelled, it drops the future inside the run, as that may call the function.
pub(crate) struct Body<'a, F> {
    /// `None` once it has finished.
    future: Pin<&'a mut Option<F>>,
    run: RunId,
}

impl<'a, F: Future> Body<'a, F> {
    #[inline]
    pub(crate) fn new(future: Pin<&'a mut Option<F>>, ticket: Option<Ticket>) -> Self {
        Self { future, run: ticket.expect("the run has begun").run }
    }

    /// The caller has entered the run.
    #[inline]
    pub(crate) fn poll(&mut self, context: &mut Context<'_>) -> Poll<F::Output> {
        let polled = self.future.as_mut().as_pin_mut().expect("it has not finished").poll(context);
        if polled.is_ready() {
            self.future.set(None);
        }
        polled
    }
}

impl<F> Drop for Body<'_, F> {
    #[inline]
    fn drop(&mut self) {
        if self.future.is_some() {
            let _inside = Inside::enter(self.run, Pace::Async);
            self.future.set(None);
        }
    }
}
