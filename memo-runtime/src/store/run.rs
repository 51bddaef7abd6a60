//! A run that turns to the store between its claim and the body, and again before it completes.

use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Record;
use super::codec::{Codec, StaticMiss};
use super::error::Result;
use super::format::Life;
use super::link::{Key, Lease};
use super::parking::{Lingers, Parking};
use super::tier::{self, Found, Outdates, Tier, Verdict};
use crate::cache::{self, Completion, Core, Mode, Rivals};
use crate::call::outcome::Split;
use crate::clock::NEVER;
use crate::stats::Source;
use crate::wait::{Inside, Pace, at_once};

/// A run, and its standing with the store.
pub(super) struct StoredRun<K: 'static, V: Clone + 'static, R, S> {
    /// Dropped before `miss`, so that a waiter that takes over finds it gone.
    lease: Option<Lease>,
    pub miss: StaticMiss<K, V>,
    core: &'static Core<K, V>,
    codec: &'static Codec<K, V>,
    pace: Pace,
    stale: Option<Found<V>>,
    /// Set when the store has left it to the body.
    key: Option<Key>,
    outdates: Outdates,
    types: PhantomData<fn(R, S)>,
}

/// A value on its way into both tiers.
pub(super) struct Fresh<V> {
    pub value: V,
    /// Its birth and limit on the cache's clock, if it is to be kept.
    pub times: Option<(u64, u64)>,
}

/// A run whose body has returned.
pub(super) enum Ended<V, Parked> {
    Value(Fresh<V>, Option<Record>),
    Failed(Parked),
}

impl<K, V: Clone, R, S: Split<V, R>> StoredRun<K, V, R, S> {
    pub(super) fn new(
        miss: StaticMiss<K, V>,
        codec: &'static Codec<K, V>,
        pace: Pace,
    ) -> Box<Self> {
        let core = miss.core;
        Tier::of(core).counts.bodiless.fetch_add(1, Relaxed);

        Box::new(Self {
            lease: None,
            miss,
            core,
            codec,
            pace,
            stale: None,
            key: None,
            outdates: Outdates::Nothing,
            types: PhantomData,
        })
    }

    /// Out of line, as is `finish_blocking`, to keep the frames of a recursive function small.
    #[inline(never)]
    pub(super) fn begin_blocking(
        miss: StaticMiss<K, V>,
        codec: &'static Codec<K, V>,
    ) -> ControlFlow<R, Box<Self>> {
        at_once(Self::begin(miss, codec, Pace::Blocking))
    }

    #[inline(never)]
    pub(super) fn finish_blocking(mut self: Box<Self>, returned: R) -> R {
        match self.end::<Lingers>(returned) {
            Break(answer) => answer,
            Continue(ended) => at_once(self.commit::<Lingers>(ended)),
        }
    }

    /// Answers the call, or returns a run that needs the body.
    pub(super) async fn begin(
        mut miss: StaticMiss<K, V>,
        codec: &'static Codec<K, V>,
        pace: Pace,
    ) -> ControlFlow<R, Box<Self>> {
        let (core, tier) = (miss.core, Tier::of(miss.core));
        let key = codec.label(&mut miss);
        let answer = if pace == Pace::Async {
            miss.begin_async(S::accepts).await
        } else {
            miss.begin(S::accepts)
        };
        if let Some(answer) = answer {
            return Break(answer.into_returned::<R, S>());
        }
        let (mode, ticket) = (miss.request.mode, miss.ticket.expect("the run has just begun"));
        let mut this = Self::new(miss, codec, pace);
        // A run that bypasses the cache breaks a cycle of waits, or its cache is disabled.
        if let Some(Ok(key)) = (mode != Mode::Bypass).then(|| tier.count(key)) {
            let open = |record| tier::open(codec.read, core.common.terms(), &key, record);
            match tier.count(tier.consult(pace, &key, (mode, core.common.config.wait), open).await)
            {
                Ok(Verdict::Answer { found, waited }) => return Break(this.answer(found, waited)),
                Ok(Verdict::Run { lease, stale, outdates }) => {
                    (this.lease, this.stale, this.outdates) = (lease, stale, outdates);
                    this.key = Some(key);
                }
                Err(_) => {}
            }
        }
        tier.counts.bodiless.fetch_sub(1, Relaxed);
        if let (Some(stale), false) = (&this.stale, ticket.rivals == Rivals::Stale) {
            core.forestall(&ticket, stale.value.clone());
        }
        if let Some(ticket) = &mut this.miss.ticket {
            ticket.began = core.common.terms().clock.now();
        }
        Continue(this)
    }

    fn answer(&mut self, found: Found<V>, waited: bool) -> R {
        if waited {
            self.core.common.count_wait();
        } else {
            Tier::of(self.core).counts.hits.fetch_add(1, Relaxed);
        }
        self.leave_untimed();
        let Found { value, born, limit, stale_until } = found;
        self.miss.tell(match (stale_until, waited) {
            (Some(_), _) => Source::Stale,
            (None, true) => Source::Waited,
            (None, false) => Source::Hit,
        });
        S::from_value(
            self.complete(Fresh { value, times: Some((born, limit)) }, stale_until.is_none()),
        )
    }

    /// Keeps a run without a body out of the mean run time.
    pub(super) fn leave_untimed(&mut self) {
        self.miss.ticket.iter_mut().for_each(|ticket| ticket.stands_for = 0);
    }

    /// Ends the run with `fresh`. Unless it is `current`, only the waiters get it.
    pub(super) fn complete(&mut self, Fresh { value, times }: Fresh<V>, current: bool) -> V {
        let used = self.core.common.clock.now();
        let completion = match times {
            _ if !current => Completion::Outdated(&value),
            None => Completion::Unwanted(&value),
            Some((born, limit)) => Completion::Dated(&value, cache::Life { born, used, limit }),
        };
        // Not `Miss::enter`, which would trace a run that the store answered.
        let _inside = self.miss.ticket.map(|ticket| Inside::enter(ticket.run, self.pace));
        self.core.complete(&mut self.miss.ticket, completion);
        value
    }

    /// Dates a value, and makes its record if it is to be kept.
    pub(super) fn appraise(&self, key: &[u8], value: V) -> (Fresh<V>, Result<Option<Record>>) {
        let terms = self.core.common.terms();
        let (own, born) = tier::now(terms);
        let lifetime = self.core.lifetime(&value).map(|lifetime| lifetime.min(terms.ttl));
        let Some(lifetime) = lifetime.filter(|lifetime| *lifetime.min(&terms.idle) > 0) else {
            return (Fresh { value, times: None }, Ok(None));
        };
        let keep = lifetime.min(terms.idle).saturating_add(terms.stale);
        let keep = (keep != NEVER).then(|| Duration::from_nanos(keep));
        let bytes =
            (self.codec.write)(key, &value, Life { born, expires: born.saturating_add(lifetime) });
        let fresh = Fresh { value, times: Some((own, own.saturating_add(lifetime))) };
        (fresh, bytes.map(|bytes| Some(Record { bytes, keep })))
    }

    /// Does all that follows the body and need not wait.
    pub(super) fn end<P: Parking<R>>(
        &mut self,
        returned: R,
    ) -> ControlFlow<R, Ended<V, P::Parked>> {
        self.miss.trace.returned(S::value(&returned).is_some());
        let returned = match S::into_value(returned) {
            Ok(value) => return self.succeed(value),
            Err(returned) => returned,
        };
        let now = self.core.common.terms().clock.now();
        let answer = match self.stale.take().filter(|stale| stale.stale_until > Some(now)) {
            Some(stale) => {
                self.miss.tell(Source::Stale);
                S::from_value(self.complete(Fresh { value: stale.value, times: None }, false))
            }
            None => self.miss.finish::<R, S>(returned, None),
        };
        if self.lease.is_none() {
            return Break(answer);
        }
        P::park(answer).map_or_else(Break, |parked| Continue(Ended::Failed(parked)))
    }

    fn succeed<Parked>(&mut self, value: V) -> ControlFlow<R, Ended<V, Parked>> {
        let tier = Tier::of(self.core);
        if let Some(lease) = &self.lease {
            let (fresh, record) = self.appraise(&lease.key, value);
            return Continue(Ended::Value(fresh, tier.count(record).ok().flatten()));
        }
        if let (Outdates::AllVersions, Some(key), Ok(namespace)) =
            (self.outdates, self.key.take(), tier.namespace())
        {
            namespace.invalidate_later(key);
        }
        Break(self.miss.finish::<R, S>(S::from_value(value), None))
    }

    /// Ends the lease, and then the run.
    pub(super) async fn commit<P: Parking<R>>(
        mut self: Box<Self>,
        ended: Ended<V, P::Parked>,
    ) -> R {
        let tier = Tier::of(self.core);
        let lease = self.lease.take().expect("a run without a lease has ended");
        match ended {
            Ended::Value(fresh, record) => {
                let current = tier.commit(self.pace, lease, record, self.outdates).await;
                S::from_value(self.complete(fresh, current))
            }
            Ended::Failed(parked) => {
                _ = tier.count(lease.release(None).await);
                P::resume(parked)
            }
        }
    }
}
