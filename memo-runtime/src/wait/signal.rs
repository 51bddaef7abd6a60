//! How a run's result reaches those who wait for it.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use once_cell::sync::OnceCell;

use super::event::Event;
use super::graph::Target;

/// Untyped, because functions with different errors can share a cache.
pub(crate) type SharedError = Box<dyn Any + Send + Sync>;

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
