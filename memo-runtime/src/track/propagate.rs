//! Carries a change from some results to the entries that were made from them.
//!
//! It takes two steps, because no shard may be locked under a partition's lock. First the dependants'
//! nodes are marked. From then on no tracked run can use their entries, and their own runs cannot be
//! stored. Then each entry's shard is locked in turn, and the entry is removed or expired.

use std::any::Any;

use super::cache_in_graph::CacheInGraph;
use super::graph::DependencyGraph;
use super::labels::Label;
use super::node::{Change, Flag, NodeId};
use super::partitions::WholeGraph;
use super::search::{EntryToUpdate, expire, outdate};
use crate::sync::{Mutex, global, lock};
use crate::{clock, unwind};

/// Which of a cache's results have changed.
#[derive(Clone, Copy)]
pub(crate) enum ChangedResults {
    /// The results for the key with this hash that have left the cache, or were expired by hand.
    OfKey(u32),
    /// The same for every key.
    OfAllKeys,
    /// The results that have the tag with this hash.
    Tagged(u64),
    /// All results, even those that stay in the cache. This looks at every node of the process.
    All,
}

/// Entries that have been removed. Dropping this drops them, which runs the user's code.
pub(crate) struct RemovedDependants(Vec<Box<dyn Any>>);

impl Drop for RemovedDependants {
    fn drop(&mut self) {
        unwind::for_each(self.0.drain(..), drop);
    }
}

global! {
    /// Held for both steps of an expiry. So an expiry that finds a node already marked knows that the
    /// entries beyond that node have expired. It is taken before any other lock.
    static EXPIRY_TURN: Mutex<()> = Mutex::new(());
}

/// Applies `change` to all that was made from the `changed` results of `cache`. No shard may be locked.
pub(crate) fn propagate(
    cache: &CacheInGraph,
    changed: ChangedResults,
    change: Change,
) -> RemovedDependants {
    let _turn = if change == Change::Expired { Some(lock(&EXPIRY_TURN)) } else { None };
    mark_and_update(|whole| {
        let roots = whole.find(|graph| find_nodes(graph, cache.address(), changed));
        match change {
            Change::Invalidated => outdate(whole, &roots, false),
            Change::Expired => expire(whole, roots),
        }
    })
}

fn find_nodes(graph: &DependencyGraph, cache: usize, changed: ChangedResults) -> Vec<NodeId> {
    let key = |hash: u32| Label::Key { cache, hash };
    let tag = |hash: u64| Label::Tag { hash, cache };
    match changed {
        ChangedResults::OfKey(hash) => graph.labels.find(key(hash)..=key(hash)),
        ChangedResults::OfAllKeys => graph.labels.find(key(0)..=key(u32::MAX)),
        ChangedResults::Tagged(hash) => graph.labels.find(tag(hash)..=tag(hash)),
        ChangedResults::All => {
            let mut results = Vec::new();
            graph.nodes.for_each(|id, node| {
                if graph.cache_of(id).address() == cache && !node.has(Flag::IsGroup) {
                    results.push(id);
                }
            });
            results
        }
    }
}

/// Removes all that was made from a result whose tag has `hash`, in any cache with `tag_scope`. This
/// reaches the results of caches that have been dropped.
pub(crate) fn remove_dependants_of_tag(tag_scope: usize, hash: u64) -> RemovedDependants {
    mark_and_update(|whole| {
        let in_any_cache = Label::Tag { hash, cache: 0 }..=Label::Tag { hash, cache: usize::MAX };
        let mut roots = whole.find(|graph| graph.labels.find(in_any_cache.clone()));
        roots.retain(|root| whole.graph(root.partition).cache_of(root.id).tag_scope == tag_scope);
        outdate(whole, &roots, false)
    })
}

/// Makes every manual clock, when it advances, remove the entries on other clocks that have an input
/// whose deadline it has passed.
pub(crate) fn watch_manual_clocks() {
    clock::on_advance(|clock, now| {
        let passed = Label::Deadline { clock, time: 0 }..=Label::Deadline { clock, time: now };
        drop(mark_and_update(|whole| {
            let roots = whole.find(|graph| graph.labels.find(passed.clone()));
            outdate(whole, &roots, true)
        }));
    });
}

/// Lets `mark` mark nodes with the whole graph locked, and then updates the entries that it returns.
fn mark_and_update(mark: impl FnOnce(&mut WholeGraph) -> Vec<EntryToUpdate>) -> RemovedDependants {
    let entries = mark(&mut WholeGraph::lock());
    let mut removed = Vec::new();
    for EntryToUpdate { cache, shard, hash } in entries {
        if let Some(handle) = cache.handle.get() {
            removed.extend(handle.update_entries(shard, hash));
        }
    }
    RemovedDependants(removed)
}
