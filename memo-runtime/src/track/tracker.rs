//! The tracked runs that are in flight in one partition, together with its part of the graph.
//!
//! A run's inputs usually go to the node of its own entry. Two kinds of run record them in a *group*
//! instead, which is a node without an entry:
//!
//! - A batch has many entries that are all made from the same inputs. With a group between them, each
//!   input takes one edge, however many ids there are.
//! - A function's [`Prelude`](super::call::Prelude) makes calls before the function has an entry.

use std::sync::Arc;

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::cache_in_graph::CacheInGraph;
use super::graph::{DependencyGraph, InputSummary};
use super::node::{Flag, NodeId, Phase, Validity};
use crate::sync::size;
use crate::wait::{RunId, RunIds};

/// A run may gain this many edges before it is first searched for duplicates.
const MIN_EDGE_ALLOWANCE: u32 = size(16, 2) as u32;

/// A tracked run in flight.
struct TrackedRun {
    /// The node of the run's entry. A prelude has none.
    entry_node: Option<NodeId>,
    /// The node that gains the run's inputs: `entry_node`, or else a group.
    recording_node: NodeId,
    /// The prelude that this run continues, and that ends with it.
    prelude: Option<RunId>,
    /// How many of the run's calls have begun, and have not got the value of a stored entry.
    untied_calls: usize,
    /// How many more edges the run may gain before it is searched for duplicates.
    edge_allowance: u32,
    /// The run has used a proxy whose original had no value yet.
    has_unsettled_proxy: bool,
}

impl TrackedRun {
    fn new(entry_node: Option<NodeId>, recording_node: NodeId) -> Self {
        let edge_allowance = MIN_EDGE_ALLOWANCE;
        Self {
            entry_node,
            recording_node,
            prelude: None,
            untied_calls: 0,
            edge_allowance,
            has_unsettled_proxy: false,
        }
    }
}

/// A method that is given a run which has ended does nothing. That happens because the user's
/// closures, such as `on_evict`, are still inside a run after its end.
pub(crate) struct Tracker {
    pub(crate) graph: DependencyGraph,
    runs: HashMap<RunId, TrackedRun, FixedState>,
    /// The source of ids for preludes, which belong to no shard.
    prelude_ids: Option<RunIds>,
}

/// The beginning and the end of a run.
impl Tracker {
    pub(super) const fn new() -> Self {
        Self {
            graph: DependencyGraph::new(),
            runs: HashMap::with_hasher(FixedState::with_seed(0)),
            prelude_ids: None,
        }
    }

    #[cfg(all(test, memo_shuttle))]
    pub(super) fn is_empty(&self) -> bool {
        self.graph.is_empty() && self.runs.is_empty()
    }

    /// Begins a tracked run, whose pending entry has `node`.
    pub(crate) fn begin_run(&mut self, run: RunId, node: NodeId) {
        self.graph.nodes[node].phase = Phase::Running;
        self.runs.insert(run, TrackedRun::new(Some(node), node));
    }

    /// Begins a run that has no entry yet, for a function that has `cache`. `partition_number` is this
    /// tracker's own.
    ///
    /// The `dependant` that made the call holds whatever the prelude reads, so it depends on that.
    pub(super) fn begin_prelude(
        &mut self,
        cache: &Arc<CacheInGraph>,
        partition_number: u8,
        dependant: Option<RunId>,
    ) -> RunId {
        let run = self.prelude_ids.get_or_insert_default().next_tracked(partition_number);
        let group = self.add_group(cache);
        self.runs.insert(run, TrackedRun::new(None, group));
        if let Some(dependant) = dependant {
            self.add_input(dependant, group);
        }
        run
    }

    fn add_group(&mut self, cache: &Arc<CacheInGraph>) -> NodeId {
        let group = self.graph.add_group(cache);
        self.graph.nodes[group].phase = Phase::Running;
        group
    }

    /// Makes `run` depend on all the inputs of `leader`, past and future. The leader is the first run
    /// of a batch, or a prelude. Returns false if one of those inputs has already changed.
    pub(crate) fn share_inputs(&mut self, run: RunId, leader: RunId) -> bool {
        let Some(&TrackedRun { entry_node, recording_node, .. }) = self.runs.get(&leader) else {
            return false;
        };
        let mut group = recording_node;
        if entry_node == Some(recording_node) {
            group = self.add_group(&Arc::clone(self.graph.cache_of(recording_node)));
            self.add_input(leader, group);
            self.run_mut(leader).recording_node = group;
        }
        if entry_node.is_none() {
            self.run_mut(run).prelude = Some(leader);
        }
        self.add_input(run, group)
    }

    fn run_mut(&mut self, run: RunId) -> &mut TrackedRun {
        self.runs.get_mut(&run).expect("the run is in flight")
    }

    /// Returns the node of a run whose entry has been detached, and keeps that node until it has been
    /// released once more.
    pub(crate) fn keep_node_of(&mut self, run: RunId) -> Option<NodeId> {
        let node = self.runs.get(&run)?.entry_node?;
        self.graph.nodes[node].replace(Flag::HasEntry, true);
        Some(node)
    }

    /// The unsettled proxies among the inputs that the end of `run` will sum up, each once.
    pub(super) fn unsettled_proxies(&self, run: RunId) -> Vec<NodeId> {
        let mut proxies = Vec::new();
        let mut next = Some(run);
        while let Some(run) = next.and_then(|run| self.runs.get(&run)) {
            if run.has_unsettled_proxy {
                for node in run.entry_node.into_iter().chain([run.recording_node]) {
                    self.graph.find_unsettled_proxies(node, &mut proxies);
                }
                proxies.sort_unstable();
                proxies.dedup();
            }
            next = run.prelude;
        }
        proxies
    }

    /// Ends a tracked run, and sums up its inputs.
    ///
    /// If they allow the result to be stored, `own_deadline` is given their deadline. It returns the
    /// result's own, or `None` if the result is not to be stored for a reason of its own.
    pub(super) fn end_run(
        &mut self,
        run: RunId,
        own_deadline: impl FnOnce(u64) -> Option<u64>,
    ) -> InputSummary {
        let ended = self.runs.remove(&run).expect("a run ends once");
        if self.runs.capacity() > 8 * self.runs.len() + 1024 {
            self.runs.shrink_to_fit();
        }
        let node = ended.entry_node.expect("only a prelude has no entry");
        if let Some(prelude) = ended.prelude {
            self.end_prelude(prelude);
        }
        if ended.recording_node != node {
            self.close_group(&ended);
        }
        let mut inputs = self.graph.close(node);
        inputs.is_cacheable &= ended.untied_calls == 0;
        if inputs.is_cacheable {
            if let Some(deadline) = own_deadline(inputs.deadline) {
                self.graph.set_value(node, deadline);
            }
        }
        self.graph.free_if_unused(node);
        inputs
    }

    /// Ends a prelude, unless the run that continued it has done so.
    pub(super) fn end_prelude(&mut self, run: RunId) {
        if let Some(ended) = self.runs.remove(&run) {
            self.close_group(&ended);
        }
    }

    fn close_group(&mut self, leader: &TrackedRun) {
        let group = leader.recording_node;
        let inputs = self.graph.close(group);
        if inputs.is_cacheable && leader.untied_calls == 0 {
            self.graph.set_value(group, inputs.deadline);
        }
        self.graph.free_if_unused(group);
    }
}

/// The calls that a run makes.
impl Tracker {
    /// Records that `run` has begun a call. Its result is uncacheable until that call is tied.
    pub(super) fn begin_call(&mut self, run: RunId) {
        if let Some(run) = self.runs.get_mut(&run) {
            run.untied_calls += 1;
        }
    }

    /// Records that a call of `run` has got the value of an entry which is among the run's inputs.
    pub(super) fn tie_call(&mut self, run: RunId) {
        if let Some(run) = self.runs.get_mut(&run) {
            run.untied_calls -= 1;
        }
    }

    /// Records that a call of `run` has got a stale value.
    pub(super) fn use_stale_value(&mut self, run: RunId) {
        if let Some(run) = self.runs.get(&run) {
            self.graph.set_stale(run.recording_node);
        }
    }

    /// Makes `input` an input of `run`. Returns false, and records nothing, if a change has reached
    /// `input`. The run must then not use its value.
    pub(super) fn add_input(&mut self, run: RunId, input: NodeId) -> bool {
        let node = &self.graph.nodes[input];
        if node.validity != Validity::Valid {
            return false;
        }
        let Some(run) = self.runs.get_mut(&run) else { return true };
        run.has_unsettled_proxy |= node.is_unsettled_proxy();
        if self.graph.add_edge(run.recording_node, input) {
            run.edge_allowance -= 1;
            if run.edge_allowance == 0 {
                let distinct_inputs = self.graph.remove_duplicate_edges(run.recording_node);
                run.edge_allowance = distinct_inputs.max(MIN_EDGE_ALLOWANCE);
            }
        }
        true
    }
}
