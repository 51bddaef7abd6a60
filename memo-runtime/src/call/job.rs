//! The job that `background` or `background_local` gives to the user's `spawn`, and how that job comes
//! to own a call's arguments.
//!
//! A job catches the body's panic, which the panic hook has reported and the cache has counted.
//! Some pools, such as rayon's, would abort the process.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
#[cfg(feature = "testing")]
use std::sync::Arc;
use std::task::Poll;

use crate::control::PendingWork;
#[cfg(feature = "testing")]
use crate::control::sandbox::{SandboxOwner, SandboxVisit};

/// A job that is ready for `spawn`. `J` is the boxed closure or future that `spawn` takes.
pub struct Job<J>(J);

/// The closure or future that refreshes a value, and all that goes with it to another thread.
struct Refresh<T> {
    /// This is `None` once the work has been used up.
    work: Option<T>,
    /// The sandbox of the test that started the job.
    #[cfg(feature = "testing")]
    sandbox: Option<Arc<SandboxOwner>>,
    /// This is the last field, so that `flush` returns only after all the rest has been dropped.
    pending: PendingWork,
}

impl<T> Refresh<T> {
    fn new(work: T) -> Self {
        Self {
            work: Some(work),
            #[cfg(feature = "testing")]
            sandbox: SandboxOwner::current(),
            pending: PendingWork::begin(),
        }
    }

    /// Calls `step` as a part of this job, with the caches of the thread that started the job.
    /// Returns `None` if `step` panics.
    fn step<R>(&mut self, step: impl FnOnce(&mut Option<T>) -> R) -> Option<R> {
        #[cfg(feature = "testing")]
        let _visit = self.sandbox.as_ref().map(SandboxVisit::begin);
        let _inside = self.pending.enter();
        catch_unwind(AssertUnwindSafe(|| step(&mut self.work))).ok()
    }
}

impl<F: FnOnce()> Refresh<F> {
    fn run(mut self) {
        self.step(|work| {
            if let Some(work) = work.take() {
                work();
            }
        });
    }
}

impl<F: Future<Output = ()>> Refresh<Pin<Box<F>>> {
    async fn run_async(mut self) {
        poll_fn(|context| {
            let polled = self.step(|work| match work {
                Some(work) => work.as_mut().poll(context),
                None => Poll::Ready(()),
            });
            polled.unwrap_or(Poll::Ready(()))
        })
        .await;
    }
}

impl<T> Drop for Refresh<T> {
    /// Dropping unfinished work can queue more work, which `flush` must count as this job's.
    fn drop(&mut self) {
        self.step(|work| *work = None);
    }
}

pub fn blocking_job(work: impl FnOnce() + Send + 'static) -> Job<Box<dyn FnOnce() + Send>> {
    let refresh = Refresh::new(work);
    Job(Box::new(move || refresh.run()))
}

pub fn async_job(
    work: impl Future<Output = ()> + Send + 'static,
) -> Job<Pin<Box<dyn Future<Output = ()> + Send>>> {
    Job(Box::pin(Refresh::new(Box::pin(work)).run_async()))
}

/// As [`async_job`], for `background_local`.
pub fn local_job(
    work: impl Future<Output = ()> + 'static,
) -> Job<Pin<Box<dyn Future<Output = ()>>>> {
    Job(Box::pin(Refresh::new(Box::pin(work)).run_async()))
}

impl<J> Job<J> {
    pub fn spawn<T>(self, spawn: impl FnOnce(J) -> T) {
        spawn(self.0);
    }
}

/// An argument that a job takes as it is.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot move to a `background` job; make it `Send`, as with `Arc` in place of `Rc`, or use `background_local` on an async function",
    label = "the job owns its arguments, and runs on another thread"
)]
pub trait Movable: Send + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static> Movable for T {}

pub fn moved<T: Movable>(argument: T) -> T {
    argument
}

/// As [`moved`], for `background_local`.
pub fn moved_locally<T: 'static>(argument: T) -> T {
    argument
}

/// What a job can have its own copy of.
#[diagnostic::on_unimplemented(
    message = "a `background` job needs its own copy of this `{Self}`; make it `Clone + Send`, or make it `Send + Sync` and pass an `Arc<{Self}>`",
    label = "the job outlives this reference"
)]
pub trait Copyable: 'static {
    type Copy: Borrow<Self> + Send + 'static;

    fn copy(&self) -> Self::Copy;
}

#[diagnostic::do_not_recommend]
impl<T: ?Sized + ToOwned<Owned: Send> + 'static> Copyable for T {
    type Copy = T::Owned;

    fn copy(&self) -> T::Owned {
        self.to_owned()
    }
}

/// A job's copy of what an argument refers to.
pub struct Copied<T: ?Sized>(Box<dyn Borrow<T> + Send>);

pub fn copied<T: ?Sized + Copyable>(argument: &T) -> Copied<T> {
    Copied(Box::new(Copyable::copy(argument)))
}

impl<T: ?Sized> Copied<T> {
    #[must_use]
    pub fn get(&self) -> &T {
        (*self.0).borrow()
    }
}

/// As [`Copyable`], for a job that stays on its thread.
#[diagnostic::on_unimplemented(
    message = "a `background_local` job needs its own copy of this `{Self}`; make it `Clone`, or pass an `Rc<{Self}>`",
    label = "the job outlives this reference"
)]
pub trait LocallyCopyable: 'static {
    fn copy(&self) -> Box<dyn Borrow<Self>>;
}

#[diagnostic::do_not_recommend]
impl<T: ?Sized + ToOwned + 'static> LocallyCopyable for T {
    fn copy(&self) -> Box<dyn Borrow<T>> {
        Box::new(self.to_owned())
    }
}

/// As [`Copied`], for a job that stays on its thread.
pub struct CopiedLocally<T: ?Sized>(Box<dyn Borrow<T>>);

pub fn copied_locally<T: ?Sized + LocallyCopyable>(argument: &T) -> CopiedLocally<T> {
    CopiedLocally(LocallyCopyable::copy(argument))
}

impl<T: ?Sized> CopiedLocally<T> {
    #[must_use]
    pub fn get(&self) -> &T {
        (*self.0).borrow()
    }
}

/// A function that takes only this type. It gives that to a closure's parameter, for which
/// `impl Trait` cannot be written.
pub fn taking<T: ?Sized>(_: &T) -> fn(&T) {
    |_| {}
}
