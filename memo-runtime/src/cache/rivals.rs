//! The other entries of a run's key, which its result outdates.

use super::core::AnyCore;
use super::expiry::Life;
use super::shard::Shard;
use crate::raw::State;

impl dyn AnyCore + '_ {
    /// The key's ready entry, its failures, and its runs that began before that of pending entry `id`.
    pub(super) fn rivals(&self, shard: &Shard<'_>, id: u32) -> Vec<u32> {
        let (header, own) = (shard.entries.header(id), shard.entries.entry(id));
        let mut rivals = Vec::new();
        let note = |id, state, run| {
            if state == State::Ready || run < header.time() || shard.records.failure(id).is_some() {
                rivals.push(id);
            }
        };
        shard.each_match(header.hash(), |other| self.same(own, other), note);
        rivals
    }

    /// Ends the node of pending entry `id`, which may shorten its `life`, and removes its rivals if it
    /// `outdates` them. Returns what they weighed, and the hash that they had.
    #[inline(never)]
    pub(super) fn succeed(
        &self,
        shard: &mut Shard<'_>,
        id: u32,
        outdates: bool,
        life: Option<&mut Life>,
    ) -> (u64, Option<u32>) {
        let header = shard.entries.header(id);
        // Whatever else stores this key meanwhile detaches the run, so it gains no rival.
        let replaces = (outdates && header.state() == State::Pending).then(|| header.hash());
        let rivals = if replaces.is_some() { self.rivals(shard, id) } else { Vec::new() };
        let limit = shard.end_node(id, life.as_deref().copied(), &[]);
        life.into_iter().for_each(|life| life.limit = life.limit.min(limit));
        (shard.replace(&rivals), replaces)
    }
}
