//! The value that a run's waiters clone.
//!
//! The waiters cannot clone the cache's entry, because it may be evicted or invalidated before they
//! wake, or never be stored at all. So the *runner*, which is the caller that ran the body, puts
//! another clone in a separate slot of the shard's slab. That slot is not in the index. The run's
//! [`Flight`] holds the slot's id, and the last [`FlightRef`] frees the slot.

use std::sync::Arc;

use super::payload::AnyPayload;
use super::ticket::Ticket;
use crate::cache::core::AnyCore;
use crate::cache::options::track;
use crate::cache::reclaim::{edit_and_unlock, protect};
use crate::cache::shard::Shard;
use crate::wait::{Flight, WakeOnDrop};

/// A counted reference to a flight's shared results. No shard may be locked when it is dropped.
pub(crate) struct FlightRef<'a> {
    pub(crate) core: &'a dyn AnyCore,
    pub(crate) flight: Arc<Flight>,
}

impl FlightRef<'_> {
    /// For the runner: a guard that wakes the waiters, whether or not they get a result.
    pub(super) fn wake_on_drop(&self) -> WakeOnDrop {
        WakeOnDrop(Arc::clone(&self.flight))
    }
}

impl Drop for FlightRef<'_> {
    fn drop(&mut self) {
        let unused = self.flight.release_ref();
        if unused != [None; 2] {
            remove(self.core, &self.flight, unused);
        }
    }
}

/// Puts a clone of the payload's result in a new slot, and returns the slot's id. The caller holds a
/// reference to `flight`.
pub(in crate::cache) fn insert(
    core: &dyn AnyCore,
    flight: &Flight,
    payload: &mut dyn AnyPayload,
) -> u32 {
    payload.clone_result();
    let mut guard = core.table().lock(flight.shard);
    let mut shard = Shard::edit(core.shared(), &mut guard, flight.shard);
    let (id, slot) = shard.entries.insert_shared_result();
    payload.put_value(slot);
    id
}

/// Makes the payload's result, which the run of `ticket` has returned, the provisional value of
/// `flight`, unless that already has one. A *provisional value* is for the calls that cannot wait for
/// the flight's run, because waiting would deadlock.
pub(crate) fn set_provisional(
    core: &dyn AnyCore,
    flight: &Flight,
    ticket: &Ticket,
    payload: &mut dyn AnyPayload,
) {
    let id = insert(core, flight, payload);
    track::link_provisional(core, ticket, id);
    if flight.provisional.set(id).is_err() {
        remove(core, flight, [Some(id), None]);
    }
}

/// Clones shared result `id` into `payload`. The caller holds a reference to `flight`.
pub(crate) fn clone_into(
    core: &dyn AnyCore,
    flight: &Flight,
    id: u32,
    payload: &mut dyn AnyPayload,
) {
    let mut guard = core.table().lock(flight.shard);
    let result = protect(core, &mut guard, flight.shard, id);
    drop(guard);
    payload.clone_from_entry(result.entry());
}

fn remove(core: &dyn AnyCore, flight: &Flight, ids: [Option<u32>; 2]) {
    let guard = core.table().lock(flight.shard);
    let removed = edit_and_unlock(core, guard, flight.shard, &mut |shard| {
        for id in ids.into_iter().flatten() {
            track::unlink_provisional(shard, id);
            shard.entries.retire(id, None);
        }
    });
    drop(removed);
}
