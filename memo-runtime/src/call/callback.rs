//! The miss of a function that delivers its result through a callback.
//!
//! Such a call never blocks. If another caller is running the body, this caller's callback is queued
//! on that run, and the call returns. The thread that ends the run calls the queued callbacks.
//!
//! A run of the same function has a result for every queued callback, unless its body drops `done`.
//! With `cache =`, the run may be another function's, which can panic, be cancelled, or fail with an
//! error of another type. A callback is queued on such a run only together with its own body, which
//! is run if no result comes. A caller whose body cannot be [kept](super::kept_body) runs it at once.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::handle::CacheHandle;
use super::kept_body::{BodyKeeper, Keeps, KeptBody};
use super::miss::{Miss, NextStep};
use super::outcome::{
    Cloned, CopiedByClosure, Fallible, IfShareable, ReturnKind, WholeValue, returns,
};
use crate::track::Dependant;
use crate::wait::{RunScope, WaitMode};

/// What the body gets in place of the caller's callback.
pub type Done<R> = Box<dyn FnOnce(R) + Send>;

/// As [`returns`], for the type that the callback `done` is given.
pub fn given<R>(_done: &impl FnOnce(R)) -> IfShareable<R> {
    returns()
}

/// A kind of return type whose every result can be shared. A caller that is queued on a run of the
/// same function has given up its arguments, so it cannot run the body to get an error of its own.
#[diagnostic::on_unimplemented(
    message = "every queued callback gets a copy of the error; make the error `Send + Sync`, and also make it `Clone`, put it in an `Arc` or add `clone_error = |e| ..`",
    label = "its error cannot be shared"
)]
pub trait SharesAll {}

impl<E> SharesAll for WholeValue<E> {}
impl SharesAll for Fallible<Cloned> {}
impl SharesAll for Fallible<CopiedByClosure> {}

/// Makes `done` run inside the tracked run that has made the call, if there is one, on whichever thread
/// it is called. So that run depends on the calls in `done` after a miss, as it does after a hit.
pub(super) fn inside_dependant<R, D: FnOnce(R) + Send>(
    dependant: Option<Dependant>,
    done: D,
) -> impl FnOnce(R) + Send + use<R, D> {
    move |returned| {
        let _scope = dependant.map(|dependant| RunScope::enter(dependant.run(), WaitMode::Async));
        done(returned);
    }
}

/// Calls `done` with a result that is ready, queues it on another caller's run, or runs the body.
pub(super) fn run_or_queue<H, K, V, R, S, F, B>(
    mut miss: Miss<H, K, V>,
    done: impl FnOnce(R) + Send + 'static,
    body: F,
) where
    H: CacheHandle<K, V> + Send + 'static,
    K: Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    R: 'static,
    S: ReturnKind<V, R> + 'static,
    F: FnOnce(Done<R>),
    B: BodyKeeper<F, Done<R>>,
{
    loop {
        match miss.claim(WaitMode::Blocking, S::accepts, None) {
            NextStep::Run => break,
            NextStep::Wait => {}
            NextStep::Return(ready) => return done(ready.into_returned::<R, S>()),
        }
        // If this wait would close a cycle, the next claim breaks the cycle.
        let Some(wait) = miss.state.begin_wait(&miss.core.shared, None) else { continue };
        let flight = miss.state.joined_flight();
        let function = miss.state.rare().callback.as_ref().map(|caller| caller.function);
        let kept_body = if flight.run.callback_function == function { None } else { B::keep(body) };
        return flight.event.queue_callback(Box::new(move || {
            // The wait was kept on record until now, because the runs that made this call may need
            // its result.
            drop(wait);
            if let Some(ready) = miss.take_shared_result(S::accepts) {
                done(ready.into_returned::<R, S>());
            } else if let Some(body) = kept_body {
                // This thread is ending another caller's run. That run must not come to depend on
                // this call, or get its panic, which the panic hook has reported.
                let _hidden = RunScope::untracked();
                let retry = run_or_queue::<H, K, V, R, S, KeptBody<Done<R>>, Keeps>;
                let _ = catch_unwind(AssertUnwindSafe(|| retry(miss, done, body)));
            }
        }));
    }
    let _scope = miss.enter(WaitMode::Blocking);
    body(Box::new(move |returned| {
        let scope = miss.enter(WaitMode::Blocking);
        let mut queued_callbacks = None;
        let returned = miss.finish::<R, S>(returned, Some(&mut queued_callbacks));
        // The callbacks are no part of the run. This caller's own is called first.
        drop(scope);
        done(returned);
        drop(queued_callbacks);
    }));
}
