//! A call of a function that has a store, as the macro's code sees it.
//!
//! [`StoredCall`] has the same methods as [`Call`], so the macro writes the same code for both. A hit
//! in memory returns at once and never touches the store. A miss goes on to [`StoredRun`].

use std::future::poll_fn;
use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;

use super::cache_ref::{StoredHandle, add_spare_key};
use super::codec::{Codec, Tiered};
use super::release_mode::ReleaseMode;
use super::run::{StoredRun, claim_in_memory, defer_refresh_of_record};
use super::store_tier::Tier;
use super::valid_if::{self, CallTest, TestedRun};
use crate::call::body::BodyFuture;
use crate::call::miss::Miss;
use crate::call::outcome::ReturnKind;
use crate::call::{BeforeBody, CacheHandle, Call};
use crate::wait::WaitMode;

/// A call that has been looked up in memory. `M` is its [`ReleaseMode`].
pub struct StoredCall<H: CacheHandle<K, V>, K: 'static, V: 'static, R, S, M> {
    /// Set by [`Self::claim_valid`]. This field may hold a lease, so it must be dropped before `call`.
    tested: Option<Box<TestedRun<K, V>>>,
    call: Call<H, K, V, R, S>,
    codec: &'static Codec<K, V>,
    release_mode: PhantomData<M>,
}

impl<H: StoredHandle<K, V>, K: 'static, V: 'static, R, S> Tiered for Call<H, K, V, R, S> {
    type Key = K;
    type Value = V;
    type Stored<M> = StoredCall<H, K, V, R, S, M>;

    #[inline]
    fn with_store<M>(self, codec: &'static Codec<K, V>) -> Self::Stored<M> {
        StoredCall { tested: None, call: self, codec, release_mode: PhantomData }
    }
}

impl<H: StoredHandle<K, V>, K, V: Clone, R, S: ReturnKind<V, R>, M: ReleaseMode<R>>
    StoredCall<H, K, V, R, S, M>
{
    /// As [`Call::run`].
    #[inline]
    pub fn run(self, body: impl FnOnce() -> R) -> R {
        match self.call {
            Call::Hit(value) => S::from_value(value),
            #[cfg(feature = "testing")]
            Call::Miss(ref miss, _) if Tier::is_bypassed(&*miss.core) => self.call.run(body),
            Call::Miss(miss, _) => Self::run_blocking(miss, self.tested, self.codec, body),
        }
    }

    #[inline(never)]
    fn run_blocking(
        miss: Miss<H, K, V>,
        tested: Option<Box<TestedRun<K, V>>>,
        codec: &'static Codec<K, V>,
        body: impl FnOnce() -> R,
    ) -> R {
        let begun = match tested {
            Some(tested) => Continue(Self::tested_run(tested, miss)),
            None => StoredRun::<H, K, V, R, S>::begin_blocking(miss, codec),
        };
        match begun {
            Break(result) => result,
            Continue(run) => {
                // The scope lasts until the run is complete, because completing it calls user code.
                let _scope = run.miss.enter(WaitMode::Blocking);
                let returned = body();
                run.finish_blocking(returned)
            }
        }
    }

    /// As [`Call::is_hit`].
    #[inline]
    pub fn is_hit(&self) -> bool {
        self.call.is_hit()
    }

    /// As [`Call::claim_valid`]. This also asks the store, and takes the lease if the body must run.
    pub async fn claim_valid(
        mut self,
        test: &impl Fn(&V) -> bool,
        has_background: bool,
        wait_mode: WaitMode,
    ) -> Self {
        let Call::Miss(miss, _) = &mut self.call else { return self };
        #[cfg(feature = "testing")]
        if Tier::is_bypassed(&*miss.core) {
            let call = Box::pin(self.call.claim_valid(test, has_background, wait_mode)).await;
            return call.with_store(self.codec);
        }
        let test = CallTest::new(test, self.codec, wait_mode);
        // The box keeps the future of a hit small.
        match Box::pin(valid_if::claim(miss, test, S::accepts, has_background)).await {
            Break(value) => self.call = Call::Hit(value),
            Continue(tested) => self.tested = tested.map(Box::new),
        }
        self
    }

    /// The run that [`Self::claim_valid`] has prepared for the caller.
    #[inline(never)]
    #[allow(clippy::boxed_local, reason = "unboxing here keeps the caller's stack frame small")]
    fn tested_run(
        tested: Box<TestedRun<K, V>>,
        miss: Miss<H, K, V>,
    ) -> Box<StoredRun<H, K, V, R, S>> {
        match *tested {
            TestedRun::NeedsBody(lease_state) => StoredRun::new(lease_state, miss),
            TestedRun::Deferred(_) => unreachable!("`begin` has taken the stale value"),
        }
    }

    /// As [`Call::hit`].
    #[inline]
    pub fn hit(self) -> ControlFlow<R, Self> {
        self.call.hit().map_continue(|call| Self { call, ..self })
    }

    /// As [`Call::run_async`].
    pub async fn run_async<F: Future<Output = R>>(self, body: impl FnOnce() -> F) -> R {
        let miss = match self.call {
            Call::Hit(value) => return S::from_value(value),
            #[cfg(feature = "testing")]
            Call::Miss(ref miss, _) if Tier::is_bypassed(&*miss.core) => {
                return self.call.run_async(body).await;
            }
            Call::Miss(miss, _) => miss,
        };
        // The steps before and after the body are boxed, to keep the future of a hit small.
        let mut run = match self.tested {
            Some(tested) => Self::tested_run(tested, miss),
            None => match Box::pin(StoredRun::begin(miss, self.codec, WaitMode::Async)).await {
                Break(result) => return result,
                Continue(run) => run,
            },
        };
        // The body is declared after `run`, so a cancelled call drops its body before it gives up the
        // lease and the claim.
        let future = pin!({
            let _scope = run.miss.enter(WaitMode::Async);
            Some(body())
        });
        let mut body = BodyFuture::new(future, run.miss.state.ticket);
        let run_body = poll_fn(|context| {
            if body.has_moved() {
                run.miss.record_move();
            }
            let _scope = run.miss.enter(WaitMode::Async);
            body.poll(context).map(|returned| run.after_body::<M>(returned))
        });
        let outcome = match run_body.await {
            Break(result) => return result,
            Continue(outcome) => outcome,
        };
        Box::pin(run.commit::<M>(outcome)).await
    }

    /// As [`Call::begin`]. This claims the run in memory only. The lease is requested later, by the
    /// thread or task that runs the body.
    pub async fn begin(mut self, wait_mode: WaitMode) -> BeforeBody<R, Self> {
        if let Some(tested) = self.tested.take() {
            if let TestedRun::Deferred(stale) = *tested {
                return BeforeBody::Stale(S::from_value(stale), self);
            }
            self.tested = Some(tested);
            return BeforeBody::Claimed(self);
        }
        let codec = self.codec;
        if let Call::Miss(miss, _) = &mut self.call
            && !Tier::is_bypassed(&*miss.core)
        {
            add_spare_key(miss, true);
            let claimed = match Box::pin(claim_in_memory(miss, codec, wait_mode, S::accepts)).await
            {
                Break(answer) => return BeforeBody::Answered(answer.into_returned::<R, S>()),
                Continue(claimed) => claimed,
            };
            if claimed.has_stale_record_only
                && let Ok(key) = &claimed.key
                && let Some(stale) =
                    Box::pin(defer_refresh_of_record(miss, codec, wait_mode, key)).await
            {
                return BeforeBody::Stale(S::from_value(stale), self);
            }
        }
        match self.call.begin(wait_mode).await {
            BeforeBody::Answered(result) => BeforeBody::Answered(result),
            BeforeBody::Stale(result, call) => BeforeBody::Stale(result, call.with_store(codec)),
            BeforeBody::Claimed(call) => BeforeBody::Claimed(call.with_store(codec)),
        }
    }

    /// As [`Call::resume`].
    pub fn resume(&mut self, wait_mode: WaitMode) -> bool {
        self.call.resume(wait_mode)
    }

    /// As [`Call::prepare`].
    pub fn prepare<F>(&mut self, body: impl FnOnce() -> F) -> Option<F> {
        self.call.prepare(body)
    }

    /// As [`Call::run_prepared`].
    pub fn run_prepared(self, future: Option<impl Future<Output = R>>) -> impl Future<Output = R> {
        self.run_async(|| future.expect("a miss has a future"))
    }
}
