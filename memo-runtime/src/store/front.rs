//! The sync and async fronts of a function that has a store. A hit in memory is like any other.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::ops::ControlFlow::{Break, Continue};
use std::pin::pin;

use super::codec::{Codec, StoredKey, StoredValue};
use super::parking::Parking;
use super::run::StoredRun;
use crate::cache::Core;
use crate::call::miss::Miss;
use crate::call::outcome::Split;
use crate::call::{Call, Keyed};
use crate::flight::Pace;
use crate::key::Query;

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
        StoredKeyed { keyed: self, codec: Codec::SERDE, parking: PhantomData }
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
