//! A call that has been looked up, and its sync and async fronts.
//!
//! This is compiled for each memoized function, so it holds only what needs the body.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;

use super::body::Body;
use super::caller::Caller;
use super::miss::{Keeper, Miss};
use super::outcome::{Cloned, Fallible, Outcome, Split};
use crate::cache::{Core, Trackable};
use crate::control::registry;
use crate::wait::Pace;

pub enum Call<H: Keeper<K, V>, K, V, R, S> {
    Hit(V),
    Miss(Miss<H, K, V>, Outcome<V, R, S>),
}

/// A kept cache that `invalidate_tag` can reach.
#[diagnostic::on_unimplemented(
    message = "`tags` need a `Cache` that other threads can reach; use one in place of `Last` or `Slot`, or drop `tags`",
    label = "this cache keeps no tags"
)]
pub trait Taggable {
    fn register(&self) {}
}

/// A function's own cache is registered when it is made.
#[diagnostic::do_not_recommend]
impl<K, V> Taggable for &Core<K, V> {}

#[diagnostic::do_not_recommend]
impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Taggable for Arc<Core<K, V>> {
    fn register(&self) {
        if self.common.ties.get().is_none() {
            registry::publish(Arc::<Core<K, V>>::clone(self));
        }
    }
}

/// An outcome whose errors can be given to later callers.
#[diagnostic::on_unimplemented(
    message = "`retry_after` has no error that it can repeat; return a `Result` whose error is `Clone + Send + Sync`, such as an `Arc<E>`, or add `stale`",
    label = "this would have nothing to do"
)]
pub trait RepeatsErrors {}

#[diagnostic::do_not_recommend]
impl RepeatsErrors for Fallible<Cloned> {}

impl<H: Keeper<K, V>, K, V, R, S> Call<H, K, V, R, S> {
    /// For `retry_after` without `stale`. It only has the compiler check.
    #[inline]
    #[must_use]
    pub fn repeating_errors(self) -> Self
    where
        S: RepeatsErrors,
    {
        self
    }

    #[inline]
    #[must_use]
    pub fn tags<const N: usize>(mut self, tags: impl FnOnce() -> [String; N]) -> Self
    where
        H: Taggable,
    {
        if let Self::Miss(miss, _) = &mut self {
            miss.core.register();
            miss.caller.extras().tags = tags().into();
        }
        self
    }

    #[inline]
    #[must_use]
    pub fn track(mut self) -> Self
    where
        H: Trackable,
    {
        if let Self::Miss(miss, _) = &mut self {
            miss.track();
        }
        self
    }

    /// For a function whose cache is the user's, and so has no place for the function's closure.
    #[inline]
    #[must_use]
    pub fn cache_if<F>(self, wanted: F) -> Call<Choosy<H, F>, K, V, R, S>
    where
        F: Fn(&V) -> bool + Send + Sync + 'static,
        H: Clone,
    {
        let (mut miss, outcome) = match self {
            Self::Hit(value) => return Call::Hit(value),
            Self::Miss(miss, outcome) => (miss, outcome),
        };
        let blank = Caller::new(miss.caller.request);
        let (key, caller) = (miss.key.take(), std::mem::replace(&mut miss.caller, blank));
        let core = Choosy(miss.core.clone(), wanted);
        Call::Miss(Miss { core, key, caller, value: PhantomData }, outcome)
    }
}

/// A kept cache, and the `cache_if` of a function that uses it.
pub struct Choosy<H, F>(H, F);

impl<H: Deref, F> Deref for Choosy<H, F> {
    type Target = H::Target;

    #[inline]
    fn deref(&self) -> &H::Target {
        &self.0
    }
}

impl<H: Keeper<K, V>, K, V, F: Fn(&V) -> bool> Keeper<K, V> for Choosy<H, F> {
    #[inline]
    fn wants(&self, value: &V) -> bool {
        self.1(value)
    }
}

impl<H: Keeper<K, V>, K, V: Clone, R, S: Split<V, R>> Call<H, K, V, R, S> {
    #[inline]
    pub fn run(self, body: impl FnOnce() -> R) -> R {
        match self {
            Self::Hit(value) => S::from_value(value),
            Self::Miss(mut miss, _) => {
                if let Some(answer) = miss.begin(S::accepts) {
                    return answer.into_returned::<R, S>();
                }
                let _inside = miss.enter(Pace::Blocking);
                miss.finish::<R, S>(body(), None)
            }
        }
    }

    /// Lets an `async fn` return a hit without making the future of [`Self::run_async`].
    #[inline]
    pub fn hit(self) -> ControlFlow<R, Self> {
        match self {
            Self::Hit(value) => Break(S::from_value(value)),
            miss @ Self::Miss(..) => Continue(miss),
        }
    }

    /// The body's future is made only when it is needed, and held once.
    #[inline]
    pub async fn run_async<F: Future<Output = R>>(self, body: impl FnOnce() -> F) -> R {
        let mut miss = match self {
            Self::Hit(value) => return S::from_value(value),
            Self::Miss(miss, _) => miss,
        };
        if let Some(answer) = miss.begin_at(Pace::Async, S::accepts).await {
            return answer.into_returned::<R, S>();
        }
        let future = pin!({
            let _inside = miss.enter(Pace::Async);
            Some(body())
        });
        let mut body = Body::new(future, miss.caller.ticket);
        poll_fn(|context| {
            let _inside = miss.enter(Pace::Async);
            body.poll(context).map(|returned| miss.finish::<R, S>(returned, None))
        })
        .await
    }

    /// For a function that is not `async` but returns a future, and so must call its body now,
    /// while the arguments are there. The future is polled only if this call's run is needed.
    pub fn prepare<F>(&self, body: impl FnOnce() -> F) -> Option<F> {
        matches!(self, Self::Miss(..)).then(body)
    }

    pub fn run_prepared(self, future: Option<impl Future<Output = R>>) -> impl Future<Output = R> {
        self.run_async(|| future.expect("a miss has a future"))
    }
}
