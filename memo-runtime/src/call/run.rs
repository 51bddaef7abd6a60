//! [`Call`], the result of a look-up, and the methods that the expansion then calls on it.
//!
//! These methods are compiled for each memoized function, so they hold only the code that needs the
//! body. The rest is in [`Miss`].

use std::any::TypeId;
use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;
use std::time::Duration;

use super::body::BodyFuture;
use super::callback::{self, Done, SharesAll};
use super::errors::{InspectErrors, ShareableResult};
use super::handle::{CacheHandle, Expirable, Filtered, Taggable};
use super::kept_body::{BodyKeeper, CannotKeep};
use super::miss::{Miss, ReadyResult};
use super::outcome::{Cloned, CopiedByClosure, Fallible, Outcome, ReturnKind};
use super::source::SourceRecorder;
use super::tier::{QueuesCallbacks, SecondTier};
use crate::cache::{CallbackCaller, Trackable};
use crate::wait::WaitMode;

/// A call whose key has been looked up.
///
/// `H` is the handle of the cache, `K` the key and `V` the stored value. `R` is the function's return
/// type, and `S` is the `ReturnKind` that converts between `R` and `V`.
pub enum Call<H: CacheHandle<K, V>, K, V, R, S> {
    Hit(V),
    Miss(Miss<H, K, V>, Outcome<V, R, S>),
}

/// What a call `C` with `background` has found, once it has done all that comes before the body.
pub enum BeforeBody<R, C> {
    /// The caller returns this result.
    Answered(R),
    /// The caller returns this stale result, and gives the call to a job to [resume](Call::resume).
    Stale(R, C),
    /// The caller must run the body.
    Claimed(C),
}

/// A kind of return type whose errors can be given to later callers.
#[diagnostic::on_unimplemented(
    message = "`retry_after` has no error that it can repeat; add `stale`, or return a `Result` whose error is `Send + Sync`, and is also `Clone`, in an `Arc` or copied by `clone_error = |e| ..`",
    label = "this would have nothing to do"
)]
pub trait RepeatsErrors {}

#[diagnostic::do_not_recommend]
impl RepeatsErrors for Fallible<Cloned> {}

#[diagnostic::do_not_recommend]
impl RepeatsErrors for Fallible<CopiedByClosure> {}

/// The options that apply to a single call. Each does nothing on a hit.
impl<H: CacheHandle<K, V>, K, V, R, S> Call<H, K, V, R, S> {
    /// Has the compiler check that `retry_after` without `stale` has an error to repeat.
    #[inline]
    #[must_use]
    pub fn repeating_errors(self) -> Self
    where
        S: RepeatsErrors,
    {
        self
    }

    /// Sets the tags of the entry that the call may add.
    #[inline]
    #[must_use]
    pub fn tags<const N: usize>(mut self, tags: impl FnOnce() -> [String; N]) -> Self
    where
        H: Taggable,
    {
        if let Self::Miss(miss, _) = &mut self {
            miss.core.register();
            miss.state.rare().tags = tags().into();
        }
        self
    }

    /// Limits the lifetime of the entry that the call may add, for a `ttl` that uses an argument.
    #[inline]
    #[must_use]
    pub fn ttl(mut self, ttl: impl FnOnce() -> Duration) -> Self
    where
        H: Expirable,
    {
        if let Self::Miss(miss, _) = &mut self {
            miss.set_ttl(ttl());
        }
        self
    }

    /// Shares the run's error through copies that `clone` makes.
    #[inline]
    #[must_use]
    pub fn clone_error<Kind>(
        self,
        clone: impl Fn(&R::Error) -> R::Error + Send + Sync + 'static,
    ) -> Call<H, K, V, R, Kind>
    where
        R: ShareableResult<Kind = Kind>,
    {
        match self {
            Self::Hit(value) => Call::Hit(value),
            Self::Miss(mut miss, _) => {
                miss.state.rare().error_options.set_clone_error(clone);
                Call::Miss(miss, Outcome::NEW)
            }
        }
    }

    /// Answers the run's error with a stale value only if `test` is true for that error.
    #[inline]
    #[must_use]
    pub fn stale_if<Kind>(
        self,
        test: impl Fn(&S::Error) -> bool + Send + Sync + 'static,
    ) -> Call<H, K, V, R, Kind>
    where
        S: InspectErrors<R, Kind = Kind>,
    {
        match self {
            Self::Hit(value) => Call::Hit(value),
            Self::Miss(mut miss, _) => {
                miss.state.rare().error_options.set_stale_if(test);
                Call::Miss(miss, Outcome::NEW)
            }
        }
    }

    /// Makes the call's run record what it depends on.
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

    /// Applies `cache_if` for a function that uses the user's cache. Such a cache has no place for
    /// the function's closure, so the call carries the closure.
    #[inline]
    #[must_use]
    pub fn cache_if<F>(self, cache_if: F) -> Call<Filtered<H, F>, K, V, R, S>
    where
        F: Fn(&V) -> bool + Send + Sync + 'static,
        H: Clone,
    {
        match self {
            Self::Hit(value) => Call::Hit(value),
            Self::Miss(miss, outcome) => {
                let handle = Filtered { handle: miss.core.clone(), cache_if };
                Call::Miss(miss.with_handle(handle), outcome)
            }
        }
    }

    /// Puts the store behind the call, if the user's cache has one.
    #[inline]
    pub fn with_tier<M>(self, release_mode: M) -> <H::Tier as SecondTier<Self>>::Call<M>
    where
        H::Tier: SecondTier<Self>,
    {
        H::Tier::behind(self, release_mode)
    }

    /// Has the compiler check that the user's cache has no store, which `callback` cannot use.
    #[inline]
    #[must_use]
    pub fn without_store(self) -> Self
    where
        H::Tier: QueuesCallbacks,
    {
        self
    }

    /// Makes the call tell `recorder` where its result came from.
    #[inline]
    #[must_use]
    pub fn record_source(mut self, recorder: &mut SourceRecorder) -> Self {
        if let Self::Miss(miss, _) = &mut self {
            miss.state.rare().source = Some(recorder.new_slot());
        }
        self
    }
}

/// The ways to get the call's result.
impl<H: CacheHandle<K, V>, K, V: Clone, R, S: ReturnKind<V, R>> Call<H, K, V, R, S> {
    /// Returns the result of a sync function: the hit, another caller's result, or that of `body`.
    #[inline]
    pub fn run(self, body: impl FnOnce() -> R) -> R {
        match self {
            Self::Hit(value) => S::from_value(value),
            Self::Miss(mut miss, _) => {
                if miss.state.ticket.is_none() {
                    if let Some(ready) = miss.begin_blocking(S::accepts) {
                        return ready.into_returned::<R, S>();
                    }
                }
                let _scope = miss.enter(WaitMode::Blocking);
                miss.finish::<R, S>(body(), None)
            }
        }
    }

    #[inline]
    pub fn is_hit(&self) -> bool {
        matches!(self, Self::Hit(_))
    }

    /// Claims and waits for a function with `valid_if`, until the call has a result or its own run
    /// has begun. `test` borrows the arguments, so this must be done before they move into the body.
    /// Only a call with a store needs to know whether the function has `background`.
    pub async fn claim_valid(
        self,
        test: &impl Fn(&V) -> bool,
        _has_background: bool,
        wait_mode: WaitMode,
    ) -> Self {
        let Self::Miss(mut miss, outcome) = self else { return self };
        match miss.begin_valid(wait_mode, S::accepts, test).await {
            Some(ReadyResult::Value(value)) => return Self::Hit(value),
            Some(ReadyResult::Error(error)) => miss.state.keep_error(error),
            None => {}
        }
        Self::Miss(miss, outcome)
    }

    /// Lets an `async fn` return a hit without making the future of [`Self::run_async`].
    #[inline]
    pub fn hit(self) -> ControlFlow<R, Self> {
        match self {
            Self::Hit(value) => Break(S::from_value(value)),
            miss @ Self::Miss(..) => Continue(miss),
        }
    }

    /// As [`Self::run`], for an async function. The body's future is made only when it is needed, and
    /// is pinned in place, so that this future has room for only one copy of it.
    ///
    /// `body` is called outside the run's scope, so it must run none of the user's code.
    #[inline]
    pub async fn run_async<F: Future<Output = R>>(self, body: impl FnOnce() -> F) -> R {
        let mut miss = match self {
            Self::Hit(value) => return S::from_value(value),
            Self::Miss(miss, _) => miss,
        };
        if let Some(ready) = miss.begin(WaitMode::Async, S::accepts).await {
            return ready.into_returned::<R, S>();
        }
        let future = pin!(Some(body()));
        let mut body = BodyFuture::new(future, miss.state.ticket);
        poll_fn(|context| {
            if body.has_moved() {
                miss.record_move();
            }
            let _scope = miss.enter(WaitMode::Async);
            body.poll(context).map(|returned| miss.finish::<R, S>(returned, None))
        })
        .await
    }

    /// Calls the body of a function that returns a future but is not `async`, unless the call has hit.
    ///
    /// Such a body must be called now, while the arguments exist. Its future is polled only if this
    /// call turns out to be the one that runs.
    pub fn prepare<F>(&mut self, body: impl FnOnce() -> F) -> Option<F> {
        let Self::Miss(miss, _) = self else { return None };
        let _scope = miss.enter_prelude();
        Some(body())
    }

    /// As [`Self::run_async`], with the future from [`Self::prepare`].
    pub fn run_prepared(self, future: Option<impl Future<Output = R>>) -> impl Future<Output = R> {
        self.run_async(|| future.expect("a miss has a future"))
    }

    /// As [`Self::run`], for a function that gives its result to the callback `done`. This never
    /// blocks: if a run is in flight, `done` is queued on that run.
    pub fn call_back(self, done: impl FnOnce(R) + Send + 'static, body: impl FnOnce(Done<R>))
    where
        H: Send + 'static,
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
        R: 'static,
        S: SharesAll + 'static,
    {
        match self {
            Self::Hit(value) => done(S::from_value(value)),
            Self::Miss(miss, _) => {
                let done = callback::inside_dependant(miss.state.request.dependant, done);
                callback::run_or_queue::<H, K, V, R, S, _, CannotKeep>(miss, done, body)
            }
        }
    }

    /// As [`Self::call_back`], for a cache that other functions may use too. The type `Id` stands for
    /// this function, and the type `B` tells whether its body can be kept.
    pub fn call_back_in_shared_cache<Id: 'static, F: FnOnce(Done<R>), B: BodyKeeper<F, Done<R>>>(
        self,
        _function: Id,
        _keeper: B,
        done: impl FnOnce(R) + Send + 'static,
        body: F,
    ) where
        H: Send + 'static,
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
        R: 'static,
        S: SharesAll + 'static,
    {
        match self {
            Self::Hit(value) => done(S::from_value(value)),
            Self::Miss(mut miss, _) => {
                // Two instantiations with different error types count as different functions.
                let function = TypeId::of::<(Id, R)>();
                miss.state.rare().callback =
                    Some(CallbackCaller { function, keeps_body: B::CAN_KEEP });
                let done = callback::inside_dependant(miss.state.request.dependant, done);
                callback::run_or_queue::<H, K, V, R, S, F, B>(miss, done, body);
            }
        }
    }

    /// Copies an argument for a body that may be kept. A hit needs no copy, and gets an empty string.
    #[inline]
    pub fn copy_on_miss(&self, text: &str) -> String {
        match self {
            Self::Hit(_) => String::new(),
            Self::Miss(..) => text.to_owned(),
        }
    }

    /// Does all that comes before the body, for a function with `background`. A caller that would
    /// refresh a stale value gets that value instead, and its claim moves to a [job](super::job).
    pub async fn begin(self, wait_mode: WaitMode) -> BeforeBody<R, Self> {
        let (mut miss, outcome) = match self {
            Self::Hit(value) => return BeforeBody::Answered(S::from_value(value)),
            Self::Miss(miss, outcome) => (miss, outcome),
        };
        if let Some(ready) = miss.begin(wait_mode, S::accepts).await {
            return BeforeBody::Answered(ready.into_returned::<R, S>());
        }
        match miss.defer_refresh() {
            Some(stale) => BeforeBody::Stale(S::from_value(stale), Self::Miss(miss, outcome)),
            None => BeforeBody::Claimed(Self::Miss(miss, outcome)),
        }
    }

    /// The first step of a background job. Returns false if the refresh is not needed any more, and
    /// the job must then not run the body.
    pub fn resume(&mut self, wait_mode: WaitMode) -> bool {
        match self {
            Self::Hit(_) => false,
            Self::Miss(miss, _) => miss.resume_refresh(wait_mode),
        }
    }
}
