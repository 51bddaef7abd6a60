//! The front for functions that deliver their result through a callback.

use std::ops::Deref;
use std::sync::Arc;

use super::miss::Answer;
use super::outcome::{Cloned, Fallible, IfShareable, Split, Whole, returns};
use super::run::Call;
use crate::cache::{Claim, Core};
use crate::trace::WaitTrace;
use crate::wait::{Pace, Waiting};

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

impl<E> SharesAll for Whole<E> {}
impl SharesAll for Fallible<Cloned> {}

impl<H, K, V, R, S> Call<H, K, V, R, S>
where
    H: Deref<Target = Core<K, V>> + Send + 'static,
    K: Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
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
            Self::Miss(miss, _) => miss,
        };
        loop {
            let signal = match miss.claim(Pace::Blocking, S::accepts) {
                Claim::Hit(value, _) => return done(S::from_value(value)),
                Claim::Failed(error) => return done(Answer::Error(error).into_returned::<R, S>()),
                Claim::Run => break,
                Claim::Wait(signal) => signal,
            };
            let Some(waiting) = Waiting::begin(signal.target, &signal, None) else {
                match miss.break_cycle(signal) {
                    Some(answer) => return done(answer.into_returned::<R, S>()),
                    None => continue,
                }
            };
            let trace = WaitTrace::begin(miss.core.common.name(), false);
            return Arc::clone(&signal).then(Box::new(move || {
                // Kept until now, since the runs that made this call may need its answer.
                drop(waiting);
                let answer = miss.answer(signal, S::accepts);
                trace.end(answer.is_some());
                if let Some(answer) = answer {
                    done(answer.into_returned::<R, S>());
                }
            }));
        }
        let _inside = miss.enter(Pace::Blocking);
        body(Box::new(move |returned| {
            let (inside, mut queue) = (miss.enter(Pace::Blocking), None);
            let answer = miss.finish::<R, S>(returned, Some(&mut queue));
            drop(inside);
            done(answer);
            drop(queue);
        }));
    }
}
