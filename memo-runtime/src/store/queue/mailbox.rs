//! How the answers to a job reach the thread or task that submitted it.

use std::future::poll_fn;
use std::sync::Mutex;
use std::task::{Poll, Waker};
use std::thread::{self, Thread};

use crate::fork;
use crate::store::error::{Result, calmly};
use crate::store::op::Answer;
use crate::sync::lock;

/// It has no time-out of its own, since the queue answers every job.
#[derive(Default)]
pub(super) struct Mailbox(Mutex<State>);

#[derive(Default)]
enum State {
    #[default]
    Empty,
    Thread(Thread),
    Task(Waker),
    Full(Result<Vec<Answer>>),
}

impl Mailbox {
    pub fn is_full(&self) -> bool {
        matches!(*lock(&self.0), State::Full(_))
    }

    pub fn deliver(&self, answers: Result<Vec<Answer>>) {
        match self.swap(State::Full(answers)) {
            State::Thread(thread) => thread.unpark(),
            State::Task(waker) => calmly(|| waker.wake()),
            State::Empty | State::Full(_) => {}
        }
    }

    pub fn block(&self) -> Result<Vec<Answer>> {
        loop {
            match self.swap(State::Thread(thread::current())) {
                State::Full(answers) => return answers,
                _ => fork::idle(thread::park),
            }
        }
    }

    pub fn receive(&self) -> impl Future<Output = Result<Vec<Answer>>> {
        poll_fn(|context| match self.swap(State::Task(context.waker().clone())) {
            State::Full(answers) => Poll::Ready(answers),
            _ => Poll::Pending,
        })
    }

    fn swap(&self, state: State) -> State {
        std::mem::replace(&mut lock(&self.0), state)
    }
}
