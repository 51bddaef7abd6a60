//! A thread that repeats a task until it is stopped, and that a caller can ask for an early run.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::fork;
use crate::store::error::{Result, StoreError, ignore_panic};
use crate::store::per_process::PerProcess;
use crate::wait::{Event, WaitMode};

/// A forked child restarts the thread, unless it has been stopped.
#[derive(Default)]
pub(in crate::store) struct PeriodicThread {
    stopped: AtomicBool,
    state: PerProcess<ThreadState>,
}

#[derive(Default)]
struct ThreadState {
    /// `None` until the thread is running.
    thread: Option<Thread>,
    /// An early run that has been asked for, and has not begun.
    requested: Option<Arc<RequestedRun>>,
}

#[derive(Default)]
struct RequestedRun {
    result: OnceLock<Result<()>>,
    ended: Event,
}

impl PeriodicThread {
    /// Starts the thread, which runs `task` after each `interval`. Returns false if the system refuses.
    pub fn start(
        self: &Arc<Self>,
        interval: Duration,
        task: impl Fn() -> Result<()> + Send + Sync + 'static,
    ) -> bool {
        let this = Arc::clone(self);
        fork::spawn_lasting("memo-store", move || {
            this.state.lock().thread = Some(thread::current());
            while this.sleep(interval) {
                let requested = this.state.lock().requested.take();
                let result = task();
                if let Some(run) = requested {
                    run.result.get_or_init(|| result);
                    ignore_panic(|| run.ended.set());
                }
                fork::give_way();
            }
        })
    }

    /// Ends the thread as soon as it is between two runs of its task. This does not wait.
    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
        if let Some(thread) = &self.state.lock().thread {
            thread.unpark();
        }
    }

    /// Has the thread begin a run of its task as soon as it can. This does not wait.
    pub fn run_soon(&self) {
        self.request_run();
    }

    /// Waits for a run of the task that begins after this call, and returns that run's result. Fails
    /// if the run has not ended within `patience`.
    pub async fn run_now(&self, wait_mode: WaitMode, patience: Duration) -> Result<()> {
        let run = self.request_run();
        // The task may call the user's code, which must not wait for the thread that it is on.
        if !self.is_current_thread() {
            run.ended.wait(wait_mode, Instant::now().checked_add(patience)).await;
        }
        run.result.get().cloned().unwrap_or_else(|| Err(StoreError::timed_out()))
    }

    fn is_current_thread(&self) -> bool {
        let state = self.state.lock();
        state.thread.as_ref().is_some_and(|thread| thread.id() == thread::current().id())
    }

    fn request_run(&self) -> Arc<RequestedRun> {
        let mut state = self.state.lock();
        if let Some(thread) = &state.thread {
            thread.unpark();
        }
        Arc::clone(state.requested.get_or_insert_default())
    }

    /// Sleeps until the next run is due, and returns true. Returns false if the thread must end.
    fn sleep(&self, interval: Duration) -> bool {
        let start = Instant::now();
        while !self.stopped.load(SeqCst) {
            let time_left = interval.saturating_sub(start.elapsed());
            if time_left.is_zero() || self.state.lock().requested.is_some() {
                return true;
            }
            fork::idle(|| thread::park_timeout(time_left));
        }
        false
    }
}
