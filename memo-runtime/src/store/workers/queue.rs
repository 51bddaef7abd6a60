//! A queue of store operations, and the worker threads that perform them.
//!
//! A caller submits a *job*, which is a list of operations, and waits for the reply. A worker takes
//! the queued jobs as one *batch*, which it sends to the store together. Workers start when there is
//! work, and end when there has been none for a while, or when a dropped queue has no jobs left.
//!
//! A watchdog thread times the batches. The time-out limits how long the store may go without
//! responding to a batch. Time spent in the queue does not count, so a burst of calls is slow but
//! does not fail. When a batch times out, its jobs and all queued jobs fail, and the circuit breaker
//! trips. The worker cannot be interrupted, so it counts as *stuck* and another may replace it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::breaker::CircuitBreaker;
use super::lockstep::{self, Flush};
use super::oneshot::Oneshot;
use crate::fork;
use crate::store::backend::op::{Op, OpOutput, OpResults};
use crate::store::error::{Result, StoreError, catch_panic};
use crate::store::per_process::PerProcess;
use crate::sync::lock;
use crate::wait::WaitMode;

/// A worker ends after this long without work.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// While this many workers hang in the store, no other is started.
const MAX_STUCK_WORKERS: usize = 16;
/// A batch takes no further job once its records have this many bytes.
const MAX_BATCH_BYTES: usize = 16 << 20;

/// Performs a batch of operations, and calls its second argument whenever the store responds.
type PerformFn = dyn Fn(&[Op], &dyn Fn()) -> OpResults + Send + Sync;

/// The output of each operation of a job, or the first error among them.
type JobResult = Result<Vec<OpOutput>>;

#[derive(Clone, Copy)]
pub(in crate::store) struct QueueLimits {
    /// How long the store may go without responding to a batch.
    pub timeout: Duration,
    /// The most workers at one time, not counting stuck ones.
    pub workers: usize,
    /// The most jobs in one batch.
    pub jobs: usize,
}

/// Workers take all jobs of high priority before any of low priority.
#[derive(Clone, Copy)]
pub(in crate::store) enum Priority {
    High,
    Low,
}

/// Dropping a queue cancels no job. Its threads end once the jobs are done.
pub(in crate::store) struct WorkQueue {
    shared: Arc<SharedQueue>,
}

/// The part of a [`WorkQueue`] that its threads share.
struct SharedQueue {
    limits: QueueLimits,
    perform: Box<PerformFn>,
    state: PerProcess<QueueState>,
    breaker: CircuitBreaker,
}

#[derive(Default)]
struct QueueState {
    /// The queued jobs, indexed by [`Priority`].
    jobs: [VecDeque<QueuedJob>; 2],
    /// Whether workers may take the queued jobs. Invariant: if so, there is at least one job.
    flush_requested: bool,
    /// The batches that workers are performing, and that have not timed out.
    running: Vec<Arc<JobBatch>>,
    /// How many workers there are, busy or idle, not counting `stuck_workers`.
    workers: usize,
    /// How many workers are still inside a batch that has timed out.
    stuck_workers: usize,
    idle_workers: Vec<Thread>,
    /// A worker has been woken or started and has not yet looked at the queue, so no other is needed.
    worker_waking: bool,
    watchdog: Watchdog,
    /// A batch has timed out or failed slowly, and none has succeeded since.
    timed_out: bool,
    /// The [`WorkQueue`] has been dropped, so an idle worker need not wait for more jobs.
    closed: bool,
}

#[derive(Default)]
enum Watchdog {
    #[default]
    Absent,
    Starting,
    Running(Thread),
}

struct QueuedJob {
    ops: Vec<Op>,
    reply: Arc<Oneshot<JobResult>>,
}

impl WorkQueue {
    /// Makes a queue whose workers pass each batch to `perform`. No thread starts yet.
    pub fn new(
        limits: QueueLimits,
        perform: impl Fn(&[Op], &dyn Fn()) -> OpResults + Send + Sync + 'static,
    ) -> Self {
        let shared = Arc::new(SharedQueue {
            limits,
            perform: Box::new(perform),
            state: PerProcess::default(),
            breaker: CircuitBreaker::default(),
        });
        Self { shared }
    }

    /// The queue trips this breaker but never consults it. Callers do, before they submit a job.
    pub fn breaker(&self) -> &CircuitBreaker {
        &self.shared.breaker
    }

    /// Whether the store has stopped answering this queue. That lasts while the breaker is open or
    /// another attempt is waiting, and ends as soon as a batch succeeds.
    pub fn is_silent(&self) -> bool {
        let state = self.shared.state.lock();
        state.timed_out && (self.shared.breaker.is_open() || !state.running.is_empty())
    }

    /// Queues a job, even if the circuit breaker is open.
    ///
    /// No worker is woken until a reply is awaited or dropped. Jobs therefore share a round trip if
    /// they are all submitted before the first reply is awaited.
    pub fn submit(&self, priority: Priority, ops: Vec<Op>) -> PendingReply {
        let reply = Arc::new(Oneshot::new());
        let job = QueuedJob { ops, reply: Arc::clone(&reply) };
        self.shared.state.lock().jobs[priority as usize].push_back(job);
        PendingReply { unflushed_queue: Some(Arc::clone(&self.shared)), reply }
    }
}

impl Drop for WorkQueue {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.closed = true;
        for worker in &state.idle_workers {
            worker.unpark();
        }
    }
}

impl SharedQueue {
    /// Makes sure that a worker will take the queued jobs, if there are any. Unlocks `state`.
    fn wake_worker(self: &Arc<Self>, mut state: MutexGuard<'_, QueueState>) {
        state.flush_requested = state.jobs.iter().any(|jobs| !jobs.is_empty());
        if !state.flush_requested || state.worker_waking {
            return;
        }
        if let Some(worker) = state.idle_workers.pop() {
            state.worker_waking = true;
            // Unlock first, or the worker would wake only to wait for the lock.
            drop(state);
            worker.unpark();
            return;
        }
        if state.workers < self.limits.workers && state.stuck_workers < MAX_STUCK_WORKERS {
            if matches!(state.watchdog, Watchdog::Absent) && self.spawn(Self::run_watchdog) {
                state.watchdog = Watchdog::Starting;
            }
            // Without a watchdog, a store that hangs would hang its callers.
            if !matches!(state.watchdog, Watchdog::Absent) && self.spawn(Self::run_worker) {
                state.worker_waking = true;
                state.workers += 1;
            }
        }
        if state.workers == 0 {
            self.fail_queued_jobs(state);
        }
    }

    /// Starts a thread that runs `main`. Returns false if the system refuses.
    fn spawn(self: &Arc<Self>, main: fn(Arc<Self>)) -> bool {
        let queue = Arc::clone(self);
        fork::spawn("memo-store", move || main(queue))
    }

    /// Trips the circuit breaker, and fails every queued job. Unlocks `state`.
    fn fail_queued_jobs(&self, mut state: MutexGuard<'_, QueueState>) {
        self.breaker.trip();
        state.timed_out = true;
        state.flush_requested = false;
        let jobs = std::mem::take(&mut state.jobs);
        // Unlock first, because sending a reply runs a waker, which may submit another job.
        drop(state);
        for job in jobs.into_iter().flatten() {
            job.reply.send(Err(StoreError::timed_out()));
        }
    }

    /// The main function of a worker thread.
    fn run_worker(self: Arc<Self>) {
        while let Some((ops, batch)) = self.next_batch() {
            let results = catch_panic(|| (self.perform)(&ops, &|| batch.note_response()));
            // Free the records, which can be large, before their callers go on.
            drop(ops);
            let succeeded = results.as_ref().is_ok_and(|each| each.iter().all(Result::is_ok));
            // Only a slow failure trips the breaker. A prompt refusal costs a caller little, and
            // may concern only that caller's job.
            let failed_slowly = !succeeded && batch.since_response() > self.limits.timeout / 4;

            let mut state = self.state.lock();
            if succeeded {
                state.timed_out = false;
            }
            let Some(index) = state.running.iter().position(|other| Arc::ptr_eq(other, &batch))
            else {
                // The watchdog has failed this batch, and has given this worker's place away.
                state.stuck_workers -= 1;
                return;
            };
            state.running.swap_remove(index);
            if failed_slowly {
                self.fail_queued_jobs(state);
            } else {
                drop(state);
            }
            batch.send_replies(results);
            fork::give_way();
        }
    }

    /// Waits for jobs, and returns their operations with the batch that they now form. Returns
    /// `None` if the worker should end, because the queue is closed or has been idle for long.
    fn next_batch(self: &Arc<Self>) -> Option<(Vec<Op>, Arc<JobBatch>)> {
        let mut state = self.state.lock();
        let idle_since = Instant::now();
        state.worker_waking = false;
        while !state.flush_requested {
            if state.closed || idle_since.elapsed() >= IDLE_TIMEOUT {
                state.workers -= 1;
                // The watchdog ends with the last worker.
                if let Watchdog::Running(watchdog) = &state.watchdog {
                    watchdog.unpark();
                }
                return None;
            }
            let this_thread = thread::current();
            state.idle_workers.push(this_thread.clone());
            drop(state);
            fork::idle(|| thread::park_timeout(IDLE_TIMEOUT));
            state = self.state.lock();
            state.idle_workers.retain(|worker| worker.id() != this_thread.id());
            state.worker_waking = false;
        }

        let mut ops = Vec::new();
        let mut jobs = Vec::new();
        let mut bytes = 0;
        while jobs.len() < self.limits.jobs && bytes < MAX_BATCH_BYTES {
            let Some(job) = state.jobs.iter_mut().find_map(VecDeque::pop_front) else { break };
            for record in job.ops.iter().filter_map(Op::record) {
                bytes += record.bytes.len();
            }
            jobs.push(RunningJob { reply: job.reply, op_count: job.ops.len() });
            ops.extend(job.ops);
        }
        let batch = Arc::new(JobBatch { jobs, last_response: Mutex::new(Instant::now()) });
        state.running.push(Arc::clone(&batch));
        // Jobs that did not fit into this batch need another worker.
        self.wake_worker(state);
        Some((ops, batch))
    }

    /// The main function of the watchdog thread, which fails the batches that time out. The thread
    /// ends when there are no workers.
    fn run_watchdog(self: Arc<Self>) {
        let timeout = self.limits.timeout;
        self.state.lock().watchdog = Watchdog::Running(thread::current());
        loop {
            let mut state = self.state.lock();
            if state.workers == 0 {
                state.watchdog = Watchdog::Absent;
                return;
            }
            let waits = state.running.iter().map(|batch| batch.since_response());
            let time_left = match waits.enumerate().max_by_key(|&(_, waited)| waited) {
                Some((index, waited)) if waited >= timeout => {
                    let batch = state.running.swap_remove(index);
                    state.workers -= 1;
                    state.stuck_workers += 1;
                    self.fail_queued_jobs(state);
                    batch.send_replies(Err(StoreError::timed_out()));
                    continue;
                }
                Some((_, waited)) => timeout - waited,
                None => timeout,
            };
            drop(state);
            // A batch that begins during this sleep cannot time out before the sleep ends.
            let pause = time_left.clamp(Duration::from_millis(1), IDLE_TIMEOUT);
            fork::idle(|| thread::park_timeout(pause));
        }
    }
}

impl Flush for SharedQueue {
    fn flush(self: Arc<Self>) {
        self.wake_worker(self.state.lock());
    }
}

/// The jobs that one worker is performing together.
struct JobBatch {
    jobs: Vec<RunningJob>,
    /// When the store last responded, or else when the batch began.
    last_response: Mutex<Instant>,
}

struct RunningJob {
    reply: Arc<Oneshot<JobResult>>,
    /// How many of the batch's operations belong to this job.
    op_count: usize,
}

impl JobBatch {
    fn note_response(&self) {
        *lock(&self.last_response) = Instant::now();
    }

    fn since_response(&self) -> Duration {
        lock(&self.last_response).elapsed()
    }

    /// Sends each job its own part of `results`.
    fn send_replies(&self, results: OpResults) {
        match results {
            Ok(results) => {
                let mut results = results.into_iter();
                for job in &self.jobs {
                    // Take all of the job's results before looking for an error. Stopping at an
                    // error would leave the remaining results to the next job.
                    let own: Vec<_> = results.by_ref().take(job.op_count).collect();
                    job.reply.send(own.into_iter().collect());
                }
            }
            Err(error) => {
                for job in &self.jobs {
                    job.reply.send(Err(error.clone()));
                }
            }
        }
    }
}

/// The reply to a job that has been submitted. Dropping it does not cancel the job.
pub(in crate::store) struct PendingReply {
    /// The job's queue, until it has been flushed or its flush has been deferred.
    unflushed_queue: Option<Arc<SharedQueue>>,
    reply: Arc<Oneshot<JobResult>>,
}

impl PendingReply {
    /// Waits for the output of each of the job's operations, or the first error among them.
    pub async fn wait(mut self, wait_mode: WaitMode) -> JobResult {
        if wait_mode == WaitMode::Async
            && let Some(queue) = &self.unflushed_queue
        {
            // `poll_fn` serves only to get at the task's waker.
            let deferred =
                poll_fn(|context| Poll::Ready(lockstep::defer_flush(context.waker(), queue))).await;
            if deferred {
                self.unflushed_queue = None;
            }
        }
        self.flush();
        match wait_mode {
            WaitMode::Blocking => self.reply.receive_blocking(),
            WaitMode::Async => self.reply.receive().await,
        }
    }

    /// Wakes a worker, unless that has been arranged or the job is already done.
    fn flush(&mut self) {
        if let Some(queue) = self.unflushed_queue.take()
            && !self.reply.is_ready()
        {
            queue.wake_worker(queue.state.lock());
        }
    }
}

impl Drop for PendingReply {
    fn drop(&mut self) {
        self.flush();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::workers::join_in_lockstep;
    use crate::wait::block_on;

    #[test]
    fn jobs_that_are_submitted_before_any_is_awaited_make_one_batch() {
        static BATCHES: Mutex<Vec<usize>> = Mutex::new(Vec::new());
        let limits = QueueLimits { timeout: Duration::from_secs(30), workers: 4, jobs: 1024 };
        let queue = WorkQueue::new(limits, |ops, _| {
            lock(&BATCHES).push(ops.len());
            let echo = |op: &Op| match op {
                Op::Get(key) if key[..] == *b"7" => Err(StoreError::new("refused")),
                Op::Get(key) => Ok(OpOutput::Record(Some(key.to_vec()))),
                _ => Ok(OpOutput::Done),
            };
            Ok(ops.iter().map(echo).collect())
        });
        for _ in 0..3 {
            let keys = (0..1000).map(|n| n.to_string().into_bytes());
            let job = |key: &[u8]| vec![Op::Get(key.into()), Op::Announce(Vec::new())];
            let replies: Vec<_> =
                keys.clone().map(|key| queue.submit(Priority::High, job(&key))).collect();
            for (key, reply) in keys.zip(replies) {
                let record = block_on(reply.wait(WaitMode::Blocking))
                    .ok()
                    .and_then(|mut all| all.remove(0).record());
                assert_eq!(record, (key != b"7").then_some(key));
            }
        }
        assert_eq!(*lock(&BATCHES), [2000; 3]);
    }

    #[test]
    fn futures_in_lockstep_share_each_of_their_round_trips() {
        static BATCHES: Mutex<Vec<usize>> = Mutex::new(Vec::new());
        let limits = QueueLimits { timeout: Duration::from_secs(30), workers: 4, jobs: 1024 };
        let queue = WorkQueue::new(limits, |ops, _| {
            lock(&BATCHES).push(ops.len());
            Ok(ops.iter().map(|_| Ok(OpOutput::Done)).collect())
        });
        let talk = async |n: usize| {
            for _ in 0..n % 4 {
                let reply = queue.submit(Priority::High, vec![Op::Announce(Vec::new())]);
                reply.wait(WaitMode::Async).await.unwrap();
            }
            n
        };
        let outputs = block_on(join_in_lockstep(WaitMode::Blocking, (0..1000).map(talk).collect()));
        assert!(outputs.into_iter().eq(0..1000));
        assert_eq!(*lock(&BATCHES), [750, 500, 250]);
    }
}
