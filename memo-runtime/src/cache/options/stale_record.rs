//! Serves a stale value that a store has and memory does not, while a run refreshes it.
//!
//! Such a value has no entry. It is published as the result of the run's flight instead, so every
//! caller that joins the run gets it at once. When the stale period ends, the next claim takes that
//! flight away from the run, and callers wait for the run as usual.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::core::AnyCore;
use crate::cache::miss::payload::AnyPayload;
use crate::cache::miss::shared_result;
use crate::cache::miss::ticket::Ticket;
use crate::cache::shard::Shard;
use crate::raw::SlotState;
use crate::wait::WaitTarget;

/// Gives the payload's result to every caller that joins the run of `ticket` before `stale_until`.
pub(crate) fn serve_to_waiters(
    core: &dyn AnyCore,
    ticket: &Ticket,
    payload: &mut dyn AnyPayload,
    stale_until: u64,
) {
    let flight = with_shard(core, ticket, |shard| {
        Arc::clone(shard.writer.in_flight.flight(ticket.id, ticket.run, ticket.shard()))
    });
    if flight.result.get().is_some() {
        return;
    }
    let id = shared_result::insert(core, &flight, payload);
    flight.result_is_stale.store(true, Relaxed);
    // Under the lock, so that no claim finds the value without its time.
    with_shard(core, ticket, |shard| {
        _ = flight.result.set(Ok(id));
        shard.writer.in_flight.record(ticket.id, ticket.run).stale_until = Some(stale_until);
    });
    flight.publish(None);
}

/// Leaves the run of `ticket` to a background job, and counts its caller as a hit. The run must be
/// [serving](serve_to_waiters) a stale value, because nobody may wait for a job.
pub(crate) fn defer(core: &dyn AnyCore, ticket: &Ticket) {
    with_shard(core, ticket, |shard| {
        shard.writer.in_flight.record(ticket.id, ticket.run).target = WaitTarget::DEFERRED;
        shard.writer.stats.undo_begin_run(ticket.sample_weight);
        shard.writer.stats.hits += 1;
    });
}

/// Keeps `retry_after` from remembering the failure of the run of `ticket`. Later callers would get
/// that error in place of the store's stale value.
pub(crate) fn keep_failure_out_of_memory(core: &dyn AnyCore, ticket: &Ticket) {
    with_shard(core, ticket, |shard| {
        if shard.state(ticket.id) == SlotState::Pending {
            shard.detach(ticket.id);
        }
    });
}

fn with_shard<T>(
    core: &dyn AnyCore,
    ticket: &Ticket,
    action: impl FnOnce(&mut Shard<'_>) -> T,
) -> T {
    let mut guard = core.table().lock(ticket.shard());
    action(&mut Shard::edit(core.shared(), &mut guard, ticket.shard()))
}
