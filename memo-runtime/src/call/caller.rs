//! The steps of a call that found no value: it claims, waits if it must, and completes its run.
//!
//! This is [`Miss`](super::miss::Miss) without its types, and is compiled once.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use crate::cache::{
    AnyCargo, AnyCore, Claim, Claimant, Common, Completion, Mode, Request, Stake, Ticket,
};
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

/// What few calls have.
#[derive(Default)]
pub(crate) struct Extras {
    pub(crate) tags: Box<[String]>,
    /// The run that it joined last, in which it has a stake, and how far it has got with that.
    joined: Option<Arc<Signal>>,
    stage: Stage,
    /// How many runs it has waited for, and when its patience ends, once it has begun to.
    waits: u32,
    deadline: Option<Option<Instant>>,
    /// A copy of the key, for a second claim.
    #[cfg(feature = "store")]
    pub(crate) spare_key: Option<Box<dyn std::any::Any + Send + Sync>>,
    /// Its caller has returned with a stale value, and has been counted.
    pub(super) postponed: bool,
    /// See [`Witness`](super::Witness).
    pub(super) source: Option<Arc<OnceLock<Source>>>,
}

#[derive(Default)]
enum Stage {
    /// It is about to wait, or has found that it cannot.
    Joined,
    Waited(WaitTrace),
    /// It runs the body itself, and is to lend the value.
    Lending,
    #[default]
    Done,
}

/// What a call is to do next.
pub(crate) enum Step {
    Run,
    /// For the run that it has joined.
    Wait,
    /// Return the cargo's value.
    Value,
    /// Return this, which it accepts.
    Error(SharedError),
}

/// It must be [closed](Self::close) before it is dropped.
pub(crate) struct Caller {
    pub(crate) request: Request,
    /// `None` until its run has begun, and once that is complete.
    pub(crate) ticket: Option<Ticket>,
    /// Closing drops them, which spares the usual call a second look at them.
    pub(crate) extras: ManuallyDrop<Option<Box<Extras>>>,
    trace: RunTrace,
}

impl Caller {
    #[inline]
    pub(super) fn new(request: Request) -> Self {
        Self { request, ticket: None, extras: ManuallyDrop::new(None), trace: RunTrace::default() }
    }

    pub(crate) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    #[cfg(feature = "store")]
    pub(crate) fn is_postponed(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.postponed)
    }

    /// The tracked run that uses the answer, if the call is made `inside` one.
    #[inline]
    pub(super) fn user(&self, inside: Option<RunId>) -> Option<RunId> {
        inside.filter(|_| self.request.recorded)
    }

    /// Says where the answer came from, if the caller asked and it was not the caller's own run.
    pub(crate) fn tell(&self, source: Source) {
        if let Some(told) = self.extras.as_ref().and_then(|extras| extras.source.as_ref()) {
            let _ = told.set(source);
        }
    }

    /// Concludes its wait, if it has had one, and unless that answers it, claims. See [`Claimant`].
    pub(super) fn claim(
        &mut self,
        core: &dyn AnyCore,
        cargo: &mut dyn AnyCargo,
        pace: Pace,
        accepts: Accepts,
        batch: Option<&Together>,
    ) -> Step {
        // Under `background`, the run has been claimed already.
        if self.ticket.is_some() {
            return Step::Run;
        }
        if self.extras.is_some() {
            if let Some(answer) = self.conclude(core, cargo, accepts) {
                return answer;
            }
        }
        let (within, inside) = batch.map_or((None, tracked_run()), |it| (it.within, it.inside));
        let tags = self.extras.as_ref().map_or(&[][..], |extras| &extras.tags);
        let claimant = Claimant { tags, pace, accepts, within, user: self.user(inside) };
        match core.claim(cargo, &mut self.request, &claimant, &mut self.ticket) {
            Claim::Run => Step::Run,
            Claim::Hit(source) => self.answer(source, Step::Value),
            Claim::Failed(error) => self.answer(Source::Hit, Step::Error(error)),
            Claim::Wait(signal) => {
                let extras = self.extras();
                (extras.joined, extras.stage) = (Some(signal), Stage::Joined);
                Step::Wait
            }
        }
    }

    fn answer(&self, source: Source, answer: Step) -> Step {
        self.tell(source);
        answer
    }

    /// The run that it has joined.
    pub(super) fn joined(&mut self) -> Arc<Signal> {
        Arc::clone(self.extras().joined.as_ref().expect("it has joined a run"))
    }

    /// Records a wait for that run, unless it would close a cycle. A queued callback has no pace.
    pub(super) fn begin_wait(&mut self, common: &Common, pace: Option<Pace>) -> Option<Waiting> {
        let signal = self.joined();
        let waiting = Waiting::begin(signal.target, &signal, pace)?;
        self.extras().stage = Stage::Waited(WaitTrace::begin(common.name(), false));
        Some(waiting)
    }

    /// Waits for the run that it has joined, if it can, until `deadline` at most.
    pub(crate) async fn wait_until(
        &mut self,
        common: &Common,
        pace: Pace,
        deadline: Option<Instant>,
    ) {
        let Some(_waiting) = self.begin_wait(common, Some(pace)) else { return };
        let over = platform::may_wait(pace == Pace::Blocking, common.config.wait)
            && self.joined().wait(pace, deadline).await;
        self.extras().waits += 1;
        if !over || self.extras().waits == FAILURES {
            self.request.mode = Mode::Impatient;
        }
    }

    /// As [`Self::wait_until`], with one deadline for all of its waits. Boxed, to keep the waiter's
    /// state out of every caller's future.
    pub(super) fn wait<'a>(&'a mut self, common: &'a Common, pace: Pace) -> Wait<'a> {
        let deadline = *self.extras().deadline.get_or_insert_with(|| deadline(common));
        Box::pin(self.wait_until(common, pace, deadline))
    }

    #[cold]
    pub(super) fn block(&mut self, common: &Common) {
        at_once(self.wait(common, Pace::Blocking));
    }

    /// The answer that the run which it has joined has for it. With none, it is free to join another.
    /// With one, it keeps its stake until it is closed, so that a callback is called first.
    #[inline(never)]
    pub(super) fn conclude(
        &mut self,
        core: &dyn AnyCore,
        cargo: &mut dyn AnyCargo,
        accepts: Accepts,
    ) -> Option<Step> {
        let trace = match std::mem::take(&mut self.extras().stage) {
            Stage::Joined => return self.break_cycle(core, cargo),
            Stage::Waited(trace) => trace,
            later => {
                self.extras().stage = later;
                return None;
            }
        };
        let signal = &self.joined();
        let answer = match signal.result.get() {
            Some(&Ok(reply)) => {
                core.fetch(signal, reply, cargo);
                Some(Step::Value)
            }
            Some(Err(error)) if accepts(error) => Some(Step::Error(error.clone())),
            _ => None,
        };
        trace.end(answer.is_some());
        let Some(answer) = answer else {
            self.leave(core);
            return None;
        };
        let stale = signal.stale.load(Relaxed);
        // The run may yet give its entry a value that can be kept.
        if let Some(user) = self.user(tracked_run()).filter(|_| stale) {
            graph().spoil(user);
        }
        core.common().count_wait();
        Some(self.answer(if stale { Source::Stale } else { Source::Waited }, answer))
    }

    /// For a call that cannot wait for the run that it has joined: the value that an earlier such
    /// call lent, or else a run of its own. That is not stored, since the run that cannot finish
    /// without it has the better claim to the entry.
    fn break_cycle(&mut self, core: &dyn AnyCore, cargo: &mut dyn AnyCargo) -> Option<Step> {
        let signal = self.joined();
        let Some(&lent) = signal.lent.get() else {
            self.request.mode = Mode::Bypass;
            self.extras().stage = Stage::Lending;
            return None;
        };
        core.fetch(&signal, lent, cargo);
        core.common().count_wait();
        Some(self.answer(Source::Waited, Step::Value))
    }

    /// Gives up its stake, if it has one.
    fn leave(&mut self, core: &dyn AnyCore) {
        drop(self.extras().joined.take().map(|signal| Stake(core, signal)));
    }

    /// The body and the completion both call the user's code, so both happen inside the run.
    #[inline]
    pub(crate) fn enter(&self, common: &Common, pace: Pace) -> impl Sized + use<> {
        let inside = self.ticket.as_ref().map(|ticket| Inside::enter(ticket.run, pace));
        (self.trace.enter(|| common.name()), inside)
    }

    /// Notes that the body has returned: whether with a value, and whether that counts as an error.
    #[inline]
    pub(crate) fn returned(&mut self, common: &Common, value: bool, error: bool) {
        self.trace.returned(value);
        if error {
            common.count_failure();
        }
    }

    /// Completes the run, as the core's `complete` does.
    pub(crate) fn complete(
        &mut self,
        core: &dyn AnyCore,
        cargo: &mut dyn AnyCargo,
        completion: Completion<'_>,
        keep: Option<&mut Option<Waiters>>,
    ) -> bool {
        let stale = core.complete(cargo, &mut self.ticket, completion, keep);
        if stale {
            self.tell(Source::Stale);
        }
        stale
    }

    /// Whether it has broken a cycle, and is to [lend](Self::lend) its value.
    #[inline]
    pub(super) fn is_lending(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| matches!(extras.stage, Stage::Lending))
    }

    pub(super) fn lend(&mut self, core: &dyn AnyCore, cargo: &mut dyn AnyCargo) {
        core.lend(&self.joined(), cargo);
    }

    /// Gives up its run, if that has not ended, so that a waiter takes over, and its stake.
    #[inline]
    pub(super) fn close(&mut self, core: &dyn AnyCore) {
        if self.ticket.is_some() || self.extras.is_some() {
            self.give_up(core);
        }
    }

    #[cold]
    fn give_up(&mut self, core: &dyn AnyCore) {
        let mut extras = self.extras.take();
        let _stake = extras.as_mut().and_then(|it| it.joined.take()).map(|it| Stake(core, it));
        self.ticket.take().inspect(|ticket| core.abandon(ticket));
    }
}

/// What the claims of a batch have in common: the first one's run, which the others are to be
/// within, and the tracked run that the call was made inside.
pub(crate) struct Together {
    pub(crate) within: Option<RunId>,
    pub(crate) inside: Option<RunId>,
}

type Wait<'a> = Pin<Box<dyn Future<Output = ()> + Send + Sync + 'a>>;

/// When a caller that begins to wait now has waited long enough.
pub(crate) fn deadline(common: &Common) -> Option<Instant> {
    let patience = common.config.wait.filter(|_| platform::HAS_THREADS)?;
    Instant::now().checked_add(patience)
}
