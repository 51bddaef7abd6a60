//! Links a shard's entries to their nodes in the dependency graph of [`track`](crate::track).
//!
//! An entry has a node only if its run is tracked, or a tracked run has used it.

use super::expiry::Timestamps;
use super::tags::Tags;
use crate::cache::shared::SharedState;
use crate::clock::NEVER;
use crate::collections::Column;
use crate::track::{Change, DependencyGraph, InputSummary, NodeId, lock_tracker};
use crate::wait::{self, RunId};

/// The node of each entry that has one, by the entry's id.
#[derive(Default)]
pub(in crate::cache) struct EntryNodes(Column<Option<NodeId>>);

/// Where an entry is, so that its node can lead back to it.
#[derive(Clone, Copy)]
pub(in crate::cache) struct EntryAddress<'a> {
    pub(in crate::cache) shared: &'a SharedState,
    pub(in crate::cache) shard: usize,
    pub(in crate::cache) hash: u32,
    pub(in crate::cache) id: u32,
}

/// When the entries that are made from a value must expire. `idle` does not count, because an idle
/// value is only unused, and not out of date.
fn deadline_for_dependants(times: Timestamps, shared: &SharedState) -> u64 {
    times.with_jitter_applied(shared.ttl()).deadline(shared.ttl(), NEVER)
}

/// Gives the node of entry `id` its tags, when it gains a dependant. To wait until the entry leaves
/// would be too late, since `invalidate_tag` cannot reach a cache that is being dropped.
#[inline]
fn label_by_tags(graph: &mut DependencyGraph, node: NodeId, tags: &Tags, id: u32) {
    if !tags.is_empty() {
        graph.label_by_tags(node, tags.hashes(id));
    }
}

impl EntryNodes {
    fn get(&self, id: u32) -> Option<NodeId> {
        *self.0.get(id)?
    }

    fn get_or_add(&mut self, graph: &mut DependencyGraph, entry: EntryAddress<'_>) -> NodeId {
        if let Some(node) = self.get(entry.id) {
            return node;
        }
        let node = graph.add_node(entry.shared.in_graph(), entry.shard as u8, entry.hash);
        self.0.set(entry.id, Some(node));
        node
    }

    /// Records that the tracked run `dependant` uses an entry, which has `times` if it is ready.
    /// Returns false, and records nothing, if a change has reached the entry's node.
    pub(in crate::cache) fn add_dependant(
        &mut self,
        entry: EntryAddress<'_>,
        tags: &Tags,
        times: Option<Timestamps>,
        dependant: RunId,
    ) -> bool {
        let mut tracker = lock_tracker();
        let node = self.get_or_add(&mut tracker.graph, entry);
        if let Some(times) = times {
            tracker.graph.set_value(node, deadline_for_dependants(times, entry.shared));
        }
        label_by_tags(&mut tracker.graph, node, tags, entry.id);
        tracker.add_input(dependant, node)
    }

    /// Gives a node to the pending entry of `run`, which is tracked or has a `dependant`.
    ///
    /// A run with a `leader` shares the inputs of that run. Returns false if one of them has already
    /// changed.
    pub(in crate::cache) fn begin_run(
        &mut self,
        run: RunId,
        entry: EntryAddress<'_>,
        tags: &Tags,
        dependant: Option<RunId>,
        leader: Option<RunId>,
    ) -> bool {
        let mut tracker = lock_tracker();
        let node = self.get_or_add(&mut tracker.graph, entry);
        if let Some(dependant) = dependant {
            label_by_tags(&mut tracker.graph, node, tags, entry.id);
            tracker.add_input(dependant, node);
        }
        if !wait::is_tracked(run) {
            return true;
        }
        tracker.begin_run(run, node);
        leader.is_none_or(|leader| tracker.share_inputs(run, leader))
    }

    /// Ends the `run` of entry `id`, whose value has `times` if the cache's options let it be kept.
    pub(in crate::cache) fn end_run(
        &self,
        run: RunId,
        id: u32,
        times: Option<Timestamps>,
        shared: &SharedState,
    ) -> InputSummary {
        let own_deadline = |limit: u64| {
            let times =
                times.filter(|times| times.deadline(shared.ttl(), NEVER) > times.created)?;
            let limit = times.limit.min(limit);
            Some(deadline_for_dependants(Timestamps { limit, ..times }, shared))
        };
        if wait::is_tracked(run) {
            return lock_tracker().end_run(run, own_deadline);
        }
        if let Some(node) = self.get(id) {
            if let Some(deadline) = own_deadline(NEVER) {
                lock_tracker().graph.set_value(node, deadline);
            }
        }
        InputSummary::NO_INPUTS
    }

    /// Links slot `id`, which holds the provisional value that `run` has returned, to that run's node.
    /// The caller must [`release`](Self::release) the slot.
    pub(in crate::cache) fn link_provisional(&mut self, id: u32, run: RunId) {
        if let Some(node) = lock_tracker().keep_node_of(run) {
            self.0.set(id, Some(node));
        }
    }

    /// Records that the tracked run `dependant` uses the provisional value in slot `id`. Returns false
    /// if an input of that value has changed.
    pub(in crate::cache) fn use_provisional(&self, id: u32, dependant: RunId) -> bool {
        self.get(id).is_none_or(|node| lock_tracker().add_input(dependant, node))
    }

    /// The change that the caller must apply to entry `id`, because it has reached the entry's node.
    pub(in crate::cache) fn take_change(&self, id: u32) -> Option<Change> {
        let node = self.get(id)?;
        lock_tracker().graph.take_change(node)
    }

    /// Makes the result of the run of pending entry `id` count as stale. A dependant that ends before
    /// the expiry has reached it then still leaves its own stale entry in place.
    pub(super) fn expire_run(&self, id: u32) {
        if let Some(node) = self.get(id) {
            lock_tracker().graph.set_stale(node);
        }
    }

    /// Lets a change to the key of entry `id` find its dependants, although the entry stays.
    pub(in crate::cache) fn label_by_key(&self, id: u32) {
        if let Some(node) = self.get(id) {
            lock_tracker().graph.label_by_key(node);
        }
    }

    /// Unlinks an entry that is leaving the index.
    pub(in crate::cache) fn release(&mut self, id: u32, tags: &Tags) {
        let Some(node) = self.0.take(id).flatten() else { return };
        let graph = &mut lock_tracker().graph;
        if !tags.is_empty() && graph.needs_labels(node) {
            graph.label_by_tags(node, tags.hashes(id));
        }
        graph.release(node);
    }

    pub(super) fn release_all(&mut self, tags: &Tags) {
        for id in 0..self.0.len() {
            self.release(id, tags);
        }
        self.0 = Column::default();
    }

    /// Follows a compaction, which has changed the entries' ids from `old` to `new`.
    pub(super) fn renumber(&mut self, old: impl Iterator<Item = u32>, new: &[u32]) {
        let mut nodes = std::mem::take(&mut self.0);
        for (old, &new) in old.zip(new) {
            self.0.set(new, nodes.take(old).flatten());
        }
    }
}

/// Dropping a cache is like evicting its entries: their dependants stay, and no chain is broken.
impl Drop for EntryNodes {
    fn drop(&mut self) {
        self.release_all(&Tags::default());
    }
}
