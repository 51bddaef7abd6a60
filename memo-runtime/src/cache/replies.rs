//! The values that a [`Signal`] has for its waiters, each in a slot of the run's shard.

use std::sync::Arc;

use super::cargo::AnyCargo;
use super::core::AnyCore;
use crate::wait::{Signal, Waiters};

/// A share in a signal's replies, which is given up on drop. No shard may be locked then.
pub(crate) struct Stake<'a>(pub(crate) &'a dyn AnyCore, pub(crate) Arc<Signal>);

impl Stake<'_> {
    /// For the runner's.
    pub(super) fn waiters(&self) -> Waiters {
        Waiters(Arc::clone(&self.1))
    }
}

impl Drop for Stake<'_> {
    fn drop(&mut self) {
        let replies = self.1.let_go();
        if replies != [None; 2] {
            self.0.retract(&self.1, replies);
        }
    }
}

impl dyn AnyCore + '_ {
    /// Makes a reply of a clone of the cargo's result. The caller has a stake.
    pub(super) fn post(&self, signal: &Signal, cargo: &mut dyn AnyCargo) -> u32 {
        cargo.load_result();
        let mut guard = self.table().lock(signal.shard);
        let mut shard = self.common().edit(&mut guard, signal.shard);
        let (id, room) = shard.entries.reply();
        cargo.put_value(room);
        id
    }

    /// Lends the cargo's result to later calls that cannot wait for `signal`, unless another has.
    pub(crate) fn lend(&self, signal: &Signal, cargo: &mut dyn AnyCargo) {
        if let Err(refused) = signal.lent.set(self.post(signal, cargo)) {
            self.retract(signal, [Some(refused), None]);
        }
    }

    /// Loads a clone of a reply into `cargo`. The caller has a stake.
    pub(crate) fn fetch(&self, signal: &Signal, id: u32, cargo: &mut dyn AnyCargo) {
        let held = self.hold(&mut self.table().lock(signal.shard), signal.shard, id);
        cargo.load(held.entry());
    }

    fn retract(&self, signal: &Signal, replies: [Option<u32>; 2]) {
        let _removed = self.change(self.table().lock(signal.shard), signal.shard, &mut |shard| {
            replies.into_iter().flatten().for_each(|id| shard.entries.retire(id, None));
        });
    }
}
