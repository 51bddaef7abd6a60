//! The end of a run that has no value: it returned an error, panicked or was cancelled.
//!
//! Its pending entry is removed, so the next call runs the body again. Under `retry_after` the entry
//! may stay for a while instead, to hold that call back. If the key has a stale value, the caller gets
//! that in place of an error. If `stale_if` forbids this, the caller gets the error, and the stale
//! value is invalidated.

use super::after_unlock::{DeferredWork, RunError, after_unlock};
use super::payload::AnyPayload;
use super::shared_result::FlightRef;
use super::ticket::{Superseded, Ticket, settled_entries};
use crate::cache::core::AnyCore;
use crate::cache::maintenance::maintain_at;
use crate::cache::options::{retry_after, track};
use crate::cache::reclaim::{edit_and_unlock, protect};
use crate::cache::shard::Shard;
use crate::cache::shard::state::Freshness;
use crate::raw::SlotState;
use crate::track::Change;
use crate::wait::WakeOnDrop;

/// [`complete`](super::complete()) for a run that has returned an error.
pub(super) fn fail(
    core: &dyn AnyCore,
    payload: &mut dyn AnyPayload,
    ticket: &mut Option<Ticket>,
    error: &dyn RunError,
    now: u64,
    callbacks: Option<&mut Option<WakeOnDrop>>,
) -> bool {
    let shared = core.shared();
    let claimed = ticket.expect("a run completes once");
    // Cloning and dropping an error run the user's code. So the copy is made before the lock is
    // taken, and its variable outlives the guard.
    let remembered = if shared.retry_after == 0 { None } else { error.share() };
    maintain_at(core, shared, || now);

    let (id, number) = (claimed.id, claimed.shard());
    let mut guard = core.table().lock(number);
    let mut shard = Shard::edit(shared, &mut guard, number);
    let mut older = Vec::new();
    if shard.state(id) == SlotState::Pending && claimed.superseded != Superseded::Nothing {
        older = settled_entries(core, &shard, id);
    } else if claimed.superseded == Superseded::StaleValue {
        // The run has been detached. `expire` does that but leaves the stale value, which the caller
        // can still have.
        older = settled_entries(core, &shard, id);
        older.retain(|&old| shard.is_stale(old));
    }
    let mut changed_key = None;
    if let (Some(old), false) = (shard.find_servable(&older), error.allows_stale()) {
        // A value that is still fresh stays. A forced refresh or `valid_if` can leave one here.
        if shard.freshness(old) == Freshness::Stale {
            changed_key = Some((shard.entries.header(old).hash(), Change::Invalidated));
            older.retain(|&id| id != old);
            shard.invalidate(old);
        }
    }
    Ticket::consume(ticket, &mut shard, now);
    track::end_run_without_value(&mut shard, id, &older);
    let flight = shard.end_run(id);
    let old_value = shard.find_servable(&older);
    retry_after::forget_failures(&mut shard, &older);
    retry_after::remember_or_discard(
        &mut shard,
        id,
        remembered.as_ref(),
        old_value.is_some(),
        error.allows_stale(),
    );
    let stale = match (old_value, claimed.superseded) {
        (Some(old), Superseded::StaleValue) => Some(protect(core, &mut guard, number, old)),
        _ => None,
    };
    let reclaimed = Shard::edit(shared, &mut guard, number).reclaim();
    drop(guard);

    let work =
        DeferredWork { flight, reclaimed, changed_key, overfull_shard: None, error: Some(error) };
    after_unlock(core, work, payload, callbacks);
    let Some(stale) = stale else { return false };
    payload.clone_from_entry(stale.entry());
    true
}

/// Ends a run whose caller has panicked or been cancelled. Its waiters wake up and claim again.
pub(crate) fn abandon(core: &dyn AnyCore, ticket: &Ticket) {
    let (id, number) = (ticket.id, ticket.shard());
    let mut flight = None;
    let removed = edit_and_unlock(core, core.table().lock(number), number, &mut |shard| {
        track::end_run_without_value(shard, id, &[]);
        // If a background job has not started, the panic is not its body's.
        let panicked = std::thread::panicking() && !shard.writer.in_flight.is_deferred(id);
        if panicked {
            core.shared().count_failure();
        }
        flight = shard.end_run(id);
        let was_refresh = ticket.superseded == Superseded::StaleValue;
        retry_after::remember_or_discard(shard, id, None, panicked && was_refresh, true);
    });
    // The waiters are woken before the key is dropped, since its `Drop` may be slow or may panic.
    if let Some(flight) = flight {
        let flight = FlightRef { core, flight };
        drop(flight.wake_on_drop());
    }
    drop(removed);
}
