//! What `background` gives to the user's `spawn`, and how that comes to own a call's arguments.
//!
//! A job catches the body's panic, which the panic hook has reported and the cache has counted.
//! Some pools, such as rayon's, would abort the process.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::Poll;

#[cfg(feature = "testing")]
use crate::control::sandbox::{Open, Visit};

pub struct Job<J>(J);

/// Calls `step` on any thread with the caches of this one, and returns `None` if it panics.
fn surroundings<T>() -> impl Fn(&mut dyn FnMut() -> T) -> Option<T> + Send {
    #[cfg(feature = "testing")]
    let sandbox = Open::current();
    move |step| {
        #[cfg(feature = "testing")]
        let _visit = sandbox.as_ref().map(Visit::begin);
        catch_unwind(AssertUnwindSafe(step)).ok()
    }
}

pub fn blocking_job(refresh: impl FnOnce() + Send + 'static) -> Job<Box<dyn FnOnce() + Send>> {
    let (mut refresh, surround) = (Some(refresh), surroundings());
    Job(Box::new(move || _ = surround(&mut || refresh.take().map(|refresh| refresh()))))
}

pub fn async_job(
    refresh: impl Future<Output = ()> + Send + 'static,
) -> Job<Pin<Box<dyn Future<Output = ()> + Send>>> {
    let surround = surroundings();
    Job(Box::pin(async move {
        let mut refresh = pin!(refresh);
        poll_fn(move |context| {
            surround(&mut || refresh.as_mut().poll(context)).unwrap_or(Poll::Ready(()))
        })
        .await;
    }))
}

impl<J> Job<J> {
    pub fn spawn<T>(self, spawn: impl FnOnce(J) -> T) {
        spawn(self.0);
    }
}

/// An argument that a job takes as it is.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot move to a `background` job; make it `Send`, or share it in an `Arc`",
    label = "the job owns its arguments, and runs on another thread"
)]
pub trait Movable: Send + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static> Movable for T {}

pub fn moved<T: Movable>(argument: T) -> T {
    argument
}

/// What a job can have its own copy of.
#[diagnostic::on_unimplemented(
    message = "a `background` job needs its own copy of this `{Self}`; make it `Clone + Send`, or pass an `Arc<{Self}>`",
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
    Copied(Box::new(argument.copy()))
}

impl<T: ?Sized> Copied<T> {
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
