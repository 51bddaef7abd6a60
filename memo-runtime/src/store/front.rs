//! A call to a function that has a store. It takes the steps of any other call, and turns to the
//! store between claiming its run and calling the body, and again before the run lands.

use std::convert::Infallible;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Record;
use super::error::Result;
use super::format::{self, Life};
use super::link::{Key, Lease, Notice};
use super::tier::{self, Found, Read, Tier, Verdict};
use crate::cache::Core;
use crate::call::miss::{Miss, Step};
use crate::call::outcome::{IfResult, Otherwise, Split};
use crate::call::run::Run;
use crate::call::typed::{answered, finish};
use crate::call::{Call, Keyed};
use crate::clock::NEVER;
use crate::flight::{Ending, Home, Inside, Landing, Manner, Pace, at_once};
use crate::key::Query;
use crate::raw::{Owned, Ref};

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a `store`; derive serde's `Serialize`, or choose another `key`",
    label = "the store keeps its keys as bytes"
)]
pub trait StoredKey: Serialize {}

#[diagnostic::do_not_recommend]
impl<K: Serialize> StoredKey for K {}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be kept in a `store`; derive serde's `Serialize` and `Deserialize`, and own all its data",
    label = "the store keeps its values as bytes"
)]
pub trait StoredValue: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned> StoredValue for V {}

/// Carries the serde bounds, so that a type that lacks them is reported once.
pub(super) struct Codec<K, V> {
    pub key: fn(&[u8], &K) -> Result<Vec<u8>>,
    pub write: fn(&[u8], &V, Life) -> Result<Vec<u8>>,
    pub read: Read<V>,
}

/// Whether a failed call can keep its result `R` while it waits for its lease to end.
///
/// Waiting keeps a process that is about to exit from leaving the lease behind, but a future that
/// holds an error that is not `Send` is not `Send` either.
pub trait Parking<R> {
    type Parked;

    fn park(returned: R) -> std::result::Result<Self::Parked, R>;
    fn resume(parked: Self::Parked) -> R;
}

/// Keeps it.
pub struct Lingers;
/// Leaves the lease to a worker.
pub struct Hurries;

impl<R> Parking<R> for Lingers {
    type Parked = R;

    fn park(returned: R) -> std::result::Result<R, R> {
        Ok(returned)
    }

    fn resume(parked: R) -> R {
        parked
    }
}

impl<R> Parking<R> for Hurries {
    type Parked = Infallible;

    fn park(returned: R) -> std::result::Result<Infallible, R> {
        Err(returned)
    }

    fn resume(parked: Infallible) -> R {
        match parked {}
    }
}

impl<R: Send> IfResult<R> {
    #[must_use]
    pub fn parking(&self) -> Lingers {
        Lingers
    }
}

impl<R> Otherwise<R> {
    #[must_use]
    pub fn parking(&self) -> Hurries {
        Hurries
    }
}

/// A key in a cache that has a store.
pub struct StoredKeyed<Q: Query<Owned: 'static>, V: 'static, R, S, P> {
    pub(super) keyed: Keyed<&'static Core, Q, V, R, S>,
    pub(super) codec: &'static Codec<Q::Owned, V>,
    parking: PhantomData<P>,
}

impl<Q: Query<Owned: 'static>, V: Clone + 'static, R, S> Keyed<&'static Core, Q, V, R, S> {
    #[inline]
    pub fn stored<P>(self, _parking: P) -> StoredKeyed<Q, V, R, S, P>
    where
        Q::Owned: StoredKey,
        V: StoredValue,
    {
        let codec = const { &Codec { key: format::key, write: format::write, read: format::read } };
        StoredKeyed { keyed: self, codec, parking: PhantomData }
    }
}

impl<Q: Query, V: Clone, R, S: Split<V, R>, P> StoredKeyed<Q, V, R, S, P> {
    #[inline]
    pub fn look_up(self) -> StoredCall<Q::Owned, V, R, S, P> {
        self.refresh_if(false)
    }

    #[inline]
    pub fn refresh_if(self, refresh: bool) -> StoredCall<Q::Owned, V, R, S, P> {
        StoredCall { call: self.keyed.refresh_if(refresh), codec: self.codec, parking: PhantomData }
    }
}

/// A call that has been looked up in memory.
pub struct StoredCall<K: 'static, V: 'static, R, S, P> {
    pub(super) call: Call<&'static Core, K, V, R, S>,
    codec: &'static Codec<K, V>,
    parking: PhantomData<P>,
}

impl<K, V: Clone, R, S: Split<V, R>, P: Parking<R>> StoredCall<K, V, R, S, P> {
    /// As [`Call::run`].
    #[inline]
    pub fn run(self, body: impl FnOnce() -> R) -> R {
        match self.call {
            Call::Hit(value) => S::from_value(value),
            Call::Miss(miss, _) => Self::run_blocking(miss, self.codec, body),
        }
    }

    #[inline(never)]
    fn run_blocking(
        miss: Miss<&'static Core>,
        codec: &'static Codec<K, V>,
        body: impl FnOnce() -> R,
    ) -> R {
        match StoredRun::<K, V, R, S>::begin_blocking(miss, codec) {
            Break(answer) => answer,
            Continue(run) => {
                let _inside = run.run.enter();
                let returned = body();
                run.finish_blocking(returned)
            }
        }
    }

    /// As [`Call::run_async`].
    pub async fn run_async<F: Future<Output = R>>(self, body: impl FnOnce() -> F) -> R {
        let miss = match self.call {
            Call::Hit(value) => return S::from_value(value),
            Call::Miss(miss, _) => miss,
        };
        // Boxed, to keep the store's state out of the future of a hit.
        let mut run =
            match Box::pin(StoredRun::<K, V, R, S>::begin(miss, self.codec, Pace::Async)).await {
                Break(answer) => return answer,
                Continue(run) => run,
            };
        let mut body = pin!({
            let _inside = run.run.enter();
            body()
        });
        let ended = match poll_fn(|context| {
            let _inside = run.run.enter();
            body.as_mut().poll(context).map(|returned| run.end::<P>(returned))
        })
        .await
        {
            Break(answer) => return answer,
            Continue(ended) => ended,
        };
        Box::pin(run.commit::<P>(ended)).await
    }

    /// As [`Call::prepare`].
    pub fn prepare<F>(&self, body: impl FnOnce() -> F) -> Option<F> {
        self.call.prepare(body)
    }

    /// As [`Call::run_prepared`].
    pub fn run_prepared(self, future: Option<impl Future<Output = R>>) -> impl Future<Output = R> {
        self.run_async(|| future.expect("a miss has a future"))
    }
}

/// A run, and its standing with the store.
pub(super) struct StoredRun<K: 'static, V: Clone + 'static, R, S> {
    /// Dropped before `run`, so that a waiter that takes over finds it gone.
    lease: Option<(Key, Lease)>,
    run: Run<&'static Core>,
    core: &'static Core,
    codec: &'static Codec<K, V>,
    pace: Pace,
    stale: Option<Found<V>>,
    /// There is a record that the result outdates.
    replaces: bool,
    /// Other processes may have a fresh value in memory.
    refreshes: bool,
    types: PhantomData<fn(R, S)>,
}

/// A value on its way into both tiers.
pub(super) struct Fresh<V> {
    pub value: V,
    /// Its birth and limit on the cache's clock, if it is to be kept.
    pub times: Option<(u64, u64)>,
}

/// A run whose body has returned.
enum Ended<V, Parked> {
    Value(Fresh<V>, Option<Record>),
    Failed(Parked),
}

impl<K, V: Clone, R, S: Split<V, R>> StoredRun<K, V, R, S> {
    pub(super) fn new(
        run: Run<&'static Core>,
        codec: &'static Codec<K, V>,
        pace: Pace,
    ) -> Box<Self> {
        let (core, refreshes) = (run.home, run.manner == Manner::Refresh);
        Tier::of(core).counts.bodiless.fetch_add(1, Relaxed);

        Box::new(Self {
            lease: None,
            run,
            core,
            codec,
            pace,
            stale: None,
            replaces: false,
            refreshes,
            types: PhantomData,
        })
    }

    /// Out of line, as is `finish_blocking`, to keep the frames of a recursive function small.
    #[inline(never)]
    fn begin_blocking(
        miss: Miss<&'static Core>,
        codec: &'static Codec<K, V>,
    ) -> ControlFlow<R, Box<Self>> {
        at_once(Self::begin(miss, codec, Pace::Blocking))
    }

    #[inline(never)]
    fn finish_blocking(mut self: Box<Self>, returned: R) -> R {
        match self.end::<Lingers>(returned) {
            Break(answer) => answer,
            Continue(ended) => at_once(self.commit::<Lingers>(ended)),
        }
    }

    /// Answers the call, or returns a run that needs the body.
    async fn begin(
        mut miss: Miss<&'static Core>,
        codec: &'static Codec<K, V>,
        pace: Pace,
    ) -> ControlFlow<R, Box<Self>> {
        let (core, tier) = (miss.home, Tier::of(miss.home));
        let key = codec.label(&mut miss);
        let step = if pace == Pace::Async { miss.begin_async().await } else { miss.begin() };
        let mut this = match step {
            Step::Answer(answer) => return Break(answered::<V, R, S>(answer)),
            Step::Run(run) => Self::new(run, codec, pace),
        };
        let (manner, start) = (this.run.manner, this.run.start.expect("the run has just begun"));
        // A run that is aside breaks a cycle of waits, or its cache is disabled.
        if let Some(Ok(key)) = (manner != Manner::Aside).then(|| tier.count(key)) {
            let open = |record| tier::open(codec.read, core.terms(), &key, record);
            match tier.count(tier.consult(pace, &key, (manner, core.patience()), open).await) {
                Ok(Verdict::Answer { found, waited }) => return Break(this.answer(found, waited)),
                Ok(Verdict::Run { lease, stale, replaces }) => {
                    (this.lease, this.stale, this.replaces) = (Some((key, lease)), stale, replaces);
                }
                Err(_) => {}
            }
        }
        tier.counts.bodiless.fetch_sub(1, Relaxed);
        if let (Some(stale), false) = (&this.stale, start.over_stale) {
            core.forestall(start.ticket, Owned::new(stale.value.clone()));
        }
        if let Some(start) = &mut this.run.start {
            start.stopwatch.began = core.terms().clock.now();
        }
        Continue(this)
    }

    fn answer(&mut self, found: Found<V>, waited: bool) -> R {
        if waited {
            self.core.count_wait();
        } else {
            Tier::of(self.core).counts.hits.fetch_add(1, Relaxed);
        }
        self.leave_untimed();
        let Found { value, born, limit, stale_until } = found;
        S::from_value(self.land(Fresh { value, times: Some((born, limit)) }, stale_until.is_none()))
    }

    /// Keeps a run without a body out of the mean run time.
    pub(super) fn leave_untimed(&mut self) {
        self.run.start.iter_mut().for_each(|start| start.stopwatch.stands_for = 0);
    }

    /// Ends the run with `fresh`. Unless it is `current`, only the waiters get it.
    pub(super) fn land(&mut self, Fresh { value, times }: Fresh<V>, current: bool) -> V {
        let landing = match times {
            _ if !current => Landing::Abandoned,
            None => Landing::Unwanted,
            Some((born, limit)) => {
                if limit != NEVER {
                    self.core.expect_limits();
                }
                Landing::Dated { value: Ref::new(&value), born, limit }
            }
        };
        // Not `Run::enter`, which would trace a run that the store answered.
        let _inside = self.run.start.map(|start| Inside::enter(start.ticket.run));
        self.core
            .land(&mut self.run.start, landing, &|| Some(Ending::Value(Owned::new(value.clone()))));
        value
    }

    /// Dates a value, and makes its record if it is to be kept.
    pub(super) fn appraise(&self, key: &[u8], value: V) -> (Fresh<V>, Result<Option<Record>>) {
        let terms = self.core.terms();
        let (own, born) = tier::now(terms);
        let lifetime = self.core.lifetime(Ref::new(&value)).map(|lifetime| lifetime.min(terms.ttl));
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
    fn end<P: Parking<R>>(&mut self, returned: R) -> ControlFlow<R, Ended<V, P::Parked>> {
        self.run.trace.returned(S::value(&returned).is_some());
        let Some((key, _)) = &self.lease else {
            return Break(finish::<_, V, R, S>(&mut self.run, returned).0);
        };
        if let Some(value) = S::value(&returned) {
            let (fresh, record) = self.appraise(key, value.clone());
            return Continue(Ended::Value(fresh, Tier::of(self.core).count(record).ok().flatten()));
        }
        let now = self.core.terms().clock.now();
        let answer = match self.stale.take().filter(|stale| stale.stale_until > Some(now)) {
            Some(stale) => {
                S::from_value(self.land(Fresh { value: stale.value, times: None }, false))
            }
            None => finish::<_, V, R, S>(&mut self.run, returned).0,
        };
        P::park(answer).map_or_else(Break, |parked| Continue(Ended::Failed(parked)))
    }

    /// Ends the lease, and then the run.
    async fn commit<P: Parking<R>>(mut self: Box<Self>, ended: Ended<V, P::Parked>) -> R {
        let tier = Tier::of(self.core);
        let (key, lease) = self.lease.take().expect("a run without a lease has ended");
        let (fresh, record) = match ended {
            Ended::Value(fresh, record) => (fresh, record),
            Ended::Failed(parked) => {
                _ = tier.count(lease.release(None, None).await);
                return P::resume(parked);
            }
        };
        let outdates = record.is_none() && (self.replaces || self.refreshes);
        let notice = tier.notice(&key).ok().filter(|_| self.refreshes && !outdates);
        let held = tier.count(lease.release(record, notice).await);
        if let (Ok(true), true) = (&held, outdates) {
            _ = tier.count(tier.replace(self.pace, key, None).await);
        }
        // A lease that was taken away means an invalidation, or a later run.
        S::from_value(self.land(fresh, held.unwrap_or(true)))
    }
}

impl<K: 'static, V> Codec<K, V> {
    pub(super) fn encode(&self, tier: &Tier, key: &K) -> Result<Key> {
        Ok((self.key)(tier.prefix()?, key)?.into())
    }

    /// Encodes a call's key, and tags the call so that other processes' notices find it.
    pub(super) fn label(&self, miss: &mut Miss<&'static Core>) -> Result<Key> {
        let key = miss.request.key.as_ref().expect("the run has not started");
        self.encode(Tier::of(miss.home), key.as_ref().get())
            .inspect(|key| miss.request.tags = Notice::tags(key))
    }
}
