//! Something that happens once, and the threads, tasks and callbacks that wait for it.

use std::future::poll_fn;
use std::mem::take;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use crate::sync::{Condvar, Mutex, lock};
use crate::timer::Alarm;
use crate::unwind;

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

type Callback = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    over: bool,
    /// See [`Event::flag`].
    flag: Option<Arc<AtomicBool>>,
    /// A thread has blocked. Notifying none would still cost a system call.
    blocked: bool,
    wakers: Vec<Waker>,
    /// Places in `wakers` that tasks have left.
    vacant: Vec<usize>,
    callbacks: Vec<Callback>,
}

#[derive(Default)]
pub struct Event {
    state: Mutex<State>,
    over: Condvar,
}

impl Event {
    /// Returns true when it has happened, or false at `deadline`.
    pub(crate) async fn wait(&self, pace: Pace, deadline: Option<Instant>) -> bool {
        if pace == Pace::Blocking {
            return self.block(deadline);
        }
        let (mut place, mut alarm) = (Place { event: self, at: None }, None);
        poll_fn(|context| place.poll(context, deadline, &mut alarm)).await
    }

    pub(crate) fn block(&self, deadline: Option<Instant>) -> bool {
        let mut state = lock(&self.state);
        while !state.over {
            state.blocked = true;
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

    /// Calls `callback` now if it has happened, and else leaves that to [`Self::call_back`].
    pub(crate) fn then(&self, callback: Callback) {
        let mut state = lock(&self.state);
        if !state.over {
            return state.callbacks.push(callback);
        }
        drop(state);
        callback();
    }

    /// Whether it has happened, for those who cannot borrow it.
    pub(super) fn flag(&self) -> Arc<AtomicBool> {
        let State { over, flag, .. } = &mut *lock(&self.state);
        Arc::clone(flag.get_or_insert_with(|| Arc::new(AtomicBool::new(*over))))
    }

    /// Makes it happen, and releases the threads and tasks.
    pub(crate) fn set(&self) {
        let mut state = lock(&self.state);
        state.over = true;
        state.flag.iter().for_each(|flag| flag.store(true, Relaxed));
        let (blocked, wakers) = (take(&mut state.blocked), take(&mut state.wakers));
        drop(state);
        if blocked {
            self.over.notify_all();
        }
        unwind::for_each(wakers, Waker::wake);
    }

    /// Calls the callbacks that were queued before it happened.
    pub(super) fn call_back(&self) {
        let callbacks = take(&mut lock(&self.state).callbacks);
        unwind::for_each(callbacks, |callback| callback());
    }
}

/// Where a task's waker is. A task that stops waiting takes it away, so that a run that never ends
/// does not keep every task that has given up on it.
struct Place<'a> {
    event: &'a Event,
    at: Option<usize>,
}

impl Place<'_> {
    fn poll(
        &mut self,
        context: &Context<'_>,
        deadline: Option<Instant>,
        alarm: &mut Option<Alarm>,
    ) -> Poll<bool> {
        let mut waker = context.waker().clone();
        let mut state = lock(&self.event.state);
        if state.over || deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            return Poll::Ready(state.over);
        }
        self.at = self.at.or_else(|| state.vacant.pop());
        match self.at {
            Some(at) => std::mem::swap(&mut state.wakers[at], &mut waker),
            None => {
                self.at = Some(state.wakers.len());
                state.wakers.push(waker);
            }
        }
        drop(state);
        *alarm = deadline.map(|at| Alarm::set(at, context.waker().clone()));
        Poll::Pending
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let Some(at) = self.at else { return };
        let mut state = lock(&self.event.state);
        if !state.over {
            state.vacant.push(at);
            let waker = std::mem::replace(&mut state.wakers[at], Waker::noop().clone());
            drop(state);
            drop(waker);
        }
    }
}
