//! A priority queue of entry ids. It records where each id is, so any id can be updated or removed.

use super::column::{Column, reserve_one};

/// The number of children of each node. Four keep the heap shallow, and are adjacent in memory.
const ARITY: usize = 4;

/// A min-heap of ids with priorities of type `P`.
#[derive(Default)]
pub(crate) struct Heap<P> {
    /// Each node is a priority and an id.
    nodes: Vec<(P, u32)>,
    /// The index in `nodes` of each id.
    positions: Column<u32>,
}

impl<P: Ord + Copy> Heap<P> {
    /// Returns the least priority and its id.
    pub(crate) fn first(&self) -> Option<(P, u32)> {
        self.nodes.first().copied()
    }

    /// Returns every priority and id, least first.
    pub(crate) fn sorted(&self) -> Vec<(P, u32)> {
        let mut nodes = self.nodes.clone();
        nodes.sort_unstable();
        nodes
    }

    pub(crate) fn push(&mut self, id: u32, priority: P) {
        reserve_one(&mut self.nodes);
        self.nodes.push((priority, id));
        self.sift(self.nodes.len() - 1, (priority, id));
    }

    /// Changes the priority of `id`, which must be in the heap.
    pub(crate) fn update(&mut self, id: u32, priority: P) {
        self.sift(self.positions[id] as usize, (priority, id));
    }

    /// Removes `id`, which must be in the heap.
    pub(crate) fn remove(&mut self, id: u32) {
        let Some((last_priority, last_id)) = self.nodes.pop() else { return };
        if last_id != id {
            self.sift(self.positions[id] as usize, (last_priority, last_id));
        }
    }

    /// Puts `node` into the heap, starting at the vacant index `hole` and moving up or down until
    /// the order is right.
    fn sift(&mut self, mut hole: usize, node: (P, u32)) {
        while hole > 0 && node.0 < self.nodes[(hole - 1) / ARITY].0 {
            self.place_node(hole, self.nodes[(hole - 1) / ARITY]);
            hole = (hole - 1) / ARITY;
        }
        loop {
            let children = hole * ARITY + 1..self.nodes.len().min(hole * ARITY + 1 + ARITY);
            match children.min_by_key(|&child| self.nodes[child].0) {
                Some(child) if self.nodes[child].0 < node.0 => {
                    self.place_node(hole, self.nodes[child]);
                    hole = child;
                }
                _ => return self.place_node(hole, node),
            }
        }
    }

    fn place_node(&mut self, hole: usize, node: (P, u32)) {
        self.nodes[hole] = node;
        self.positions.set(node.1, hole as u32);
    }
}
