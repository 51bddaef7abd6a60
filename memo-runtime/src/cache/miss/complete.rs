//! The last step of a miss: storing the run's value, and waking the callers that wait for it.
//!
//! The user's code runs first, with no lock held: the option closures and the value's `clone`. If
//! any of it panics, the shard is still untouched, and the caller abandons its ticket.

use super::after_unlock::{DeferredWork, RunError, after_unlock};
use super::fail::fail;
use super::payload::{AnyPayload, timestamps};
use super::ticket::{Superseded, Ticket, settled_entries};
use crate::cache::core::AnyCore;
use crate::cache::maintenance::maintain_at;
use crate::cache::options::{retry_after, track};
use crate::cache::reclaim::{ProtectedEntry, unlock_and_drop};
use crate::cache::shard::expiry::Timestamps;
use crate::cache::shard::{Shard, ValueMetadata, WeightAndCost};
use crate::clock::NEVER;
use crate::raw::SlotState;
use crate::track::Change;
use crate::wait::WakeOnDrop;

/// How a run ended. If it has a value, that is the payload's result.
#[derive(Clone, Copy)]
pub(crate) enum Completion<'a> {
    /// The value is stored if the cache's options allow.
    Value,
    /// The same, for a value that the early exit has dated with this time and then left.
    ValueMadeAt(u64),
    /// The same, but the value lives for at most this many nanoseconds.
    ValueWithTtl(u64),
    /// The value is stored with these times. A store has already applied the options to it.
    #[cfg(feature = "store")]
    ValueWithTimes(&'a Timestamps),
    /// The value is not stored, but the key's older entries are still removed.
    Refused,
    /// The value only goes to the waiters, and the key's older entries stay.
    #[cfg(feature = "store")]
    WaitersOnly,
    /// The value is from a record that no run made for these callers. It is stored with these times,
    /// and without them it only goes to the waiters.
    #[cfg(feature = "store")]
    OldRecord(Option<&'a Timestamps>),
    Failed(&'a dyn RunError),
}

impl Completion<'_> {
    #[inline]
    fn supersedes_older_entries(self) -> bool {
        #[cfg(feature = "store")]
        if let Self::WaitersOnly | Self::OldRecord(None) = self {
            return false;
        }
        true
    }
}

/// Ends the run of `ticket`, and sets that to `None`. If this panics with the ticket still in place,
/// the run has not ended.
///
/// Returns true if the run failed and the payload now has a stale value to return instead.
///
/// Queued callbacks are called before this returns, unless there is a `callbacks` slot to leave them
/// in. Then they are called when that is dropped.
#[inline]
pub(crate) fn complete(
    core: &dyn AnyCore,
    payload: &mut dyn AnyPayload,
    ticket: &mut Option<Ticket>,
    completion: Completion<'_>,
    callbacks: Option<&mut Option<WakeOnDrop>>,
) -> bool {
    let shared = core.shared();
    let claimed = ticket.as_ref().expect("a run completes once");
    let now = match completion {
        Completion::ValueMadeAt(time) => time,
        _ => shared.creation_time(claimed.sample_weight != 0),
    };
    let size = WeightAndCost::unweighted(now.saturating_sub(claimed.started_at));
    let mut new = ValueMetadata { times: Timestamps::created_at(now), size };
    let has_capacity = shared.capacity() != 0;
    let is_cacheable = match completion {
        Completion::Failed(error) => return fail(core, payload, ticket, error, now, callbacks),
        Completion::Value if !shared.has_value_options => true,
        Completion::ValueMadeAt(_) => true,
        _ => apply_value_options(core, payload, claimed, completion, has_capacity, &mut new),
    };
    let should_store = is_cacheable && has_capacity;
    if should_store {
        payload.clone_result();
    }
    maintain_at(core, shared, || now.max(new.times.created));

    let (id, number) = (claimed.id, claimed.shard());
    let superseded = claimed.superseded;
    let mut guard = core.table().lock(number);
    let mut shard = Shard::edit(shared, &mut guard, number);
    shared.detect_identity_key(|| {
        should_store && core.have_equal_keys(shard.entries.entry(id), shard.entries.entry(id))
    });
    let mut replaced = Replaced::NOTHING;
    if superseded != Superseded::Nothing || shard.reader.nodes.is_some() {
        let superseded =
            if completion.supersedes_older_entries() { superseded } else { Superseded::Nothing };
        let times = if is_cacheable { Some(&mut new.times) } else { None };
        replaced = replace_older_entries(core, &mut shard, id, superseded, times);
    }
    Ticket::consume(ticket, &mut shard, now);
    let flight = shard.end_run(id);
    let new = if should_store { Some(&new) } else { None };
    let mut over_capacity = false;
    if replaced.keeps_stale_entry {
        retry_after::remember_or_discard(&mut shard, id, None, true, true);
    } else {
        over_capacity = shard.store_or_discard(id, new, replaced.weight, |slot| {
            payload.put_value(slot);
        });
    }

    if flight.is_some() || replaced.changed_key.is_some() || over_capacity {
        #[cfg(feature = "store")]
        if let (Some(flight), Completion::OldRecord(_)) = (&flight, completion) {
            flight.result_is_old_record.store(true, std::sync::atomic::Ordering::Relaxed);
        }
        let work = DeferredWork {
            flight,
            reclaimed: shard.reclaim(),
            changed_key: replaced.changed_key,
            overfull_shard: over_capacity.then_some(number),
            error: None,
        };
        drop(guard);
        after_unlock(core, work, payload, callbacks);
    } else if shard.needs_reclaim() {
        unlock_and_drop(core, guard, number);
    }
    false
}

/// Sets the lifetime and the weight in `new` by the cache's options. Returns false if the value is
/// not to be kept. A cache with no capacity at all does not weigh the value.
fn apply_value_options(
    core: &dyn AnyCore,
    payload: &dyn AnyPayload,
    ticket: &Ticket,
    completion: Completion<'_>,
    has_capacity: bool,
    new: &mut ValueMetadata,
) -> bool {
    let shared = core.shared();
    let times = match completion {
        Completion::Value => timestamps(shared, payload, new.times.created, NEVER),
        // The creation time may be from the coarse clock, which would make the entry expire early.
        Completion::ValueWithTtl(ttl) => timestamps(shared, payload, shared.clock.now(), ttl),
        #[cfg(feature = "store")]
        Completion::ValueWithTimes(&times) | Completion::OldRecord(Some(&times)) => Some(times),
        _ => None,
    };
    let Some(times) = times else { return false };
    new.times = times;
    if has_capacity {
        let key = if shared.config.weighs_key { Some(ticket.protect_key(core)) } else { None };
        new.size = payload.weigh(key.as_ref().map(ProtectedEntry::entry), new.size.cost);
    }
    true
}

/// What a run's result has replaced.
struct Replaced {
    /// The weight of the removed entry, which is still part of the cache's total.
    weight: u64,
    /// The key's hash, and what must happen to the tracked entries made from its older values.
    changed_key: Option<(u32, Change)>,
    /// The result was made from a stale value, so it replaces nothing. The run ends as a failed one.
    keeps_stale_entry: bool,
}

impl Replaced {
    const NOTHING: Self = Self { weight: 0, changed_key: None, keeps_stale_entry: false };
}

/// Removes the older entries of the key of pending entry `id`, unless nothing is `superseded`.
///
/// It also ends the run in the dependency graph, which may shorten the result's `times`. That comes
/// first, while the older entries are still in the graph.
fn replace_older_entries(
    core: &dyn AnyCore,
    shard: &mut Shard<'_>,
    id: u32,
    superseded: Superseded,
    times: Option<&mut Timestamps>,
) -> Replaced {
    // A detached run has been overtaken by an invalidation or a newer result, and replaces nothing.
    let replaces = superseded != Superseded::Nothing && shard.state(id) == SlotState::Pending;
    let hash = shard.entries.header(id).hash();
    let mut older = Vec::new();
    if replaces {
        older = settled_entries(core, shard, id);
        older.extend(shard.writer.in_flight.older_runs(id));
    }
    let inputs = track::end_run_with_value(shard, id, times);
    if !replaces {
        return Replaced::NOTHING;
    }
    // A forced refresh or `valid_if` says that the old value is wrong. Otherwise it was only too old.
    let is_forced = superseded == Superseded::Entries;
    if !is_forced && track::keeps_stale_entry(shard, inputs, &older) {
        retry_after::forget_failures(shard, &older);
        return Replaced { keeps_stale_entry: true, ..Replaced::NOTHING };
    }
    let change = if is_forced { Change::Invalidated } else { Change::Expired };
    Replaced {
        weight: shard.supersede(&older),
        changed_key: Some((hash, change)),
        keeps_stale_entry: false,
    }
}
