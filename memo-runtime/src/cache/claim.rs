//! The first step of a miss: finding the value after all, joining a run, or beginning one.

use std::sync::Arc;

use super::core::{Core, TypedShard};
use super::hashing::Place;
use super::invalidations::{Overlap, predicate_tag};
use super::shard::{Age, is_inherited};
use crate::raw::{Slots, State};
use crate::stats::{Cause, Source};
use crate::wait::{Accepts, Pace, RunId, SharedError, Signal, Target, tracked_run};

/// How a caller that found no value goes about getting one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Joins a run in flight, or else begins one.
    Share,
    /// Begins a run beside any other, having waited long enough.
    Impatient,
    /// Begins a run even if there is a value, to replace it.
    Refresh,
    /// Begins a run that nobody joins and that is not stored.
    Bypass,
}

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

/// Who makes a claim.
pub(crate) struct Claimant<'a> {
    pub(crate) tags: &'a [String],
    pub(crate) pace: Pace,
    pub(crate) accepts: Accepts,
    /// The run, claimed for another key, that is to give this one its value too.
    pub(crate) within: Option<RunId>,
    /// The tracked run that the call was made in.
    pub(crate) user: Option<RunId>,
}

/// What else there was for a run's key when the run began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rivals {
    None,
    /// An entry or another run, which its result will outdate, or for a refresh an evicted entry.
    Some,
    /// A stale value, which also stands in for an error.
    Stale,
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
        let may_use = |shard: &mut TypedShard<'_, K, V>, id: u32| {
            user.is_none_or(|user| shard.untyped().record_use(user, id))
        };
        loop {
            let key = request.key.as_ref().expect("the run has not begun");
            let (mut guard, place) = self.lock_key(key, request.place);
            let number = place.shard();
            let mut shard = self.edit(&mut guard, number);
            if !common.is_enabled() {
                request.mode = Mode::Bypass;
            }
            let (mut ready, mut newest, mut failed) = (None, None, None);
            let mut note = |id, state, run| match state {
                State::Ready => ready = Some(id),
                _ if shard.records.failure(id).is_some() => failed = failed.max(Some((run, id))),
                _ => newest = newest.max(Some((run, id))),
            };
            Self::each_match(&shard, place.hash(), &|other| self.same(key, other), &mut note);
            let ready = ready.map(|id| (id, shard.untyped().age(id)));
            let wants_value = matches!(request.mode, Mode::Share | Mode::Impatient);
            let broadcast = common.config.broadcasts().cover(common.name().is_some(), tags);
            let overlap = common.invalidations.overlap(broadcast);
            let overlaps = overlap == Overlap::Covered;

            let mut error = None;
            if let Some((_, id)) = failed {
                let failure = shard.records.failure(id).expect("it was there a moment ago");
                if request.mode == Mode::Refresh || common.clock.before(failure.until).is_none() {
                    self.change(guard, number, &mut |it| it.untyped().detach(id));
                    continue;
                }
                error = failure.error.as_ref().filter(|error| wants_value && accepts(error));
            }

            let rivals = match (ready, newest.or(failed)) {
                (None, None) if request.mode != Mode::Refresh => Rivals::None,
                (_, Some((run, id))) if is_inherited(run) => {
                    shard.untyped().detach(id);
                    continue;
                }
                (None, _) if error.is_some() => {
                    let error = error.cloned().expect("it is there");
                    if !failed.is_some_and(|(_, id)| may_use(&mut shard, id)) {
                        continue;
                    }
                    shard.records.counts.hits += 1;
                    return Claim::Failed(error);
                }
                // Dropping an entry is the user's code, so these two unlock and start over.
                (Some((id, Age::Expired)), _) => {
                    self.change(guard, number, &mut |it| it.untyped().remove(id, Cause::Expired));
                    continue;
                }
                // This refresh will not be stored, so it must leave no old value or older run.
                (Some((id, _)), _) | (_, Some((_, id)))
                    if overlaps && request.mode == Mode::Refresh =>
                {
                    self.change(guard, number, &mut |it| _ = it.untyped().invalidate(id));
                    continue;
                }
                (Some((id, age @ Age::Fresh)), _) | (Some((id, age)), Some(_)) if wants_value => {
                    if !may_use(&mut shard, id) {
                        continue;
                    }
                    shard.lookup.touch(id, shard.entries.header(id), common);
                    let source = if age == Age::Fresh { Source::Hit } else { Source::Stale };
                    return Claim::Hit(self.serve(guard, number, id, age), source);
                }
                (_, Some((run, id))) if request.mode == Mode::Share && newest.is_some() => {
                    if Self::is_postponed(&mut shard, id) {
                        shard.untyped().detach(id);
                        continue;
                    }
                    if !may_use(&mut shard, id) {
                        continue;
                    }
                    return Claim::Wait(Self::signal(&mut shard, id, run));
                }
                (Some(_), _) if wants_value => Rivals::Stale,
                _ => Rivals::Some,
            };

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
