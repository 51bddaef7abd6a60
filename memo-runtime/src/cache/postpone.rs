//! A run that goes on while callers get a stale value: one that a job is to start later, or one whose
//! store has such a value.
//!
//! Nobody ever waits for a job to start, since it may never: a caller that has no stale value to
//! return takes the claim away.

use super::cargo::AnyCargo;
use super::claim::Ticket;
use super::core::AnyCore;
use super::lookup::Age;
use super::shard::Shard;
use crate::raw::State;
use crate::wait::{Pace, RunId, Target};

impl dyn AnyCore + '_ {
    /// The old value's entry, if that can be served and the run can still replace it.
    fn refreshed_by(&self, shard: &Shard<'_>, ticket: &Ticket) -> Option<u32> {
        let attached = shard.entries.header(ticket.id).state() == State::Pending;
        shard.servable(&attached.then(|| self.rivals(shard, ticket.id))?)
    }

    /// Puts off a run that has just been claimed, and returns true, if there is a stale value to
    /// load into `cargo` and nobody has joined the run.
    pub(crate) fn postpone(
        &self,
        ticket: &Ticket,
        user: Option<RunId>,
        cargo: &mut dyn AnyCargo,
    ) -> bool {
        let mut guard = self.table().lock(ticket.shard.into());
        let shard = &mut self.common().edit(&mut guard, ticket.shard.into());
        let Some(old) = self.refreshed_by(shard, ticket).filter(|&old| shard.may_use(user, old))
        else {
            return false;
        };
        let run = shard.records.runs.record(ticket.id, ticket.run);
        if run.signal.is_some() {
            return false;
        }
        run.target = Target::POSTPONED;
        shard.records.counts.take_back_run(ticket.stands_for);
        cargo.load(self.serve(guard, ticket.shard.into(), old, Age::Stale).entry());
        true
    }

    /// Starts a run that was postponed. Returns false if it has lost its claim.
    pub(crate) fn resume(&self, ticket: &mut Ticket, pace: Pace) -> bool {
        let mut guard = self.table().lock(ticket.shard.into());
        let shard = &mut self.common().edit(&mut guard, ticket.shard.into());
        if self.refreshed_by(shard, ticket).is_none() {
            return false;
        }
        shard.records.runs.record(ticket.id, ticket.run).target = Target::of(ticket.run, pace);
        (ticket.stands_for, ticket.began) = shard.records.counts.begin_run(shard.common.clock);
        true
    }

    /// Gives the cargo's result, which is stale, to all who join a run, now or later, while it goes on.
    #[cfg(feature = "store")]
    pub(crate) fn forestall(&self, ticket: &Ticket, cargo: &mut dyn AnyCargo) {
        let (common, number) = (self.common(), ticket.shard.into());
        let mut guard = self.table().lock(number);
        let runs = &mut common.edit(&mut guard, number).records.runs;
        let signal = std::sync::Arc::clone(runs.signal(ticket.id, ticket.run, number));
        drop(guard);
        if signal.result.get().is_none() {
            let reply = self.post(&signal, cargo);
            signal.stale.store(true, std::sync::atomic::Ordering::Relaxed);
            signal.release(Some(Ok(reply)));
        }
    }
}
