//! The threads that talk to a store on behalf of callers.
//!
//! The methods of a store block, and may hang. Running them on worker threads lets a caller give up
//! after a time-out, keeps async executors from blocking, and lets many callers share a round trip.
//!
//! - [`queue`] has the work queue, its workers and the watchdog that times them.
//! - [`breaker`] has the circuit breaker, which tells callers to skip a store that has just failed.
//! - [`oneshot`] carries a job's result back to the thread or task that waits for it.
//! - [`lockstep`] drives the futures of a `batch` call so that they share their round trips.
//! - [`periodic`] has the threads that repeat a task, such as polling the log.

mod breaker;
mod lockstep;
mod oneshot;
mod periodic;
mod queue;

pub(super) use self::breaker::CircuitBreaker;
pub(super) use self::lockstep::join_in_lockstep;
pub(super) use self::periodic::PeriodicThread;
pub(super) use self::queue::{PendingReply, Priority, QueueLimits, WorkQueue};
