//! Drives many futures that talk to a store in step, so that each of their round trips is shared.
//!
//! A round polls them all, and only then calls the workers. The next begins when each that is not
//! finished has been woken. So the futures need not know of each other, nor of the caller's pace.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use crate::wait::{Event, Pace};

/// Something to do at the end of a round, such as to call a queue's worker.
pub(super) trait Errand {
    fn run(self: Arc<Self>);
}

/// The waker of a round, and the errands that its futures have left.
struct Errands(Waker, Vec<Arc<dyn Errand>>);

thread_local! {
    /// Of the round that this thread is polling.
    static ERRANDS: RefCell<Option<Errands>> = const { RefCell::new(None) };
}

/// Leaves `errand` to the end of the round, if `waker` is a round's. Returns whether it is.
pub(super) fn put_off(waker: &Waker, errand: &Arc<impl Errand + 'static>) -> bool {
    let leave = |errands: &RefCell<Option<Errands>>| {
        let mut errands = errands.borrow_mut();
        let Errands(_, all) = errands.as_mut().filter(|it| it.0.will_wake(waker))?;
        if !all.iter().any(|other| std::ptr::addr_eq(Arc::as_ptr(other), Arc::as_ptr(errand))) {
            all.push(Arc::clone(errand) as Arc<dyn Errand>);
        }
        Some(())
    };
    ERRANDS.try_with(leave).is_ok_and(|left| left.is_some())
}

/// Collects the errands of a round, and runs them when it is dropped. It holds those of an outer one.
struct Polling(Option<Errands>);

impl Polling {
    fn swap(errands: Option<Errands>) -> Option<Errands> {
        ERRANDS.try_with(|current| current.replace(errands)).ok()?
    }
}

impl Drop for Polling {
    fn drop(&mut self) {
        Self::swap(self.0.take()).into_iter().flat_map(|own| own.1).for_each(Errand::run);
    }
}

struct Round {
    /// How many of its futures are neither finished nor woken.
    asleep: AtomicUsize,
    over: Event,
}

impl Wake for Round {
    fn wake(self: Arc<Self>) {
        if self.asleep.fetch_sub(1, SeqCst) == 1 {
            self.over.set();
        }
    }
}

/// The outputs of `futures`, which must have the async pace, in their order.
pub(in crate::store) async fn in_step<F: Future>(pace: Pace, futures: Vec<F>) -> Vec<F::Output> {
    let mut outputs: Vec<Option<F::Output>> = futures.iter().map(|_| None).collect();
    let mut left: Vec<(usize, Pin<Box<F>>)> =
        futures.into_iter().map(Box::pin).enumerate().collect();
    while !left.is_empty() {
        let round = Arc::new(Round { asleep: left.len().into(), over: Event::default() });
        let waker = Waker::from(Arc::clone(&round));
        {
            let _polling = Polling(Polling::swap(Some(Errands(waker.clone(), Vec::new()))));
            left.retain_mut(|(at, future)| {
                let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker))
                else {
                    return true;
                };
                outputs[*at] = Some(output);
                waker.wake_by_ref();
                false
            });
        }
        round.over.wait(pace, None).await;
    }
    outputs.into_iter().flatten().collect()
}
