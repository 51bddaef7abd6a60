//! Threads that talk to a store, so that a caller can give up on it and an executor never blocks.

use std::collections::VecDeque;
use std::sync::{Arc, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::error::{Result, StoreError, contain};
use crate::sync::{Condvar, Mutex, lock};
use crate::wait::{Pace, Signal, Waiters};

const MAX_THREADS: usize = 16;
const MAX_JOBS: usize = 1 << 16;
/// A thread ends after this long without work.
const LINGER: Duration = Duration::from_secs(10);

pub(super) struct Workers {
    timeout: Duration,
    queue: Mutex<Queue>,
    work: Condvar,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

impl Workers {
    pub fn new(timeout: Duration) -> Arc<Self> {
        Arc::new(Self { timeout, queue: Mutex::default(), work: Condvar::new() })
    }

    /// Queues `job`. It is skipped if the time-out passes before a thread is free.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        let deadline = Instant::now().checked_add(self.timeout);
        let (waiters, done) = Waiters::detached();
        let answer = Arc::new(Mutex::new(None));
        let reply = Reply { done, answer: Arc::clone(&answer), deadline };
        let mut queue = lock(&self.queue);
        queue.jobs.push_back(Box::new(move || {
            if deadline.is_none_or(|deadline| Instant::now() < deadline) {
                let outcome = contain(job);
                *lock(&answer) = Some(outcome);
            }
            drop(waiters);
        }));
        if queue.jobs.len() > queue.idle && queue.threads < MAX_THREADS {
            let workers = Arc::clone(self);
            // Without a thread the job times out, which is reported.
            let spawned =
                thread::Builder::new().name("memo-store".into()).spawn(move || workers.serve());
            queue.threads += usize::from(spawned.is_ok());
        }
        // While every thread hangs in the store, jobs would pile up without end.
        let overdue = (queue.jobs.len() > MAX_JOBS).then(|| queue.jobs.pop_front());
        drop(queue);
        drop(overdue);
        self.work.notify_one();
        reply
    }

    fn serve(&self) {
        loop {
            let mut queue = lock(&self.queue);
            queue.idle += 1;
            let waited = self.work.wait_timeout_while(queue, LINGER, |queue| queue.jobs.is_empty());
            queue = waited.unwrap_or_else(PoisonError::into_inner).0;
            queue.idle -= 1;
            let Some(job) = queue.jobs.pop_front() else {
                queue.threads -= 1;
                return;
            };
            drop(queue);
            // A task's waker is not our code either.
            _ = contain(|| {
                job();
                Ok(())
            });
        }
    }
}

/// The answer to a job, or a time-out. Dropping it does not cancel the job.
pub(super) struct Reply<T> {
    done: Arc<Signal>,
    answer: Arc<Mutex<Option<Result<T>>>>,
    deadline: Option<Instant>,
}

impl<T> Reply<T> {
    pub async fn wait(self, pace: Pace) -> Result<T> {
        self.done.wait(pace, self.deadline).await;
        self.take()
    }

    pub fn block(self) -> Result<T> {
        self.done.block(self.deadline);
        self.take()
    }

    fn take(self) -> Result<T> {
        lock(&self.answer)
            .take()
            .unwrap_or_else(|| Err(StoreError::new("the store did not answer in time")))
    }
}
