//! Waiting for another caller's run, and refusing the waits that would never end.
//!
//! The first caller that joins a run makes a [`flight`] for it, which carries the run's result to all
//! the waiters. They sleep on the flight's [`event`].
//!
//! Before a caller sleeps, [`deadlock`] adds its wait to one process-wide [`graph`], and refuses a wait
//! that would close a cycle there. The [`run_stack`] tells which runs are held up by the wait.

mod deadlock;
mod event;
mod flight;
mod graph;
mod run_id;
mod run_stack;
#[cfg(all(test, not(memo_shuttle)))]
mod tests;

pub(crate) use deadlock::{RecordedWait, WaitTarget};
pub(crate) use event::Event;
pub use event::{WaitMode, block_on};
pub(crate) use flight::{AcceptsError, Flight, SharedError, WakeOnDrop};
pub(crate) use run_id::{
    MAX_PARTITIONS, RunId, RunIds, began_before_fork, is_tracked, partition_number,
};
pub(crate) use run_stack::{Executor, RunScope, tracked_run};
