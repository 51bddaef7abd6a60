//! Records a run's inputs, whichever partition they are in.
//!
//! An edge never leaves its partition. For an input that is elsewhere, the *original*, the run's
//! partition has a *proxy*: a node that all of its runs use in place of the original. In the original's
//! partition the proxy has an *anchor*, which is a dependant of the original like any other. The anchor
//! keeps the original in the graph, and a [search](super::search) passes from it to the proxy. So however
//! many runs use a hot input, they lock and write only their own partitions.
//!
//! No change can be missed, because a change marks nodes with every partition locked:
//!
//! - **A use against a change further up.** A use checks that the node is valid, and adds its edge, under
//!   one lock. If the change comes first, the use is refused. Otherwise the change follows the new edge.
//! - **The same through a proxy.** A proxy and its anchor are added under both partitions' locks, and only
//!   for a valid original. So a change that marks the original marks the proxy in the same step, and a
//!   valid proxy has a valid original. A proxy that is not valid gains no dependants, and is replaced.
//! - **A use against a change to the entry itself.** The edge is added inside the entry's shard, under its
//!   lock or as a reader. The change first removes or expires the entry, for which it excludes both. So
//!   either the edge is there when the change searches, or the run does not find the old value.
//! - **A use against an eviction.** That excludes the readers too. So the node is released after it has
//!   its edge or anchor, and then stays in the graph with a label.
//! - **A run's end against that of a run which it has joined.** A proxy is not told when its original
//!   gets a value, and is *unsettled* until it learns of one. A run that has used an unsettled proxy ends
//!   with every partition locked, and first copies the original's state to the proxy. So it sees just
//!   what it would see in the original's own partition.

use super::graph::InputSummary;
use super::node::{Flag, Node, NodeId, Phase, Validity};
use super::partitions::{GlobalNode, Partition, WholeGraph};
use super::tracker::Tracker;
use crate::wait::RunId;

/// Makes `input` an input of `run`. It has a `deadline` if its entry is ready, and `tags` are the hashes
/// of the entry's tags.
///
/// Returns false, and records nothing, if a change has reached `input`. The run must then not use its
/// value.
pub(crate) fn add_input(
    run: RunId,
    input: GlobalNode,
    deadline: Option<u64>,
    tags: impl Iterator<Item = u64>,
) -> bool {
    // The tags are labelled now. When the entry leaves would be too late, since `invalidate_tag` cannot
    // reach a cache that is being dropped.
    let prepare = |home: &mut Tracker| {
        if let Some(deadline) = deadline {
            home.graph.set_value(input.id, deadline);
        }
        home.graph.label_by_tags(input.id, tags);
    };
    let partition = Partition::of_run(run);
    if partition == input.partition {
        let mut tracker = partition.lock();
        prepare(&mut tracker);
        return tracker.add_input(run, input.id);
    }

    let (mut tracker, mut home) = partition.lock_with(input.partition);
    prepare(&mut home);
    if home.graph.nodes[input.id].validity != Validity::Valid {
        return false;
    }
    // This also empties the inbox of a `home` whose own threads are idle, where unused anchors would pile up.
    tracker.count_new_node();
    home.count_new_node();
    let proxy = match tracker.graph.valid_proxy(input.to_foreign()) {
        Some(proxy) => proxy,
        None => tracker.graph.add_proxy(partition.number(), &mut home.graph, input.to_foreign()),
    };
    drop(home);
    if let Some(deadline) = deadline {
        tracker.graph.set_value(proxy, deadline);
    }
    tracker.add_input(run, proxy);
    // A run that has ended or is outdated has taken no edge, and then nothing may need the proxy.
    tracker.graph.free_if_unused(proxy);
    true
}

/// [`add_input`] for a ready entry that the run's partition has used before. It needs no tags, and only
/// that partition's lock. Returns false if it has added nothing, and `add_input` must decide.
#[inline]
pub(crate) fn try_add_input(run: RunId, input: GlobalNode, deadline: u64) -> bool {
    let partition = Partition::of_run(run);
    let mut tracker = partition.lock();
    let node = if partition != input.partition {
        tracker.graph.valid_proxy(input.to_foreign())
    } else if tracker.graph.nodes[input.id].has(Flag::HasTagLabels) {
        Some(input.id)
    } else {
        None
    };
    let Some(node) = node else { return false };
    tracker.graph.set_value(node, deadline);
    tracker.add_input(run, node)
}

/// See [`Tracker::end_run`].
pub(crate) fn end_run(run: RunId, own_deadline: impl FnOnce(u64) -> Option<u64>) -> InputSummary {
    lock_to_end(run, |tracker| tracker.end_run(run, own_deadline))
}

/// Lets `end` end a run or a prelude, while each proxy among its inputs has the state of its original.
pub(super) fn lock_to_end<T>(run: RunId, end: impl FnOnce(&mut Tracker) -> T) -> T {
    let partition = Partition::of_run(run);
    let mut tracker = partition.lock();
    if !tracker.graph.has_proxies() || tracker.unsettled_proxies(run).is_empty() {
        return end(&mut tracker);
    }
    drop(tracker);

    let mut whole = WholeGraph::lock();
    let running = settle_proxies(&mut whole, run);
    let tracker = whole.tracker(partition);
    let output = end(tracker);
    // These proxies were running only for `end` to see. Left so, they would never be freed.
    for proxy in running {
        tracker.graph.nodes[proxy].phase = Phase::Uncacheable;
        tracker.graph.free_if_unused(proxy);
    }
    output
}

/// Copies the state of its original to each unsettled proxy of `run`. Returns those that are now running.
#[cold]
fn settle_proxies(whole: &mut WholeGraph, run: RunId) -> Vec<NodeId> {
    let partition = Partition::of_run(run);
    let mut running = Vec::new();
    for id in whole.tracker(partition).unsettled_proxies(run) {
        let proxy = GlobalNode { partition, id };
        let (home, _) = whole[proxy].twin();
        let original = whole[proxy].original.expect("the node is a proxy");
        let Node { phase, deadline, .. } = whole[GlobalNode::from_foreign((home, original))];
        whole[proxy].phase = phase;
        whole[proxy].deadline = deadline;
        if phase == Phase::Running {
            running.push(id);
        }
    }
    running
}
