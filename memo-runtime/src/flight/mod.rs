//! Shared runs: which runs of the body are in flight, who waits for them, and who must not.

mod cycles;
mod flights;
mod home;
mod request;
mod signal;

pub(crate) use cycles::{Inside, RunId, Waiting};
pub(crate) use flights::{Ended, Flights, Ticket};
pub(crate) use home::{Claim, Company, Home, Landed, Landing, Start, Stopwatch};
pub(crate) use request::{Manner, Request};
pub(crate) use signal::{Ending, SharedError, Signal, Waiters};
pub use signal::{Pace, at_once};
