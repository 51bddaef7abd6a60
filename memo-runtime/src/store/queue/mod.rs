//! Threads that talk to a store, so that a caller can give up on it and an executor never blocks.
//!
//! A worker takes all the jobs that are queued as one batch. Time in the queue counts for nothing:
//! jobs fail only when the store has been silent towards a batch for the whole time-out.

mod mailbox;
mod step;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use self::mailbox::Mailbox;
pub(super) use self::step::in_step;
use super::error::{Result, StoreError, contain};
use super::op::{Answer, Answers, Op};
use crate::clock::{Clock, nanos};
use crate::fork;
use crate::store::per_process::PerProcess;
use crate::sync::lock;
use crate::wait::Pace;

/// How long a store is left alone after it has failed.
const REST: Duration = Duration::from_secs(2);
/// A thread ends after this long without work.
const LINGER: Duration = Duration::from_secs(10);
/// While this many threads hang in the store, no other is started.
const MAX_STUCK: usize = 16;
/// A batch takes no further job once its records are this large.
const MAX_BYTES: usize = 16 << 20;

type Perform = dyn Fn(&[Op], &dyn Fn()) -> Answers + Send + Sync;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub timeout: Duration,
    pub workers: usize,
    /// In one batch.
    pub jobs: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Priority {
    High,
    Low,
}

pub(super) struct Queue {
    limits: Limits,
    perform: Box<Perform>,
    state: PerProcess<State>,
    /// Zero when the store is not resting.
    resting_until: AtomicU64,
}

#[derive(Default)]
struct State {
    /// By [`Priority`].
    jobs: [VecDeque<Job>; 2],
    /// Someone has asked for the queue to be worked off. Invariant: it is not empty then.
    due: bool,
    running: Vec<Arc<Batch>>,
    /// Not counting those that are `stuck` in a batch that has timed out.
    workers: usize,
    stuck: usize,
    idle: Vec<Thread>,
    /// A worker is on its way to the queue.
    summoned: bool,
    /// There is a thread that times the batches.
    watched: bool,
}

struct Job {
    ops: Vec<Op>,
    mailbox: Arc<Mailbox>,
}

struct Batch {
    /// For each job, where its answers go and how many they are.
    jobs: Vec<(Arc<Mailbox>, usize)>,
    /// When it began, or the store last responded.
    heard: Mutex<Instant>,
}

impl Queue {
    pub fn new(
        limits: Limits,
        perform: impl Fn(&[Op], &dyn Fn()) -> Answers + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (perform, state) = (Box::new(perform), PerProcess::default());
        Arc::new(Self { limits, perform, state, resting_until: AtomicU64::new(0) })
    }

    /// Queues a job, even if the store is resting. No worker is called until a reply is awaited or
    /// dropped, so jobs that are submitted first and awaited afterwards share a round trip.
    pub fn submit(self: &Arc<Self>, priority: Priority, ops: Vec<Op>) -> Reply<'_> {
        let mailbox = Arc::<Mailbox>::default();
        let job = Job { ops, mailbox: Arc::clone(&mailbox) };
        self.state.lock().jobs[priority as usize].push_back(job);
        Reply { queue: Some(self), mailbox }
    }

    pub fn rest(&self) {
        self.resting_until.store(Clock::default().now() + nanos(REST), SeqCst);
    }

    pub fn is_resting(&self) -> bool {
        let until = self.resting_until.load(SeqCst);
        let resting = until != 0 && Clock::default().now() < until;
        if until != 0 && !resting {
            _ = self.resting_until.compare_exchange(until, 0, SeqCst, SeqCst);
        }
        resting
    }

    /// Sees to it that a worker comes for the jobs in the queue.
    fn summon(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        state.due = state.jobs.iter().any(|jobs| !jobs.is_empty());
        if !state.due || state.summoned {
            return;
        }
        if let Some(worker) = state.idle.pop() {
            state.summoned = true;
            drop(state);
            return worker.unpark();
        }
        if state.workers < self.limits.workers && state.stuck < MAX_STUCK {
            let spawn = |work: fn(Arc<Self>)| {
                let queue = Arc::clone(self);
                fork::spawn("memo-store", move || work(queue))
            };
            state.watched = state.watched || spawn(Self::watch);
            state.summoned = state.watched && spawn(Self::serve);
            state.workers += usize::from(state.summoned);
        }
        if state.workers == 0 {
            self.give_up(state);
        }
    }

    /// Lets the store rest, and fails the jobs in the queue.
    fn give_up(&self, mut state: MutexGuard<'_, State>) {
        self.rest();
        state.due = false;
        let jobs = std::mem::take(&mut state.jobs);
        drop(state);
        jobs.into_iter().flatten().for_each(|job| job.mailbox.deliver(Err(silence())));
    }

    fn serve(self: Arc<Self>) {
        while let Some((ops, batch)) = self.next_batch() {
            let progress = || *lock(&batch.heard) = Instant::now();
            let answers = contain(|| (self.perform)(&ops, &progress));
            drop(ops);
            let failed = !answers.as_ref().is_ok_and(|answers| answers.iter().all(Result::is_ok));
            // A prompt refusal costs a caller little, and may be about that one job.
            let costly = failed && batch.silent_for() > self.limits.timeout / 4;
            let mut state = self.state.lock();
            let Some(at) = state.running.iter().position(|other| Arc::ptr_eq(other, &batch)) else {
                state.stuck -= 1;
                return;
            };
            state.running.swap_remove(at);
            if costly {
                self.give_up(state)
            } else {
                drop(state)
            }
            batch.deliver(answers);
            fork::give_way();
        }
    }

    /// `None` ends the worker.
    fn next_batch(self: &Arc<Self>) -> Option<(Vec<Op>, Arc<Batch>)> {
        let (mut state, since) = (self.state.lock(), Instant::now());
        state.summoned = false;
        while !state.due {
            if since.elapsed() >= LINGER {
                state.workers -= 1;
                return None;
            }
            let this = thread::current();
            state.idle.push(this.clone());
            drop(state);
            fork::idle(|| thread::park_timeout(LINGER));
            state = self.state.lock();
            state.idle.retain(|worker| worker.id() != this.id());
            state.summoned = false;
        }
        let (mut ops, mut jobs, mut bytes) = (Vec::new(), Vec::new(), 0);
        while jobs.len() < self.limits.jobs && bytes < MAX_BYTES {
            let Some(job) = state.jobs.iter_mut().find_map(VecDeque::pop_front) else { break };
            bytes += job.ops.iter().filter_map(Op::record).map(|r| r.bytes.len()).sum::<usize>();
            jobs.push((job.mailbox, job.ops.len()));
            ops.extend(job.ops);
        }
        let batch = Arc::new(Batch { jobs, heard: Mutex::new(Instant::now()) });
        state.running.push(Arc::clone(&batch));
        self.summon(state);
        Some((ops, batch))
    }

    /// Fails the batches that time out, for as long as there are workers.
    fn watch(self: Arc<Self>) {
        let timeout = self.limits.timeout;
        loop {
            let mut state = self.state.lock();
            if state.workers == 0 {
                state.watched = false;
                return;
            }
            let silences = state.running.iter().map(|batch| batch.silent_for());
            match silences.zip(0..).max() {
                Some((silent_for, at)) if silent_for >= timeout => {
                    let batch = state.running.swap_remove(at);
                    (state.workers, state.stuck) = (state.workers - 1, state.stuck + 1);
                    self.give_up(state);
                    batch.deliver(Err(silence()));
                }
                longest => {
                    drop(state);
                    // A batch that begins meanwhile cannot time out sooner.
                    let left = timeout - longest.unwrap_or_default().0;
                    fork::sleep(left.clamp(Duration::from_millis(1), LINGER));
                }
            }
        }
    }
}

impl step::Errand for Queue {
    fn run(self: Arc<Self>) {
        self.summon(self.state.lock());
    }
}

impl Batch {
    fn silent_for(&self) -> Duration {
        lock(&self.heard).elapsed()
    }

    fn deliver(&self, answers: Answers) {
        let mut answers = answers.map(Vec::into_iter);
        for (mailbox, count) in &self.jobs {
            mailbox.deliver(match &mut answers {
                Ok(answers) => answers.take(*count).collect::<Vec<_>>().into_iter().collect(),
                Err(error) => Err(error.clone()),
            });
        }
    }
}

fn silence() -> StoreError {
    StoreError::new("the store did not answer in time")
}

/// The answers to a job, or the first error among them. Dropping it does not cancel the job.
pub(super) struct Reply<'a> {
    /// Until a worker has been called.
    queue: Option<&'a Arc<Queue>>,
    mailbox: Arc<Mailbox>,
}

impl Reply<'_> {
    pub async fn wait(mut self, pace: Pace) -> Result<Vec<Answer>> {
        let put_off = |waker: &_| self.queue.is_some_and(|queue| step::put_off(waker, queue));
        if pace == Pace::Async && poll_fn(|context| Poll::Ready(put_off(context.waker()))).await {
            self.queue = None;
        }
        self.send();
        match pace {
            Pace::Blocking => self.mailbox.block(),
            Pace::Async => self.mailbox.receive().await,
        }
    }

    fn send(&mut self) {
        if let Some(queue) = self.queue.take().filter(|_| !self.mailbox.is_full()) {
            queue.summon(queue.state.lock());
        }
    }
}

impl Drop for Reply<'_> {
    fn drop(&mut self) {
        self.send();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wait::at_once;

    #[test]
    fn jobs_that_are_submitted_before_any_is_awaited_make_one_batch() {
        static BATCHES: Mutex<Vec<usize>> = Mutex::new(Vec::new());
        let limits = Limits { timeout: Duration::from_secs(30), workers: 4, jobs: 1024 };
        let queue = Queue::new(limits, |ops, _| {
            lock(&BATCHES).push(ops.len());
            let echo = |op: &Op| match op {
                Op::Get(key) if key[..] == *b"7" => Err(StoreError::new("refused")),
                Op::Get(key) => Ok(Answer::Record(Some(key.to_vec()))),
                _ => Ok(Answer::Done),
            };
            Ok(ops.iter().map(echo).collect())
        });
        for _ in 0..3 {
            let keys = (0..1000).map(|n| n.to_string().into_bytes());
            let job = |key: &[u8]| vec![Op::Get(key.into()), Op::Announce(Vec::new())];
            let replies: Vec<_> =
                keys.clone().map(|key| queue.submit(Priority::High, job(&key))).collect();
            for (key, reply) in keys.zip(replies) {
                let record = at_once(reply.wait(Pace::Blocking))
                    .ok()
                    .and_then(|mut all| all.remove(0).record());
                assert_eq!(record, (key != b"7").then_some(key));
            }
        }
        assert_eq!(*lock(&BATCHES), [2000; 3]);
    }

    #[test]
    fn futures_in_step_share_each_of_their_round_trips() {
        static BATCHES: Mutex<Vec<usize>> = Mutex::new(Vec::new());
        let limits = Limits { timeout: Duration::from_secs(30), workers: 4, jobs: 1024 };
        let queue = Queue::new(limits, |ops, _| {
            lock(&BATCHES).push(ops.len());
            Ok(ops.iter().map(|_| Ok(Answer::Done)).collect())
        });
        let talk = async |n: usize| {
            for _ in 0..n % 4 {
                let reply = queue.submit(Priority::High, vec![Op::Announce(Vec::new())]);
                reply.wait(Pace::Async).await.unwrap();
            }
            n
        };
        let outputs = at_once(in_step(Pace::Blocking, (0..1000).map(talk).collect()));
        assert!(outputs.into_iter().eq(0..1000));
        assert_eq!(*lock(&BATCHES), [750, 500, 250]);
    }
}
