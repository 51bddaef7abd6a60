//! The nodes, and an edge for each use of one by another.

use std::sync::Arc;

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::labels::{Label, Labels};
use super::owner::Owner;
use crate::clock::NEVER;
use crate::collections::{Arena, Id};
use crate::sync::{Mutex, MutexGuard, global, lock, size};
use crate::wait::RunId;

pub(crate) type NodeId = Id;
type EdgeId = Id;

/// A run with fewer edges than this is not searched for repeats.
const FEW_USES: u32 = size(16, 2) as u32;

/// One result, or the run that is making it.
///
/// Invariant: it is `held`, is `running` or has dependants.
pub(super) struct Node {
    pub(super) owner: Arc<Owner>,
    /// When what is made from it must expire, on its owner's clock. Zero until there is a value that
    /// may be kept.
    deadline: u64,
    inputs: Option<EdgeId>,
    dependants: Option<EdgeId>,
    pub(super) hash: u32,
    pub(super) shard: u8,
    /// Its entry is in its cache, pending or ready.
    pub(super) held: bool,
    state: State,
    labelled: bool,
}

#[derive(Clone, Copy)]
struct State(u8);

impl State {
    /// Its tracked run is in flight.
    const RUNNING: u8 = 1;
    /// One of its inputs has changed. It gains no more dependants, and its entry is about to go.
    const OUTDATED: u8 = 2;
    /// Its run was given a stale value.
    const SPOILED: u8 = 4;
    /// The search under way has been here.
    const SEEN: u8 = 8;

    fn has(self, flag: u8) -> bool {
        self.0 & flag != 0
    }

    /// Returns whether it was set.
    fn replace(&mut self, flag: u8, set: bool) -> bool {
        let was = self.has(flag);
        self.0 = if set { self.0 | flag } else { self.0 & !flag };
        was
    }
}

/// It is in two lists: the inputs of its dependant, and the dependants of its input.
#[derive(Clone, Copy)]
struct Edge {
    input: NodeId,
    dependant: NodeId,
    next_input: Option<EdgeId>,
    previous_dependant: Option<EdgeId>,
    next_dependant: Option<EdgeId>,
}

/// A tracked run in flight.
struct Run {
    node: NodeId,
    /// Where its uses go: to `node`, or to one that all the entries of a batch are made from.
    uses: NodeId,
    /// How many more edges it may gain before it is searched for repeats.
    allowance: u32,
}

/// It has a cycle only among runs in flight, so a node can be freed by counting.
pub(crate) struct Graph {
    pub(super) nodes: Arena<Node>,
    edges: Arena<Edge>,
    runs: HashMap<RunId, Run, FixedState>,
    pub(super) labels: Labels,
}

global! {
    static GRAPH: Mutex<Graph> = Mutex::new(Graph {
        nodes: Arena::new(),
        edges: Arena::new(),
        runs: HashMap::with_hasher(FixedState::with_seed(0)),
        labels: Labels::new(),
    });
}

pub(crate) fn graph() -> MutexGuard<'static, Graph> {
    lock(&GRAPH)
}

impl Graph {
    /// Adds a node for an entry, which must [`release`](Self::release) it.
    pub(crate) fn add(&mut self, owner: &Arc<Owner>, shard: u8, hash: u32) -> NodeId {
        self.nodes.insert(Node {
            owner: Arc::clone(owner),
            deadline: 0,
            inputs: None,
            dependants: None,
            hash,
            shard,
            held: true,
            state: State(0),
            labelled: false,
        })
    }

    #[cfg(all(test, memo_shuttle))]
    pub(crate) fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.edges.is_empty() && self.runs.is_empty()
    }

    pub(crate) fn set_deadline(&mut self, node: NodeId, deadline: u64) {
        self.nodes[node].deadline = deadline;
    }

    pub(crate) fn is_outdated(&self, node: NodeId) -> bool {
        self.nodes[node].state.has(State::OUTDATED)
    }

    /// The entry of `node` is leaving its cache, for any reason.
    pub(crate) fn release(&mut self, node: NodeId, tags: impl Iterator<Item = Label>) {
        let Node { held, dependants, owner, hash, .. } = &mut self.nodes[node];
        *held = false;
        if dependants.is_some() {
            let (address, key) = (owner.address(), Label::Key(*hash));
            tags.chain([key]).for_each(|label| self.label(node, address, label));
        }
        self.free_if_unused(node);
    }

    fn label(&mut self, node: NodeId, address: usize, label: Label) {
        self.nodes[node].labelled = true;
        self.labels.insert(node, address, label);
    }

    pub(crate) fn begin(&mut self, run: RunId, node: NodeId) {
        self.nodes[node].state.replace(State::RUNNING, true);
        self.runs.insert(run, Run { node, uses: node, allowance: FEW_USES });
    }

    /// Makes `run` part of the one `within` which a batch's body runs. They get a node in common, so
    /// that each use is one edge however many ids there are.
    pub(crate) fn join(&mut self, run: RunId, within: RunId) {
        let Run { node: first, mut uses, .. } = self.runs[&within];
        if uses == first {
            uses = self.add(&Arc::clone(&self.nodes[first].owner), 0, 0);
            self.nodes[uses].held = false;
            self.nodes[uses].state.replace(State::RUNNING, true);
            self.record(within, uses);
        }
        // An outdated node takes no more dependants.
        if !self.record(run, uses) {
            return self.spoil(run);
        }
        for run in [run, within] {
            self.runs.get_mut(&run).into_iter().for_each(|run| run.uses = uses);
        }
    }

    /// Keeps the result of `run` from being stored.
    pub(crate) fn spoil(&mut self, run: RunId) {
        if let Some(run) = self.runs.get(&run) {
            self.nodes[run.uses].state.replace(State::SPOILED, true);
        }
    }

    /// Notes that the run `user` uses `input`, unless that is outdated, for which it returns false.
    pub(crate) fn record(&mut self, user: RunId, input: NodeId) -> bool {
        let Node { state, dependants: first, .. } = self.nodes[input];
        if state.has(State::OUTDATED) {
            return false;
        }
        // The user's closures, such as `on_evict`, are still inside a run that has ended.
        let Some(run) = self.runs.get_mut(&user) else { return true };
        let dependant = run.uses;
        if first.is_some_and(|first| self.edges[first].dependant == dependant) {
            return true;
        }
        let edge = self.edges.insert(Edge {
            input,
            dependant,
            next_input: self.nodes[dependant].inputs,
            previous_dependant: None,
            next_dependant: first,
        });
        first.into_iter().for_each(|first| self.edges[first].previous_dependant = Some(edge));
        self.nodes[input].dependants = Some(edge);
        self.nodes[dependant].inputs = Some(edge);
        run.allowance -= 1;
        if run.allowance == 0 {
            let allowance = self.drop_repeats(dependant).max(FEW_USES);
            self.runs.get_mut(&user).into_iter().for_each(|run| run.allowance = allowance);
        }
        true
    }

    /// Leaves `node` one edge for each of its inputs, and returns how many.
    fn drop_repeats(&mut self, node: NodeId) -> u32 {
        let mut count = 0;
        self.retain_inputs(node, |graph, id| !graph.nodes[id].state.replace(State::SEEN, true));
        self.retain_inputs(node, |graph, id| {
            count += 1;
            graph.nodes[id].state.replace(State::SEEN, false)
        });
        count
    }

    /// Ends a tracked run, and returns when its result must expire, by its inputs. `deadline` says,
    /// given that, when the result does.
    pub(crate) fn end(&mut self, run: RunId, deadline: impl FnOnce(u64) -> u64) -> u64 {
        let Run { node, uses, .. } = self.runs.remove(&run).expect("a run ends once");
        if self.runs.capacity() > 8 * self.runs.len() + 1024 {
            self.runs.shrink_to_fit();
        }
        if uses != node && self.nodes[uses].state.has(State::RUNNING) {
            self.nodes[uses].deadline = self.close(uses);
        }
        let limit = self.close(node);
        self.nodes[node].deadline = deadline(limit);
        self.free_if_unused(node);
        limit
    }

    /// Notes that `node` has all of its inputs, and returns the first of their deadlines.
    fn close(&mut self, node: NodeId) -> u64 {
        let unfit = self.nodes[node].state.has(State::SPOILED | State::OUTDATED);
        let mut limit = if unfit { 0 } else { NEVER };
        self.retain_inputs(node, |graph, input| {
            limit = limit.min(graph.limit(node, input));
            // This run got no value from it, and the edge might close a cycle.
            !graph.nodes[input].state.has(State::RUNNING)
        });
        self.nodes[node].state.replace(State::RUNNING, false);
        limit
    }

    /// The deadline of `input` on the clock of `node`.
    fn limit(&mut self, node: NodeId, input: NodeId) -> u64 {
        let Node { deadline, ref owner, .. } = self.nodes[input];
        let (own, other) = (self.nodes[node].owner.clock, owner.clock);
        if deadline == NEVER || own.address() == other.address() {
            return deadline;
        }
        match deadline.saturating_sub(other.now()) {
            0 => 0,
            left if other.0.is_none() => own.now().saturating_add(left),
            _ => {
                self.label(node, other.address(), Label::Due(deadline));
                NEVER
            }
        }
    }

    /// Removes the edges from `node` to the inputs that it is not to `keep`. Each must have another
    /// reason to stay, or else be left to the caller to free.
    fn retain_inputs(&mut self, node: NodeId, mut keep: impl FnMut(&mut Self, NodeId) -> bool) {
        let mut next = self.nodes[node].inputs.take();
        while let Some(id) = next {
            let edge = self.edges[id];
            next = edge.next_input;
            if keep(self, edge.input) {
                self.edges[id].next_input = self.nodes[node].inputs.replace(id);
                continue;
            }
            self.edges.remove(id);
            match edge.previous_dependant {
                Some(previous) => self.edges[previous].next_dependant = edge.next_dependant,
                None => self.nodes[edge.input].dependants = edge.next_dependant,
            }
            if let Some(next) = edge.next_dependant {
                self.edges[next].previous_dependant = edge.previous_dependant;
            }
        }
    }

    /// Frees a node that has lost its last reason to stay, and then the inputs that only it kept.
    fn free_if_unused(&mut self, node: NodeId) {
        let is_wanted = |node: &Node| node.held || node.state.has(State::RUNNING);
        let is_unused = |node: &Node| !is_wanted(node) && node.dependants.is_none();
        let (mut next, mut later) =
            (Some(node).filter(|&id| is_unused(&self.nodes[id])), Vec::new());
        while let Some(node) = next {
            self.retain_inputs(node, |graph, id| {
                let input = &graph.nodes[id];
                let last =
                    input.dependants.is_some_and(|it| graph.edges[it].next_dependant.is_none());
                later.extend((last && !is_wanted(input)).then_some(id));
                false
            });
            if self.nodes.remove(node).labelled {
                self.labels.remove(node);
            }
            next = later.pop();
        }
    }

    /// Marks as outdated all that was made from `roots`, and those `too` if asked. Returns those
    /// nodes, each after its dependants, so that few need labels when they are released in turn.
    ///
    /// It passes through nodes that are outdated already, because the caller must not return before
    /// their entries are gone, whoever else is seeing to that.
    pub(super) fn outdate(&mut self, roots: &[NodeId], too: bool) -> Vec<NodeId> {
        let mut found = Vec::new();
        // Each node on the way down, if it is to be marked, and the next of its dependants.
        let mut path: Vec<(Option<NodeId>, Option<EdgeId>)> = Vec::new();
        let mut roots = roots.iter();
        loop {
            let node = match path.last_mut() {
                Some((_, next @ Some(_))) => {
                    let edge = self.edges[next.expect("it is some")];
                    *next = edge.next_dependant;
                    edge.dependant
                }
                Some((node, None)) => {
                    found.extend(*node);
                    path.pop();
                    continue;
                }
                None => match roots.next() {
                    Some(&root) if too => root,
                    Some(&root) => {
                        path.push((None, self.nodes[root].dependants));
                        continue;
                    }
                    None => break,
                },
            };
            if !self.nodes[node].state.replace(State::SEEN, true) {
                path.push((Some(node), self.nodes[node].dependants));
            }
        }
        for &node in &found {
            self.nodes[node].state.replace(State::SEEN, false);
            self.nodes[node].state.replace(State::OUTDATED, true);
        }
        found
    }
}
