//! Links a shard's entries to their nodes in the dependency graph of [`track`](crate::track).
//!
//! An entry has a node only if its run is tracked, or a tracked run has used it. The links are part of the
//! reader state, so that a tracked run can use an entry that has a node without the shard's lock.

use super::expiry::Timestamps;
use super::tags::Tags;
use crate::cache::shared::SharedState;
use crate::clock::NEVER;
use crate::collections::Column;
use crate::track::{self, Change, GlobalNode, InputSummary, Partition, WholeGraph};
use crate::wait::{self, RunId};

/// The node of each entry that has one, by the entry's id.
#[derive(Default)]
pub(in crate::cache) struct EntryNodes(Column<Option<GlobalNode>>);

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

impl EntryNodes {
    #[inline]
    fn get(&self, id: u32) -> Option<GlobalNode> {
        *self.0.get(id)?
    }

    pub(in crate::cache) fn contains(&self, id: u32) -> bool {
        self.get(id).is_some()
    }

    /// Gives an entry that has no node one in `partition`. If `tracked_run` is the entry's own, it begins.
    pub(in crate::cache) fn add(
        &mut self,
        entry: EntryAddress<'_>,
        partition: Partition,
        tracked_run: Option<RunId>,
    ) {
        let cache = entry.shared.in_graph();
        let mut tracker = partition.lock();
        tracker.count_new_node();
        let id = tracker.graph.add_node(cache, entry.shard as u8, entry.hash);
        if let Some(run) = tracked_run {
            tracker.begin_run(run, id);
        }
        self.0.set(entry.id, Some(GlobalNode { partition, id }));
    }

    /// Records that the tracked run `dependant` uses an entry, which has a node, and has `times` if it is
    /// ready. Returns false, and records nothing, if a change has reached that node.
    pub(in crate::cache) fn add_dependant(
        &self,
        entry: EntryAddress<'_>,
        tags: &Tags,
        times: Option<Timestamps>,
        dependant: RunId,
    ) -> bool {
        let node = self.get(entry.id).expect("the caller has added a node");
        let deadline = times.map(|times| deadline_for_dependants(times, entry.shared));
        track::add_input(dependant, node, deadline, tags.hashes(entry.id))
    }

    /// [`Self::add_dependant`] for a reader, which does not have the shard's lock. Returns false if it has
    /// recorded nothing, and the caller must try again under the lock.
    pub(in crate::cache) fn try_add_dependant(
        &self,
        id: u32,
        times: Timestamps,
        shared: &SharedState,
        dependant: RunId,
    ) -> bool {
        let Some(node) = self.get(id) else { return false };
        track::try_add_input(dependant, node, deadline_for_dependants(times, shared))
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
            return track::end_run(run, own_deadline);
        }
        if let Some(node) = self.get(id) {
            if let Some(deadline) = own_deadline(NEVER) {
                node.partition.lock().graph.set_value(node.id, deadline);
            }
        }
        InputSummary::NO_INPUTS
    }

    /// Links slot `id`, which holds the provisional value that `run` has returned, to that run's node.
    /// The caller must [`release`](Self::release) the slot.
    pub(in crate::cache) fn link_provisional(&mut self, id: u32, run: RunId) {
        if !wait::is_tracked(run) {
            return;
        }
        let partition = Partition::of_run(run);
        let mut tracker = partition.lock();
        // The run's entry has released the node, and that must take effect before the node is kept again.
        tracker.empty_inbox();
        if let Some(node) = tracker.keep_node_of(run) {
            self.0.set(id, Some(GlobalNode { partition, id: node }));
        }
    }

    /// Records that the tracked run `dependant` uses the provisional value in slot `id`. Returns false
    /// if an input of that value has changed.
    pub(in crate::cache) fn use_provisional(&self, id: u32, dependant: RunId) -> bool {
        self.get(id).is_none_or(|node| track::add_input(dependant, node, None, std::iter::empty()))
    }

    /// The change that the caller must apply to entry `id`, because it has reached the entry's node.
    pub(in crate::cache) fn take_change(&self, id: u32) -> Option<Change> {
        let node = self.get(id)?;
        node.partition.lock().graph.take_change(node.id)
    }

    /// Makes the result of the run of pending entry `id` count as stale. A dependant that ends before
    /// the expiry has reached it then still leaves its own stale entry in place.
    pub(super) fn expire_run(&self, id: u32) {
        if let Some(node) = self.get(id) {
            node.partition.lock().graph.set_stale(node.id);
        }
    }

    /// Lets a change to the key of entry `id` find its dependants, although the entry stays.
    pub(in crate::cache) fn label_by_key(&self, id: u32) {
        if let Some(node) = self.get(id) {
            node.partition.lock().graph.label_by_key(node.id);
        }
    }

    /// Lets a change to any tag of entry `id` find its dependants, after the entry has gained tags.
    #[cfg(feature = "store")]
    pub(in crate::cache) fn add_tag_labels(&self, id: u32, tags: &Tags) {
        if let Some(node) = self.get(id) {
            node.partition.lock().graph.add_tag_labels(node.id, tags.hashes(id));
        }
    }

    /// Unlinks an entry that is leaving the index.
    pub(in crate::cache) fn release(&mut self, id: u32, tags: &Tags) {
        let Some(node) = self.0.take(id).flatten() else { return };
        if !tags.is_empty() {
            let graph = &mut node.partition.lock().graph;
            if graph.needs_labels(node.id) {
                graph.label_by_tags(node.id, tags.hashes(id));
            }
        }
        node.release();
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
        // This frees the nodes that are in other threads' partitions.
        drop(WholeGraph::lock());
    }
}
