//! Keeps a shard's entries in step with their nodes in the graph of [`track`](crate::track).

use super::common::Common;
use super::expiry::Life;
use super::tags::Tags;
use crate::clock::NEVER;
use crate::collections::Column;
use crate::track::{Graph, Label, NodeId, graph};
use crate::wait::{self, RunId};

/// The node of each entry in the index that is tracked, or that a tracked run has used.
#[derive(Default)]
pub(super) struct Nodes(Column<Option<NodeId>>);

/// An entry, as its node knows it.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub(super) common: &'a Common,
    pub(super) shard: usize,
    pub(super) hash: u32,
    pub(super) id: u32,
}

/// When what is made from a value must expire. `idle` has no say in it.
fn deadline(life: Life, common: &Common) -> u64 {
    life.shortened(common.ttl()).deadline(common.ttl(), NEVER)
}

impl Nodes {
    fn get(&self, id: u32) -> Option<NodeId> {
        *self.0.get(id)?
    }

    fn get_or_add(&mut self, graph: &mut Graph, entry: Subject<'_>) -> NodeId {
        self.get(entry.id).unwrap_or_else(|| {
            let node = graph.add(entry.common.owner(), entry.shard as u8, entry.hash);
            self.0.set(entry.id, Some(node));
            node
        })
    }

    /// Notes that `user` uses an entry, which has a `life` if it is ready. Returns false, and notes
    /// nothing, if the entry is outdated.
    pub(super) fn record(&mut self, user: RunId, entry: Subject<'_>, life: Option<Life>) -> bool {
        let mut graph = graph();
        let node = self.get_or_add(&mut graph, entry);
        if let Some(life) = life {
            graph.set_deadline(node, deadline(life, entry.common));
        }
        graph.record(user, node)
    }

    /// For a `run` that is tracked, or has a `user`. In a batch it is `within` another.
    pub(super) fn begin(
        &mut self,
        run: RunId,
        entry: Subject<'_>,
        user: Option<RunId>,
        within: Option<RunId>,
    ) {
        let mut graph = graph();
        let node = self.get_or_add(&mut graph, entry);
        if wait::is_tracked(run) {
            graph.begin(run, node);
            within.inspect(|&within| graph.join(run, within));
            if !wait::keeps_record() {
                graph.spoil(run);
            }
        }
        user.map(|user| graph.record(user, node));
    }

    /// Ends the `run` of entry `id`, whose value has a `life` if it may be kept. Returns when that
    /// must expire, by what it was made from.
    pub(super) fn end(&self, run: RunId, id: u32, life: Option<Life>, common: &Common) -> u64 {
        let within = |limit: u64| {
            life.map_or(0, |life| deadline(Life { limit: life.limit.min(limit), ..life }, common))
        };
        if wait::is_tracked(run) {
            return graph().end(run, within);
        }
        if let Some(node) = self.get(id) {
            graph().set_deadline(node, within(NEVER));
        }
        NEVER
    }

    pub(super) fn is_outdated(&self, id: u32) -> bool {
        self.get(id).is_some_and(|node| graph().is_outdated(node))
    }

    /// An entry is leaving the index, and still has its `tags`.
    pub(super) fn release(&mut self, id: u32, tags: &Tags) {
        if let Some(node) = self.0.take(id).flatten() {
            graph().release(node, tags.hashes(id).map(Label::Tag));
        }
    }

    pub(super) fn release_all(&mut self, tags: &Tags) {
        (0..self.0.len()).for_each(|id| self.release(id, tags));
        self.0 = Column::default();
    }

    /// Follows a compaction, which gave the entries that were `old` the ids `new`.
    pub(super) fn renumber(&mut self, old: impl Iterator<Item = u32>, new: &[u32]) {
        let mut nodes = std::mem::take(&mut self.0);
        old.zip(new).for_each(|(old, &new)| self.0.set(new, nodes.take(old).flatten()));
    }
}

/// Dropping a cache is like evicting its entries: nothing else goes, and no chain is broken.
impl Drop for Nodes {
    fn drop(&mut self) {
        self.release_all(&Tags::default());
    }
}
