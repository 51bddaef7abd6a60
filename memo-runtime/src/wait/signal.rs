//! How a run's result reaches those who wait for it.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use once_cell::sync::OnceCell;

use super::event::Event;
use super::graph::Target;
use crate::sync::AtomicUsize;

/// Untyped, because functions with different errors can share a cache. It is boxed twice to be one
/// word, since a recursion has room for one on the stack at each level.
#[derive(Clone)]
#[allow(clippy::redundant_allocation)]
pub struct SharedError(Arc<Box<dyn Any + Send + Sync>>);

/// Whether another's error is one that the caller can return.
pub(crate) type Accepts = fn(&SharedError) -> bool;

impl SharedError {
    pub(crate) fn new(error: impl Any + Send + Sync) -> Self {
        Self(Arc::new(Box::new(error)))
    }

    pub(crate) fn get<E: Any>(&self) -> Option<&E> {
        self.0.downcast_ref()
    }
}

/// The end of a run. One that nobody waits for has none, and so allocates nothing.
///
/// Its values are *replies*: slots of the run's shard, known here by their ids. The runner and each
/// waiter have a *stake* in them, and the last to let go drops them.
pub(crate) struct Signal {
    event: Event,
    pub(crate) target: Target,
    pub(crate) shard: usize,
    stakes: AtomicUsize,
    /// Empty if the run panicked, was cancelled, or cannot share its error.
    pub(crate) result: OnceCell<Result<u32, SharedError>>,
    /// The result is an old value, given out while the run goes on. Set before the result is.
    pub(crate) stale: AtomicBool,
    /// The value of a call that could not wait for this run, for others that cannot either.
    pub(crate) lent: OnceCell<u32>,
}

impl Signal {
    /// With the runner's stake.
    pub(crate) fn new(target: Target, shard: usize) -> Arc<Self> {
        let (event, result, stale, lent) = Default::default();
        Arc::new(Self { event, target, shard, stakes: AtomicUsize::new(1), result, stale, lent })
    }

    /// Adds a stake, while the runner still has its own.
    pub(crate) fn join(self: &Arc<Self>) -> Arc<Self> {
        self.stakes.fetch_add(1, Relaxed);
        Arc::clone(self)
    }

    /// For the runner, once nobody more can join: whether anybody is left who needs a result.
    pub(crate) fn is_awaited(&self) -> bool {
        self.stakes.load(Relaxed) > 1 && self.result.get().is_none()
    }

    /// Gives up a stake. If it was the last, returns the replies.
    pub(crate) fn let_go(&self) -> [Option<u32>; 2] {
        if self.stakes.fetch_sub(1, AcqRel) != 1 {
            return [None; 2];
        }
        let result = self.result.get().and_then(|result| result.as_ref().ok());
        [result.copied(), self.lent.get().copied()]
    }

    /// Releases the threads and tasks. Only the runner gives a `result`, and only one.
    pub(crate) fn release(&self, result: Option<Result<u32, SharedError>>) {
        result.map(|result| self.result.set(result));
        self.event.set();
    }
}

impl Deref for Signal {
    type Target = Event;

    fn deref(&self) -> &Event {
        &self.event
    }
}

/// The running side of a [`Signal`]. Dropping it releases the waiters, and calls their callbacks.
pub struct Waiters(pub(crate) Arc<Signal>);

impl Drop for Waiters {
    fn drop(&mut self) {
        self.0.event.set();
        self.0.event.call_back();
    }
}
