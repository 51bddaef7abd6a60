//! The dependency graph itself: its nodes, its edges, and the searches along them.
//!
//! A node is freed when nothing needs it any more, as by reference counting. That works because only
//! runs in flight can form a cycle, and a run that ends drops its edges to those that have not.

use std::sync::Arc;

use super::cache_in_graph::CacheInGraph;
use super::labels::{Label, LabelIndex};
use super::node::{Change, EdgeId, Flag, Node, NodeId, PASSED, Phase, Validity};
use crate::clock::NEVER;
use crate::collections::Arena;

/// An edge is in two lists: the inputs of its dependant, and the dependants of its input.
#[derive(Clone, Copy)]
struct Edge {
    input: NodeId,
    dependant: NodeId,
    next_input: Option<EdgeId>,
    previous_dependant: Option<EdgeId>,
    next_dependant: Option<EdgeId>,
}

/// What the inputs of a run allow for its result.
#[derive(Clone, Copy)]
pub(crate) struct InputSummary {
    /// The earliest deadline among the inputs. It has passed if the run used a stale value.
    pub(crate) deadline: u64,
    /// Every input is a value that could be stored, and none has changed.
    pub(crate) is_cacheable: bool,
}

impl InputSummary {
    /// The summary for a run that has no inputs, or is not tracked.
    pub(crate) const NO_INPUTS: Self = Self { deadline: NEVER, is_cacheable: true };
}

/// Where to find an entry that a change has reached.
pub(super) struct EntryToUpdate {
    pub(super) cache: Arc<CacheInGraph>,
    pub(super) shard: u8,
    pub(super) hash: u32,
}

pub(crate) struct DependencyGraph {
    pub(super) nodes: Arena<Node>,
    edges: Arena<Edge>,
    pub(super) labels: LabelIndex,
}

/// The node of an entry.
impl DependencyGraph {
    pub(super) const fn new() -> Self {
        Self { nodes: Arena::new(), edges: Arena::new(), labels: LabelIndex::new() }
    }

    #[cfg(all(test, memo_shuttle))]
    pub(super) fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.edges.is_empty()
    }

    /// Adds a node for an entry, which must [`release`](Self::release) the node when it leaves.
    pub(crate) fn add_node(&mut self, cache: &Arc<CacheInGraph>, shard: u8, hash: u32) -> NodeId {
        self.nodes.insert(Node::new(cache, shard, hash, Flag::HasEntry))
    }

    /// Records that the entry of `node` has a value which may be kept until `deadline`.
    #[inline]
    pub(crate) fn set_value(&mut self, node: NodeId, deadline: u64) {
        let node = &mut self.nodes[node];
        node.phase = Phase::Cacheable;
        node.deadline = deadline;
        // A stale entry can gain dependants, which a later expiry must reach.
        if node.validity == Validity::Expired {
            node.validity = Validity::Valid;
        }
    }

    /// Records that the result which `node` is still waiting for will count as stale.
    pub(crate) fn set_stale(&mut self, node: NodeId) {
        self.nodes[node].deadline = PASSED;
    }

    /// The change that has reached `node`, if its entry has not had it yet. The caller holds the lock
    /// of the entry's shard, and must apply the change before it unlocks.
    pub(crate) fn take_change(&mut self, node: NodeId) -> Option<Change> {
        let node = &mut self.nodes[node];
        match node.validity {
            Validity::Valid | Validity::Expired => None,
            Validity::Outdated => Some(Change::Invalidated),
            Validity::Expiring => {
                node.validity = Validity::Expired;
                Some(Change::Expired)
            }
        }
    }

    /// Records that the entry of `node` is leaving its cache, for any reason.
    pub(crate) fn release(&mut self, node: NodeId) {
        let released = &mut self.nodes[node];
        released.replace(Flag::HasEntry, false);
        if released.needs_labels() {
            self.label_by_key(node);
            self.free_if_unused(node);
        } else {
            self.free(node);
        }
    }

    /// See [`Node::needs_labels`].
    pub(crate) fn needs_labels(&self, node: NodeId) -> bool {
        self.nodes[node].needs_labels()
    }

    /// Lets a change to the key of `node` find the node's dependants.
    pub(crate) fn label_by_key(&mut self, node: NodeId) {
        if self.needs_labels(node) {
            let Node { ref cache, hash, .. } = self.nodes[node];
            self.label(node, Label::Key { cache: cache.address(), hash });
        }
    }

    /// Lets a change to a tag with one of these `hashes` find the dependants of `node`. Only the first
    /// call for a node does anything, since an entry's tags do not change.
    pub(crate) fn label_by_tags(&mut self, node: NodeId, hashes: impl Iterator<Item = u64>) {
        if !self.nodes[node].replace(Flag::HasTagLabels, true) {
            for hash in hashes {
                self.label(node, Label::Tag { hash, cache: self.nodes[node].cache.address() });
            }
        }
    }

    fn label(&mut self, node: NodeId, label: Label) {
        self.nodes[node].replace(Flag::HasLabels, true);
        self.labels.insert(node, label);
    }
}

/// Edges.
impl DependencyGraph {
    /// Adds an edge from `dependant` to `input`, which must be valid. Returns false if no edge is
    /// needed. An edge may be added twice, unless it is the input's newest.
    #[inline]
    pub(super) fn add_edge(&mut self, dependant: NodeId, input: NodeId) -> bool {
        let next_dependant = self.nodes[input].first_dependant;
        if next_dependant.is_some_and(|newest| self.edges[newest].dependant == dependant) {
            return false;
        }
        let node = &mut self.nodes[dependant];
        if !node.needs_inputs() {
            return false;
        }
        let next_input = node.first_input;
        let edge = Edge { input, dependant, next_input, previous_dependant: None, next_dependant };
        let edge = self.edges.insert(edge);
        node.first_input = Some(edge);
        self.nodes[input].first_dependant = Some(edge);
        if let Some(next) = next_dependant {
            self.edges[next].previous_dependant = Some(edge);
        }
        true
    }

    /// Leaves `node` one edge for each of its inputs, and returns how many that is.
    pub(super) fn remove_duplicate_edges(&mut self, node: NodeId) -> u32 {
        self.retain_inputs(node, |graph, input| !graph.nodes[input].replace(Flag::Visited, true));
        let mut count = 0;
        self.retain_inputs(node, |graph, input| {
            graph.nodes[input].replace(Flag::Visited, false);
            count += 1;
            true
        });
        count
    }

    /// Ends the running phase of `node`, which has all of its inputs, and sums them up. The node is
    /// uncacheable until it is given a value.
    #[inline]
    pub(super) fn close(&mut self, node: NodeId) -> InputSummary {
        let own = &self.nodes[node];
        let mut deadline = if own.has_expired() { PASSED } else { own.deadline };
        let mut is_cacheable = own.validity == Validity::Valid;
        self.retain_inputs(node, |graph, input| {
            let Node { phase, deadline: input_deadline, .. } = graph.nodes[input];
            is_cacheable &= phase == Phase::Cacheable;
            if input_deadline != NEVER {
                deadline = deadline.min(graph.deadline_on_clock_of(node, input));
            }
            // A running input has given this run no value, and its edge might close a cycle.
            phase != Phase::Running
        });
        let own = &mut self.nodes[node];
        own.phase = Phase::Uncacheable;
        own.deadline = deadline;
        InputSummary { deadline, is_cacheable }
    }

    /// The deadline of `input`, which must have one, on the clock of `node`.
    ///
    /// Nobody knows when another manual clock will reach its deadline. So `node` gets a label instead,
    /// by which that clock finds it.
    fn deadline_on_clock_of(&mut self, node: NodeId, input: NodeId) -> u64 {
        let deadline = self.nodes[input].deadline;
        let own_clock = self.nodes[node].cache.clock;
        let input_clock = self.nodes[input].cache.clock;
        if own_clock.address() == input_clock.address() {
            return deadline;
        }
        match deadline.saturating_sub(input_clock.now()) {
            0 => PASSED,
            left if input_clock.0.is_none() => own_clock.now().saturating_add(left),
            _ => {
                self.label(node, Label::Deadline { clock: input_clock.address(), time: deadline });
                NEVER
            }
        }
    }

    /// Removes the edges from `node` to the inputs for which `keep` returns false. It frees no node.
    fn retain_inputs(&mut self, node: NodeId, mut keep: impl FnMut(&mut Self, NodeId) -> bool) {
        let mut next = self.nodes[node].first_input.take();
        while let Some(id) = next {
            let edge = self.edges[id];
            next = edge.next_input;
            if keep(self, edge.input) {
                self.edges[id].next_input = self.nodes[node].first_input.replace(id);
                continue;
            }
            self.edges.remove(id);
            match edge.previous_dependant {
                Some(previous) => self.edges[previous].next_dependant = edge.next_dependant,
                None => self.nodes[edge.input].first_dependant = edge.next_dependant,
            }
            if let Some(next) = edge.next_dependant {
                self.edges[next].previous_dependant = edge.previous_dependant;
            }
        }
    }

    #[inline]
    pub(super) fn free_if_unused(&mut self, node: NodeId) {
        if !self.nodes[node].needs_inputs() {
            self.free(node);
        }
    }

    /// Frees a node that nothing needs, and then the inputs that only it needed, at any depth.
    ///
    /// An outdated node that is still running stays, but loses its inputs. Otherwise it would keep all
    /// of them in the graph, and each later invalidation would search through them again.
    fn free(&mut self, node: NodeId) {
        let mut unused = Vec::new();
        let mut next = Some(node);
        while let Some(node) = next {
            self.retain_inputs(node, |graph, id| {
                let input = &graph.nodes[id];
                let is_only_edge = |edge: EdgeId| graph.edges[edge].next_dependant.is_none();
                if !input.is_live() && input.first_dependant.is_some_and(is_only_edge) {
                    unused.push(id);
                }
                false
            });
            if self.nodes[node].phase != Phase::Running {
                let removed = self.nodes.remove(node);
                if removed.has(Flag::HasLabels) {
                    self.labels.remove(node);
                }
            }
            next = unused.pop();
        }
    }
}

/// Spreading a change.
impl DependencyGraph {
    /// Marks as outdated all that was made from `roots`, and with `include_roots` those nodes too.
    /// Returns the entries that the caller must have removed.
    ///
    /// The search passes through nodes that are already outdated. Another thread may still be removing
    /// their entries, and the caller must not return before those are gone.
    pub(super) fn outdate(&mut self, roots: &[NodeId], include_roots: bool) -> Vec<EntryToUpdate> {
        let mut reached = self.search(roots, include_roots, |_| true);
        for &node in &reached {
            self.nodes[node].validity = Validity::Outdated;
        }
        let entries = self.entries_of(&reached);
        // Any other node is freed when its entry or its last dependant goes.
        reached.retain(|&node| self.nodes[node].phase == Phase::Running);
        for node in reached {
            self.free_if_unused(node);
        }
        entries
    }

    /// Marks as expired all that was made from `roots`. Returns the entries that the caller must have
    /// expired before it calls this again.
    ///
    /// Stale entries keep their nodes, so the search stops at a node that has already expired.
    /// Otherwise each of many expiries would search through the same nodes again.
    pub(super) fn expire(&mut self, mut roots: Vec<NodeId>) -> Vec<EntryToUpdate> {
        roots.retain(|&root| !self.nodes[root].has_expired());
        let reached = self.search(&roots, false, |node| !node.has_expired());
        // A root that still has an entry is left alone. It may only share a hash with the expired key.
        roots.retain(|&root| !self.nodes[root].has(Flag::HasEntry));
        for &id in reached.iter().chain(&roots) {
            let node = &mut self.nodes[id];
            if node.validity == Validity::Valid {
                let has_entry = node.has(Flag::HasEntry);
                node.validity = if has_entry { Validity::Expiring } else { Validity::Expired };
            }
        }
        self.entries_of(&reached)
    }

    /// Finds the dependants of `roots` at any depth, without entering those that `enters` refuses.
    ///
    /// Each node comes after its own dependants. So when their entries are removed in this order, few
    /// nodes need labels. The search keeps its own stack, because a chain can be very long.
    fn search(
        &mut self,
        roots: &[NodeId],
        include_roots: bool,
        enters: impl Fn(&Node) -> bool,
    ) -> Vec<NodeId> {
        let mut reached = Vec::new();
        // Each node on the way from the root, with the next of its edges to follow.
        let mut path: Vec<(NodeId, Option<EdgeId>)> = Vec::new();
        for &root in roots {
            path.push((root, self.nodes[root].first_dependant));
            while let Some((node, next_edge)) = path.last_mut() {
                let Some(edge) = *next_edge else {
                    let node = *node;
                    path.pop();
                    let is_root = path.is_empty();
                    if !is_root || (include_roots && !self.nodes[node].replace(Flag::Visited, true))
                    {
                        reached.push(node);
                    }
                    continue;
                };
                let Edge { dependant, next_dependant, .. } = self.edges[edge];
                *next_edge = next_dependant;
                let node = &mut self.nodes[dependant];
                if enters(node) && !node.replace(Flag::Visited, true) {
                    path.push((dependant, node.first_dependant));
                }
            }
        }
        for &node in &reached {
            self.nodes[node].replace(Flag::Visited, false);
        }
        reached
    }

    fn entries_of(&self, nodes: &[NodeId]) -> Vec<EntryToUpdate> {
        let mut entries = Vec::with_capacity(nodes.len());
        for &id in nodes {
            let node = &self.nodes[id];
            if node.has(Flag::HasEntry) {
                let cache = Arc::clone(&node.cache);
                entries.push(EntryToUpdate { cache, shard: node.shard, hash: node.hash });
            }
        }
        entries
    }
}
