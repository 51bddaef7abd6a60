//! How a run's result reaches those who wait for it.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use once_cell::sync::OnceCell;

use super::event::Event;
use super::graph::Target;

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

/// The end of a run. A blocking run that nobody waits for has none, and so allocates nothing.
pub struct Signal<V> {
    event: Event,
    pub(crate) target: Target,
    /// Empty if the run panicked, was cancelled, or cannot share its error.
    pub(crate) result: OnceCell<Result<V, SharedError>>,
    /// The result is an old value, given out while the run goes on. Set before the result is.
    pub(crate) stale: AtomicBool,
    /// The value of a call that could not wait for this run, for others that cannot either.
    pub(crate) lent: OnceCell<V>,
}

impl<V> Signal<V> {
    pub(crate) fn new(target: Target) -> Arc<Self> {
        let (result, lent) = (OnceCell::new(), OnceCell::new());
        Arc::new(Self { event: Event::default(), target, result, stale: false.into(), lent })
    }

    /// Releases the threads and tasks, with `result` unless they have had one.
    pub(crate) fn release(&self, result: Option<Result<V, SharedError>>) {
        let _refused = result.map(|result| self.result.set(result));
        self.event.set();
    }
}

impl<V> Deref for Signal<V> {
    type Target = Event;

    fn deref(&self) -> &Event {
        &self.event
    }
}

/// The running side of a [`Signal`]. Dropping it releases the waiters, and calls their callbacks.
pub struct Waiters<V>(pub(crate) Arc<Signal<V>>);

impl<V> Drop for Waiters<V> {
    fn drop(&mut self) {
        self.0.event.set();
        self.0.event.call_back();
    }
}
