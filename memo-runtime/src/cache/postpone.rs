//! A refresh that is claimed by one caller, and started later by a job.
//!
//! Nobody ever waits for it in between, since the job may never start: a caller that has no stale
//! value to return takes the claim away.

use std::sync::Arc;

use super::claim::Ticket;
use super::core::{Core, TypedShard};
use super::lookup::Age;
use crate::raw::{Slots, State};
use crate::wait::{Pace, RunId, Signal, Target};

impl<K, V> Core<K, V> {
    /// The old value's entry, if that can be served and the run can still replace it.
    fn refreshed_by(&self, shard: &mut TypedShard<'_, K, V>, ticket: &Ticket) -> Option<u32> {
        let attached = shard.entries.header(ticket.id).state() == State::Pending;
        let rivals = attached.then(|| self.rivals(shard, ticket.id))?;
        shard.untyped().servable(&rivals)
    }

    /// Starts a run that was postponed. Returns false if it has lost its claim.
    pub(crate) fn resume(&self, ticket: &mut Ticket, pace: Pace) -> bool {
        let mut guard = self.table.lock(ticket.shard.into());
        let shard = &mut self.edit(&mut guard, ticket.shard.into());
        if self.refreshed_by(shard, ticket).is_none() {
            return false;
        }
        *shard.entries.pending(ticket.id) = Some(Signal::new(Target::of(ticket.run, pace)));
        (ticket.stands_for, ticket.began) = shard.records.counts.begin_run(self.common.clock);
        true
    }
}

impl<K, V: Clone> Core<K, V> {
    /// Puts off a run that has just been claimed, if there is a stale value to return meanwhile.
    pub(crate) fn postpone(&self, ticket: &Ticket, user: Option<RunId>) -> Option<V> {
        let mut guard = self.table.lock(ticket.shard.into());
        let shard = &mut self.edit(&mut guard, ticket.shard.into());
        let old = self.refreshed_by(shard, ticket)?;
        if !shard.untyped().may_use(user, old) {
            return None;
        }
        let signal = shard.entries.pending(ticket.id);
        if signal.as_ref().is_some_and(|signal| Arc::strong_count(signal) > 1) {
            return None;
        }
        *signal = Some(Signal::new(Target::POSTPONED));
        shard.records.counts.take_back_run(ticket.stands_for);
        Some(self.serve(guard, ticket.shard.into(), old, Age::Stale))
    }
}
