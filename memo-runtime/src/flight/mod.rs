//! Shared runs: which runs of the body are in flight, who waits for them, and who must not.

mod cycles;
mod flights;
mod home;
mod signal;

pub(crate) use cycles::{Inside, RunId, Waiting};
pub(crate) use flights::{Ended, Flights, Manner, Request, Ticket};
pub(crate) use home::{Claim, Company, Home, Landed, Landing, Start, Stopwatch};
pub(crate) use signal::{Ending, SharedError, Signal, Waiters};
pub use signal::{Pace, at_once};
