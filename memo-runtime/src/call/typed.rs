//! A call that has been looked up, and the sync and async fronts, where its types come back.
//!
//! This is compiled for each memoized function, so it holds only what needs their types.

use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;

use super::body::Body;
use super::miss::Answer;
use super::outcome::Split;
use super::pending::Pending;
use super::run::Run;
use crate::cache::Core;
use crate::flight::{Ending, Home, Manner, Pace, Waiters};
use crate::raw::{Owned, Ref, Same};

pub enum Call<H, K, V, R, S> {
    Hit(V),
    Miss(Pending<H, K, V, R, S>),
}

/// A kept cache that `invalidate_tag` can reach.
#[diagnostic::on_unimplemented(
    message = "`tags` need a `Cache` that other threads can reach; use one in place of `Last` or `Slot`, or drop `tags`",
    label = "this cache keeps no tags"
)]
pub trait Taggable<K, V> {
    fn register(&self) {}
}

/// A function's own cache is registered when it is made.
impl<K, V> Taggable<K, V> for &Core {}

impl<K: Send + Sync, V: Send + Sync> Taggable<K, V> for Arc<Core> {
    fn register(&self) {
        Core::register(self);
    }
}

impl<H, K, V: 'static, R, S> Call<H, K, V, R, S> {
    #[inline]
    #[must_use]
    pub fn tags<const N: usize>(mut self, tags: impl FnOnce() -> [String; N]) -> Self
    where
        H: Taggable<K, V>,
    {
        if let Self::Miss(miss) = &mut self {
            miss.home.register();
            miss.extras.get_or_insert_default().tags = tags().into();
        }
        self
    }

    /// For a function whose cache is the user's, and so has no place for the function's closure.
    #[inline]
    #[must_use]
    pub fn cache_if(mut self, wanted: impl Fn(&V) -> bool + Send + Sync + 'static) -> Self {
        if let Self::Miss(miss) = &mut self {
            miss.extras.get_or_insert_default().wanted =
                Some(Box::new(move |value| wanted(value.get())));
        }
        self
    }
}

impl<H: Deref<Target: Home>, K: 'static, V: 'static, R, S: Split<V, R>> Call<H, K, V, R, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn run(self, body: impl FnOnce() -> R) -> R {
        match self {
            Self::Hit(value) => S::from_value(value),
            Self::Miss(miss) => match miss.into_plain() {
                Ok((home, key, hash, same)) => Self::run_plain(home, key, hash, same, body),
                Err(miss) => Self::run_in_full(miss, body),
            },
        }
    }

    /// Out of line, so that a hit does not pay for its stack frame. It takes the call in parts, which
    /// come in registers.
    #[inline(never)]
    fn run_plain(home: H, key: K, hash: u32, same: Same, body: impl FnOnce() -> R) -> R {
        let mut run =
            match Pending::new(home, key, hash, Manner::Share, same).start_alone(Pace::Blocking) {
                Ok(run) => run,
                Err(miss) => return Self::run_in_full(miss, body),
            };
        let inside = run.enter();
        let returned = finish_alone::<H, V, R, S>(&mut run, body(), drop);
        drop(inside);
        run.close();
        returned
    }

    #[cold]
    #[inline(never)]
    fn run_in_full(miss: Pending<H, K, V, R, S>, body: impl FnOnce() -> R) -> R {
        let mut run = match Self::begin(miss) {
            Continue(run) => run,
            Break(answer) => return answer,
        };
        let _inside = run.enter();
        finish::<H, V, R, S>(&mut run, body(), drop)
    }

    /// Answers the call, or else starts its run.
    #[inline(never)]
    fn begin(miss: Pending<H, K, V, R, S>) -> ControlFlow<R, Run<H>> {
        let mut miss = miss.erase();
        match miss.begin() {
            Some(answer) => Break(answered::<V, R, S>(answer)),
            None => Continue(miss.run),
        }
    }

    /// Lets an `async fn` return a hit without making the future of [`Self::run_async`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hit(self) -> ControlFlow<R, Self> {
        match self {
            Self::Hit(value) => Break(S::from_value(value)),
            miss @ Self::Miss(..) => Continue(miss),
        }
    }

    /// The body's future is made only when it is needed, and held once.
    #[inline]
    pub async fn run_async<F: Future<Output = R>>(self, body: impl FnOnce() -> F) -> R {
        let mut run = match self {
            Self::Hit(value) => return S::from_value(value),
            Self::Miss(miss) => match miss.start_alone(Pace::Async).map_err(Pending::erase) {
                Ok(run) => run,
                Err(mut miss) => match miss.begin_async().await {
                    Some(answer) => return answered::<V, R, S>(answer),
                    None => miss.run,
                },
            },
        };
        let run = &mut run;
        let future = pin!({
            let _inside = run.enter();
            Some(body())
        });
        let mut body = Body::new(future, run.start.as_ref());
        poll_fn(|context| {
            let _inside = run.enter();
            body.poll(context).map(|returned| finish::<H, V, R, S>(run, returned, drop))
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

#[inline(never)]
pub(crate) fn answered<V: 'static, R, S: Split<V, R>>(answer: Answer) -> R {
    match answer {
        Answer::Value(value) => S::from_value(value.take()),
        Answer::Error(ending) => {
            let Ending::Error(error) = &*ending else { unreachable!("the ending is an error") };
            let Some(returned) = S::from_error(error) else { unreachable!("it was accepted") };
            returned
        }
    }
}

/// Lands a run, and returns the caller's answer. Any waiters go to `keep`, and their callbacks are
/// called when they are dropped.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn finish<H: Deref<Target: Home>, V: 'static, R, S: Split<V, R>>(
    run: &mut Run<H>,
    returned: R,
    keep: impl FnOnce(Option<Waiters>),
) -> R {
    if run.began_alone() {
        return finish_alone::<H, V, R, S>(run, returned, keep);
    }
    finish_in_full::<H, V, R, S>(run, returned, None, keep)
}

/// As [`finish`], for a run that [began alone](Run::began_alone).
#[cfg_attr(not(debug_assertions), inline(always))]
fn finish_alone<H: Deref<Target: Home>, V: 'static, R, S: Split<V, R>>(
    run: &mut Run<H>,
    returned: R,
    keep: impl FnOnce(Option<Waiters>),
) -> R {
    let Some((value, now)) = S::value(&returned).and_then(|it| Some((it, run.time_alone()?)))
    else {
        return finish_in_full::<H, V, R, S>(run, returned, None, keep);
    };
    let mut value = Owned::new(S::clone_value(value));
    if !run.land_alone(&mut value, now) {
        return finish_in_full::<H, V, R, S>(run, returned, Some((&mut value, now)), keep);
    }
    // It has moved into the cache.
    std::mem::forget(value);
    returned
}

#[cold]
#[inline(never)]
fn finish_in_full<H: Deref<Target: Home>, V: 'static, R, S: Split<V, R>>(
    run: &mut Run<H>,
    returned: R,
    declined: Option<(&mut Owned, u64)>,
    keep: impl FnOnce(Option<Waiters>),
) -> R {
    let landed =
        run.land(S::value(&returned).map(Ref::new), declined, &|| S::share_error(&returned));
    let answer = match landed.stale {
        Some(stale) => S::from_value(stale.take()),
        None => returned,
    };
    keep(landed.waiters);
    answer
}
