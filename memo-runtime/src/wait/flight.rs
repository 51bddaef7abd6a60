//! How a run's result reaches the callers that wait for it.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use once_cell::sync::OnceCell;

use super::deadlock::{AwaitedRun, WaitTarget};
use super::event::Event;
use crate::sync::AtomicUsize;

/// An error of any type, because functions with different error types can share a cache.
///
/// It is boxed twice to be one word wide, since each level of a recursion has room for one on the stack.
#[derive(Clone)]
#[allow(clippy::redundant_allocation)]
pub struct SharedError(Arc<Box<dyn Any + Send + Sync>>);

/// Tells whether another caller's error has the type that this caller returns.
pub(crate) type AcceptsError = fn(&SharedError) -> bool;

/// An error, with the means to copy it. So the receivers need neither `Clone` nor `clone_error`.
struct CopyableError<E> {
    error: E,
    copy: Box<dyn Fn(&E) -> E + Send + Sync>,
}

impl SharedError {
    pub(crate) fn copy_of<E: Send + Sync + 'static>(
        error: &E,
        copy: impl Fn(&E) -> E + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Box::new(CopyableError { error: copy(error), copy: Box::new(copy) })))
    }

    /// Whether the error has the type `E`.
    pub(crate) fn is<E: 'static>(&self) -> bool {
        self.0.is::<CopyableError<E>>()
    }

    /// Makes another copy of the error, which must have the type `E`.
    pub(crate) fn copy<E: 'static>(&self) -> E {
        let CopyableError::<E> { error, copy } = self.0.downcast_ref().expect("the type is `E`");
        copy(error)
    }
}

/// What a run shares with its waiters. A run that nobody waits for has no flight.
///
/// The values are *shared results*: slots in the run's shard, which the flight knows by their ids. The
/// runner and each waiter hold a *flight reference*, and the last to release its own drops the values.
pub(crate) struct Flight {
    /// Set when the waiters can stop waiting.
    pub(crate) event: Event,
    /// The run, as the search for deadlocks sees it.
    pub(crate) run: Arc<AwaitedRun>,
    pub(crate) shard: usize,
    ref_count: AtomicUsize,
    /// Stays empty if the run panicked, was cancelled, or cannot share its error.
    pub(crate) result: OnceCell<Result<u32, SharedError>>,
    /// The result is an old value, given out while the run goes on. This is set before the result.
    pub(crate) result_is_stale: AtomicBool,
    /// The run has ended with a value that its store already had. This is set before the result.
    pub(crate) result_is_old_record: AtomicBool,
    /// The value of a call that could not wait for this run, for other calls that cannot either.
    pub(crate) provisional: OnceCell<u32>,
}

impl Flight {
    /// Makes a flight with one reference, which is the runner's.
    pub(crate) fn new(target: WaitTarget, shard: usize) -> Arc<Self> {
        Arc::new(Self {
            event: Event::default(),
            run: Arc::new(AwaitedRun::new(target)),
            shard,
            ref_count: AtomicUsize::new(1),
            result: OnceCell::new(),
            result_is_stale: AtomicBool::new(false),
            result_is_old_record: AtomicBool::new(false),
            provisional: OnceCell::new(),
        })
    }

    /// Adds a reference for a waiter. The runner must still hold its own.
    pub(crate) fn join(self: &Arc<Self>) -> Arc<Self> {
        self.ref_count.fetch_add(1, Relaxed);
        Arc::clone(self)
    }

    /// Whether any waiter still needs a result. The runner asks this after the run has ended, when no
    /// other caller can join.
    pub(crate) fn needs_result(&self) -> bool {
        self.ref_count.load(Relaxed) > 1 && self.result.get().is_none()
    }

    /// Releases a reference. If it was the last, returns the ids of the shared results to drop.
    pub(crate) fn release_ref(&self) -> [Option<u32>; 2] {
        if self.ref_count.fetch_sub(1, AcqRel) != 1 {
            return [None; 2];
        }
        let result = self.result.get().and_then(|result| result.as_ref().ok());
        [result.copied(), self.provisional.get().copied()]
    }

    /// Wakes the waiting threads and tasks. Only the runner gives a `result`, and only once.
    pub(crate) fn publish(&self, result: Option<Result<u32, SharedError>>) {
        if let Some(result) = result {
            let _ = self.result.set(result);
        }
        self.run.release_waiters();
        self.event.set();
    }
}

/// The runner's guard for a [`Flight`]. Dropping it wakes the waiters, and calls the queued callbacks.
pub struct WakeOnDrop(pub(crate) Arc<Flight>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.publish(None);
        self.0.event.run_callbacks();
    }
}
