//! A priority queue of entry ids, from which any id can be removed.

use super::column::{Column, reserve_one};

/// Children of each node. Four make the heap shallow and lie side by side in memory.
const FAN: usize = 4;

/// The least priority comes first.
#[derive(Default)]
pub(crate) struct Heap<P> {
    nodes: Vec<(P, u32)>,
    places: Column<u32>,
}

impl<P: Ord + Copy> Heap<P> {
    pub(crate) fn first(&self) -> Option<(P, u32)> {
        self.nodes.first().copied()
    }

    pub(crate) fn sorted(&self) -> Vec<(P, u32)> {
        let mut nodes = self.nodes.clone();
        nodes.sort_unstable();
        nodes
    }

    pub(crate) fn push(&mut self, id: u32, priority: P) {
        reserve_one(&mut self.nodes);
        self.nodes.push((priority, id));
        self.settle(self.nodes.len() - 1, (priority, id));
    }

    /// `id` must be present.
    pub(crate) fn update(&mut self, id: u32, priority: P) {
        self.settle(self.places[id] as usize, (priority, id));
    }

    /// `id` must be present.
    pub(crate) fn remove(&mut self, id: u32) {
        if let Some(last) = self.nodes.pop().filter(|last| last.1 != id) {
            self.settle(self.places[id] as usize, last);
        }
    }

    /// Fills the hole at `at` with `node`, moving the hole up or down as the order needs.
    fn settle(&mut self, mut at: usize, node: (P, u32)) {
        while at > 0 && node.0 < self.nodes[(at - 1) / FAN].0 {
            self.put(at, self.nodes[(at - 1) / FAN]);
            at = (at - 1) / FAN;
        }
        loop {
            let children = at * FAN + 1..self.nodes.len().min(at * FAN + 1 + FAN);
            match children.min_by_key(|&child| self.nodes[child].0) {
                Some(child) if self.nodes[child].0 < node.0 => {
                    self.put(at, self.nodes[child]);
                    at = child;
                }
                _ => return self.put(at, node),
            }
        }
    }

    fn put(&mut self, at: usize, node: (P, u32)) {
        self.nodes[at] = node;
        self.places.set(node.1, at as u32);
    }
}
