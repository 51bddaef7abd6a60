//! The sync and async fronts of a function that has a store. A hit in memory is like any other.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;

use super::codec::{Codec, StaticMiss, StoredKey, StoredValue};
use super::parking::Parking;
use super::run::{self, StoredRun};
use crate::cache::Core;
use crate::call::body::Body;
use crate::call::outcome::Split;
use crate::call::{Begun, Call, Keyed};
use crate::key::Query;
use crate::wait::Pace;

/// A key in a cache that has a store, for a handle.
pub struct StoredKeyed<Q: Query<Owned: 'static>, V: 'static, R, S, P> {
    pub(super) keyed: Keyed<&'static Core<Q::Owned, V>, Q, V, R, S>,
    pub(super) codec: &'static Codec<Q::Owned, V>,
    parking: PhantomData<P>,
}

/// A key or a call, which a store can be put behind.
pub trait Tiered {
    type Key: 'static;
    type Value: 'static;
    type Stored<P>;

    fn with<P>(self, codec: &'static Codec<Self::Key, Self::Value>) -> Self::Stored<P>;
}

/// The one place with these bounds, so that the compiler reports them once for each function.
#[inline]
pub fn stored<T: Tiered<Key: StoredKey, Value: StoredValue>, P>(
    tiered: T,
    _parking: P,
) -> T::Stored<P> {
    tiered.with(Codec::SERDE)
}

impl<Q: Query<Owned: 'static>, V: 'static, R, S> Tiered
    for Keyed<&'static Core<Q::Owned, V>, Q, V, R, S>
{
    type Key = Q::Owned;
    type Value = V;
    type Stored<P> = StoredKeyed<Q, V, R, S, P>;

    fn with<P>(self, codec: &'static Codec<Q::Owned, V>) -> Self::Stored<P> {
        StoredKeyed { keyed: self, codec, parking: PhantomData }
    }
}

impl<K: 'static, V: 'static, R, S> Tiered for Call<&'static Core<K, V>, K, V, R, S> {
    type Key = K;
    type Value = V;
    type Stored<P> = StoredCall<K, V, R, S, P>;

    #[inline]
    fn with<P>(self, codec: &'static Codec<K, V>) -> Self::Stored<P> {
        StoredCall { call: self, codec, parking: PhantomData }
    }
}

/// A call that has been looked up in memory.
pub struct StoredCall<K: 'static, V: 'static, R, S, P> {
    pub(super) call: Call<&'static Core<K, V>, K, V, R, S>,
    codec: &'static Codec<K, V>,
    parking: PhantomData<P>,
}

impl<K, V: Clone, R, S: Split<V, R>, P: Parking<R>> StoredCall<K, V, R, S, P> {
    /// As [`Call::run`].
    #[inline]
    pub fn run(self, body: impl FnOnce() -> R) -> R {
        match self.call {
            Call::Hit(value) => S::from_value(value),
            #[cfg(feature = "testing")]
            Call::Miss(ref miss, _) if super::tier::Tier::is_bypassed(miss.core) => {
                self.call.run(body)
            }
            Call::Miss(miss, _) => Self::run_blocking(miss, self.codec, body),
        }
    }

    #[inline(never)]
    fn run_blocking(
        miss: StaticMiss<K, V>,
        codec: &'static Codec<K, V>,
        body: impl FnOnce() -> R,
    ) -> R {
        match StoredRun::<K, V, R, S>::begin_blocking(miss, codec) {
            Break(answer) => answer,
            Continue(run) => {
                let _inside = run.miss.enter(Pace::Blocking);
                let returned = body();
                run.finish_blocking(returned)
            }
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
            Call::Miss(ref miss, _) if super::tier::Tier::is_bypassed(miss.core) => {
                return self.call.run_async(body).await;
            }
            Call::Miss(miss, _) => miss,
        };
        // Boxed, to keep the store's state out of the future of a hit.
        let mut run =
            match Box::pin(StoredRun::<K, V, R, S>::begin(miss, self.codec, Pace::Async)).await {
                Break(answer) => return answer,
                Continue(run) => run,
            };
        let future = pin!({
            let _inside = run.miss.enter(Pace::Async);
            Some(body())
        });
        let mut body = Body::new(future, run.miss.caller.ticket);
        let ended = match poll_fn(|context| {
            let _inside = run.miss.enter(Pace::Async);
            body.poll(context).map(|returned| run.end::<P>(returned))
        })
        .await
        {
            Break(answer) => return answer,
            Continue(ended) => ended,
        };
        Box::pin(run.commit::<P>(ended)).await
    }

    /// As [`Call::begin`]. Whoever then runs the body asks for the lease.
    pub async fn begin(mut self, pace: Pace) -> Begun<R, Self> {
        let codec = self.codec;
        if let Call::Miss(miss, _) = &mut self.call
            && !super::tier::Tier::is_bypassed(miss.core)
            && let Break(answer) = Box::pin(run::claim(miss, codec, pace, S::accepts)).await
        {
            return Begun::Answered(answer.into_returned::<R, S>());
        }
        let stored = |call| Self { call, codec, parking: PhantomData };
        match self.call.begin(pace).await {
            Begun::Answered(answer) => Begun::Answered(answer),
            Begun::Stale(answer, call) => Begun::Stale(answer, stored(call)),
            Begun::Claimed(call) => Begun::Claimed(stored(call)),
        }
    }

    /// As [`Call::resume`].
    pub fn resume(&mut self, pace: Pace) -> bool {
        self.call.resume(pace)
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
