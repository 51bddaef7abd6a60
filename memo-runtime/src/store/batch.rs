//! A batch that has a store. Each id takes the steps of a single call, and all take them in step.
//!
//! It waits for another process only while it holds no lease, so two never wait for each other.

use std::marker::PhantomData;
use std::mem::take;
use std::ops::ControlFlow::{self, Break, Continue};

use super::codec::Codec;
use super::contest::Contest;
use super::error::Result;
use super::front::Tiered;
use super::link::Key;
use super::parking::{Lingers, Parking};
use super::queue::in_step;
use super::standing::{Standing, Success};
use super::tier::{self, Tier, Verdict};
use crate::batch::collection::Collection;
use crate::batch::{Batch, Wanted};
use crate::cache::Core;
use crate::call::caller;
use crate::call::outcome::Split;
use crate::wait::{Pace, SharedError, at_once};

type StaticBatch<K, V, I, C, R, S> = Batch<&'static Core<K, V>, K, V, I, C, R, S>;

/// An id that is claimed in this process, and on which the store has given no verdict yet.
struct Undecided<K: 'static, V: 'static, I> {
    standing: Standing<K, V>,
    wanted: Wanted<&'static Core<K, V>, K, V, I>,
    key: Option<Key>,
    contest: Contest,
}

/// A run whose body has returned.
enum Ended<V, Parked> {
    /// For each claimed id.
    Values(Vec<Success<V>>),
    /// With the call's answer, unless stale values stand in.
    Failed(Option<Parked>),
}

pub struct StoredBatch<K: 'static, V: 'static, I, C: Collection<I>, R, S, P> {
    /// Of the ids that `batch` has as claimed.
    standings: Vec<Standing<K, V>>,
    undecided: Vec<Undecided<K, V, I>>,
    batch: StaticBatch<K, V, I, C, R, S>,
    /// `None` if memory has every id, or is an isolated test's.
    tier: Option<&'static Tier>,
    codec: &'static Codec<K, V>,
    parking: PhantomData<P>,
}

impl<K: 'static, V: 'static, I, C: Collection<I>, R, S> Tiered for StaticBatch<K, V, I, C, R, S> {
    type Key = K;
    type Value = V;
    type Stored<P> = StoredBatch<K, V, I, C, R, S, P>;

    #[inline]
    fn with<P>(self, codec: &'static Codec<K, V>) -> Self::Stored<P> {
        let core = self.unclaimed.first().map(|wanted| wanted.miss.core);
        let tier = core.filter(|&core| !Tier::is_bypassed(core)).map(|core| Tier::of(core));
        let (standings, undecided) = (Vec::new(), Vec::new());
        StoredBatch { standings, undecided, batch: self, tier, codec, parking: PhantomData }
    }
}

impl<K, V: Clone, I> Undecided<K, V, I> {
    /// `Break` if another process holds its lease.
    async fn attempt(
        &mut self,
        codec: &'static Codec<K, V>,
    ) -> ControlFlow<(), Option<(Key, Result<Verdict<V>>)>> {
        let (Some(key), core) = (self.key.clone(), self.wanted.miss.core) else {
            return Continue(None);
        };
        let open = |record| tier::open(codec.read, core.common.terms(), &key, record);
        let verdict = Tier::of(core).attempt(Pace::Async, &key, &mut self.contest, &open).await;
        verdict.map_or(Break(()), |verdict| Continue(Some((key, verdict))))
    }
}

impl<K, V: Clone, I, C, R, S, P> StoredBatch<K, V, I, C, R, S, P>
where
    C: Collection<I, Entry = V>,
    S: Split<C, R>,
    P: Parking<R>,
{
    /// As [`Batch::next`].
    pub async fn next(&mut self, pace: Pace) -> Option<R> {
        if self.tier.is_none() {
            return self.batch.next(pace).await;
        }
        // Boxed, to keep the store's state out of the future of a hit.
        match Box::pin(self.advance(pace)).await {
            Ok(()) => self.batch.claimed.is_empty().then(|| self.batch.answer()),
            Err(error) => Some(StaticBatch::<K, V, I, C, R, S>::failed(&error)),
        }
    }

    /// Goes on until the body must run, or every id has its value.
    async fn advance(&mut self, pace: Pace) -> std::result::Result<(), SharedError> {
        while self.batch.claimed.is_empty() {
            if let Some(first) = self.undecided.first() {
                first.contest.pause(pace).await;
            } else if !self.batch.unclaimed.is_empty() {
                self.claim(pace)?;
            } else if self.batch.is_answered() {
                break;
            } else {
                self.batch.wait(pace).await?;
            }
            self.consult(pace).await;
        }
        Ok(())
    }

    fn claim(&mut self, pace: Pace) -> std::result::Result<(), SharedError> {
        let codec = self.codec;
        self.batch.unclaimed.iter_mut().for_each(|wanted| _ = codec.label(&mut wanted.miss));
        self.batch.claim(pace)?;
        for mut wanted in take(&mut self.batch.claimed) {
            let (key, miss) = (codec.label(&mut wanted.miss), &wanted.miss);
            let (standing, key) =
                (Standing::new(miss.core, codec, pace), Standing::subject(miss, key));
            let contest =
                Contest::new(miss.caller.request.mode, caller::deadline(&miss.core.common));
            self.undecided.push(Undecided { standing, wanted, key, contest });
        }
        Ok(())
    }

    /// Asks the store about each undecided id once.
    async fn consult(&mut self, pace: Pace) {
        let mut attempts = Vec::new();
        for undecided in &mut self.undecided {
            attempts.push(undecided.attempt(self.codec));
        }
        let verdicts = in_step(pace, attempts).await;
        for (mut each, verdict) in take(&mut self.undecided).into_iter().zip(verdicts) {
            let Continue(verdict) = verdict else {
                self.undecided.push(each);
                continue;
            };
            match each.standing.heed(&mut each.wanted.miss, verdict) {
                Some(value) => self.batch.put(each.wanted, value),
                None => {
                    self.standings.push(each.standing);
                    self.batch.claimed.push(each.wanted);
                }
            }
        }
    }

    /// As [`Batch::missing`].
    pub fn missing<T: Clone>(&self, ids: &[T]) -> Vec<T> {
        self.batch.missing(ids)
    }

    /// As [`Batch::run`].
    pub fn run(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        if self.tier.is_none() {
            return self.batch.run(body);
        }
        let _inside = self.batch.enter(Pace::Blocking);
        match Self::end::<Lingers>(&mut self.batch, &mut self.standings, body()) {
            Break(answer) => Some(answer),
            Continue(ended) => at_once(self.commit::<Lingers>(Pace::Blocking, ended)),
        }
    }

    /// As [`Batch::run_async`].
    pub async fn run_async<F: Future<Output = R>>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> Option<R> {
        if self.tier.is_none() {
            return self.batch.run_async(body).await;
        }
        let Self { batch, standings, .. } = self;
        let ended = match batch.drive(body, |batch, it| Self::end::<P>(batch, standings, it)).await
        {
            Break(answer) => return Some(answer),
            Continue(ended) => ended,
        };
        Box::pin(self.commit::<P>(Pace::Async, ended)).await
    }

    /// Does all that follows the body and need not wait.
    fn end<Q: Parking<R>>(
        batch: &mut StaticBatch<K, V, I, C, R, S>,
        standings: &mut [Standing<K, V>],
        returned: R,
    ) -> ControlFlow<R, Ended<V, Q::Parked>> {
        let returned = batch.split(returned);
        let claimed = standings.iter_mut().zip(&mut batch.claimed);
        match returned {
            Ok(values) => {
                let each =
                    claimed.zip(values).map(|((it, id), value)| it.succeed(&mut id.miss, value));
                Continue(Ended::Values(each.collect()))
            }
            Err(failed) => {
                let stale = claimed.map(|(standing, id)| standing.stand_in(&mut id.miss)).collect();
                let parked = batch.fail(failed, stale).map(Q::park).transpose();
                parked.map_or_else(Break, |parked| Continue(Ended::Failed(parked)))
            }
        }
    }

    /// Ends the leases, and then the run.
    async fn commit<Q: Parking<R>>(&mut self, pace: Pace, ended: Ended<V, Q::Parked>) -> Option<R> {
        let mut values = match ended {
            Ended::Values(values) => values,
            Ended::Failed(parked) => {
                let releases = self.standings.iter_mut().filter_map(Standing::release).collect();
                self.standings.clear();
                in_step(pace, releases).await;
                return parked.map(Q::resume);
            }
        };
        let mut commits = Vec::new();
        for (standing, value) in self.standings.iter_mut().zip(&mut values) {
            if let Continue((_, record)) = value {
                commits.push(standing.commit(Pace::Async, record.take()));
            }
        }
        let mut current = in_step(pace, commits).await.into_iter();
        let claimed = take(&mut self.standings).into_iter().zip(take(&mut self.batch.claimed));
        for ((standing, mut wanted), value) in claimed.zip(values) {
            let value = match value {
                Break(value) => value,
                Continue((fresh, _)) => {
                    standing.complete(&mut wanted.miss, fresh, current.next() == Some(true))
                }
            };
            self.batch.put(wanted, value);
        }
        None
    }
}
