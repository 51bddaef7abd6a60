//! The first step of a miss: finding the value after all, joining a run, or beginning one.

use std::sync::Arc;

use super::cargo::AnyCargo;
use super::common::Common;
use super::core::AnyCore;
use super::decide::{Claimant, Decision, Matches, Mode, Rivals};
use super::hashing::Place;
use super::hooks::Name;
use super::invalidations::{Overlap, predicate_tag};
use super::lookup::Age;
use super::prefetch;
use super::shard::Shard;
use super::table::Guard;
use crate::policy::Policy;
use crate::raw::{Entry, State};
use crate::stats::Source;
use crate::wait::{Pace, RunId, SharedError, Signal, Target};

/// A call that needs a run, its own or another's.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) place: Place,
    pub(crate) mode: Mode,
    /// It is a use, if a tracked run makes it.
    pub(crate) recorded: bool,
    /// Its own run is tracked.
    pub(crate) tracked: bool,
}

/// The right to complete a pending entry. It borrows nothing, so it can move to another thread, and
/// a caller can hold any number.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) run: RunId,
    /// When it began, if it is timed.
    pub(crate) began: u64,
    pub(super) id: u32,
    /// For how many runs its time will stand: zero if it is not timed.
    pub(crate) stands_for: u16,
    pub(super) shard: u8,
    pub(crate) rivals: Rivals,
}

pub(crate) enum Claim {
    /// The cargo has a value, fresh or stale.
    Hit(Source),
    /// With the error of a run that failed less than `retry_after` ago.
    Failed(SharedError),
    /// The caller has a stake in this.
    Wait(Arc<Signal>),
    /// The ticket has been set.
    Run,
}

impl dyn AnyCore + '_ {
    /// Locks the shard of the cargo's key, which is at `place` unless the cache has `eq`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock_key(&self, cargo: &dyn AnyCargo, place: Place) -> (Guard<'_>, Place) {
        if self.common().config.own_equality {
            return self.lock_named(&|| cargo.name());
        }
        (self.table().lock(place.shard()), place)
    }

    /// The user's `eq` is asked outside the lock, so a name may be out of date by the time it is locked.
    #[cold]
    pub(super) fn lock_named(&self, name: &dyn Fn() -> Name) -> (Guard<'_>, Place) {
        loop {
            let Name { place, last_run } = name();
            let mut guard = self.table().lock(place.shard());
            if last_run == guard.view().2.last_run {
                return (guard, place);
            }
        }
    }
}

impl Shard<'_> {
    /// Shows `visit` the id, state and time of each entry with `hash` whose key `matches`. Under `eq`,
    /// equal hashes have settled that already.
    #[inline]
    pub(super) fn each_match(
        &self,
        hash: u32,
        matches: impl Fn(Entry<'_>) -> bool,
        mut visit: impl FnMut(u32, State, u64),
    ) {
        self.lookup.index.find(hash, |id| {
            let header = self.entries.header(id);
            if header.hash() == hash
                && (self.common.config.own_equality || matches(self.entries.entry(id)))
            {
                visit(id, header.state(), header.time());
            }
            None::<()>
        });
    }

    #[inline]
    fn matches(&self, hash: u32, cargo: &dyn AnyCargo) -> Matches {
        let mut all = Matches::default();
        let note = |id, state, run| match state {
            State::Ready => all.ready = Some(id),
            _ if self.records.failure(id).is_some() => all.failed = all.failed.max(Some((run, id))),
            _ => all.running = all.running.max(Some((run, id))),
        };
        self.each_match(hash, |entry| cargo.matches(Some(entry)), note);
        all
    }

    /// Adds a pending entry with the cargo's key, and returns its id and the number of its run.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn begin(
        &mut self,
        hash: u32,
        cargo: &mut dyn AnyCargo,
        tags: &[String],
        tracked: bool,
    ) -> (u32, RunId) {
        let run = self.records.next_run(tracked);
        let (id, room) = self.entries.begin(hash, run);
        cargo.put_key(room);
        self.lookup.index.insert(id, hash, &self.entries);
        self.records.tags.insert(id, tags);
        (id, run)
    }

    /// Begins a claimed run, which stands to the invalidations under way as `overlap` says.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn begin_run(
        &mut self,
        cargo: &mut dyn AnyCargo,
        request: &Request,
        claimant: &Claimant<'_>,
        overlap: Overlap,
        rivals: Rivals,
    ) -> Ticket {
        let &Claimant { tags, pace, within, user, .. } = claimant;
        let (id, run) = self.begin(request.place.hash(), cargo, tags, request.tracked);
        let run = within.unwrap_or(run);
        if let Overlap::Predicate(invalidation) = overlap {
            self.records.tags.insert(id, &[predicate_tag(invalidation)]);
        }
        if request.tracked || user.is_some() {
            self.begin_node(id, user, within);
        }
        if overlap == Overlap::Covered || request.mode == Mode::Bypass {
            self.detach(id);
        } else if pace == Pace::Async || within.is_some() {
            self.records.runs.record(id, run).target = Target::of(run, pace);
        }
        let (stands_for, began) = self.records.counts.begin_run(self.common.clock);
        Ticket { run, began, id, stands_for, shard: self.number as u8, rivals }
    }

    /// Counts the end of the run, which the caller no longer has to abandon.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn end_run(&mut self, ticket: &mut Option<Ticket>, now: u64) {
        if let Some(Ticket { stands_for: stands_for @ 1.., began, .. }) = *ticket {
            let time_all = self.common.config.policy == Policy::Cost;
            self.records.counts.end_run(stands_for, began, now, time_all);
        }
        *ticket = None;
    }
}

impl Common {
    #[inline]
    fn overlap(&self, tags: &[String]) -> Overlap {
        self.invalidations.overlap(self.config.broadcasts().cover(|| self.name().is_some(), tags))
    }
}

impl dyn AnyCore + '_ {
    /// The one way to begin a run. Once it has set `ticket`, the caller must
    /// [complete](Self::complete) that, or abandon it if this panics.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn claim(
        &self,
        cargo: &mut dyn AnyCargo,
        request: &mut Request,
        claimant: &Claimant<'_>,
        ticket: &mut Option<Ticket>,
    ) -> Claim {
        let (common, &Claimant { tags, accepts, user, .. }) = (self.common(), claimant);
        loop {
            let (mut guard, place) = self.lock_key(cargo, request.place);
            let (number, shared) = (place.shard(), !guard.is_sole());
            let mut shard = common.edit(&mut guard, number);
            if shared {
                prefetch::victim(&shard.entries, shard.lookup, shard.records);
            }
            request.place = place;
            if !common.is_enabled() {
                request.mode = Mode::Bypass;
            }
            let (matches, overlap) = (shard.matches(place.hash(), cargo), common.overlap(tags));
            let overlaps = overlap == Overlap::Covered;
            let decision = if matches == Matches::default() && request.mode != Mode::Refresh {
                Decision::Run(Rivals::None)
            } else {
                shard.decide(matches, request.mode, accepts, overlaps, user)
            };
            match decision {
                Decision::Run(rivals) => {
                    *ticket = Some(shard.begin_run(cargo, request, claimant, overlap, rivals));
                    drop(guard);
                    // It may read old entries, so its user must not be joined either.
                    if overlaps && (user.is_some() || request.mode == Mode::Refresh) {
                        common.outdate_key(place.hash());
                    }
                    return Claim::Run;
                }
                Decision::Serve(id, age) => {
                    shard.lookup.touch(id, shard.entries.header(id), common);
                    cargo.load(self.serve(guard, number, id, age).entry());
                    return Claim::Hit(if age == Age::Fresh { Source::Hit } else { Source::Stale });
                }
                Decision::Repeat(error) => return Claim::Failed(error),
                Decision::Join(signal) => return Claim::Wait(signal),
                Decision::Again => self.see_off(guard, number),
            }
        }
    }
}
