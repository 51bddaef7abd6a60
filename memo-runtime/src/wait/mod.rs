//! Waiting for another caller's run, and finding the waits that would never end.

mod event;
mod graph;
mod signal;

#[cfg(feature = "store")]
pub(crate) use event::Event;
pub use event::{Pace, at_once};
pub(crate) use graph::{Inside, RunId, Target, Waiting, is_tracked, keeps_record, tracked_run};
pub(crate) use signal::{Accepts, SharedError, Signal, Waiters};
