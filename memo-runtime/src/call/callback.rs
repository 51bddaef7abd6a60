//! The front for functions that deliver their result through a callback.

use super::miss::{Keeper, Next};
use super::outcome::{Cloned, Fallible, IfShareable, Split, Whole, returns};
use super::run::Call;
use crate::wait::Pace;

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
    H: Keeper<K, V> + Send + 'static,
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
            match miss.claim(Pace::Blocking, S::accepts, None) {
                Next::Run => break,
                Next::Wait => {}
                Next::Return(answer) => return done(answer.into_returned::<R, S>()),
            }
            let Some(waiting) = miss.caller.begin_wait(&miss.core.common, None) else { continue };
            return miss.caller.joined().then(Box::new(move || {
                // Kept until now, since the runs that made this call may need its answer.
                drop(waiting);
                if let Some(answer) = miss.conclude(S::accepts) {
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
