//! Small services of the operating system: the wall clock, random numbers and sleeping.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use crate::wait::{Event, WaitMode};

/// The time since the Unix epoch. This is the only clock that all processes share.
pub(super) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A random number. It mixes in the process id and the time, because a forked child would otherwise
/// repeat its parent's numbers.
pub(super) fn random_id() -> u64 {
    RandomState::new().hash_one((std::process::id(), unix_time()))
}

/// Blocks the thread or suspends the task until `deadline`, by waiting for an event that is never set.
pub(super) async fn sleep_until(wait_mode: WaitMode, deadline: Instant) {
    Event::default().wait(wait_mode, Some(deadline)).await;
}
