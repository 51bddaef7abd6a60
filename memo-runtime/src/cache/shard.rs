//! A shard under its lock, which keeps the table and the books in step.

use std::hint::cold_path;

use super::books::{Books, Facts};
use super::read::Matches;
use super::rules::Rules;
use super::{Core, State};
use crate::flight::{Flights, Ticket};
use crate::policy::{Entries, Evictor};
use crate::raw::{Incoming, Owned, PRESENT, Slots, Writer, prefetch};
use crate::stats::Cause;

/// Where nobody can tell when an entry is dropped, this many in limbo share one survey of the readers.
const BATCH: usize = 32;

impl Entries for Slots<'_> {
    #[inline(always)]
    fn hash(&self, id: u32) -> u32 {
        self.header(id).hash()
    }

    #[inline(always)]
    fn mark(&self, id: u32) -> u32 {
        self.header(id).mark.uses()
    }

    #[inline]
    fn set_mark(&self, id: u32, mark: u32) {
        Slots::set_mark(*self, id, mark);
    }

    #[inline(always)]
    fn mark_and_hash(&self, id: u32) -> (u32, u32) {
        let header = self.header(id);
        (header.mark.uses(), header.hash())
    }
}

/// Dropping it only unlocks. What a removal entails is for [`Locked`](super::locked::Locked).
pub(super) struct Shard<'a> {
    pub(super) writer: Writer<'a, State>,
    pub(super) core: &'a Core,
}

impl<'a> Shard<'a> {
    #[inline(always)]
    pub(super) fn new(core: &'a Core, mut writer: Writer<'a, State>) -> Self {
        if writer.split().1.books.edition != core.rules.edition() {
            let (at, (slots, state)) = (writer.shard(), writer.split());
            Self::refit(&core.rules, at, slots, &mut state.books);
        }
        Self { writer, core }
    }

    /// Locks the shard of `hash`, if its books are [plain](Books::is_plain).
    #[inline(always)]
    pub(super) fn if_plain(core: &'a Core, hash: u32) -> Option<Self> {
        let mut shard = Self { writer: core.table.lock(core.table.shard_of(hash)), core };
        shard.books().is_plain(&core.rules).then_some(shard)
    }

    #[cold]
    #[inline(never)]
    fn refit(rules: &Rules, shard: usize, slots: Slots<'_>, books: &mut Books) {
        // Their deadlines may change.
        slots.iter().for_each(|(_, slot)| slots.withdraw_copy(&slot));
        let times = slots.iter().map(|(id, slot)| (id, &slot.header().time)).collect();
        books.refit(times, &slots, rules);
        books.publish_due(shard, rules);
    }

    #[inline(always)]
    pub(super) fn books(&mut self) -> &mut Books {
        &mut self.writer.split().1.books
    }

    #[inline(always)]
    pub(super) fn flights(&mut self) -> &mut Flights {
        &mut self.writer.split().1.flights
    }

    #[inline(always)]
    pub(super) fn slots(&mut self) -> Slots<'_> {
        self.writer.split().0
    }

    #[inline(always)]
    pub(super) fn number(&self) -> usize {
        self.writer.shard()
    }

    pub(super) fn len(&mut self) -> usize {
        self.writer.census().0
    }

    /// Every live id is below this.
    pub(super) fn id_bound(&mut self) -> u32 {
        self.writer.census().2
    }

    #[inline(always)]
    pub(super) fn find(&mut self, hash: u32, matches: Matches<'_>) -> Option<u32> {
        self.slots().find(hash, matches)
    }

    /// Adds an entry whose weight is already in the load.
    #[inline(always)]
    pub(super) fn insert(
        &mut self,
        hash: u32,
        entry: Incoming<'_>,
        facts: &Facts,
        tags: &[String],
    ) {
        let (vacancy, state) = self.writer.vacancy(hash);
        let id = vacancy.fill(state.books.slot_time(facts.life, &self.core.rules), entry);
        self.enter(id, hash, facts, tags);
    }

    /// As [`Self::insert`], under the key of a plain flight, which ends.
    #[inline(always)]
    pub(super) fn insert_run(&mut self, ticket: &Ticket, value: &mut Owned, facts: &Facts) {
        let (hash, (vacancy, state)) = (ticket.hash, self.writer.vacancy(ticket.hash));
        let time = state.books.slot_time(facts.life, &self.core.rules);
        let id = vacancy.fill(time, (&mut state.flights.of(ticket).key, value));
        state.flights.vacate(ticket);
        self.enter(id, hash, facts, &[]);
    }

    #[inline(always)]
    fn enter(&mut self, id: u32, hash: u32, facts: &Facts, tags: &[String]) {
        let (rules, (slots, state)) = (&self.core.rules, self.writer.split());
        state.books.enter(&slots, id, hash | PRESENT, facts, tags, rules);
        self.publish_due();
    }

    /// Says that an entry with `hash` is likely to be inserted soon. Waiting for the victim's hash pays
    /// only where its records are far from this core: in a large shard, or one that others write to.
    #[inline(always)]
    pub(super) fn prefetch(&mut self, hash: u32) {
        let (slots, state) = self.writer.split();
        let Some(policy) = &state.books.policy else { return };
        policy.prefetch(hash | PRESENT);
        let Some(victim) = policy.likely_victim().map(|id| slots.header(id)) else { return };
        prefetch(victim);
        if slots.are_many() || self.core.table.is_shared() {
            cold_path();
            policy.prefetch(victim.hash());
            slots.prefetch(victim.hash());
        }
    }

    /// The entry that the policy gives up, which the caller must retire.
    #[inline(always)]
    pub(super) fn victim(&mut self) -> Option<u32> {
        let (slots, state) = self.writer.split();
        state.books.policy.as_mut()?.evict(&slots)
    }

    /// Sends an entry to limbo, and returns the weight for the caller to take off the load. The policy
    /// has already forgotten one that leaves for capacity.
    #[inline(always)]
    pub(super) fn retire(&mut self, id: u32, cause: Cause) -> u64 {
        let (slots, state) = self.writer.split();
        if let Some(policy) = state.books.policy.as_mut().filter(|_| cause != Cause::Capacity) {
            policy.remove(&slots, id);
        }
        self.writer.remove(id, cause);
        self.books().strike(id, cause)
    }

    /// Whether it is time to reclaim what is in limbo.
    #[inline(always)]
    pub(super) fn has_backlog(&mut self) -> bool {
        let (live, limbo, _) = self.writer.census();
        self.core.drops_show || limbo >= BATCH || limbo >= live / 4
    }

    #[inline(always)]
    pub(super) fn publish_due(&mut self) {
        let (shard, rules) = (self.number(), &self.core.rules);
        self.books().publish_due(shard, rules);
    }
}
