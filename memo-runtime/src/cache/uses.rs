//! A shard's part in `track`: noting who uses its entries, and removing those that are outdated.

use super::expiry::Life;
use super::lookup::Age;
use super::nodes::Subject;
use super::shard::Shard;
use crate::clock::NEVER;
use crate::raw::State;
use crate::track::graph;
use crate::wait::{RunId, is_tracked};

impl<'a> Shard<'a> {
    fn entry(&self, id: u32) -> Subject<'a> {
        Subject {
            common: self.common,
            shard: self.number,
            hash: self.entries.header(id).hash(),
            id,
        }
    }

    /// Notes that the tracked run `user` uses a ready or pending entry. If that is outdated, this
    /// removes it instead, and returns false.
    pub(super) fn record_use(&mut self, user: RunId, id: u32) -> bool {
        let life = (self.entries.header(id).state() == State::Ready).then(|| self.life(id));
        let recorded = self.records.record_use(user, self.entry(id), life);
        if !recorded {
            self.invalidate(id);
        } else if life.is_some() && self.age(id) != Age::Fresh {
            graph().spoil(user);
        }
        recorded
    }

    /// As [`Self::record_use`], if the call was made in a tracked run.
    pub(super) fn may_use(&mut self, user: Option<RunId>, id: u32) -> bool {
        user.is_none_or(|user| self.record_use(user, id))
    }

    /// The number of a pending entry's own run, even if a batch has made that part of another.
    pub(super) fn run(&self, id: u32) -> RunId {
        self.entries.header(id).time()
    }

    /// As [`Nodes::begin`](super::nodes::Nodes::begin).
    pub(super) fn begin_node(&mut self, id: u32, user: Option<RunId>, within: Option<RunId>) {
        let (run, entry) = (self.run(id), self.entry(id));
        self.records.nodes.get_or_insert_default().begin(run, entry, user, within);
    }

    /// As [`Nodes::end`](super::nodes::Nodes::end). If the run failed, a stale value among
    /// `stand_ins` is returned for it, and that has inputs of its own.
    pub(super) fn end_node(&mut self, id: u32, life: Option<Life>, stand_ins: &[u32]) -> u64 {
        if let Some(old) = self.servable(stand_ins).filter(|_| is_tracked(self.run(id))) {
            self.record_use(self.run(id), old);
        }
        let nodes = self.records.nodes.as_ref();
        nodes.map_or(NEVER, |nodes| nodes.end(self.run(id), id, life, self.common))
    }

    pub(super) fn discard_outdated(&mut self, hash: u32) {
        while let Some(id) = self.lookup.index.find(hash, |id| {
            let nodes = self.records.nodes.as_ref();
            let outdated = nodes.is_some_and(|it| it.is_outdated(id));
            (outdated && self.entries.header(id).hash() == hash).then_some(id)
        }) {
            self.invalidate(id);
        }
    }
}
