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
        self.table.prefetch(self.table.shard_of(hash));
        let mut shard = Shard::if_plain(self, hash)?;
        if !self.is_enabled() || shard.slots().may_have(hash) || shard.flights().may_have(hash) {
            return None;
        }
        shard.prefetch(hash);
        Some(self.start(&mut shard, request, Company::None))
    }

    /// `DROPS` is [`Self::drops_show`].
    #[inline(never)]
    pub(super) fn end_alone<const DROPS: bool>(
        &self,
        start: &mut Option<Start>,
        value: &mut Owned,
        now: u64,
    ) {
        let Some(Start { ticket, stopwatch, .. }) = start else { return };
        self.tidy(Some(now));
        let Some(mut shard) = Shard::if_plain(self, ticket.hash) else { return };
        let flight = shard.flights().of(ticket);
        if !flight.is_plain() {
            return;
        }
        if DROPS {
            self.watch(&flight.key, flight.same);
        }
        let full = shard.books().policy.is_some() && !self.rules.try_load(1);
        let victim = if full { shard.victim() } else { None };
        if full && victim.is_none() {
            return;
        }
        let facts = Facts::plain(now, now.saturating_sub(stopwatch.began));
        shard.books().counts.end_run(*stopwatch, now);
        let (mut old_key, mut old_value) = (Owned::nothing(), Owned::nothing());
        let outgoing = DROPS.then_some((&mut old_key, &mut old_value));
        let in_limbo = shard.insert_run(ticket, value, &facts, victim, outgoing);
        *start = None;
        if in_limbo {
            if shard.has_backlog() {
                self.reclaim(shard);
            }
        } else if DROPS && full {
            drop(shard);
            see_off(self, [((&mut old_key, &mut old_value), Cause::Capacity)]);
        }
        std::mem::forget((old_key, old_value));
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
