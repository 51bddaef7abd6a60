//! Whether an async call that has failed waits for its lease to end, chosen by its result's type.

use std::convert::Infallible;

use crate::call::outcome::{IfResult, Otherwise};

/// Whether a failed call can keep its result `R` while it waits for its lease to end.
///
/// Waiting keeps a process that is about to exit from leaving the lease behind, but a future that
/// holds an error that is not `Send` is not `Send` either.
pub trait Parking<R> {
    type Parked;

    fn park(returned: R) -> Result<Self::Parked, R>;
    fn resume(parked: Self::Parked) -> R;
}

/// Keeps it.
pub struct Lingers;
/// Leaves the lease to a worker.
pub struct Hurries;

impl<R> Parking<R> for Lingers {
    type Parked = R;

    fn park(returned: R) -> Result<R, R> {
        Ok(returned)
    }

    fn resume(parked: R) -> R {
        parked
    }
}

impl<R> Parking<R> for Hurries {
    type Parked = Infallible;

    fn park(returned: R) -> Result<Infallible, R> {
        Err(returned)
    }

    fn resume(parked: Infallible) -> R {
        match parked {}
    }
}

impl<R: Send> IfResult<R> {
    #[must_use]
    pub fn parking(&self) -> Lingers {
        Lingers
    }
}

impl<R> Otherwise<R> {
    #[must_use]
    pub fn parking(&self) -> Hurries {
        Hurries
    }
}
