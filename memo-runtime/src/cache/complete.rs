//! The last step of a miss: making a pending entry ready or giving it up, and telling its waiters.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cargo::AnyCargo;
use super::claim::Ticket;
use super::common::Common;
use super::core::AnyCore;
use super::decide::Rivals;
use super::expiry::Life;
use super::hooks::Measures;
use super::removed::{Held, Removed};
use super::replies::Stake;
use super::shard::{Metadata, Shard};
use super::upkeep;
use crate::clock::NEVER;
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

#[derive(Default)]
pub(crate) struct Completed {
    /// Released already. Dropping it calls the queued callbacks.
    pub(crate) waiters: Option<Waiters>,
    /// The cargo has a stale value, to return in place of the error.
    pub(crate) stale: bool,
}

impl Common {
    /// The coarse clock will do for an entry that only a later `set_ttl` would make expire.
    #[inline]
    fn birth_time(&self, timed_run: bool) -> u64 {
        let expires = self.ttl().min(self.idle) != NEVER || self.config.expires;
        if timed_run || expires { self.clock.now() } else { self.clock.recent() }
    }

    /// The life of the cargo's value, if it is wanted.
    #[inline]
    pub(super) fn life(&self, cargo: &dyn AnyCargo, now: u64) -> Option<Life> {
        let lifetime = if self.config.hooked { cargo.lifetime()? } else { NEVER };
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
    /// Gives pending entry `id` the cargo's value, in place of its `rivals`, if that is `new` and can
    /// be kept, or else gives the entry up. It calls no code of the user's. Returns whether the
    /// caller must trim the other shards.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn resolve(
        &mut self,
        id: u32,
        rivals: &[u32],
        new: Option<&Metadata>,
        cargo: &mut dyn AnyCargo,
    ) -> bool {
        let attached = self.entries.header(id).state() == State::Pending;
        let kept = new.filter(|new| attached && self.can_hold(new));
        if let Some(new) = kept {
            self.refit(new.life.limit);
        }
        let freed = rivals.iter().map(|&rival| self.replace(rival)).sum();
        let Some(new) = kept else {
            self.common.exchange_load(0, freed);
            self.give_up(id);
            return false;
        };
        self.entries.make_ready(id, new.life.born, |room| cargo.put_value(room));
        self.admit(id, new, freed)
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
        self.hold(&mut self.common().table.lock(number), number, ticket.id)
    }

    #[inline(never)]
    fn measure(&self, cargo: &dyn AnyCargo, ticket: &Ticket, run_time: u64) -> Measures {
        let key = self.common().config.weighted.then(|| self.hold_key(ticket));
        cargo.measure(key.as_ref().map(Held::entry), run_time)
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

    /// The runner's side of a signal: the waiters, and then its stake. No shard may be locked.
    fn hand_over(&self, signal: Arc<Signal>) -> (Waiters, Stake<'_>) {
        (Waiters(Arc::clone(&signal)), Stake(self, signal))
    }

    /// Gives up a run that was dropped unfinished. Its waiters claim again.
    #[cold]
    pub(crate) fn abandon(&self, ticket: &Ticket) {
        let (common, number, mut signal) = (self.common(), usize::from(ticket.shard), None);
        let _removed = self.change(common.table.lock(number), number, &mut |shard| {
            shard.end_node(ticket.id, None, &[]);
            let panicked = std::thread::panicking() && !shard.records.runs.is_postponed(ticket.id);
            if panicked {
                common.count_failure();
            }
            signal = shard.records.runs.end(ticket.id);
            shard.fail(ticket.id, None, panicked && ticket.rivals == Rivals::Stale);
        });
        drop(signal.map(|signal| self.hand_over(signal)));
    }

    /// The one way to end a run. If this panics with `ticket` still in place, the run has not ended.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn complete(
        &self,
        cargo: &mut dyn AnyCargo,
        ticket: &mut Option<Ticket>,
        completion: Completion<'_>,
    ) -> Completed {
        let own = ticket.expect("a run completes once");
        let (common, number) = (self.common(), usize::from(own.shard));
        let now = common.birth_time(own.stands_for != 0);
        let (life, outdates, failure) = match completion {
            Completion::Value => (common.life(cargo, now), true, None),
            #[cfg(feature = "store")]
            Completion::Dated(&life) => (Some(life), true, None),
            Completion::Unwanted => (None, true, None),
            #[cfg(feature = "store")]
            Completion::Outdated => (None, false, None),
            Completion::Failed(error) => (None, false, Some(error)),
        };
        let mut new = life.filter(|_| common.capacity() != 0).map(|life| {
            let run_time = now.saturating_sub(own.began);
            let measures = match common.config.hooked {
                true => self.measure(cargo, &own, run_time),
                false => Measures::plain(run_time),
            };
            cargo.load(None);
            Metadata { life, measures }
        });
        // Declared before the lock, so that it is dropped after.
        let error = failure.filter(|_| common.retry_after != 0).and_then(Share::share);
        upkeep::tidy(self, common, || now);

        let mut guard = common.table.lock(number);
        let mut shard = common.edit(&mut guard, number);
        let header = shard.entries.header(own.id);
        // Whatever else stores this key meanwhile detaches the run, so it gains no rival.
        let contested = own.rivals != Rivals::None && header.state() == State::Pending;
        let rivals = if contested { self.rivals(&shard, own.id) } else { Vec::new() };
        let replaces = (contested && outdates).then(|| header.hash());
        if new.is_some() {
            common.watch(|| self.same(shard.entries.entry(own.id), shard.entries.entry(own.id)));
        }
        *ticket = None;
        if own.stands_for != 0 {
            let time_all = common.config.policy == Policy::Cost;
            shard.records.counts.end_run(own.stands_for, own.began, now, time_all);
        }
        if shard.records.nodes.is_some() {
            let stand_ins = if failure.is_some() { &rivals[..] } else { &[] };
            let limit = shard.end_node(own.id, life, stand_ins);
            new.iter_mut().for_each(|new| new.life.limit = new.life.limit.min(limit));
        }
        let (signal, mut stale, mut overfull) = (shard.records.runs.end(own.id), None, false);
        if failure.is_none() {
            overfull =
                shard.resolve(own.id, if outdates { &rivals } else { &[] }, new.as_ref(), cargo);
        } else {
            let old = shard.servable(&rivals);
            shard.forget_failures(&rivals);
            shard.fail(own.id, error.as_ref(), old.is_some());
            let old = old.filter(|_| own.rivals == Rivals::Stale);
            stale = old.map(|id| self.hold(&mut guard, number, id));
            shard = common.edit(&mut guard, number);
        }
        let departures = shard.reclaim();
        drop(guard);

        let removed = departures.map(|departures| Removed(self, departures));
        let runner = signal.map(|signal| self.hand_over(signal));
        let dependants = replaces.and_then(|hash| common.outdate_key(hash));
        let trimmed = overfull.then(|| upkeep::trim(self, Some(number)));
        // Before the entries are dropped, so that the user's code there keeps no waiter waiting.
        if let Some((Waiters(signal), _)) = runner.as_ref().filter(|it| it.0.0.is_awaited()) {
            signal.release(match failure {
                None => Some(Ok(self.post(signal, cargo))),
                Some(failure) => error.clone().or_else(|| failure.share()).map(Err),
            });
        }
        // Now, since a panic in a drop on the way out would leak the result.
        let waiters = runner.map(|(waiters, _stake)| waiters);
        drop((removed, dependants, trimmed, error));
        let stale = stale.map(|held| cargo.load(Some(held.entry()))).is_some();
        Completed { waiters, stale }
    }
}
