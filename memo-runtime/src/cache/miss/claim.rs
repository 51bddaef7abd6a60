//! The first step of a miss: finding a value after all, joining a run, or beginning one.
//!
//! The caller has held no lock since its look-up missed, so anything may have happened. [`claim`]
//! locks the shard and looks again. In the usual case the key has no entries, and a run begins.
//!
//! A key can have several entries at once: one ready entry, a pending entry for each run in flight,
//! and the failures that `retry_after` remembers. [`decide`] chooses what to do about them.

use std::any::TypeId;
use std::sync::Arc;

use super::payload::{AnyPayload, lock_shard_of};
use super::shared_result::FlightRef;
use super::ticket::{Superseded, Ticket};
use crate::cache::core::AnyCore;
use crate::cache::hashing::Location;
use crate::cache::hit::read::use_and_unlock;
use crate::cache::invalidate::barrier::{Overlap, predicate_tag};
use crate::cache::options::track;
use crate::cache::options::valid_if::{self, TestedEntry, Verdict};
use crate::cache::reclaim::unlock_and_drop;
use crate::cache::shard::state::Freshness;
use crate::cache::shard::{Shard, prefetch};
use crate::raw::SlotState;
use crate::stats::{Cause, Source};
use crate::track::Dependant;
use crate::wait::{
    AcceptsError, Flight, RunId, SharedError, WaitMode, WaitTarget, began_before_fork,
};

/// How a caller that has no value goes about getting one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClaimMode {
    /// Joins a run in flight, or else begins one. This is the usual mode.
    Share,
    /// Begins a run beside any other, because more waiting would not help. The `wait` limit has
    /// passed, the caller has waited for two runs, or `valid_if` has rejected a run's stale value.
    TimedOut,
    /// Begins a run even if there is a fresh value, to replace it.
    Refresh,
    /// Begins a run that nobody can join, and whose result is not stored.
    Bypass,
}

/// What a call asks for. It lasts for the whole call, which may claim more than once.
#[derive(Clone, Copy)]
pub(crate) struct ClaimRequest {
    pub(crate) location: Location,
    pub(crate) mode: ClaimMode,
    /// The tracked run that has made the call, until the call has given it a value.
    pub(crate) dependant: Option<Dependant>,
    /// The function has `track`, so its own run records what it depends on.
    pub(crate) tracked: bool,
}

/// The circumstances of one claim.
pub(crate) struct ClaimContext<'a> {
    pub(crate) tags: &'a [String],
    pub(crate) wait_mode: WaitMode,
    pub(crate) accepts: AcceptsError,
    /// In a batch, the run that was claimed for the first id. It will give this id its value too.
    /// If a tracked function has a [`Prelude`](crate::track::Prelude), this is the prelude's run.
    pub(crate) batch_run: Option<RunId>,
    pub(crate) callback: Option<&'a CallbackCaller>,
    /// The call's `valid_if` has rejected the stale record that a run gives to those who join it.
    /// The claim ends that, so that the call can wait for the run's own result.
    pub(crate) rejects_stale_record: bool,
}

/// A call of a `callback` function whose cache other functions may use too.
pub(crate) struct CallbackCaller {
    /// A type that stands for the function.
    pub(crate) function: TypeId,
    /// The call can still run its body after it has been queued.
    pub(crate) keeps_body: bool,
}

/// The result of a claim.
pub(crate) enum Claim {
    /// The payload now has a value, fresh or stale.
    Hit(Source),
    /// A run failed with this error less than `retry_after` ago. `allows_stale` is what `stale_if` said
    /// about the error.
    Failed { error: SharedError, allows_stale: bool },
    /// The caller has joined another caller's run. It holds a reference to that run's *flight*, on
    /// which it waits, and through which the result arrives.
    Wait(Arc<Flight>),
    /// The caller has a ticket, and must run the body.
    Run,
}

/// Serves the call, joins it to a run, or begins a run for it. Every run begins here.
///
/// Once `ticket` is set, the caller must [`complete`](super::complete()) or
/// [`abandon`](super::abandon) it, even if this function then panics. `tested` is left with the
/// entry that `valid_if` has tested last, if there is one.
#[inline]
pub(crate) fn claim<'a>(
    core: &'a dyn AnyCore,
    payload: &mut dyn AnyPayload,
    request: &mut ClaimRequest,
    context: &ClaimContext<'_>,
    ticket: &mut Option<Ticket>,
    tested: &mut Option<TestedEntry<'a>>,
) -> Claim {
    let shared = core.shared();
    let tags = context.tags;
    loop {
        let (mut guard, location) = lock_shard_of(core, payload, request.location);
        let number = location.shard();
        let is_contended = !guard.is_biased();
        let mut shard = Shard::edit(shared, &mut guard, number);
        if is_contended {
            prefetch::victim(&shard.entries, shard.reader, shard.writer);
        }
        request.location = location;
        if !shared.is_enabled() {
            request.mode = ClaimMode::Bypass;
        }
        let existing = KeyEntries::find(&shard, location.hash(), payload);
        let overlap = shared.overlap(tags);
        let behind_barrier = overlap == Overlap::Covered;
        let decision = if existing == KeyEntries::default() && request.mode != ClaimMode::Refresh {
            Decision::Run(Superseded::Nothing)
        } else {
            let verdict = valid_if::verdict(existing.ready, payload, tested.as_ref());
            decide(&mut shard, existing, verdict, request, context, behind_barrier)
        };
        match decision {
            Decision::Run(superseded) => {
                let new = begin_run(&mut shard, payload, request, context, overlap, superseded);
                *ticket = Some(new);
                // Only a key's newest run stays in the index. A run that `begin_run` has detached is
                // not in the index, so it hides nothing.
                if let Some(older) = existing.running {
                    if shard.state(new.id) == SlotState::Pending {
                        shard.hide_run(older.id, new.id);
                    }
                }
                drop(guard);
                // Behind a barrier, an invalidation is in progress, and the run may read entries that
                // it has not reached yet. So the tracked run that depends on this run is outdated, and
                // so are the tracked entries made from the value that a refresh was to replace.
                if behind_barrier
                    && (request.dependant.is_some() || request.mode == ClaimMode::Refresh)
                {
                    shared.remove_dependants_of_key(location.hash());
                }
                return Claim::Run;
            }
            Decision::Serve(id, freshness) => {
                shard.reader.touch_if_fresh(id, shard.entries.header(id), shared);
                shard.writer.stats.hits += 1;
                let entry = use_and_unlock(core, guard, number, id, freshness);
                payload.clone_from_entry(entry.entry());
                let is_fresh = freshness == Freshness::Fresh;
                return Claim::Hit(if is_fresh { Source::Hit } else { Source::Stale });
            }
            Decision::RepeatError { error, allows_stale } => {
                return Claim::Failed { error, allows_stale };
            }
            Decision::Join(flight) => return Claim::Wait(flight),
            Decision::Test(id) => {
                valid_if::unlock_and_test(core, guard, number, id, payload, tested);
            }
            Decision::ReleaseFlight(flight) => {
                drop(guard);
                drop(FlightRef { core, flight });
            }
            Decision::Retry => unlock_and_drop(core, guard, number),
        }
    }
}

/// Adds a pending entry with the payload's key, and returns the ticket for it.
#[inline]
fn begin_run(
    shard: &mut Shard<'_>,
    payload: &mut dyn AnyPayload,
    request: &ClaimRequest,
    context: &ClaimContext<'_>,
    overlap: Overlap,
    superseded: Superseded,
) -> Ticket {
    let &ClaimContext { tags, wait_mode, batch_run, .. } = context;
    let hash = request.location.hash();
    let tracked_in = request.tracked.then(|| track::partition_for(request.dependant, batch_run));
    let (id, own_run) = shard.insert_pending(hash, tags, tracked_in, |slot| {
        payload.put_key(slot);
    });
    let run = batch_run.unwrap_or(own_run);
    if let Overlap::InsidePredicate(predicate) = overlap {
        shard.writer.tags.insert(id, &[predicate_tag(predicate)]);
    }
    let is_outdated = (request.tracked || request.dependant.is_some())
        && !track::begin_run(shard, id, request.dependant, batch_run);
    if is_outdated || overlap == Overlap::Covered || request.mode == ClaimMode::Bypass {
        shard.detach(id);
    } else if wait_mode == WaitMode::Async || batch_run.is_some() {
        shard.writer.in_flight.record(id, run).target = WaitTarget::new(run, wait_mode);
    } else if let Some(caller) = context.callback {
        shard.writer.in_flight.record(id, run).target = WaitTarget::callback(run, caller.function);
    }
    let (sample_weight, started_at) = shard.writer.stats.begin_run(shard.shared);
    Ticket { run, started_at, id, sample_weight, shard: shard.number as u8, superseded }
}

/// A pending entry. Of two, the one whose run began later compares as greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PendingEntry {
    run: RunId,
    id: u32,
}

/// The entries that a key has in its shard.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct KeyEntries {
    ready: Option<u32>,
    /// The newest run in flight.
    running: Option<PendingEntry>,
    /// The newest failure that `retry_after` remembers.
    failed: Option<PendingEntry>,
}

impl KeyEntries {
    #[inline]
    fn find(shard: &Shard<'_>, hash: u32, payload: &dyn AnyPayload) -> Self {
        let mut found = Self::default();
        shard.for_each_match(
            hash,
            |entry| payload.key_matches(Some(entry)),
            |id| {
                let run = shard.run_id(id);
                if shard.state(id) == SlotState::Ready {
                    found.ready = Some(id);
                } else if shard.writer.failure(id).is_some() {
                    found.failed = found.failed.max(Some(PendingEntry { run, id }));
                } else {
                    found.running = Some(PendingEntry { run, id });
                }
            },
        );
        found
    }
}

enum Decision {
    Run(Superseded),
    Serve(u32, Freshness),
    Join(Arc<Flight>),
    RepeatError {
        error: SharedError,
        allows_stale: bool,
    },
    /// The claim unlocks, applies `valid_if` to this ready entry, and starts over.
    Test(u32),
    /// A run's flight had a stale value that may not be served any more. The claim starts over.
    ReleaseFlight(Arc<Flight>),
    /// An entry was removed. Dropping it runs the user's code, so the claim unlocks and starts over.
    Retry,
}

/// Chooses what a claim does about the entries that its key already has.
///
/// `behind_barrier` says that an invalidation in progress would keep a new run from being stored.
fn decide(
    shard: &mut Shard<'_>,
    KeyEntries { ready, running, failed }: KeyEntries,
    verdict: Verdict,
    request: &ClaimRequest,
    context: &ClaimContext<'_>,
    behind_barrier: bool,
) -> Decision {
    let &ClaimRequest { mode, dependant, .. } = request;
    let accepts = context.accepts;
    let takes_existing = matches!(mode, ClaimMode::Share | ClaimMode::TimedOut);
    let ready = ready.map(|id| (id, shard.freshness(id)));

    // First remove what no longer counts. A run from before a fork may never end in this process.
    let mut remembered_error = None;
    let mut allows_stale = true;
    if let Some(PendingEntry { id, .. }) = failed {
        let failure = shard.writer.failure(id).expect("the entry is a failure");
        if mode == ClaimMode::Refresh || shard.shared.clock.before(failure.until).is_none() {
            shard.detach(id);
            return Decision::Retry;
        }
        allows_stale = failure.allows_stale;
        remembered_error = failure.error.clone().filter(|error| takes_existing && accepts(error));
    }
    if let Some(newest) = running.or(failed).filter(|entry| began_before_fork(entry.run)) {
        shard.detach(newest.id);
        return Decision::Retry;
    }
    if let Some((id, Freshness::Expired)) = ready {
        shard.remove(id, Cause::Expired);
        return Decision::Retry;
    }
    // This refresh will not be stored, so it must not leave the old value or an older run in place.
    if behind_barrier && mode == ClaimMode::Refresh {
        if let Some(id) = ready.map(|(id, _)| id).or(running.map(|entry| entry.id)) {
            shard.invalidate(id);
            return Decision::Retry;
        }
    }

    // Then answer with what there is. `add_dependant` fails for an entry whose input has changed.
    let is_stale = matches!(ready, Some((_, Freshness::Stale)));
    let may_serve = takes_existing && verdict != Verdict::Rejected && (allows_stale || !is_stale);
    if let (Some((id, freshness)), true) = (ready, may_serve) {
        if verdict == Verdict::Untested {
            return Decision::Test(id);
        }
        // A stale value is served only if another call is refreshing it, or if `retry_after` holds
        // back the refresh.
        if freshness == Freshness::Stale && running.is_none() && failed.is_none() {
            return Decision::Run(Superseded::StaleValue);
        }
        if !track::add_dependant(shard, id, dependant) {
            return Decision::Retry;
        }
        return Decision::Serve(id, freshness);
    }
    if let (Some(error), Some(PendingEntry { id, .. })) = (remembered_error, failed) {
        if !track::add_dependant(shard, id, dependant) {
            return Decision::Retry;
        }
        shard.writer.stats.hits += 1;
        return Decision::RepeatError { error, allows_stale };
    }
    if let (Some(PendingEntry { run, id }), ClaimMode::Share) = (running, mode) {
        if !may_join(shard, id, run, context.callback) {
            return Decision::Run(Superseded::Entries);
        }
        if context.rejects_stale_record
            || !shard.writer.in_flight.serves_stale(id, shard.shared.clock)
        {
            if let Some(flight) = shard.writer.in_flight.take_stale_flight(id) {
                return Decision::ReleaseFlight(flight);
            }
            // A background job may never start, so the caller takes its place and does not wait.
            if shard.writer.in_flight.is_deferred(id) {
                shard.detach(id);
                return Decision::Retry;
            }
        }
        if !track::add_dependant(shard, id, dependant) {
            return Decision::Retry;
        }
        return Decision::Join(shard.writer.in_flight.flight(id, run, shard.number).join());
    }
    let is_forced = !takes_existing || ready.is_some();
    Decision::Run(if is_forced { Superseded::Entries } else { Superseded::Attempts })
}

/// Returns false if joining `run`, whose entry is `id`, could leave a callback uncalled. Another
/// function's run may end with no result for the callback, so only a call that keeps its body joins it.
fn may_join(shard: &mut Shard<'_>, id: u32, run: RunId, callback: Option<&CallbackCaller>) -> bool {
    let Some(caller) = callback else { return true };
    let target = shard.writer.in_flight.record(id, run).target;
    caller.keeps_body || target.callback_function() == Some(caller.function)
}
