//! Decides whether a call whose body has failed waits until its lease is released.
//!
//! Waiting is better, because a process that exits right after the error would otherwise leave its
//! lease behind. But an async call must then hold the error across an `await`, and if the error is
//! not `Send`, the call's future would not be `Send` either. So the choice depends on the return
//! type, and is made at compile time.

use std::convert::Infallible;

use crate::call::tier::{AwaitRelease, DetachRelease};

/// Whether a failed call can keep its return value `R` while its lease is released.
pub trait ReleaseMode<R> {
    /// What the call's future holds meanwhile.
    type Kept;

    /// Keeps `returned`, or gives it back as an `Err` if the call must return at once.
    fn keep(returned: R) -> Result<Self::Kept, R>;

    /// Undoes [`Self::keep`].
    fn restore(kept: Self::Kept) -> R;
}

impl<R> ReleaseMode<R> for AwaitRelease {
    type Kept = R;

    fn keep(returned: R) -> Result<R, R> {
        Ok(returned)
    }

    fn restore(kept: R) -> R {
        kept
    }
}

impl<R> ReleaseMode<R> for DetachRelease {
    type Kept = Infallible;

    fn keep(returned: R) -> Result<Infallible, R> {
        Err(returned)
    }

    fn restore(kept: Infallible) -> R {
        match kept {}
    }
}
