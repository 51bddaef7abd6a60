//! The nodes and edges of one partition of the dependency graph.
//!
//! A node is freed when nothing needs it any more, as by reference counting. That works because only
//! runs in flight can form a cycle, and a run that ends drops its edges to those that have not.

use std::sync::Arc;

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::cache_in_graph::{CacheInGraph, CacheTable};
use super::labels::{Label, LabelIndex};
use super::node::{Change, EdgeId, Flag, ForeignNode, Node, NodeId, PASSED, Phase, Validity};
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

pub(crate) struct DependencyGraph {
    pub(super) nodes: Arena<Node>,
    edges: Arena<Edge>,
    pub(super) labels: LabelIndex,
    caches: CacheTable,
    /// The newest proxy for each node of another partition that has one here.
    proxies: HashMap<ForeignNode, NodeId, FixedState>,
    /// Counts the older proxies too.
    proxy_count: usize,
    /// The anchors of the proxies that have been freed. Their partitions have yet to be told.
    pub(super) unused_anchors: Vec<ForeignNode>,
}

/// The node of an entry.
impl DependencyGraph {
    pub(super) const fn new() -> Self {
        Self {
            nodes: Arena::new(),
            edges: Arena::new(),
            labels: LabelIndex::new(),
            caches: CacheTable::new(),
            proxies: HashMap::with_hasher(FixedState::with_seed(0)),
            proxy_count: 0,
            unused_anchors: Vec::new(),
        }
    }

    #[cfg(all(test, memo_shuttle))]
    pub(super) fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.edges.is_empty() && self.proxies.is_empty()
    }

    /// Adds a node for an entry, which must [`release`](Self::release) the node when it leaves.
    pub(crate) fn add_node(&mut self, cache: &Arc<CacheInGraph>, shard: u8, hash: u32) -> NodeId {
        self.nodes.insert(Node::new(self.caches.add_node(cache), shard, hash, Flag::HasEntry))
    }

    /// Adds a node that has no entry.
    pub(super) fn add_group(&mut self, cache: &Arc<CacheInGraph>) -> NodeId {
        self.nodes.insert(Node::new(self.caches.add_node(cache), 0, 0, Flag::IsGroup))
    }

    pub(super) fn cache_of(&self, node: NodeId) -> &Arc<CacheInGraph> {
        &self.caches[self.nodes[node].cache]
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

    /// Records that the entry of `node` is leaving its cache, for any reason. If `node` is an anchor,
    /// it is its proxy that has gone.
    pub(crate) fn release(&mut self, node: NodeId) {
        let released = &mut self.nodes[node];
        released.replace(Flag::HasEntry, false);
        released.replace(Flag::IsAnchor, false);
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
            let cache = self.cache_of(node).address();
            self.label(node, Label::Key { cache, hash: self.nodes[node].hash });
        }
    }

    /// [`Self::add_tag_labels`], unless this has been called for `node` before. Whoever gives an entry more
    /// tags must add their labels.
    pub(crate) fn label_by_tags(&mut self, node: NodeId, hashes: impl Iterator<Item = u64>) {
        if !self.nodes[node].replace(Flag::HasTagLabels, true) {
            self.add_tag_labels(node, hashes);
        }
    }

    /// Lets a change to a tag with one of these `hashes` find the dependants of `node`.
    pub(crate) fn add_tag_labels(&mut self, node: NodeId, hashes: impl Iterator<Item = u64>) {
        for hash in hashes {
            self.label(node, Label::Tag { hash, cache: self.cache_of(node).address() });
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

    /// The dependant that `edge` leads from, and the next edge to the same input.
    pub(super) fn follow(&self, edge: EdgeId) -> (NodeId, Option<EdgeId>) {
        let Edge { dependant, next_dependant, .. } = self.edges[edge];
        (dependant, next_dependant)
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
        let own_clock = self.cache_of(node).clock;
        let input_clock = self.cache_of(input).clock;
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
                if let Some(original) = removed.original {
                    self.forget_proxy(node, original, removed.twin());
                }
                self.caches.remove_node(removed.cache);
            }
            next = unused.pop();
        }
    }
}

/// Proxies and anchors, which [`across`](super::across) explains.
impl DependencyGraph {
    pub(super) fn has_proxies(&self) -> bool {
        self.proxy_count != 0
    }

    /// The proxy for `original`, unless there is none or a change has reached it.
    #[inline]
    pub(super) fn valid_proxy(&self, original: ForeignNode) -> Option<NodeId> {
        let proxy = *self.proxies.get(&original)?;
        if self.nodes[proxy].validity == Validity::Valid { Some(proxy) } else { None }
    }

    /// Adds a proxy for `original`, which must be a valid node of `home`, and an anchor there. `number`
    /// is that of this partition.
    pub(super) fn add_proxy(
        &mut self,
        number: u8,
        home: &mut Self,
        original: ForeignNode,
    ) -> NodeId {
        let (home_number, id) = original;
        let cache = Arc::clone(home.cache_of(id));
        let (proxy, anchor) = (self.add_group(&cache), home.add_group(&cache));
        self.nodes[proxy].original = Some(id);
        self.nodes[proxy].set_twin((home_number, anchor));
        self.proxies.insert(original, proxy);
        self.proxy_count += 1;
        home.nodes[anchor].replace(Flag::IsAnchor, true);
        home.nodes[anchor].set_twin((number, proxy));
        home.add_edge(anchor, id);
        proxy
    }

    fn forget_proxy(&mut self, proxy: NodeId, original: NodeId, anchor: ForeignNode) {
        let original = (anchor.0, original);
        if self.proxies.get(&original) == Some(&proxy) {
            self.proxies.remove(&original);
            if self.proxies.capacity() > 8 * self.proxies.len() + 1024 {
                self.proxies.shrink_to_fit();
            }
        }
        self.proxy_count -= 1;
        self.unused_anchors.push(anchor);
    }

    /// Adds each input of `node` that [is an unsettled proxy](Node::is_unsettled_proxy) to `found`.
    pub(super) fn find_unsettled_proxies(&self, node: NodeId, found: &mut Vec<NodeId>) {
        let mut next = self.nodes[node].first_input;
        while let Some(edge) = next {
            let Edge { input, next_input, .. } = self.edges[edge];
            if self.nodes[input].is_unsettled_proxy() {
                found.push(input);
            }
            next = next_input;
        }
    }
}
