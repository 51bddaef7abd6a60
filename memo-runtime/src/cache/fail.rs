//! The end of a run that has no value: it returned an error, panicked or was cancelled.

use super::aftermath::{Aftermath, Share};
use super::cargo::AnyCargo;
use super::claim::Ticket;
use super::core::AnyCore;
use super::decide::Rivals;
use super::replies::Stake;
use super::shard::Shard;
use super::upkeep;
use crate::raw::State;
use crate::wait::{SharedError, Waiters};

impl Shard<'_> {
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
    /// [`Self::complete`], for a run that has failed.
    #[inline(never)]
    pub(super) fn fail(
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
        let left = Aftermath { signal, departures, failure, ..Aftermath::default() };
        self.wind_up(left, cargo, keep);
        stale.map(|held| cargo.load(held.entry())).is_some()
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
}
