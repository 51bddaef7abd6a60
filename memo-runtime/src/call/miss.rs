//! A call that found no value: it runs the body, or waits for a caller that does.

use std::future::poll_fn;
use std::ops::{ControlFlow, Deref};
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use super::outcome::{Outcome, Split};
use super::run::Run;
use crate::flight::{Claim, Ending, Home, Manner, Pace, Request, Signal, Start, Waiting, at_once};
use crate::sync::thread;

/// A caller that has waited through this many failed runs waits no more, so that an outage builds
/// no queue.
pub(crate) const FAILURES: u32 = 2;

pub struct Miss<H, K, V, R, S> {
    pub(crate) home: H,
    pub(crate) request: Request<K>,
    pub(super) wanted: Option<fn(&V) -> bool>,
    pub(super) outcome: Outcome<V, R, S>,
}

impl<H: Deref<Target: Home<K, V>>, K, V: Clone, R, S: Split<V, R>> Miss<H, K, V, R, S> {
    /// Out of line, so that a hit does not pay for its stack frame. A recursive function has one of
    /// these for each level, so all but the body's call is further out of line.
    #[inline(never)]
    pub(super) fn run(self, body: impl FnOnce() -> R) -> R {
        match self.begin() {
            ControlFlow::Break(answer) => answer,
            ControlFlow::Continue(mut run) => {
                let _inside = run.enter();
                run.finish(body())
            }
        }
    }

    pub(super) async fn run_async<F: Future<Output = R>>(mut self, body: impl FnOnce() -> F) -> R {
        let start = match self.claim(Pace::Async) {
            Claim::Hit(value) => return S::from_value(value),
            Claim::Run(start) => start,
            // Boxed, to keep the waiter's state out of every caller's future.
            Claim::Wait(signal) => match Box::pin(self.wait(signal, Pace::Async)).await {
                ControlFlow::Break(answer) => return answer,
                ControlFlow::Continue(start) => start,
            },
        };
        let mut run = self.into_run(start);
        let mut body = pin!({
            let _inside = run.enter();
            body()
        });
        poll_fn(|context| {
            let _inside = run.enter();
            body.as_mut().poll(context).map(|returned| run.finish(returned))
        })
        .await
    }

    #[inline(never)]
    fn begin(mut self) -> ControlFlow<R, Run<H, K, V, R, S>> {
        let start = match self.claim(Pace::Blocking) {
            Claim::Hit(value) => return ControlFlow::Break(S::from_value(value)),
            Claim::Run(start) => start,
            Claim::Wait(signal) => self.block(signal)?,
        };
        ControlFlow::Continue(self.into_run(start))
    }

    #[inline]
    pub(crate) fn claim(&mut self, pace: Pace) -> Claim<V> {
        self.request.task_thread = (pace == Pace::Async).then(|| thread::current().id());
        self.home.claim(&mut self.request)
    }

    #[inline]
    pub(crate) fn into_run(self, start: Start) -> Run<H, K, V, R, S> {
        Run::new(self.home, start, self.wanted, self.outcome)
    }

    #[cold]
    #[inline(never)]
    fn block(&mut self, signal: Arc<Signal<V>>) -> ControlFlow<R, Start> {
        at_once(self.wait(signal, Pace::Blocking))
    }

    /// Waits for other callers' runs, until one answers this call or it starts its own.
    pub(crate) async fn wait(
        &mut self,
        mut signal: Arc<Signal<V>>,
        pace: Pace,
    ) -> ControlFlow<R, Start> {
        let patience = self.home.patience();
        let deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
        let mut failures = 0;
        loop {
            let starves = pace == Pace::Blocking && signal.needs_this_thread();
            match if starves { None } else { Waiting::begin(signal.run) } {
                // The run that cannot finish without this one has the better claim to the entry.
                None => self.request.manner = Manner::Aside,
                Some(_waiting) => {
                    let over = signal.wait(pace, deadline).await;
                    if let Some(answer) = signal.ending().and_then(|ending| Self::answer(&ending)) {
                        self.home.count_wait();
                        return ControlFlow::Break(answer);
                    }
                    failures += 1;
                    if !over || failures == FAILURES {
                        self.request.manner = Manner::Impatient;
                    }
                }
            }
            // The old signal may hold user values, which must not be dropped once we own a run.
            drop(signal);
            signal = match self.claim(pace) {
                Claim::Hit(value) => return ControlFlow::Break(S::from_value(value)),
                Claim::Run(start) => return ControlFlow::Continue(start),
                Claim::Wait(signal) => signal,
            };
        }
    }

    /// This caller's copy of another's result, if there is one for it.
    pub(super) fn answer(ending: &Ending<V>) -> Option<R> {
        match ending {
            Ending::Value(value) => Some(S::from_value(value.clone())),
            Ending::Error(error) => S::from_error(error),
        }
    }
}
