//! The usual run, which is *alone*: its key has no entry and no other run, nobody waits for it, and
//! its entry takes the place of one other at most. Anything else is declined, with nothing changed.

use std::hint::cold_path;
use std::mem::ManuallyDrop;

use super::books::Facts;
use super::departed::see_off;
use super::expiry::Life;
use super::locked::Locked;
use super::shard::Shard;
use super::{Core, State};
use crate::flight::{Company, Request, Start};
use crate::policy::{AnyEvictor, Policy};
use crate::raw::{Owned, PRESENT};
use crate::stats::Cause;

pub(super) type EndAlone = fn(&Core, &mut Option<Start>, &mut Owned, u64);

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

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn end_alone(&self, start: &mut Option<Start>, value: &mut Owned, now: u64) {
        debug_assert!(!self.rules.settings.weighted, "these landings count a weight of one");
        self.tidy(Some(now));
        let end = if self.rules.is_full() { self.end_when_full } else { Self::end_by_adding };
        end(self, start, value, now);
    }

    /// Settles [`Self::end_when_full`].
    pub(super) fn choose_end(policy: Policy, drops_show: bool) -> EndAlone {
        match (policy, drops_show) {
            (Policy::Adaptive, false) => Self::end_by_recycling::<false>,
            (Policy::Adaptive, true) => Self::end_by_recycling::<true>,
            _ => Self::end_by_adding,
        }
    }

    /// The commonest landing in a full cache: the entry takes the slot of a newcomer that was never
    /// read. `DROPS` is [`Self::drops_show`]. Keeping to this one case is what lets the compiler hold
    /// its state in registers.
    fn end_by_recycling<const DROPS: bool>(
        &self,
        start: &mut Option<Start>,
        value: &mut Owned,
        now: u64,
    ) {
        // They hold nothing by the time that this returns or unwinds.
        let (old_key, old_value) = &mut *ManuallyDrop::new((Owned::nothing(), Owned::nothing()));
        if let Some(Start { ticket, stopwatch, .. }) = start
            && let Some(mut shard) = Shard::if_plain(self, ticket.hash)
            && let (recycler, State { books, flights }) = shard.writer.recycler()
            && let time = books.slot_time(Life::from(now), &self.rules)
            && let Some(AnyEvictor::Adaptive(policy)) = &mut books.policy
            && let Some(flight) = flights.plain_first(ticket)
            && (!DROPS || !self.would_watch(&flight.key, flight.same))
            && self.rules.is_full()
            && let Some(id) = policy.next_newcomer()
            && let (hash, outgoing) =
                (ticket.hash | PRESENT, DROPS.then_some((&mut *old_key, &mut *old_value)))
            && let Some(old_hash) =
                recycler.replace(id, (hash, time), (&mut flight.key, value), outgoing)
        {
            flight.vacate();
            books.counts.end_run(*stopwatch, now);
            *start = None;
            policy.replace_newcomer(recycler.slots, id, old_hash, hash);
            books.replace(id, now, self.table.shard_of(hash), &self.rules);
            drop(shard);
            if DROPS {
                see_off(self, [((old_key, old_value), Cause::Capacity)]);
            }
            return;
        }
        cold_path();
        self.end_by_adding(start, value, now);
    }

    /// Adds the entry in a slot of its own, after an eviction if need be.
    #[inline(never)]
    fn end_by_adding(&self, start: &mut Option<Start>, value: &mut Owned, now: u64) {
        let Some(Start { ticket, stopwatch, .. }) = start else { return };
        let facts = Facts::plain(now, now.saturating_sub(stopwatch.began));

        let Some(mut shard) = Shard::if_plain(self, ticket.hash) else { return };
        let flight = shard.flights().of(ticket);
        if !flight.is_plain() {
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
