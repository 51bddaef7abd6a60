//! The work that remains when a run has ended and its shard is unlocked.
//!
//! None of it can be done under the lock, because it runs the user's code or locks other shards.
//! The usual miss has no such work, and skips this file.

use std::sync::Arc;

use super::payload::AnyPayload;
use super::shared_result::{self, FlightRef};
use crate::cache::core::AnyCore;
use crate::cache::maintenance::evict_to_capacity;
use crate::cache::reclaim::RemovedEntries;
use crate::cache::shard::Reclaimed;
use crate::track::Change;
use crate::wait::{Flight, SharedError, WakeOnDrop};

/// The error that a run has returned.
pub(crate) trait RunError {
    /// A copy for other callers, or `None` if this error cannot be shared. The first call runs the
    /// user's code, so no lock may be held.
    fn share(&self) -> Option<SharedError>;

    /// False if `stale_if` says that no stale value may be served after this error.
    fn allows_stale(&self) -> bool;
}

pub(super) struct DeferredWork<'a> {
    /// The run's flight, if any caller has waited for it.
    pub(super) flight: Option<Arc<Flight>>,
    pub(super) reclaimed: Option<Reclaimed>,
    /// If the run has replaced or invalidated an older result: the key's hash, and what must happen to
    /// the tracked entries that were made from that result.
    pub(super) changed_key: Option<(u32, Change)>,
    /// The run's shard, if it had too little to evict, so that the others must make room.
    pub(super) overfull_shard: Option<usize>,
    /// Set if the run has failed.
    pub(super) error: Option<&'a dyn RunError>,
}

/// Finishes a run. See [`complete`](super::complete()) for `callbacks`.
pub(super) fn after_unlock(
    core: &dyn AnyCore,
    work: DeferredWork<'_>,
    payload: &mut dyn AnyPayload,
    callbacks: Option<&mut Option<WakeOnDrop>>,
) {
    // These three guards come first. If the user's code panics below, they still wake the waiters
    // and drop the entries.
    let removed = work.reclaimed.map(|reclaimed| RemovedEntries::new(core, reclaimed));
    let flight_ref = work.flight.map(|flight| FlightRef { core, flight });
    let wake = flight_ref.as_ref().map(FlightRef::wake_on_drop);

    let mut dependants = None;
    if let Some((hash, change)) = work.changed_key {
        dependants = core.shared().update_dependants_of_key(hash, change);
    }
    let mut evicted = None;
    if let Some(shard) = work.overfull_shard {
        evicted = Some(evict_to_capacity(core, Some(shard)));
    }
    if let Some(FlightRef { flight, .. }) = &flight_ref {
        if flight.needs_result() {
            flight.publish(match work.error {
                None => Some(Ok(shared_result::insert(core, flight, payload))),
                Some(error) => error.share().map(Err),
            });
        }
    }

    // The waiters have their result, so a slow `Drop` or `on_evict` cannot keep them waiting. The
    // tuple drops all four even if one of them panics.
    drop((flight_ref, removed, dependants, evicted));
    if let Some(callbacks) = callbacks {
        *callbacks = wake;
    }
}
