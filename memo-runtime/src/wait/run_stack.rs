//! The runs that this thread is inside.
//!
//! A sync run is on its thread's stack while its body runs. An async run is on the stack only while
//! it is being polled. When code waits, every run on the stack waits with it.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::event::WaitMode;
use super::run_id::{RunId, is_tracked};
use crate::sync::thread_local;

/// No run has this id.
const NO_RUN: RunId = 0;

/// Names a thread. Unlike a `ThreadId`, it is cheap to get and has an order. It is never zero.
pub(super) type ThreadNumber = u64;

#[derive(Clone, Copy)]
struct Frame {
    run: RunId,
    /// The innermost blocking run among this frame and those outside it, or `NO_RUN`.
    blocking_run: RunId,
}

thread_local! {
    /// The outermost frame comes first.
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    /// The stack for the destructors of thread-locals that outlive `FRAMES`. It has no destructor, so
    /// it lasts as long as the thread. Its memory is freed whenever it becomes empty.
    static LATE_FRAMES: RefCell<ManuallyDrop<Vec<Frame>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
    /// The run of the last frame, where a hit can read it in one step.
    static INNERMOST: Cell<RunId> = const { Cell::new(NO_RUN) };
    /// Zero until it is first needed.
    static THREAD_NUMBER: Cell<ThreadNumber> = const { Cell::new(0) };
}

/// Calls `action` with this thread's stack.
#[inline]
fn with_frames<T>(action: impl FnOnce(&mut Vec<Frame>) -> T + Copy) -> T {
    match FRAMES.try_with(move |frames| action(&mut frames.borrow_mut())) {
        Ok(output) => output,
        Err(_) => with_late_frames(action),
    }
}

fn with_late_frames<T>(action: impl FnOnce(&mut Vec<Frame>) -> T) -> T {
    LATE_FRAMES.with(|frames| {
        let mut frames = frames.borrow_mut();
        let output = action(&mut frames);
        if frames.is_empty() {
            frames.shrink_to_fit();
        }
        output
    })
}

#[inline]
fn innermost_blocking_run(frames: &[Frame]) -> RunId {
    frames.last().map_or(NO_RUN, |frame| frame.blocking_run)
}

/// The run that this thread is directly inside, if that run is tracked.
#[inline]
pub(crate) fn tracked_run() -> Option<RunId> {
    let run = INNERMOST.with(Cell::get);
    if is_tracked(run) { Some(run) } else { None }
}

/// All the runs that this thread is inside.
pub(super) fn enclosing_runs() -> Vec<RunId> {
    with_frames(|frames| {
        frames.iter().map(|frame| frame.run).filter(|&run| run != NO_RUN).collect()
    })
}

#[inline]
pub(super) fn current_thread() -> ThreadNumber {
    static NEXT_NUMBER: AtomicU64 = AtomicU64::new(1);
    THREAD_NUMBER.with(|number| {
        if number.get() == 0 {
            number.set(NEXT_NUMBER.fetch_add(1, Relaxed));
        }
        number.get()
    })
}

/// A place where tasks are polled.
///
/// One thread can have several, because a sync body may call `block_on`. Until that body returns, the
/// executors outside it poll nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Executor {
    pub(super) thread: ThreadNumber,
    /// The innermost blocking run around the executor, or `NO_RUN`.
    blocking_run: RunId,
}

impl Executor {
    /// The executor that is polling the caller.
    #[inline]
    pub(crate) fn current() -> Self {
        let blocking_run = with_frames(|frames| innermost_blocking_run(frames));
        Self { thread: current_thread(), blocking_run }
    }

    /// The executors of this thread that are outside the current one.
    pub(super) fn enclosing() -> Vec<Self> {
        let thread = current_thread();
        with_frames(|frames| {
            let mut executors = Vec::new();
            let mut blocking_run = NO_RUN;
            for frame in frames {
                if frame.blocking_run != blocking_run {
                    executors.push(Self { thread, blocking_run });
                    blocking_run = frame.blocking_run;
                }
            }
            executors
        })
    }
}

/// Keeps a run on this thread's stack until it is dropped. It must not be held across an `await`.
pub(crate) struct RunScope(());

impl RunScope {
    #[inline]
    pub(crate) fn enter(run: RunId, wait_mode: WaitMode) -> Self {
        match wait_mode {
            WaitMode::Blocking => Self::push::<true>(run),
            WaitMode::Async => Self::push::<false>(run),
        }
    }

    /// This is not inlined, to keep the stack frames of a recursive function small.
    #[inline(never)]
    fn push<const IS_BLOCKING: bool>(run: RunId) -> Self {
        INNERMOST.with(|innermost| innermost.set(run));
        with_frames(move |frames| {
            let blocking_run = if IS_BLOCKING { run } else { innermost_blocking_run(frames) };
            frames.push(Frame { run, blocking_run });
        });
        Self(())
    }

    /// Makes [`tracked_run`] return `None` until the result is dropped.
    pub(crate) fn untracked() -> Option<Self> {
        if tracked_run().is_some() { Some(Self::enter(NO_RUN, WaitMode::Async)) } else { None }
    }
}

impl Drop for RunScope {
    fn drop(&mut self) {
        let outer = with_frames(|frames| {
            frames.pop();
            frames.last().map_or(NO_RUN, |frame| frame.run)
        });
        INNERMOST.with(|innermost| innermost.set(outer));
    }
}
