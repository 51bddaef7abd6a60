//! The steps of a batch: look up every id, then claim, run and wait until none is left.
//!
//! It waits only while it holds no claim, so two batches never wait for each other. To the wait
//! graph all the ids of one run are one run, which keeps the cost of each id constant.

use std::future::poll_fn;
use std::mem::take;
use std::pin::pin;
use std::time::Instant;

use super::collection::{Collection, Found, Id};
use super::ids::{Ids, Repeats};
use crate::cache::Completion;
use crate::call::Call;
use crate::call::body::Body;
use crate::call::caller::{self, Together};
use crate::call::miss::{Answer, Keeper, Miss, Next};
use crate::call::outcome::{Outcome, Split, Whole};
use crate::key::Query;
use crate::wait::{Inside, Pace, RunId, SharedError, tracked_run};

/// An id that has no value yet.
pub(crate) struct Wanted<H: Keeper<K, V>, K, V, I> {
    /// Its place in the caller's list.
    at: usize,
    id: I,
    pub(crate) miss: Miss<H, K, V>,
}

/// A call that returns the collection `C` of entries `V`, for ids whose stored form is `I`.
pub struct Batch<H: Keeper<K, V>, K, V, I, C: Collection<I>, R, S> {
    /// Until the call returns.
    found: Option<C::Partial>,
    /// Each of these three is in the caller's order.
    pub(crate) unclaimed: Vec<Wanted<H, K, V, I>>,
    pub(crate) claimed: Vec<Wanted<H, K, V, I>>,
    waiting: Vec<Wanted<H, K, V, I>>,
    /// When the caller's patience ends, once it has begun to wait.
    deadline: Option<Option<Instant>>,
    _outcome: Outcome<C, R, S>,
}

impl<H, K, V: Clone, I, C, R, S> Batch<H, K, V, I, C, R, S>
where
    H: Keeper<K, V>,
    C: Collection<I, Entry = V>,
    S: Split<C, R>,
{
    /// Looks up the entry of each id. The result borrows nothing.
    #[inline]
    pub fn look_up<'a, T: PartialEq, Q: Query<Owned: Id<I>>>(
        outcome: Outcome<C, R, S>,
        ids: Ids<'a, T, Q, impl Fn(&'a T) -> Q>,
        mut look_up: impl FnMut(&'a T) -> Call<H, K, V, V, Whole>,
    ) -> Self {
        let (mut found, mut unclaimed) = (C::start(ids.list.len()), Vec::new());
        let mut repeats = Repeats::default();
        for (at, element) in ids.list.iter().enumerate() {
            let find = || {
                // A map finds its own repeats, until there is an id that it does not hold.
                let noted = !C::IS_MAP || repeats.any_noted();
                if let Some(first) = noted.then(|| repeats.note(&ids, at)).flatten() {
                    return Found::Repeat(first);
                }
                let found = match look_up(element) {
                    Call::Hit(value) if noted || !C::is_absent(&value) => return Found::Now(value),
                    Call::Hit(value) => Found::Now(value),
                    Call::Miss(miss, _) => {
                        unclaimed.push(Wanted { at, id: ids.own(at).id(), miss });
                        Found::Later
                    }
                };
                if !noted {
                    repeats.note(&ids, at);
                }
                found
            };
            C::offer(&mut found, || ids.own(at).id(), find);
        }
        let (claimed, waiting) = (Vec::new(), Vec::new());
        Self { found: Some(found), unclaimed, claimed, waiting, deadline: None, _outcome: outcome }
    }

    /// Returns the call's answer, or `None` once it has claimed ids for which the body must run.
    pub async fn next(&mut self, pace: Pace) -> Option<R> {
        while !self.is_answered() {
            if let Err(error) = self.claim(pace) {
                return Some(Self::failed(&error));
            }
            if !self.claimed.is_empty() {
                return None;
            }
            // Boxed, to keep the waiter's state out of every caller's future.
            if let Err(error) = Box::pin(self.wait(pace)).await {
                return Some(Self::failed(&error));
            }
        }
        Some(self.answer())
    }

    #[inline]
    pub(crate) fn is_answered(&self) -> bool {
        self.unclaimed.is_empty() && self.claimed.is_empty() && self.waiting.is_empty()
    }

    #[inline]
    pub(crate) fn answer(&mut self) -> R {
        S::from_value(C::finish(self.found.take().expect("a call returns once")))
    }

    pub(crate) fn failed(error: &SharedError) -> R {
        S::from_error(error)
    }

    pub(crate) fn put(&mut self, Wanted { at, id, .. }: Wanted<H, K, V, I>, value: V) {
        C::put(self.found.as_mut().expect("the call has not returned"), at, id, value);
    }

    fn accept(&mut self, wanted: Wanted<H, K, V, I>, answer: Answer<V>) -> Result<(), SharedError> {
        match answer {
            Answer::Value(value) => self.put(wanted, value),
            Answer::Error(error) => return Err(error),
        }
        Ok(())
    }

    /// The run that all the claims are part of.
    pub(crate) fn run_id(&self) -> Option<RunId> {
        Some(self.claimed.first()?.miss.caller.ticket?.run)
    }

    /// Claims every id that nobody else is running.
    pub(crate) fn claim(&mut self, pace: Pace) -> Result<(), SharedError> {
        // A later claim may call the user's code, which must not wait for an earlier one.
        let (mut inside, user) = (None, tracked_run());
        self.claimed.reserve_exact(self.unclaimed.len());
        for mut wanted in take(&mut self.unclaimed) {
            let together = Together { within: self.run_id(), inside: user };
            match wanted.miss.claim(pace, S::accepts, Some(&together)) {
                Next::Run => self.claimed.push(wanted),
                Next::Wait => self.waiting.push(wanted),
                Next::Return(answer) => self.accept(wanted, answer)?,
            }
            inside = inside.or_else(|| self.run_id().map(|run| Inside::enter(run, pace)));
        }
        Ok(())
    }

    /// Waits for others' runs. The ids that those leave without a value are to be claimed again.
    pub(crate) async fn wait(&mut self, pace: Pace) -> Result<(), SharedError> {
        for mut wanted in take(&mut self.waiting) {
            let Miss { core, caller, .. } = &mut wanted.miss;
            let deadline = *self.deadline.get_or_insert_with(|| caller::deadline(&core.common));
            caller.wait_until(&core.common, pace, deadline).await;
            match wanted.miss.conclude(S::accepts) {
                Some(answer) => self.accept(wanted, answer)?,
                None => self.unclaimed.push(wanted),
            }
        }
        Ok(())
    }

    /// Those of the caller's `ids` for which the body must run.
    pub fn missing<T: Clone>(&self, ids: &[T]) -> Vec<T> {
        self.claimed.iter().map(|wanted| ids[wanted.at].clone()).collect()
    }

    pub(crate) fn enter(&self, pace: Pace) -> impl Sized + use<H, K, V, I, C, R, S> {
        self.claimed[0].miss.enter(pace)
    }

    /// Runs the body for the claimed ids. Returns its error, if that is the call's answer.
    pub fn run(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        let _inside = self.enter(Pace::Blocking);
        self.finish(body())
    }

    /// As [`Self::run`].
    pub async fn run_async<F: Future<Output = R>>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> Option<R> {
        self.drive(body, Self::finish).await
    }

    /// Polls the body inside the run, where `end` then gets its result.
    pub(crate) async fn drive<F: Future<Output = R>, T>(
        &mut self,
        body: impl FnOnce() -> F,
        mut end: impl FnMut(&mut Self, R) -> T,
    ) -> T {
        let future = pin!({
            let _inside = self.enter(Pace::Async);
            Some(body())
        });
        let mut body = Body::new(future, self.claimed[0].miss.caller.ticket);
        poll_fn(|context| {
            let _inside = self.enter(Pace::Async);
            body.poll(context).map(|returned| end(self, returned))
        })
        .await
    }

    fn finish(&mut self, returned: R) -> Option<R> {
        let values = match self.split(returned) {
            Ok(values) => values,
            Err(failed) => return self.fail(failed, Vec::new()),
        };
        for (mut wanted, value) in take(&mut self.claimed).into_iter().zip(values) {
            let value = wanted.miss.complete::<V, Whole>(value, None);
            self.put(wanted, value);
        }
        None
    }

    /// Notes that the body has returned, and gives a value for each claimed id, or its error.
    pub(crate) fn split(&mut self, returned: R) -> Result<Vec<V>, R> {
        let share = self.claimed.len() as u64;
        let mut now = None;
        for Wanted { miss, .. } in &mut self.claimed {
            miss.returned::<C, R, S>(&returned);
            // Each id is charged its share of the time.
            if let Some(ticket) =
                miss.caller.ticket.as_mut().filter(|ticket| ticket.stands_for != 0)
            {
                let now = *now.get_or_insert_with(|| miss.core.common.clock.now());
                ticket.began = now - now.saturating_sub(ticket.began) / share;
            }
        }
        Ok(S::into_value(returned)?.split(self.claimed.iter().map(|wanted| &wanted.id)))
    }

    /// Ends the run with an error, and returns that unless every id has a stale value: its own
    /// among `stand_ins`, or else the one in memory.
    pub(crate) fn fail(&mut self, failed: R, stand_ins: Vec<Option<V>>) -> Option<R> {
        let mut stand_ins = stand_ins.into_iter();
        let (error, mut answered) = (S::share_error(&failed), true);
        for mut wanted in take(&mut self.claimed) {
            let stale = wanted.miss.end(None, Completion::Failed(&error), None);
            match stand_ins.next().flatten().or(stale) {
                Some(stale) => self.put(wanted, stale),
                None => answered = false,
            }
        }
        (!answered).then_some(failed)
    }
}

/// An argument that each run of a batch's body gets a clone of.
#[diagnostic::on_unimplemented(
    message = "the body of a `batch` may run again in one call, so `{Self}` must be `Clone`; derive that, or take a reference",
    label = "each run gets a clone of this"
)]
pub trait Repeatable: Clone {}

#[diagnostic::do_not_recommend]
impl<T: Clone> Repeatable for T {}

#[inline]
pub fn again<T: Repeatable>(argument: &T) -> T {
    argument.clone()
}
