//! The last step of a miss: making a pending entry ready or giving it up, and telling its waiters.

use std::sync::atomic::Ordering::Relaxed;

use super::aftermath::{Aftermath, Share};
use super::cargo::AnyCargo;
use super::claim::Ticket;
use super::common::Common;
use super::core::AnyCore;
use super::decide::Rivals;
use super::expiry::Life;
use super::removed::Held;
use super::shard::{Measures, Metadata, Shard};
use super::upkeep;
use crate::identity::{Found, inspect};
use crate::raw::State;
use crate::wait::Waiters;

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
            let left = Aftermath { signal, departures, replaces, overfull, failure: None };
            self.wind_up(left, cargo, keep);
        } else if shard.has_arrears() {
            self.see_off(guard, number);
        }
        false
    }
}
