//! A call that found no value: it waits for another caller's run, or has one of its own.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::outcome::Split;
use crate::cache::{Claim, Claimant, Completion, Core, Mode, Request, Ticket, Trackable};
use crate::platform;
use crate::stats::Source;
use crate::trace::{RunTrace, WaitTrace};
use crate::track::graph;
use crate::wait::{
    Accepts, Inside, Pace, RunId, SharedError, Signal, Waiters, Waiting, at_once, tracked_run,
};

/// A caller that has waited through this many failed runs waits no more, so that an outage builds
/// no queue.
pub(crate) const FAILURES: u32 = 2;

/// The `cache_if` of a function whose cache is the user's.
type Wanted<V> = Box<dyn Fn(&V) -> bool + Send + Sync>;

/// What few calls have.
pub(crate) struct Extras<K, V> {
    pub(crate) tags: Box<[String]>,
    pub(super) wanted: Option<Wanted<V>>,
    /// The run that this call could not wait for, to which it lends its value.
    borrower: Option<Arc<Signal<V>>>,
    /// A copy of the key, for a second claim.
    pub(super) spare_key: Option<K>,
    /// Its caller has returned with a stale value, and has been counted.
    pub(super) postponed: bool,
    /// See [`Witness`](super::Witness).
    pub(super) source: Option<Arc<OnceLock<Source>>>,
}

/// If it is dropped during its run, by a panic or a cancellation, a waiter takes over.
///
/// A recursion has one on the stack for each level, so it is small, and its methods are out of line.
pub struct Miss<H: Deref<Target = Core<K, V>>, K, V> {
    pub(crate) core: H,
    pub(crate) request: Request<K>,
    /// `None` until its run has begun, and once that is complete.
    pub(crate) ticket: Option<Ticket>,
    extras: Option<Box<Extras<K, V>>>,
    pub(crate) trace: RunTrace,
}

/// A result that took no run of this caller's.
pub(crate) enum Answer<V> {
    Value(V),
    /// One that the caller accepts.
    Error(SharedError),
}

impl<V> Answer<V> {
    #[inline]
    pub(crate) fn into_returned<R, S: Split<V, R>>(self) -> R {
        match self {
            Self::Value(value) => S::from_value(value),
            Self::Error(error) => S::from_error(&error).expect("the error was accepted"),
        }
    }
}

impl<H: Deref<Target = Core<K, V>>, K, V> Miss<H, K, V> {
    #[inline]
    pub(super) fn new(core: H, request: Request<K>) -> Self {
        Self { core, request, ticket: None, extras: None, trace: RunTrace::default() }
    }

    pub(crate) fn extras(&mut self) -> &mut Extras<K, V> {
        let none = || {
            Box::new(Extras {
                tags: Box::default(),
                wanted: None,
                borrower: None,
                spare_key: None,
                postponed: false,
                source: None,
            })
        };
        self.extras.get_or_insert_with(none)
    }

    #[cfg(feature = "store")]
    pub(crate) fn take_spare_key(&mut self) -> Option<K> {
        self.extras.as_mut()?.spare_key.take()
    }

    #[cfg(feature = "store")]
    pub(crate) fn is_postponed(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.postponed)
    }

    /// Has the run, if it comes to one, record its uses.
    #[inline(never)]
    pub(super) fn track(&mut self)
    where
        H: Trackable,
    {
        self.core.common.owner().tracked.get_or_init(|| self.core.tracked());
        self.request.tracked = true;
    }

    /// Says where the answer came from, if the caller asked and it was not the caller's own run.
    pub(crate) fn tell(&self, source: Source) {
        if let Some(told) = self.extras.as_ref().and_then(|extras| extras.source.as_ref()) {
            let _ = told.set(source);
        }
    }

    fn found(&self, value: V, source: Source) -> Option<Answer<V>> {
        self.tell(source);
        Some(Answer::Value(value))
    }

    /// The answer that a claim gave, or none if it began a run, or else the run to wait for.
    #[inline]
    pub(crate) fn settle(&self, claim: Claim<V>) -> Result<Option<Answer<V>>, Arc<Signal<V>>> {
        match claim {
            Claim::Run => Ok(None),
            Claim::Hit(value, source) => Ok(self.found(value, source)),
            Claim::Failed(error) => {
                self.tell(Source::Hit);
                Ok(Some(Answer::Error(error)))
            }
            Claim::Wait(signal) => Err(signal),
        }
    }

    /// Notes that the body has returned, an error or a value.
    #[inline]
    pub(crate) fn returned<T, R, S: Split<T, R>>(&mut self, returned: &R) {
        self.trace.returned(S::value(returned).is_some());
        if S::is_error(returned) {
            self.core.common.count_failure();
        }
    }

    /// The body and the completion both call the user's code, so both happen inside the run.
    #[inline]
    pub(crate) fn enter(&self, pace: Pace) -> impl Sized + use<H, K, V> {
        let inside = self.ticket.as_ref().map(|ticket| Inside::enter(ticket.run, pace));
        (self.trace.enter(|| self.core.common.name()), inside)
    }
}

impl<H: Deref<Target = Core<K, V>>, K, V: Clone> Miss<H, K, V> {
    /// Under `background`, the run has been claimed already.
    #[inline]
    pub(crate) fn claim(&mut self, pace: Pace, accepts: Accepts) -> Claim<V> {
        if self.ticket.is_some() {
            return Claim::Run;
        }
        self.claim_within(None, tracked_run(), pace, accepts)
    }

    /// See [`Claimant::within`].
    #[inline]
    pub(crate) fn claim_within(
        &mut self,
        within: Option<RunId>,
        user: Option<RunId>,
        pace: Pace,
        accepts: Accepts,
    ) -> Claim<V> {
        let tags = self.extras.as_ref().map_or(&[][..], |extras| &extras.tags);
        self.core.claim(
            &mut self.request,
            &Claimant { tags, pace, accepts, within, user },
            &mut self.ticket,
        )
    }

    /// Answers the call, or else begins its run.
    #[inline(never)]
    pub(crate) fn begin(&mut self, accepts: Accepts) -> Option<Answer<V>> {
        let claim = self.claim(Pace::Blocking, accepts);
        self.settle(claim).unwrap_or_else(|signal| self.block(signal, accepts))
    }

    #[cold]
    fn block(&mut self, signal: Arc<Signal<V>>, accepts: Accepts) -> Option<Answer<V>> {
        at_once(self.wait(signal, Pace::Blocking, accepts))
    }

    /// As [`Self::begin`], at either pace.
    pub(crate) async fn begin_at(&mut self, pace: Pace, accepts: Accepts) -> Option<Answer<V>> {
        let claim = self.claim(pace, accepts);
        let signal = match self.settle(claim) {
            Ok(answer) => return answer,
            Err(signal) => signal,
        };
        // Boxed, to keep the waiter's state out of every caller's future.
        Box::pin(self.wait(signal, pace, accepts)).await
    }

    /// Waits for other callers' runs, until one answers this call or it begins its own.
    async fn wait(
        &mut self,
        mut signal: Arc<Signal<V>>,
        pace: Pace,
        accepts: Accepts,
    ) -> Option<Answer<V>> {
        let (deadline, mut waits) = (self.deadline(), 0);
        loop {
            let answer = self.wait_for(signal, pace, accepts, deadline, &mut waits).await;
            if answer.is_some() {
                return answer;
            }
            let claim = self.claim(pace, accepts);
            signal = match self.settle(claim) {
                Ok(answer) => return answer,
                Err(signal) => signal,
            };
        }
    }

    /// When a caller that begins to wait now has waited long enough.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let patience = self.core.common.config.wait.filter(|_| platform::HAS_THREADS)?;
        Instant::now().checked_add(patience)
    }

    /// Waits for one run, after `waits` others. If it gives no answer, the caller claims again.
    pub(crate) async fn wait_for(
        &mut self,
        signal: Arc<Signal<V>>,
        pace: Pace,
        accepts: Accepts,
        deadline: Option<Instant>,
        waits: &mut u32,
    ) -> Option<Answer<V>> {
        let Some(_waiting) = Waiting::begin(signal.target, &signal, Some(pace)) else {
            return self.break_cycle(signal);
        };
        let trace = WaitTrace::begin(self.core.common.name(), false);
        let over = platform::may_wait(pace == Pace::Blocking, self.core.common.config.wait)
            && signal.wait(pace, deadline).await;
        *waits += 1;
        if !over || *waits == FAILURES {
            self.request.mode = Mode::Impatient;
        }
        let answer = self.answer(signal, accepts);
        trace.end(answer.is_some());
        answer
    }

    /// For a call that cannot wait for `signal`: the value that an earlier such call lent, or else
    /// a run of its own. That is not stored, since the run that cannot finish without it has the
    /// better claim to the entry.
    pub(super) fn break_cycle(&mut self, signal: Arc<Signal<V>>) -> Option<Answer<V>> {
        if let Some(value) = signal.lent.get() {
            self.core.common.count_wait();
            return self.found(value.clone(), Source::Waited);
        }
        self.request.mode = Mode::Bypass;
        self.extras().borrower = Some(signal);
        None
    }

    /// This caller's copy of another's result, if there is one for it.
    pub(super) fn answer(&self, signal: Arc<Signal<V>>, accepts: Accepts) -> Option<Answer<V>> {
        let result = signal.result.get()?;
        let source = if signal.stale.load(Relaxed) { Source::Stale } else { Source::Waited };
        let answer = match result {
            Ok(value) => Answer::Value(value.clone()),
            Err(error) if accepts(error) => Answer::Error(error.clone()),
            Err(_) => return None,
        };
        // The run may yet give its entry a value that can be kept.
        if let Some(user) = self.request.user().filter(|_| source == Source::Stale) {
            graph().spoil(user);
        }
        self.core.common.count_wait();
        self.tell(source);
        Some(answer)
    }

    /// Completes the run, and returns the caller's answer. The queued callbacks are called when the
    /// waiters are dropped, which is at once unless there is a place to `keep` them.
    #[inline(never)]
    pub(crate) fn finish<R, S: Split<V, R>>(
        &mut self,
        returned: R,
        keep: Option<&mut Option<Waiters<V>>>,
    ) -> R {
        self.returned::<V, R, S>(&returned);
        self.complete::<R, S>(returned, keep)
    }

    /// As [`Self::finish`], for a result that has been noted.
    #[inline]
    pub(crate) fn complete<R, S: Split<V, R>>(
        &mut self,
        returned: R,
        keep: Option<&mut Option<Waiters<V>>>,
    ) -> R {
        let share = || S::share_error(&returned);
        let completion = match S::value(&returned) {
            Some(value) if self.extras.is_none() || self.consult_extras(value) => {
                Completion::Value(value)
            }
            Some(value) => Completion::Unwanted(value),
            None => Completion::Failed(&share),
        };
        let completed = self.core.complete(&mut self.ticket, completion);
        if let Some(keep) = keep {
            *keep = completed.waiters;
        }
        match completed.stale {
            Some(stale) => {
                self.tell(Source::Stale);
                S::from_value(stale)
            }
            None => returned,
        }
    }

    /// Lends `value` if this call broke a cycle, and says whether the value is wanted.
    fn consult_extras(&mut self, value: &V) -> bool {
        let extras = self.extras();
        if let Some(borrower) = extras.borrower.take() {
            let _ = borrower.lent.set(value.clone());
        }
        extras.wanted.as_ref().is_none_or(|wanted| wanted(value))
    }
}

impl<H: Deref<Target = Core<K, V>>, K, V> Drop for Miss<H, K, V> {
    #[inline]
    fn drop(&mut self) {
        if let Some(ticket) = &self.ticket {
            self.core.abandon(ticket);
        }
    }
}
