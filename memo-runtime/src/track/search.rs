//! Finds and marks all that was made from some nodes, in every partition.

use std::sync::Arc;

use super::cache_in_graph::CacheInGraph;
use super::node::{EdgeId, Flag, Node, Phase, Validity};
use super::partitions::{GlobalNode, WholeGraph};

/// Where to find an entry that a change has reached.
pub(super) struct EntryToUpdate {
    pub(super) cache: Arc<CacheInGraph>,
    pub(super) shard: u8,
    pub(super) hash: u32,
}

/// Marks as outdated all that was made from `roots`, and with `include_roots` those nodes too. Returns
/// the entries that the caller must have removed.
///
/// The search passes through nodes that are already outdated. Another thread may still be removing
/// their entries, and the caller must not return before those are gone.
pub(super) fn outdate(
    whole: &mut WholeGraph,
    roots: &[GlobalNode],
    include_roots: bool,
) -> Vec<EntryToUpdate> {
    let mut reached = search(whole, roots, include_roots, |_| true);
    for &node in &reached {
        whole[node].validity = Validity::Outdated;
    }
    let entries = entries_of(whole, &reached);
    // Any other node is freed when its entry or its last dependant goes.
    reached.retain(|&node| whole[node].phase == Phase::Running);
    for node in reached {
        whole.tracker(node.partition).graph.free_if_unused(node.id);
    }
    entries
}

/// Marks as expired all that was made from `roots`. Returns the entries that the caller must have
/// expired before it calls this again.
///
/// Stale entries keep their nodes, so the search stops at a node that has already expired. Otherwise
/// each of many expiries would search through the same nodes again.
pub(super) fn expire(whole: &mut WholeGraph, mut roots: Vec<GlobalNode>) -> Vec<EntryToUpdate> {
    roots.retain(|&root| !whole[root].has_expired());
    let reached = search(whole, &roots, false, |node| !node.has_expired());
    // A root that still has an entry is left alone. It may only share a hash with the expired key.
    roots.retain(|&root| !whole[root].has(Flag::HasEntry));
    for &node in reached.iter().chain(&roots) {
        let node = &mut whole[node];
        if node.validity == Validity::Valid {
            let has_entry = node.has(Flag::HasEntry);
            node.validity = if has_entry { Validity::Expiring } else { Validity::Expired };
        }
    }
    entries_of(whole, &reached)
}

/// Finds the dependants of `roots` at any depth, without entering those that `enters` refuses.
///
/// Each node comes after its own dependants. So when their entries are removed in this order, few nodes
/// need labels. The search keeps its own stack, because a chain can be very long.
fn search(
    whole: &mut WholeGraph,
    roots: &[GlobalNode],
    include_roots: bool,
    enters: impl Fn(&Node) -> bool,
) -> Vec<GlobalNode> {
    let mut reached = Vec::new();
    // Each node on the way from the root, with the next of its edges to follow.
    let mut path: Vec<(GlobalNode, Option<EdgeId>)> = Vec::new();
    for &root in roots {
        path.push((root, whole[root].first_dependant));
        while let Some((node, next_edge)) = path.last_mut() {
            let node = *node;
            let Some(edge) = *next_edge else {
                path.pop();
                let is_root = path.is_empty();
                if !is_root || (include_roots && !whole[node].replace(Flag::Visited, true)) {
                    reached.push(node);
                }
                continue;
            };
            let (id, following_edge) = whole.graph(node.partition).follow(edge);
            *next_edge = following_edge;
            let mut dependant = GlobalNode { id, ..node };
            if whole[dependant].has(Flag::IsAnchor) {
                dependant = GlobalNode::from_foreign(whole[dependant].twin());
            }
            let node = &mut whole[dependant];
            if enters(node) && !node.replace(Flag::Visited, true) {
                path.push((dependant, node.first_dependant));
            }
        }
    }
    for &node in &reached {
        whole[node].replace(Flag::Visited, false);
    }
    reached
}

fn entries_of(whole: &WholeGraph, nodes: &[GlobalNode]) -> Vec<EntryToUpdate> {
    let mut entries = Vec::with_capacity(nodes.len());
    for &node in nodes {
        if whole[node].has(Flag::HasEntry) {
            let cache = Arc::clone(whole.graph(node.partition).cache_of(node.id));
            let Node { shard, hash, .. } = whole[node];
            entries.push(EntryToUpdate { cache, shard, hash });
        }
    }
    entries
}
