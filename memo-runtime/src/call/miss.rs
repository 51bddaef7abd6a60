//! A call that found no value: it runs the body, or waits for a caller that does.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use super::run::Run;
use crate::flight::{
    Claim, Ending, Home, Manner, Pace, Request, SharedError, Signal, Waiting, at_once,
};
use crate::observe::WaitTrace;
use crate::raw::Owned;

/// A caller that has waited through this many failed runs waits no more, so that an outage builds
/// no queue.
pub(crate) const FAILURES: u32 = 2;

pub struct Miss<H: Deref<Target: Home>> {
    /// It has not started unless a claim has said so. Starting it in place saves moving it about.
    pub(crate) run: Run<H>,
    pub(crate) request: Request,
    /// Whether another's error is one that this function can return.
    pub(super) accepts: fn(&SharedError) -> bool,
}

/// A result that took no run of this caller's.
pub enum Answer {
    Value(Owned),
    /// Holds an error that the caller accepts.
    Error(Arc<Ending>),
}

impl<H: Deref<Target: Home>> Miss<H> {
    /// Answers the call, or else starts its run.
    #[inline]
    pub(crate) fn begin(&mut self) -> Option<Answer> {
        match self.claim(Pace::Blocking) {
            Claim::Run => None,
            Claim::Hit(value) => Some(Answer::Value(value)),
            Claim::Wait(signal) => self.block(signal),
        }
    }

    pub(crate) async fn begin_async(&mut self) -> Option<Answer> {
        match self.claim(Pace::Async) {
            Claim::Run => None,
            Claim::Hit(value) => Some(Answer::Value(value)),
            // Boxed, to keep the waiter's state out of every caller's future.
            Claim::Wait(signal) => Box::pin(self.wait(signal, Pace::Async)).await,
        }
    }

    #[inline]
    pub(crate) fn claim(&mut self, pace: Pace) -> Claim {
        self.request.set_pace(pace);
        self.run.home.claim(&mut self.request, &mut self.run.start)
    }

    #[cold]
    #[inline(never)]
    fn block(&mut self, signal: Arc<Signal>) -> Option<Answer> {
        at_once(self.wait(signal, Pace::Blocking))
    }

    /// Waits for other callers' runs, until one answers this call or it starts its own.
    async fn wait(&mut self, mut signal: Arc<Signal>, pace: Pace) -> Option<Answer> {
        let patience = self.run.home.patience();
        let deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
        let mut failures = 0;
        loop {
            let starves = pace == Pace::Blocking && signal.needs_this_thread();
            match if starves { None } else { Waiting::begin(signal.run) } {
                // The run that cannot finish without this one has the better claim to the entry.
                None => self.request.manner = Manner::Aside,
                Some(_waiting) => {
                    let trace = WaitTrace::begin(self.run.home.label(), false);
                    let over = signal.wait(pace, deadline).await;
                    let answer = signal.ending().and_then(|ending| self.answer(ending));
                    trace.end(answer.is_some());
                    if let Some(answer) = answer {
                        return Some(answer);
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
                Claim::Hit(value) => return Some(Answer::Value(value)),
                Claim::Run => return None,
                Claim::Wait(signal) => signal,
            };
        }
    }

    /// This caller's copy of another's result, if there is one for it.
    pub(super) fn answer(&self, ending: Arc<Ending>) -> Option<Answer> {
        let answer = match &*ending {
            Ending::Value(value) => Answer::Value((self.request.clone)(value.as_ref())),
            Ending::Error(error) if (self.accepts)(error) => Answer::Error(ending),
            Ending::Error(_) => return None,
        };
        self.run.home.count_wait();
        Some(answer)
    }
}
