//! Drives many futures in lockstep, so that their requests to a store share round trips.
//!
//! The futures are polled in rounds. A future that submits a job would normally wake a worker at
//! once. During a round that flush is deferred until all futures have been polled, so the worker
//! finds all their jobs together. The next round begins when every unfinished future has been woken.
//!
//! This lets a `batch` call run the code of a single call for each id. That code knows nothing about
//! the other ids, or about whether the caller blocks.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use crate::wait::{Event, WaitMode};

/// Runs all `futures`, and returns their outputs in the same order.
///
/// `wait_mode` says how to wait between rounds. The futures themselves must use
/// [`WaitMode::Async`], or the first would block the thread before the second is polled.
pub(in crate::store) async fn join_in_lockstep<F: Future>(
    wait_mode: WaitMode,
    futures: Vec<F>,
) -> Vec<F::Output> {
    let mut outputs: Vec<Option<F::Output>> = futures.iter().map(|_| None).collect();
    let mut unfinished: Vec<(usize, Pin<Box<F>>)> =
        futures.into_iter().map(Box::pin).enumerate().collect();
    while !unfinished.is_empty() {
        let round =
            Arc::new(Round { not_woken: unfinished.len().into(), all_woken: Event::default() });
        let waker = Waker::from(Arc::clone(&round));
        let scope = DeferScope::enter(waker.clone());
        unfinished.retain_mut(|(index, future)| {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Pending => true,
                Poll::Ready(output) => {
                    outputs[*index] = Some(output);
                    // A finished future counts as woken, or the round would never end.
                    waker.wake_by_ref();
                    false
                }
            }
        });
        // This flushes the queues. It must come before the wait, which depends on their workers.
        drop(scope);
        round.all_woken.wait(wait_mode, None).await;
    }
    outputs.into_iter().flatten().collect()
}

/// The waker that all futures of one round share.
struct Round {
    /// How many of the futures have neither finished nor been woken.
    not_woken: AtomicUsize,
    all_woken: Event,
}

impl Wake for Round {
    fn wake(self: Arc<Self>) {
        if self.not_woken.fetch_sub(1, SeqCst) == 1 {
            self.all_woken.set();
        }
    }
}

/// A queue whose jobs wait until it is flushed.
pub(super) trait Flush {
    fn flush(self: Arc<Self>);
}

/// The queues to flush at the end of a round.
struct DeferredFlushes {
    /// Tells the round's own futures from others that this thread polls meanwhile.
    round_waker: Waker,
    queues: Vec<Arc<dyn Flush>>,
}

thread_local! {
    /// The deferred flushes of the round that this thread is polling, if there is such a round.
    static DEFERRED: RefCell<Option<DeferredFlushes>> = const { RefCell::new(None) };
}

/// If `waker` belongs to the current round, arranges to flush `queue` when the round ends, and
/// returns true. Otherwise the caller must flush the queue itself.
pub(super) fn defer_flush(waker: &Waker, queue: &Arc<impl Flush + 'static>) -> bool {
    let deferred = DEFERRED.try_with(|current| {
        let mut current = current.borrow_mut();
        let Some(DeferredFlushes { round_waker, queues }) = &mut *current else { return false };
        if !round_waker.will_wake(waker) {
            return false;
        }
        if !queues.iter().any(|other| std::ptr::addr_eq(Arc::as_ptr(other), Arc::as_ptr(queue))) {
            queues.push(Arc::clone(queue) as Arc<dyn Flush>);
        }
        true
    });
    deferred.unwrap_or(false)
}

/// Defers flushes while it lives, and performs them when it is dropped, even by a panic.
struct DeferScope {
    /// The flushes of an enclosing round, which are put back when this scope ends.
    outer: Option<DeferredFlushes>,
}

impl DeferScope {
    fn enter(round_waker: Waker) -> Self {
        let own = DeferredFlushes { round_waker, queues: Vec::new() };
        Self { outer: Self::replace_current(Some(own)) }
    }

    /// Does nothing if the thread is ending and its thread-local is already gone.
    fn replace_current(flushes: Option<DeferredFlushes>) -> Option<DeferredFlushes> {
        DEFERRED.try_with(|current| current.replace(flushes)).unwrap_or(None)
    }
}

impl Drop for DeferScope {
    fn drop(&mut self) {
        if let Some(own) = Self::replace_current(self.outer.take()) {
            for queue in own.queues {
                queue.flush();
            }
        }
    }
}
