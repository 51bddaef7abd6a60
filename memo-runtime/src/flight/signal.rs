//! How a run's ending reaches the threads, tasks and callbacks that wait for it.

use std::any::Any;
use std::future::poll_fn;
use std::mem::take;
use std::pin::pin;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::RunId;
use crate::raw::Owned;
use crate::sync::thread::{self, ThreadId};
use crate::sync::{Condvar, Mutex, lock};
use crate::timer::Alarm;
use crate::unwind;

/// Untyped, because functions with different errors can share a cache.
pub(crate) type SharedError = Box<dyn Any + Send + Sync>;

/// What a run has for its waiters. One that panicked, was cancelled, or cannot share its error has
/// no ending.
pub enum Ending {
    Value(Owned),
    Error(SharedError),
}

/// How a caller passes the time. At the blocking pace, our futures finish in their first poll.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// It blocks its thread.
    Blocking,
    /// It yields to its executor.
    Async,
}

/// Runs one of our futures that was given the blocking pace.
#[inline]
pub fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking wait does not yield"),
    }
}

type Callback = Box<dyn FnOnce(Arc<Ending>) + Send>;

struct State {
    over: bool,
    ending: Option<Arc<Ending>>,
    wakers: Vec<Waker>,
    /// Places in `wakers` that tasks have left.
    vacant: Vec<usize>,
    callbacks: Vec<Callback>,
}

/// Made by a run's first waiter, so a run that nobody waits for allocates nothing.
pub struct Signal {
    pub(crate) run: RunId,
    /// Where the run began, if it is a task's.
    task_thread: Option<ThreadId>,
    state: Mutex<State>,
    over: Condvar,
}

impl Signal {
    pub(super) fn new(run: RunId, task_thread: Option<ThreadId>) -> Self {
        let state = State {
            over: false,
            ending: None,
            wakers: Vec::new(),
            vacant: Vec::new(),
            callbacks: Vec::new(),
        };
        Self { run, task_thread, state: Mutex::new(state), over: Condvar::new() }
    }

    /// Whether blocking this thread may starve the very task that it would wait for.
    pub(crate) fn needs_this_thread(&self) -> bool {
        self.task_thread == Some(thread::current().id())
    }

    pub(crate) fn ending(&self) -> Option<Arc<Ending>> {
        lock(&self.state).ending.clone()
    }

    /// Returns true when the run is over, or false at `deadline`.
    pub(crate) async fn wait(&self, pace: Pace, deadline: Option<Instant>) -> bool {
        if pace == Pace::Blocking {
            return self.block(deadline);
        }
        let (mut place, mut alarm) = (Place { signal: self, at: None }, None);
        poll_fn(|context| {
            let mut waker = context.waker().clone();
            let mut state = lock(&self.state);
            if state.over || deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Poll::Ready(state.over);
            }
            place.at = place.at.or_else(|| state.vacant.pop());
            match place.at {
                Some(at) => std::mem::swap(&mut state.wakers[at], &mut waker),
                None => {
                    place.at = Some(state.wakers.len());
                    state.wakers.push(waker);
                }
            }
            drop(state);
            drop(std::mem::replace(
                &mut alarm,
                deadline.map(|at| Alarm::set(at, context.waker().clone())),
            ));
            Poll::Pending
        })
        .await
    }

    pub(crate) fn block(&self, deadline: Option<Instant>) -> bool {
        let mut state = lock(&self.state);
        while !state.over {
            state = match deadline.map(|deadline| deadline.checked_duration_since(Instant::now())) {
                None => self.over.wait(state).unwrap_or_else(PoisonError::into_inner),
                Some(None) => return false,
                Some(Some(left)) => {
                    self.over.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0
                }
            };
        }
        true
    }

    /// Calls `callback` with the ending, now or when there is one, or drops it if there is none.
    pub(crate) fn then(&self, callback: Callback) {
        let mut state = lock(&self.state);
        if !state.over {
            return state.callbacks.push(callback);
        }
        drop(state);
        if let Some(ending) = self.ending() {
            callback(ending);
        }
    }
}

/// Where a task's waker is. A task that stops waiting takes it away, so that a run that never ends
/// does not keep every task that has given up on it.
struct Place<'a> {
    signal: &'a Signal,
    at: Option<usize>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let Some(at) = self.at else { return };
        let mut state = lock(&self.signal.state);
        if !state.over {
            state.vacant.push(at);
            let waker = std::mem::replace(&mut state.wakers[at], Waker::noop().clone());
            drop(state);
            drop(waker);
        }
    }
}

/// The running side of a [`Signal`]. However it is dropped, the waiters are released.
pub struct Waiters(pub(super) Arc<Signal>);

impl Waiters {
    /// Both sides of a signal for work that is no run of a body.
    #[cfg(feature = "store")]
    pub(crate) fn detached() -> (Self, Arc<Signal>) {
        let signal = Arc::new(Signal::new(RunId(0, 0), None));
        (Self(Arc::clone(&signal)), signal)
    }

    /// Releases the threads and tasks. Callbacks follow on drop.
    pub(crate) fn release(&self, ending: Option<Ending>) {
        let mut state = lock(&self.0.state);
        if !state.over {
            (state.over, state.ending) = (true, ending.map(Arc::new));
            let wakers = take(&mut state.wakers);
            drop(state);
            self.0.over.notify_all();
            unwind::for_each(wakers, Waker::wake);
        }
    }
}

impl Drop for Waiters {
    fn drop(&mut self) {
        self.release(None);
        let callbacks = take(&mut lock(&self.0.state).callbacks);
        let ending = self.0.ending();
        unwind::for_each(callbacks, |callback| {
            if let Some(ending) = &ending {
                callback(Arc::clone(ending));
            }
        });
    }
}
