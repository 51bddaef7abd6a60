//! The `background` option, which refreshes a stale value while its callers get the old one.
//!
//! The caller that finds a stale value claims a run as usual. It then *defers* that run, returns the
//! stale value, and hands its ticket to a job. The job *resumes* the run when it starts.
//!
//! A job may never start, so nobody waits for a deferred run. A caller that has no stale value to
//! return detaches the run, and begins its own.

use super::track;
use crate::cache::core::AnyCore;
use crate::cache::hit::read::use_and_unlock;
use crate::cache::miss::payload::AnyPayload;
use crate::cache::miss::ticket::{Ticket, settled_entries};
use crate::cache::shard::Shard;
use crate::cache::shard::state::Freshness;
use crate::raw::SlotState;
use crate::track::Dependant;
use crate::wait::{WaitMode, WaitTarget};

/// The entry that the run of `ticket` is to refresh. `None` if that value can no longer be served,
/// or the run has been detached.
fn entry_to_refresh(core: &dyn AnyCore, shard: &Shard<'_>, ticket: &Ticket) -> Option<u32> {
    if shard.state(ticket.id) != SlotState::Pending {
        return None;
    }
    shard.find_servable(&settled_entries(core, shard, ticket.id))
}

/// Defers a run that has just been claimed, and clones the stale value into `payload`.
///
/// Returns false, and the caller must run the body itself, if the stale value has gone or another
/// caller is already waiting for the run.
pub(crate) fn defer(
    core: &dyn AnyCore,
    ticket: &Ticket,
    dependant: Option<Dependant>,
    payload: &mut dyn AnyPayload,
) -> bool {
    let mut guard = core.table().lock(ticket.shard());
    let mut shard = Shard::edit(core.shared(), &mut guard, ticket.shard());
    let Some(old) = entry_to_refresh(core, &shard, ticket) else { return false };
    if !track::add_dependant(&mut shard, old, dependant) {
        return false;
    }
    let record = shard.writer.in_flight.record(ticket.id, ticket.run);
    if record.flight.is_some() {
        return false;
    }
    record.target = WaitTarget::DEFERRED;
    // The miss is counted when the job starts.
    shard.writer.stats.undo_begin_run(ticket.sample_weight);
    shard.writer.stats.hits += 1;
    let entry = use_and_unlock(core, guard, ticket.shard(), old, Freshness::Stale);
    payload.clone_from_entry(entry.entry());
    true
}

/// Starts a deferred run. Returns false if it is no longer needed, so the body must not run.
pub(crate) fn resume(core: &dyn AnyCore, ticket: &mut Ticket, wait_mode: WaitMode) -> bool {
    let mut guard = core.table().lock(ticket.shard());
    let shard = Shard::edit(core.shared(), &mut guard, ticket.shard());
    let refreshes_record = shard.state(ticket.id) == SlotState::Pending
        && shard.writer.in_flight.serves_stale(ticket.id, shard.shared.clock);
    if !refreshes_record && entry_to_refresh(core, &shard, ticket).is_none() {
        return false;
    }
    let record = shard.writer.in_flight.record(ticket.id, ticket.run);
    record.target = WaitTarget::new(ticket.run, wait_mode);
    (ticket.sample_weight, ticket.started_at) = shard.writer.stats.begin_run(shard.shared);
    true
}
