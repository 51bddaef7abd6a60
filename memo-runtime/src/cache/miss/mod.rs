//! The miss: running the body once for all concurrent callers of a key, and storing the result.
//!
//! A miss locks its shard twice, and the body runs in between with no lock held:
//!
//! 1. [`claim()`] looks for the key again. It finds a value after all, joins another caller's run, or
//!    adds a pending entry and gives the caller a [`Ticket`] for it.
//! 2. [`complete()`] takes the ticket and the result, and makes the entry ready. If there is no value,
//!    [`fail`] removes the entry instead.
//!
//! After unlocking, [`after_unlock`] gives a [`shared_result`] to the callers that joined the run,
//! and wakes them. The [`payload`] carries the key and the value through these steps.
//!
//! Most misses need little of this, and leave both steps by an early exit in [`usual`].

mod after_unlock;
mod claim;
mod complete;
mod fail;
mod insert;
pub(super) mod payload;
pub(crate) mod shared_result;
pub(crate) mod task_moves;
pub(super) mod ticket;
pub(crate) mod usual;

pub(crate) use self::after_unlock::RunError;
pub(crate) use self::claim::{CallbackCaller, Claim, ClaimContext, ClaimMode, ClaimRequest, claim};
pub(crate) use self::complete::{Completion, complete};
pub(crate) use self::fail::abandon;
pub(crate) use self::insert::insert;
pub(crate) use self::payload::{AnyPayload, Payload};
pub(crate) use self::shared_result::FlightRef;
pub(crate) use self::ticket::{Superseded, Ticket};
