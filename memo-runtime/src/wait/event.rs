//! Something that happens once, and the threads, tasks and callbacks that wait for it.
//!
//! The code that waits is written once, as `async` functions that take a [`WaitMode`]. A sync caller
//! passes `Blocking`, and runs the future with [`block_on`].

use std::future::poll_fn;
use std::mem::take;
use std::pin::pin;
use std::sync::PoisonError;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use crate::sync::{Condvar, Mutex, lock};
use crate::timer::Alarm;
use crate::unwind;

/// How a caller waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitMode {
    /// The caller blocks its thread, so the runtime's futures finish in their first poll.
    Blocking,
    /// The caller yields to its executor.
    Async,
}

/// Runs one of the runtime's futures that was given [`WaitMode::Blocking`].
#[inline]
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking wait does not yield"),
    }
}

type Callback = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct EventState {
    is_set: bool,
    /// Notifying a condition variable costs a system call, even if no thread is blocked on it.
    has_blocked_threads: bool,
    wakers: Vec<Waker>,
    /// The indices in `wakers` of the tasks that have stopped waiting.
    vacant: Vec<usize>,
    callbacks: Vec<Callback>,
}

#[derive(Default)]
pub struct Event {
    state: Mutex<EventState>,
    was_set: Condvar,
}

impl Event {
    /// Returns true when the event is set, or false at `deadline`.
    pub(crate) async fn wait(&self, wait_mode: WaitMode, deadline: Option<Instant>) -> bool {
        if wait_mode == WaitMode::Blocking {
            return self.block(deadline);
        }
        let mut slot = WakerSlot { event: self, index: None };
        let mut alarm = None;
        poll_fn(|context| slot.poll(context, deadline, &mut alarm)).await
    }

    /// As [`Self::wait`], but always blocks the thread.
    pub(crate) fn block(&self, deadline: Option<Instant>) -> bool {
        let mut state = lock(&self.state);
        while !state.is_set {
            state.has_blocked_threads = true;
            let Some(deadline) = deadline else {
                state = self.was_set.wait(state).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return false };
            (state, _) =
                self.was_set.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner);
        }
        true
    }

    /// Queues `callback` for [`Self::run_callbacks`]. If the event is set, calls it at once instead.
    pub(crate) fn queue_callback(&self, callback: Callback) {
        let mut state = lock(&self.state);
        if state.is_set {
            drop(state);
            callback();
        } else {
            state.callbacks.push(callback);
        }
    }

    /// Sets the event, and wakes the threads and tasks that wait for it.
    pub(crate) fn set(&self) {
        let mut state = lock(&self.state);
        state.is_set = true;
        let has_blocked_threads = take(&mut state.has_blocked_threads);
        let wakers = take(&mut state.wakers);
        // A waker runs its executor's code, so the lock is released first.
        drop(state);
        if has_blocked_threads {
            self.was_set.notify_all();
        }
        unwind::for_each(wakers, Waker::wake);
    }

    /// Calls the callbacks that were queued before the event was set.
    pub(super) fn run_callbacks(&self) {
        let callbacks = take(&mut lock(&self.state).callbacks);
        unwind::for_each(callbacks, |callback| callback());
    }
}

/// One task's slot in an event's list of wakers. A task that stops waiting empties its slot.
/// Otherwise a run that never ends would keep alive every task that has given up on it.
struct WakerSlot<'a> {
    event: &'a Event,
    /// `None` until the task has had to wait.
    index: Option<usize>,
}

impl WakerSlot<'_> {
    /// Polls for [`Event::wait`]. `alarm` is set to wake the task at `deadline`.
    fn poll(
        &mut self,
        context: &Context<'_>,
        deadline: Option<Instant>,
        alarm: &mut Option<Alarm>,
    ) -> Poll<bool> {
        // Cloning or dropping a waker runs its executor's code, so this variable outlives the guard.
        let mut waker = context.waker().clone();
        let mut state = lock(&self.event.state);
        if state.is_set || deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            return Poll::Ready(state.is_set);
        }
        if self.index.is_none() {
            self.index = state.vacant.pop();
        }
        match self.index {
            Some(index) => std::mem::swap(&mut state.wakers[index], &mut waker),
            None => {
                self.index = Some(state.wakers.len());
                state.wakers.push(waker);
            }
        }
        drop(state);
        *alarm = deadline.map(|at| Alarm::set(at, context.waker().clone()));
        Poll::Pending
    }
}

impl Drop for WakerSlot<'_> {
    fn drop(&mut self) {
        let Some(index) = self.index else { return };
        let mut state = lock(&self.event.state);
        if !state.is_set {
            state.vacant.push(index);
            let waker = std::mem::replace(&mut state.wakers[index], Waker::noop().clone());
            // The waker is dropped outside the lock, as in `poll`.
            drop(state);
            drop(waker);
        }
    }
}
