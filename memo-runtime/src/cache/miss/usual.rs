//! The early exits for the usual miss.
//!
//! In the usual miss the key has no entry, nobody joins the run, and no option has a say. There is one
//! exit for the claim and one for the completion, and a run may take either without the other. Each
//! tests for its case, and then takes only the steps that the case needs. If the test fails, the key's
//! entries are unchanged, and the caller goes on to [`claim`](super::claim()) or
//! [`complete`](super::complete()).
//!
//! An optimized build inlines the exits for each pair of key and value types, which turns their dynamic
//! calls into direct ones.

use super::complete::Completion;
use super::payload::{AnyPayload, Payload};
use super::ticket::{Superseded, Ticket};
use crate::cache::core::{AnyCore, Core};
use crate::cache::hashing::Location;
use crate::cache::hit::read::Missed;
use crate::cache::invalidate::barrier::Overlap;
use crate::cache::maintenance::{evict_to_capacity, maintain_at};
use crate::cache::reclaim::{edit_and_unlock, unlock_and_drop};
use crate::cache::shard::expiry::Timestamps;
use crate::cache::shard::state::{ShardGuard, ShardReadGuard};
use crate::cache::shard::{Shard, ValueMetadata, WeightAndCost, prefetch};
use crate::cache::shared::SharedState;
use crate::front_cache::Scalar;
use crate::key::{Hashed, Query};
use crate::raw::SlotState;
use crate::wait::RunId;

/// Begins a blocking run for a call that has no tags, is not tracked and has no dependant.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn try_claim(
    core: &dyn AnyCore,
    payload: &mut dyn AnyPayload,
    location: Location,
) -> Option<Ticket> {
    let shared = core.shared();
    if shared.config.has_eq {
        return None;
    }
    let mut guard = core.table().lock(location.shard());
    let is_contended = !guard.is_biased();
    let mut shard = Shard::edit(shared, &mut guard, location.shard());
    if is_contended {
        prefetch::victim(&shard.entries, shard.reader, shard.writer);
    }
    if shard.has_hash(location.hash()) {
        return None;
    }
    let begun = try_begin_run(&mut shard, location, payload)?;
    Some(begun.ticket())
}

/// The end of a look-up that also does the work of [`try_claim`] if it can. A thread that has the biased
/// lock then enters the shard and searches it once, and not twice. The key must be made of numbers,
/// because it is copied under the lock.
pub(crate) enum MissedOrClaimed {
    Missed(Location),
    Claimed(BegunRun),
}

impl From<Location> for MissedOrClaimed {
    #[inline]
    fn from(location: Location) -> Self {
        Self::Missed(location)
    }
}

impl<Q: Query<Owned: Scalar>, V> Missed<Q::Owned, V, Hashed<Q>> for MissedOrClaimed {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn vacant(
        core: &Core<Q::Owned, V>,
        key: Hashed<Q>,
        shard: ShardReadGuard<'_>,
        location: Location,
    ) -> Self {
        // Another type may become a number by the user's `ToOwned`, which must not run inside the shard.
        if !Q::has_stored_type() {
            return Self::Missed(location);
        }
        let key = &mut Some(key.0.own());
        let clone = |_: &V| unreachable!("a claim of a vacant key finds no value");
        let mut payload = Payload { core, key, result: None, value: None, clone, valid_if: None };
        claim_vacant(&core.shared, shard, location, &mut payload)
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn claim_vacant(
    shared: &SharedState,
    shard: ShardReadGuard<'_>,
    location: Location,
    payload: &mut dyn AnyPayload,
) -> MissedOrClaimed {
    let Some(mut guard) = shard.try_upgrade() else { return MissedOrClaimed::Missed(location) };
    let mut shard = Shard::edit(shared, &mut guard, location.shard());
    match try_begin_run(&mut shard, location, payload) {
        Some(run) => MissedOrClaimed::Claimed(run),
        None => MissedOrClaimed::Missed(location),
    }
}

/// A run that has replaced nothing and is part of no batch.
pub(crate) struct BegunRun {
    run: RunId,
    pub(crate) location: Location,
    started_at: u64,
    id: u32,
    sample_weight: u16,
}

impl BegunRun {
    #[inline]
    pub(crate) fn ticket(&self) -> Ticket {
        let &Self { run, location, started_at, id, sample_weight } = self;
        let shard = location.shard() as u8;
        Ticket { run, started_at, id, sample_weight, shard, superseded: Superseded::Nothing }
    }
}

/// Adds a pending entry for a key whose hash no entry has, unless the run could not be stored.
#[cfg_attr(not(debug_assertions), inline(always))]
fn try_begin_run(
    shard: &mut Shard<'_>,
    location: Location,
    payload: &mut dyn AnyPayload,
) -> Option<BegunRun> {
    let shared = shard.shared;
    if !shared.is_enabled() || shared.overlap(&[]) != Overlap::None {
        return None;
    }
    let (id, run) = shard.insert_pending(location.hash(), &[], None, |slot| payload.put_key(slot));
    let (sample_weight, started_at) = shard.writer.stats.begin_run(shared);
    Some(BegunRun { run, location, started_at, id, sample_weight })
}

/// Stores the payload's result, and ends the run of `ticket`. If this is not the usual case, returns
/// the completion with which to go on. The payload may then hold a clone of the result.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn try_complete(
    core: &dyn AnyCore,
    payload: &mut dyn AnyPayload,
    ticket: &mut Option<Ticket>,
) -> Result<(), Completion<'static>> {
    let shared = core.shared();
    let Some(claimed @ Ticket { superseded: Superseded::Nothing, .. }) = ticket.as_ref() else {
        return Err(Completion::Value);
    };
    if shared.has_value_options || shared.capacity() == 0 {
        return Err(Completion::Value);
    }
    let now = shared.creation_time(claimed.sample_weight != 0);
    maintain_at(core, shared, || now);
    payload.clone_result();

    let (id, number, started_at) = (claimed.id, claimed.shard(), claimed.started_at);
    let mut guard = core.table().lock(number);
    let mut shard = Shard::edit(shared, &mut guard, number);
    shared.detect_identity_key(|| {
        core.have_equal_keys(shard.entries.entry(id), shard.entries.entry(id))
    });
    let is_usual = shard.writer.keeps_plain_values
        && shard.reader.nodes.is_none()
        && shard.state(id) == SlotState::Pending;
    if !(is_usual && shard.writer.in_flight.try_end_lone_run(id)) {
        return Err(Completion::ValueMadeAt(now));
    }
    let hash = shard.entries.make_ready(id, now, |slot| payload.put_value(slot));
    Ticket::consume(ticket, &mut shard, now);
    if shard.writer.policy.is_some() || shard.reader.expiry.is_some() || shard.needs_reclaim() {
        admit_and_unlock(core, guard, number, NewEntry { id, hash, started_at, created: now });
    }
    Ok(())
}

/// An entry that has just become ready.
struct NewEntry {
    id: u32,
    hash: u32,
    started_at: u64,
    created: u64,
}

/// The rest of [`try_complete`], in a shard that has limits or memory to give back. It needs no types,
/// so it is not inlined.
#[inline(never)]
fn admit_and_unlock<'a>(
    core: &'a dyn AnyCore,
    mut guard: ShardGuard<'a>,
    number: usize,
    NewEntry { id, hash, started_at, created }: NewEntry,
) {
    let size = WeightAndCost::unweighted(created.saturating_sub(started_at));
    let new = ValueMetadata { times: Timestamps::created_at(created), size };
    let mut shard = Shard::edit(core.shared(), &mut guard, number);
    if shard.admit(id, hash, &new, 0) {
        let removed = edit_and_unlock(core, guard, number, &mut |_| {});
        drop((removed, evict_to_capacity(core, Some(number))));
    } else if shard.needs_reclaim() {
        unlock_and_drop(core, guard, number);
    }
}
