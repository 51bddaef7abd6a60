//! Removes the entries that were made from outdated results.

use std::any::Any;
use std::sync::Arc;

use super::graph::{Graph, NodeId, graph};
use super::labels::Label;
use super::owner::Owner;
use crate::clock;
use crate::unwind;

/// Which of a cache's results are outdated.
#[derive(Clone, Copy)]
pub(crate) enum Outdated {
    /// Those that have left it, and have this label.
    Labelled(Label),
    /// All that have left it.
    Departed,
    /// Those still in it too, which takes a look at every node of the process.
    All,
}

/// Entries that have been removed. Dropping this drops them, which runs the user's code.
#[derive(Default)]
pub(crate) struct Dependants(Vec<Box<dyn Any>>);

pub(crate) fn outdate(owner: &Owner, which: Outdated) -> Dependants {
    let find = |graph: &Graph, labels| graph.labels.find(owner.address(), labels);
    remove(false, |graph| match which {
        Outdated::Labelled(label) => find(graph, label..=label),
        Outdated::Departed => find(graph, Label::Key(0)..=Label::Key(u32::MAX)),
        Outdated::All => {
            let mut own = Vec::new();
            graph.nodes.for_each(|id, node| {
                own.extend((node.owner.address() == owner.address()).then_some(id));
            });
            own
        }
    })
}

/// Has each manual clock, as it moves, remove the entries of other clocks that are due by it.
pub(crate) fn watch_manual_clocks() {
    clock::on_advance(|clock, now| {
        remove(true, |graph| graph.labels.find(clock, Label::Due(0)..=Label::Due(now)));
    });
}

/// Removes what was made from the `roots`, and their own entries `too` if asked.
fn remove(too: bool, roots: impl FnOnce(&Graph) -> Vec<NodeId>) -> Dependants {
    let mut graph = graph();
    let roots = roots(&graph);
    let outdated = graph.outdate(&roots, too);
    let held = outdated.iter().map(|&id| &graph.nodes[id]).filter(|node| node.held);
    let entries: Vec<_> = held.map(|it| (Arc::clone(&it.owner), it.shard, it.hash)).collect();
    drop(graph);
    let discard =
        |(owner, shard, hash): &(Arc<Owner>, u8, u32)| owner.tracked.get()?.discard(*shard, *hash);
    Dependants(entries.iter().filter_map(discard).collect())
}

impl Drop for Dependants {
    fn drop(&mut self) {
        unwind::for_each(self.0.drain(..), drop);
    }
}
