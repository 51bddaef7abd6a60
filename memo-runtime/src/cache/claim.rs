//! The first step of a miss: finding the value after all, joining a run, or beginning one.

use std::sync::Arc;

use super::core::{Core, TypedShard};
use super::decide::{Claimant, Decision, Matches, Mode, Rivals};
use super::hashing::Place;
use super::invalidations::{Overlap, predicate_tag};
use super::lookup::Age;
use crate::raw::{Slots, State};
use crate::stats::Source;
use crate::wait::{Pace, RunId, SharedError, Signal, Target, tracked_run};

/// A call that needs a run, its own or another's.
pub(crate) struct Request<K> {
    /// Moves into the pending entry when the run begins.
    pub(crate) key: Option<K>,
    pub(crate) place: Place,
    pub(crate) mode: Mode,
    /// It is a use, if a tracked run makes it.
    pub(crate) recorded: bool,
    /// Its own run is tracked.
    pub(crate) tracked: bool,
}

impl<K> Request<K> {
    /// The tracked run that uses the answer.
    #[inline]
    pub(crate) fn user(&self) -> Option<RunId> {
        tracked_run().filter(|_| self.recorded)
    }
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

pub(crate) enum Claim<V> {
    /// With a fresh value or a stale one.
    Hit(V, Source),
    /// With the error of a run that failed less than `retry_after` ago.
    Failed(SharedError),
    Wait(Arc<Signal<V>>),
    /// The ticket has been set.
    Run,
}

impl<K, V> Core<K, V> {
    /// Shows `visit` the id, state and time of each entry with `hash` whose key `matches`.
    #[inline]
    pub(super) fn each_match(
        shard: &TypedShard<'_, K, V>,
        hash: u32,
        matches: &dyn Fn(&K) -> bool,
        visit: &mut dyn FnMut(u32, State, u64),
    ) {
        shard.lookup.index.find(hash, &mut |id| {
            if let Some((header, key)) = shard.entries.slab().get(id) {
                if header.hash() == hash && matches(key) {
                    visit(id, header.state(), header.time());
                }
            }
            false
        });
    }

    #[inline]
    fn matches(&self, shard: &TypedShard<'_, K, V>, hash: u32, key: &K) -> Matches {
        let mut all = Matches::default();
        let mut note = |id, state, run| match state {
            State::Ready => all.ready = Some(id),
            _ if shard.records.failure(id).is_some() => {
                all.failed = all.failed.max(Some((run, id)))
            }
            _ => all.running = all.running.max(Some((run, id))),
        };
        Self::each_match(shard, hash, &|other| self.same(key, other), &mut note);
        all
    }

    /// Adds a pending entry, and returns its id and the number of its run.
    #[inline]
    pub(super) fn begin(
        shard: &mut TypedShard<'_, K, V>,
        hash: u32,
        key: K,
        tags: &[String],
        tracked: bool,
    ) -> (u32, RunId) {
        let run = shard.records.next_run(tracked);
        let id = shard.entries.insert(hash, run, key, None);
        shard.lookup.index.insert(id, hash, &shard.entries);
        shard.records.tags.insert(id, tags);
        (id, run)
    }

    /// The signal of a pending entry, which its first waiter makes.
    fn signal(shard: &mut TypedShard<'_, K, V>, id: u32, run: RunId) -> Arc<Signal<V>> {
        let signal = shard.entries.pending(id);
        Arc::clone(signal.get_or_insert_with(|| Signal::new(Target::blocking(run))))
    }

    /// Whether a pending entry's run is a job's, which has not started.
    pub(super) fn is_postponed(shard: &mut TypedShard<'_, K, V>, id: u32) -> bool {
        shard.entries.pending(id).as_ref().is_some_and(|signal| signal.target == Target::POSTPONED)
    }

    /// Gives a stale `value` to all who join a run, now or later, while it goes on.
    #[cfg(feature = "store")]
    pub(crate) fn forestall(&self, ticket: &Ticket, value: V) {
        let mut guard = self.table.lock(ticket.shard.into());
        let shard = &mut self.edit(&mut guard, ticket.shard.into());
        let signal = Self::signal(shard, ticket.id, ticket.run);
        drop(guard);
        signal.stale.store(true, std::sync::atomic::Ordering::Relaxed);
        signal.release(Some(Ok(value)));
    }
}

impl<K, V: Clone> Core<K, V> {
    /// The one way to begin a run. Once it has set `ticket`, the caller must
    /// [complete](Self::complete) that, or abandon it if this panics.
    pub(crate) fn claim(
        &self,
        request: &mut Request<K>,
        &Claimant { tags, pace, accepts, within, user }: &Claimant<'_>,
        ticket: &mut Option<Ticket>,
    ) -> Claim<V> {
        let (common, user) = (&self.common, user.filter(|_| request.recorded));
        loop {
            let key = request.key.as_ref().expect("the run has not begun");
            let (mut guard, place) = self.lock_key(key, request.place);
            let number = place.shard();
            let mut shard = self.edit(&mut guard, number);
            if !common.is_enabled() {
                request.mode = Mode::Bypass;
            }
            let matches = self.matches(&shard, place.hash(), key);
            let broadcast = common.config.broadcasts().cover(common.name().is_some(), tags);
            let overlap = common.invalidations.overlap(broadcast);
            let overlaps = overlap == Overlap::Covered;

            let mut rivals = Rivals::None;
            if matches != Matches::default() || request.mode == Mode::Refresh {
                match shard.untyped().decide(matches, request.mode, accepts, overlaps, user) {
                    Decision::Run(found) => rivals = found,
                    Decision::Serve(id, age) => {
                        shard.lookup.touch(id, shard.entries.header(id), common);
                        let source = if age == Age::Fresh { Source::Hit } else { Source::Stale };
                        return Claim::Hit(self.serve(guard, number, id, age), source);
                    }
                    Decision::Repeat(error) => return Claim::Failed(error),
                    Decision::Join(run, id) => {
                        if Self::is_postponed(&mut shard, id) {
                            shard.untyped().detach(id);
                        } else if shard.untyped().may_use(user, id) {
                            return Claim::Wait(Self::signal(&mut shard, id, run));
                        }
                        continue;
                    }
                    Decision::Again => {
                        self.change(guard, number, &mut |_| {});
                        continue;
                    }
                }
            }

            let key = request.key.take().expect("it was there a moment ago");
            let (id, run) = Self::begin(&mut shard, place.hash(), key, tags, request.tracked);
            let run = within.unwrap_or(run);
            if let Overlap::Predicate(invalidation) = overlap {
                shard.records.tags.insert(id, &[predicate_tag(invalidation)]);
            }
            if request.tracked || user.is_some() {
                shard.untyped().begin_node(id, user, within);
            }
            if overlaps || request.mode == Mode::Bypass {
                shard.untyped().detach(id);
            } else if pace == Pace::Async || within.is_some() {
                *shard.entries.pending(id) = Some(Signal::new(Target::of(run, pace)));
            }
            let (stands_for, began) = shard.records.counts.begin_run(common.clock);
            *ticket = Some(Ticket { run, began, id, stands_for, shard: number as u8, rivals });
            // It may read old entries, so its user must not be joined either.
            if overlaps && (user.is_some() || request.mode == Mode::Refresh) {
                drop(guard);
                self.outdate_key(place.hash());
            }
            return Claim::Run;
        }
    }
}
