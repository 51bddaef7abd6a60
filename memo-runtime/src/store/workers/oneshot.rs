//! A channel for one value, which either a thread or an async task can wait for.
//!
//! It carries a job's result from a worker to the caller. It needs no time-out of its own, because
//! the work queue sends a result for every job, if only an error.

use std::future::poll_fn;
use std::sync::Mutex;
use std::task::{Poll, Waker};
use std::thread::{self, Thread};

use crate::fork;
use crate::store::error::ignore_panic;
use crate::sync::lock;

pub(super) struct Oneshot<T> {
    state: Mutex<OneshotState<T>>,
}

enum OneshotState<T> {
    Empty,
    ThreadWaiting(Thread),
    TaskWaiting(Waker),
    Sent(T),
}

impl<T> Oneshot<T> {
    pub fn new() -> Self {
        Self { state: Mutex::new(OneshotState::Empty) }
    }

    /// Whether the value has been sent and not yet received.
    pub fn is_ready(&self) -> bool {
        matches!(*lock(&self.state), OneshotState::Sent(_))
    }

    /// Stores the value, and wakes the receiver if it is waiting.
    pub fn send(&self, value: T) {
        match self.replace_state(OneshotState::Sent(value)) {
            OneshotState::ThreadWaiting(thread) => thread.unpark(),
            OneshotState::TaskWaiting(waker) => ignore_panic(|| waker.wake()),
            OneshotState::Empty | OneshotState::Sent(_) => {}
        }
    }

    /// Parks this thread until the value is sent.
    pub fn receive_blocking(&self) -> T {
        loop {
            match self.replace_state(OneshotState::ThreadWaiting(thread::current())) {
                OneshotState::Sent(value) => return value,
                _ => fork::idle(thread::park),
            }
        }
    }

    /// Suspends this task until the value is sent.
    pub fn receive(&self) -> impl Future<Output = T> {
        poll_fn(|context| {
            match self.replace_state(OneshotState::TaskWaiting(context.waker().clone())) {
                OneshotState::Sent(value) => Poll::Ready(value),
                _ => Poll::Pending,
            }
        })
    }

    /// Returns the old state with the lock released, because waking or dropping a waker runs the
    /// executor's code.
    fn replace_state(&self, state: OneshotState<T>) -> OneshotState<T> {
        std::mem::replace(&mut lock(&self.state), state)
    }
}
