//! The last step of a miss: making a pending entry ready or giving it up, and telling its waiters.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cargo::AnyCargo;
use super::claim::Ticket;
use super::common::Common;
use super::core::AnyCore;
use super::decide::Rivals;
use super::expiry::Life;
use super::removed::{Departures, Held, Removed};
use super::replies::Stake;
use super::shard::{Measures, Metadata, Shard};
use super::upkeep;
use crate::identity::{Found, inspect};
use crate::policy::Policy;
use crate::raw::State;
use crate::wait::{SharedError, Signal, Waiters};

/// How a run ended. If it has a value, that is the cargo's result.
#[derive(Clone, Copy)]
pub(crate) enum Completion<'a> {
    /// With a value, to be kept if the options allow.
    Value,
    /// With a value that is known to be wanted, and whose life does not begin now.
    #[cfg(feature = "store")]
    Dated(&'a Life),
    /// With a value that is not to be kept. It still outdates the old one.
    Unwanted,
    /// With a value that only the waiters get.
    #[cfg(feature = "store")]
    Outdated,
    Failed(&'a dyn Share),
}

impl Completion<'_> {
    /// Whether the key's older results are to go.
    #[inline]
    fn outdates(self) -> bool {
        #[cfg(feature = "store")]
        if let Self::Outdated = self {
            return false;
        }
        true
    }
}

/// A run's error.
pub(crate) trait Share {
    /// A copy for other callers, if there can be one.
    fn share(&self) -> Option<SharedError>;
}

impl Share for Option<SharedError> {
    fn share(&self) -> Self {
        self.clone()
    }
}

/// What is left to do when a run's shard is unlocked.
#[derive(Default)]
struct Aftermath<'a> {
    signal: Option<Arc<Signal>>,
    departures: Option<Departures>,
    /// The hash of the key, if the run has outdated another of its results.
    replaces: Option<u32>,
    /// The other shards must be trimmed, since this one had too little to evict.
    overfull: Option<usize>,
    failure: Option<&'a dyn Share>,
}

impl Common {
    /// The coarse clock will do for an entry that only a later `set_ttl` would make expire.
    #[inline]
    fn birth_time(&self, timed_run: bool) -> u64 {
        if timed_run || self.is_timed() { self.clock.now() } else { self.clock.recent() }
    }

    /// The life of the cargo's value, if it is wanted.
    #[inline]
    pub(super) fn life(&self, cargo: &dyn AnyCargo, now: u64) -> Option<Life> {
        let lifetime = cargo.lifetime()?;
        let jitter = self.draw_jitter(lifetime);
        Some(Life { limit: now.saturating_add(lifetime), jitter, ..Life::from(now) })
    }

    /// Starts looking for orphans, the entries whose identities are gone, if a key could become one.
    /// `compare` compares that key with itself.
    #[inline]
    pub(super) fn watch(&self, compare: impl FnOnce() -> bool) {
        if self.keys_own && !self.watched.load(Relaxed) && inspect(compare) != Found::Nothing {
            self.watched.store(true, Relaxed);
        }
    }
}

impl Shard<'_> {
    /// Gives pending entry `id` the cargo's value, if that is `new` and can be kept, in place of
    /// others that weighed `freed`, or else gives the entry up. It calls no code of the user's.
    /// Returns whether the caller must trim the other shards.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn resolve(
        &mut self,
        id: u32,
        new: Option<&Metadata>,
        freed: u64,
        cargo: &mut dyn AnyCargo,
    ) -> bool {
        let header = self.entries.header(id);
        let (attached, hash) = (header.state() == State::Pending, header.hash());
        let Some(new) = new.filter(|new| attached && self.can_hold(new)) else {
            self.common.exchange_load(0, freed);
            self.give_up(id);
            return false;
        };
        self.refit(new.life.limit);
        self.entries.make_ready(id, new.life.born, |room| cargo.put_value(room));
        self.admit(id, hash, new, freed)
    }

    /// Counts the end of the run, which the caller no longer has to abandon.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end_run(&mut self, ticket: &mut Option<Ticket>, now: u64) {
        if let Some(Ticket { stands_for: stands_for @ 1.., began, .. }) = *ticket {
            let time_all = self.common.config.policy == Policy::Cost;
            self.records.counts.end_run(stands_for, began, now, time_all);
        }
        *ticket = None;
    }

    #[cold]
    fn give_up(&mut self, id: u32) {
        if self.entries.header(id).state() == State::Pending {
            self.detach(id);
        }
        self.entries.retire(id, None);
    }

    /// Gives up the entry of a run that failed, but under `retry_after` it stays, if there is an
    /// `error` to repeat or a value whose refresh it `holds_back`.
    #[cold]
    fn fail(&mut self, id: u32, error: Option<&SharedError>, holds_back: bool) {
        let attached = self.entries.header(id).state() == State::Pending;
        if attached && self.common.retry_after != 0 && (error.is_some() || holds_back) {
            return self.remember(id, error.cloned());
        }
        self.give_up(id);
    }
}

impl dyn AnyCore + '_ {
    /// Keeps the key of a pending entry in place, outside the lock.
    pub(super) fn hold_key(&self, ticket: &Ticket) -> Held<'_> {
        let number = usize::from(ticket.shard);
        self.hold(&mut self.table().lock(number), number, ticket.id)
    }

    /// Amends `new` by the options, and returns whether the value has a life at all. It is measured
    /// only if there is `room` for any.
    #[inline(never)]
    fn appraise(
        &self,
        cargo: &dyn AnyCargo,
        ticket: &Ticket,
        completion: Completion<'_>,
        room: bool,
        new: &mut Metadata,
    ) -> bool {
        let common = self.common();
        let life = match completion {
            Completion::Value => common.life(cargo, new.life.born),
            #[cfg(feature = "store")]
            Completion::Dated(&life) => Some(life),
            _ => None,
        };
        let Some(life) = life else { return false };
        new.life = life;
        if room {
            let key = common.config.weighted.then(|| self.hold_key(ticket));
            new.measures = cargo.measure(key.as_ref().map(Held::entry), new.measures.cost);
        }
        true
    }

    /// The key's ready entry, its failures, and its runs that began before that of pending entry `id`.
    pub(super) fn rivals(&self, shard: &Shard<'_>, id: u32) -> Vec<u32> {
        let (header, own) = (shard.entries.header(id), shard.entries.entry(id));
        let mut rivals = Vec::new();
        shard.each_match(
            header.hash(),
            |other| self.same(own, other),
            |id, state, run| {
                if state == State::Ready
                    || run < header.time()
                    || shard.records.failure(id).is_some()
                {
                    rivals.push(id);
                }
            },
        );
        rivals
    }

    /// Gives up a run that was dropped unfinished. Its waiters claim again.
    #[cold]
    pub(crate) fn abandon(&self, ticket: &Ticket) {
        let (common, number, mut signal) = (self.common(), usize::from(ticket.shard), None);
        let _removed = self.change(self.table().lock(number), number, &mut |shard| {
            shard.end_node(ticket.id, None, &[]);
            let panicked = std::thread::panicking() && !shard.records.runs.is_postponed(ticket.id);
            if panicked {
                common.count_failure();
            }
            signal = shard.records.runs.end(ticket.id);
            shard.fail(ticket.id, None, panicked && ticket.rivals == Rivals::Stale);
        });
        let stake = signal.map(|signal| Stake(self, signal));
        drop(stake.as_ref().map(Stake::waiters));
    }

    /// The one way to end a run. If this panics with `ticket` still in place, the run has not ended.
    ///
    /// It returns true if the cargo has a stale value, to return in place of an error. The queued
    /// callbacks are called when the waiters are dropped: at once, unless there is a place to `keep`
    /// them.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn complete(
        &self,
        cargo: &mut dyn AnyCargo,
        ticket: &mut Option<Ticket>,
        completion: Completion<'_>,
        keep: Option<&mut Option<Waiters>>,
    ) -> bool {
        let (common, own) = (self.common(), ticket.as_ref().expect("a run completes once"));
        let now = common.birth_time(own.stands_for != 0);
        let measures = Measures::plain(now.saturating_sub(own.began));
        let mut new = Metadata { life: Life::from(now), measures };
        let room = common.capacity() != 0;
        let lives = match completion {
            Completion::Failed(error) => return self.fail(cargo, ticket, error, now, keep),
            Completion::Value if !common.appraises => true,
            _ => self.appraise(cargo, own, completion, room, &mut new),
        };
        let wanted = lives && room;
        if wanted {
            cargo.load_result();
        }
        upkeep::tidy(self, common, || now);

        let (id, number, contested) = (own.id, usize::from(own.shard), own.rivals != Rivals::None);
        let mut guard = self.table().lock(number);
        let mut shard = common.edit(&mut guard, number);
        common.watch(|| wanted && self.same(shard.entries.entry(id), shard.entries.entry(id)));
        let (mut freed, mut replaces) = (0, None);
        if contested || shard.records.nodes.is_some() {
            let (outdates, life) =
                (contested && completion.outdates(), lives.then_some(&mut new.life));
            (freed, replaces) = self.succeed(&mut shard, id, outdates, life);
        }
        shard.end_run(ticket, now);
        let overfull = shard.resolve(id, wanted.then_some(&new), freed, cargo).then_some(number);
        let signal = shard.records.runs.end(id);
        if signal.is_some() || replaces.is_some() || overfull.is_some() {
            let departures = shard.reclaim();
            drop(guard);
            self.wind_up(
                Aftermath { signal, departures, replaces, overfull, failure: None },
                cargo,
                keep,
            );
        } else if shard.has_arrears() {
            self.see_off(guard, number);
        }
        false
    }

    /// Ends the node of pending entry `id`, which may shorten its `life`, and removes its rivals if it
    /// `outdates` them. Returns what they weighed, and the hash that they had.
    #[inline(never)]
    fn succeed(
        &self,
        shard: &mut Shard<'_>,
        id: u32,
        outdates: bool,
        life: Option<&mut Life>,
    ) -> (u64, Option<u32>) {
        let header = shard.entries.header(id);
        // Whatever else stores this key meanwhile detaches the run, so it gains no rival.
        let replaces = (outdates && header.state() == State::Pending).then(|| header.hash());
        let rivals = if replaces.is_some() { self.rivals(shard, id) } else { Vec::new() };
        let limit = shard.end_node(id, life.as_deref().copied(), &[]);
        life.into_iter().for_each(|life| life.limit = life.limit.min(limit));
        (shard.replace(&rivals), replaces)
    }

    /// [`Self::complete`], for a run that has failed.
    #[inline(never)]
    fn fail(
        &self,
        cargo: &mut dyn AnyCargo,
        ticket: &mut Option<Ticket>,
        failure: &dyn Share,
        now: u64,
        keep: Option<&mut Option<Waiters>>,
    ) -> bool {
        let (common, own) = (self.common(), ticket.expect("a run completes once"));
        // Declared before the lock, so that it is dropped after.
        let error = if common.retry_after == 0 { None } else { failure.share() };
        upkeep::tidy(self, common, || now);
        let (id, number) = (own.id, usize::from(own.shard));
        let mut guard = self.table().lock(number);
        let mut shard = common.edit(&mut guard, number);
        let attached = shard.entries.header(id).state() == State::Pending;
        let contested = attached && own.rivals != Rivals::None;
        let rivals = if contested { self.rivals(&shard, id) } else { Vec::new() };
        shard.end_run(ticket, now);
        shard.end_node(id, None, &rivals);
        let (signal, old) = (shard.records.runs.end(id), shard.servable(&rivals));
        shard.forget_failures(&rivals);
        shard.fail(id, error.as_ref(), old.is_some());
        let old = old.filter(|_| own.rivals == Rivals::Stale);
        let stale = old.map(|id| self.hold(&mut guard, number, id));
        let departures = common.edit(&mut guard, number).reclaim();
        drop(guard);
        let failure = Some(if error.is_some() { &error } else { failure });
        self.wind_up(
            Aftermath { signal, departures, failure, ..Aftermath::default() },
            cargo,
            keep,
        );
        stale.map(|held| cargo.load(held.entry())).is_some()
    }

    #[inline(never)]
    fn wind_up(
        &self,
        left: Aftermath<'_>,
        cargo: &mut dyn AnyCargo,
        keep: Option<&mut Option<Waiters>>,
    ) {
        let removed = left.departures.map(|departures| Removed(self, departures));
        let stake = left.signal.map(|signal| Stake(self, signal));
        let waiters = stake.as_ref().map(Stake::waiters);
        let dependants = left.replaces.and_then(|hash| self.common().outdate_key(hash));
        let trimmed = left.overfull.map(|spared| upkeep::trim(self, Some(spared)));
        // Before the entries are dropped, so that the user's code there keeps no waiter waiting.
        if let Some(Stake(_, signal)) = stake.as_ref().filter(|stake| stake.1.is_awaited()) {
            signal.release(match left.failure {
                None => Some(Ok(self.post(signal, cargo))),
                Some(failure) => failure.share().map(Err),
            });
        }
        drop((stake, removed, dependants, trimmed));
        if let Some(keep) = keep {
            *keep = waiters;
        }
    }
}
