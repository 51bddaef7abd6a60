//! The usual run, which is *alone*: its key has no entry and no other run, nobody waits for it, and
//! its entry takes the place of one other at most. Anything else is declined, with nothing changed.

use super::Core;
use super::books::Facts;
use super::departed::see_off;
use super::locked::Locked;
use super::shard::Shard;
use crate::flight::{Company, Request, Start};
use crate::raw::Owned;
use crate::stats::Cause;

impl Core {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start_alone(&self, request: &mut Request) -> Option<Start> {
        let hash = request.hash;
        if self.rules.settings.own_equality {
            return None;
        }
        self.table.prefetch(self.table.shard_of(hash));
        let mut shard = Shard::of(self, hash);
        if !self.is_enabled() || shard.slots().may_have(hash) || shard.flights().may_have(hash) {
            return None;
        }
        shard.prefetch(hash);
        Some(self.start(&mut shard, request, Company::None))
    }

    #[inline(never)]
    pub(super) fn end_alone(&self, start: &mut Option<Start>, value: &mut Owned, now: u64) {
        let Some(Start { ticket, stopwatch, .. }) = start else { return };
        self.tidy(Some(now));
        let facts = Facts::plain(now, now.saturating_sub(stopwatch.began));

        let mut shard = Shard::of(self, ticket.hash);
        let flight = shard.flights().of(ticket);
        if !flight.is_plain() || !self.can_hold(&facts) {
            return;
        }
        self.watch(&flight.key, flight.same);
        let full = shard.books().policy.is_some() && !self.rules.try_load(1);
        if full {
            let Some(victim) = shard.victim() else { return };
            shard.retire(victim, Cause::Capacity);
        }
        shard.books().counts.end_run(*stopwatch, now);
        shard.insert_run(ticket, value, &facts);
        *start = None;
        if full && shard.has_backlog() {
            self.reclaim(shard);
        }
    }

    /// Sees to what is in limbo after an eviction, and unlocks.
    #[inline(never)]
    fn reclaim(&self, mut shard: Shard<'_>) {
        let (key, value) = (&mut Owned::nothing(), &mut Owned::nothing());
        match self.drops_show.then(|| shard.writer.reclaim_lone((key, value))).flatten() {
            Some(cause) => {
                drop(shard);
                see_off(self, [((key, value), cause)]);
            }
            None => Locked::from(shard).dirty = true,
        }
    }
}
