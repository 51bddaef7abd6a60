//! The front for functions that deliver their result through a callback.

use std::ops::Deref;

use super::outcome::{Cloned, Fallible, IfShareable, Split, Whole, returns};
use super::typed::{Call, answered, finish};
use crate::flight::{Claim, Home, Manner, Pace, Waiting};
use crate::observe::WaitTrace;

/// What the body gets in place of the caller's callback.
pub type Done<R> = Box<dyn FnOnce(R) + Send>;

/// Starts the choice of outcome for what `done` is given.
pub fn given<R>(_done: &impl FnOnce(R)) -> IfShareable<R> {
    returns()
}

/// A queued caller has given up its arguments and cannot run the body again, so it must be able to
/// get any result.
#[diagnostic::on_unimplemented(
    message = "every queued callback gets a copy of the error; make the error `Clone + Send + Sync`, or put it in an `Arc`",
    label = "its error cannot be shared"
)]
pub trait SharesAll {}

impl SharesAll for Whole {}
impl SharesAll for Fallible<Cloned> {}

impl<H, K, V, R, S> Call<H, K, V, R, S>
where
    H: Deref<Target: Home> + Send + 'static,
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
    R: 'static,
    S: Split<V, R> + 'static,
{
    /// Never blocks: if a run is in flight, `done` joins its queue.
    pub fn call_back(self, done: impl FnOnce(R) + Send + 'static, body: impl FnOnce(Done<R>))
    where
        S: SharesAll,
    {
        let mut miss = match self {
            Self::Hit(value) => return done(S::from_value(value)),
            Self::Miss(miss) => miss.erase(),
        };
        loop {
            match miss.claim(Pace::Blocking) {
                Claim::Hit(value) => return done(S::from_value(value.take())),
                Claim::Run => break,
                Claim::Wait(signal) => {
                    let Some(waiting) = Waiting::begin(signal.run) else {
                        miss.request.manner = Manner::Aside;
                        continue;
                    };
                    let trace = WaitTrace::begin(miss.run.home.label(), false);
                    return signal.then(Box::new(move |ending| {
                        // Kept until now, since the runs that made this call may need its answer.
                        drop(waiting);
                        let answer = miss.answer(ending);
                        trace.end(answer.is_some());
                        if let Some(answer) = answer {
                            done(answered::<V, R, S>(answer));
                        }
                    }));
                }
            }
        }
        let mut run = miss.run;
        let _inside = run.enter();
        body(Box::new(move |returned| {
            let inside = run.enter();
            let mut queue = None;
            let answer = finish::<H, V, R, S>(&mut run, returned, |waiters| queue = waiters);
            drop(inside);
            done(answer);
            drop(queue);
        }));
    }
}
