//! A directed graph that refuses any edge which would close a cycle.
//!
//! A search for every new edge would make a long chain of waits cost quadratic time. So each node has
//! a *rank*, and every edge leads to a lower rank. A new edge that already does so needs no search.
//!
//! For any other edge, two searches take turns: one forwards from the edge's end, and one backwards
//! from its start. If either runs out of edges, there is no cycle, and the nodes that it found move
//! below or above all the others. The cost is that of the smaller side, so joining `n` nodes into a
//! chain takes `n log n` steps at most, in any order.

use std::collections::{BTreeMap, HashMap, HashSet, btree_map};
use std::hash::Hash;

/// An empty graph keeps room for this many nodes.
const KEPT_CAPACITY: usize = 64;

#[cfg(test)]
std::thread_local! {
    /// How many steps this thread's searches have taken.
    pub(super) static SEARCH_STEPS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// A node exists for as long as it has an edge. The same edge can be added many times.
pub(super) struct AcyclicGraph<N> {
    nodes: HashMap<N, RankedNode<N>>,
    /// No node has a rank outside these two.
    lowest_rank: i64,
    highest_rank: i64,
}

/// The node at the other end of each edge, and how many times that edge has been added.
type Edges<N> = BTreeMap<N, usize>;

struct RankedNode<N> {
    rank: i64,
    outgoing: Edges<N>,
    incoming: Edges<N>,
}

#[derive(Clone, Copy)]
enum Direction {
    /// Along the edges, towards lower ranks.
    Forwards,
    Backwards,
}

impl<N> RankedNode<N> {
    fn edges(&self, direction: Direction) -> &Edges<N> {
        match direction {
            Direction::Forwards => &self.outgoing,
            Direction::Backwards => &self.incoming,
        }
    }

    fn edges_mut(&mut self, direction: Direction) -> &mut Edges<N> {
        match direction {
            Direction::Forwards => &mut self.outgoing,
            Direction::Backwards => &mut self.incoming,
        }
    }
}

impl<N: Copy + Ord + Hash> AcyclicGraph<N> {
    pub(super) fn new() -> Self {
        Self { nodes: HashMap::new(), lowest_rank: 0, highest_rank: 0 }
    }

    /// Adds an edge. Returns false, and adds nothing, if the edge would close a cycle.
    pub(super) fn add_edge(&mut self, from: N, to: N) -> bool {
        if from == to {
            return false;
        }
        if let (Some(start), Some(end)) = (self.nodes.get(&from), self.nodes.get(&to)) {
            if start.rank < end.rank {
                let Some((side, direction)) = self.smaller_side(from, to) else { return false };
                self.move_to_extreme(side, direction);
            }
        }
        self.attach(from, Direction::Forwards, to);
        self.attach(to, Direction::Backwards, from);
        true
    }

    /// Undoes one successful [`Self::add_edge`].
    pub(super) fn remove_edge(&mut self, from: N, to: N) {
        self.detach(from, Direction::Forwards, to);
        self.detach(to, Direction::Backwards, from);
        if self.nodes.is_empty() {
            self.nodes.shrink_to(KEPT_CAPACITY);
        }
    }

    /// Returns all that `to` leads to, or all that leads to `from`, whichever search ends first.
    /// Returns `None` if `to` leads to `from`.
    fn smaller_side(&self, from: N, to: N) -> Option<(HashSet<N>, Direction)> {
        let mut forwards = Search::new(self, to, Direction::Forwards);
        let mut backwards = Search::new(self, from, Direction::Backwards);
        loop {
            for (search, goal) in [(&mut forwards, from), (&mut backwards, to)] {
                match search.step() {
                    Some(node) if node == goal => return None,
                    Some(_) => {}
                    None => return Some((std::mem::take(&mut search.found), search.direction)),
                }
            }
        }
    }

    /// Ranks the nodes of `side` beyond all the others, and keeps their order among themselves. No edge
    /// leaves `side` in that `direction`, so every edge still leads to a lower rank.
    fn move_to_extreme(&mut self, side: HashSet<N>, direction: Direction) {
        let mut side: Vec<N> = side.into_iter().collect();
        side.sort_by_cached_key(|node| self.nodes[node].rank);
        if let Direction::Forwards = direction {
            side.reverse();
        }
        for node in side {
            let rank = self.extreme_rank(direction);
            self.nodes.get_mut(&node).expect("the search found the node").rank = rank;
        }
    }

    /// Returns a new rank, which is beyond all the others in `direction`.
    fn extreme_rank(&mut self, direction: Direction) -> i64 {
        match direction {
            Direction::Forwards => {
                self.lowest_rank -= 1;
                self.lowest_rank
            }
            Direction::Backwards => {
                self.highest_rank += 1;
                self.highest_rank
            }
        }
    }

    /// Records one end of an edge at `node`. A new node gets a rank that suits this edge.
    fn attach(&mut self, node: N, direction: Direction, other: N) {
        let rank = self.extreme_rank(match direction {
            Direction::Forwards => Direction::Backwards,
            Direction::Backwards => Direction::Forwards,
        });
        let new = RankedNode { rank, outgoing: Edges::new(), incoming: Edges::new() };
        let ranked = self.nodes.entry(node).or_insert(new);
        *ranked.edges_mut(direction).entry(other).or_default() += 1;
    }

    /// Undoes [`Self::attach`].
    fn detach(&mut self, node: N, direction: Direction, other: N) {
        let ranked = self.nodes.get_mut(&node).expect("the edge was added");
        let edges = ranked.edges_mut(direction);
        let count = edges.get_mut(&other).expect("the edge was added");
        *count -= 1;
        if *count == 0 {
            edges.remove(&other);
        }
        if ranked.outgoing.is_empty() && ranked.incoming.is_empty() {
            self.nodes.remove(&node);
        }
    }
}

/// A depth-first search that follows one edge at a time, so that a node with many edges cannot make
/// one search run far ahead of the other.
struct Search<'a, N> {
    graph: &'a AcyclicGraph<N>,
    direction: Direction,
    found: HashSet<N>,
    /// The edges that remain to be followed, for each node on the current path.
    path: Vec<btree_map::Keys<'a, N, usize>>,
}

impl<'a, N: Copy + Ord + Hash> Search<'a, N> {
    fn new(graph: &'a AcyclicGraph<N>, start: N, direction: Direction) -> Self {
        let mut search = Self { graph, direction, found: HashSet::new(), path: Vec::new() };
        search.visit(start);
        search
    }

    fn visit(&mut self, node: N) {
        if self.found.insert(node) {
            self.path.push(self.graph.nodes[&node].edges(self.direction).keys());
        }
    }

    /// Follows one more edge, and returns the node at its end. Returns `None` if no edge is left.
    fn step(&mut self) -> Option<N> {
        #[cfg(test)]
        SEARCH_STEPS.set(SEARCH_STEPS.get() + 1);
        loop {
            if let Some(&node) = self.path.last_mut()?.next() {
                self.visit(node);
                return Some(node);
            }
            self.path.pop();
        }
    }
}
