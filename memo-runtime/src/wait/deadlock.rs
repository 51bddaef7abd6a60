//! Refuses the waits that would never end.
//!
//! The nodes of one graph are runs, threads and executors. An edge from A to B says that A cannot go
//! on until B does, so a wait that would close a cycle is refused. There are two kinds of edge:
//!
//! - A [`RecordedWait`] leads to the awaited run, from everything that the wait holds up: the runs that
//!   the waiter is inside, and its thread or that thread's outer executors.
//! - An async [`AwaitedRun`] leads to the executor that polled it last, and to that executor's thread.
//!   These edges follow the task when it moves.

use std::any::TypeId;
use std::sync::Arc;

use once_cell::sync::Lazy;

use super::event::WaitMode;
use super::graph::AcyclicGraph;
use super::run_id::RunId;
use super::run_stack::{Executor, ThreadNumber, current_thread, enclosing_runs};
use crate::sync::{Mutex, global, lock};

/// Something that can be held up by a wait.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum WaitNode {
    Run(RunId),
    Thread(ThreadNumber),
    Executor(Executor),
}

global! {
    /// It has one lock, because looking for a cycle and adding a wait must be one step. A thread that
    /// also needs the lock of an [`AwaitedRun`] takes that one first.
    static WAITS: Lazy<Mutex<AcyclicGraph<WaitNode>>> = Lazy::new(|| Mutex::new(AcyclicGraph::new()));
}

/// What a caller needs to know about a run in order to wait for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct WaitTarget {
    run: RunId,
    runner: Runner,
}

/// What will bring a run to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Runner {
    /// The code that is inside the run.
    Thread,
    /// A task, which this executor polled last.
    Task(Executor),
    /// A callback of the function that this type stands for.
    Callback(TypeId),
}

impl WaitTarget {
    /// Stands for a run that has not started, and must not be waited for. No run has this id.
    pub(crate) const DEFERRED: Self = Self::blocking(RunId::MAX);

    /// The target for a run that the caller has just begun.
    #[inline]
    pub(crate) fn new(run: RunId, wait_mode: WaitMode) -> Self {
        match wait_mode {
            WaitMode::Blocking => Self::blocking(run),
            WaitMode::Async => Self { run, runner: Runner::Task(Executor::current()) },
        }
    }

    pub(crate) const fn blocking(run: RunId) -> Self {
        Self { run, runner: Runner::Thread }
    }

    /// The target for a run of a `callback` function that shares its cache with other functions.
    pub(crate) fn callback(run: RunId, function: TypeId) -> Self {
        Self { run, runner: Runner::Callback(function) }
    }

    /// The function that was given to [`Self::callback`], if the target was made there.
    pub(crate) fn callback_function(self) -> Option<TypeId> {
        match self.runner {
            Runner::Callback(function) => Some(function),
            Runner::Thread | Runner::Task(_) => None,
        }
    }

    /// Records that `executor` polls the task of `run`. Returns false, and changes nothing, if this is
    /// not the target of that task.
    pub(crate) fn move_task(&mut self, run: RunId, executor: Executor) -> bool {
        let is_that_task = self.run == run && matches!(self.runner, Runner::Task(_));
        if is_that_task {
            self.runner = Runner::Task(executor);
        }
        is_that_task
    }
}

/// A run that has been joined, and the edges from it to its executor.
pub(crate) struct AwaitedRun {
    id: RunId,
    /// See [`WaitTarget::callback_function`].
    pub(crate) callback_function: Option<TypeId>,
    edges: Mutex<ExecutorEdges>,
}

struct ExecutorEdges {
    /// The executor that the waiters need. `None` if the run is not async, or has released them.
    executor: Option<Executor>,
    /// How many waits for the run are in the graph. Without any, its edges are left out too.
    wait_count: usize,
    /// The ends of the edges that are in the graph.
    ends: Vec<WaitNode>,
}

impl AwaitedRun {
    pub(super) fn new(target: WaitTarget) -> Self {
        let executor = match target.runner {
            Runner::Task(executor) => Some(executor),
            Runner::Thread | Runner::Callback(_) => None,
        };
        let edges = Mutex::new(ExecutorEdges { executor, wait_count: 0, ends: Vec::new() });
        Self { id: target.run, callback_function: target.callback_function(), edges }
    }

    /// Records that `executor` polls the run's task from now on.
    pub(crate) fn move_task(&self, executor: Executor) {
        self.replace_executor(Some(executor));
    }

    /// Records that the waiters need no executor any more. Their waits stay in the graph until they
    /// wake, and must not make other waits look like cycles meanwhile.
    pub(super) fn release_waiters(&self) {
        self.replace_executor(None);
    }

    fn replace_executor(&self, executor: Option<Executor>) {
        let mut edges = lock(&self.edges);
        if edges.executor.is_none() {
            return;
        }
        edges.executor = executor;
        if edges.wait_count > 0 {
            self.update_graph(&mut edges, &mut lock(&WAITS));
        }
    }

    /// Replaces the run's edges in `graph` with those that `edges` calls for.
    fn update_graph(&self, edges: &mut ExecutorEdges, graph: &mut AcyclicGraph<WaitNode>) {
        let run = WaitNode::Run(self.id);
        for end in edges.ends.drain(..) {
            graph.remove_edge(run, end);
        }
        let (Some(executor), 1..) = (edges.executor, edges.wait_count) else { return };
        for end in [WaitNode::Thread(executor.thread), WaitNode::Executor(executor)] {
            // The graph refuses this edge only if it still has a wait that holds nothing up any more.
            // A wait that is being added is checked afterwards, by `add_wait`.
            if graph.add_edge(run, end) {
                edges.ends.push(end);
            }
        }
    }
}

/// Keeps a wait in the graph until it is dropped.
pub(crate) struct RecordedWait {
    /// What the wait holds up. If this is empty, the wait is in no cycle and is not in the graph.
    held_up: Vec<WaitNode>,
    awaited: Arc<AwaitedRun>,
}

impl RecordedWait {
    /// Records the caller's wait for `awaited`. Returns `None` if that run cannot finish before the
    /// caller does. A queued callback has no `wait_mode`, because it holds up no thread and no task.
    pub(crate) fn begin(awaited: &Arc<AwaitedRun>, wait_mode: Option<WaitMode>) -> Option<Self> {
        let runs = enclosing_runs();
        if runs.contains(&awaited.id) {
            return None;
        }
        let mut held_up: Vec<WaitNode> = runs.into_iter().map(WaitNode::Run).collect();
        match wait_mode {
            Some(WaitMode::Blocking) => held_up.push(WaitNode::Thread(current_thread())),
            Some(WaitMode::Async) => {
                held_up.extend(Executor::enclosing().into_iter().map(WaitNode::Executor));
            }
            None => {}
        }
        if held_up.is_empty() || add_wait(&held_up, awaited) {
            Some(Self { held_up, awaited: Arc::clone(awaited) })
        } else {
            None
        }
    }
}

impl Drop for RecordedWait {
    fn drop(&mut self) {
        if !self.held_up.is_empty() {
            let mut edges = lock(&self.awaited.edges);
            remove_wait(&self.held_up, &self.awaited, &mut edges, &mut lock(&WAITS));
        }
    }
}

/// Adds an edge to `awaited` from each node of `held_up`. Returns false, and adds none of them, if
/// one would close a cycle.
fn add_wait(held_up: &[WaitNode], awaited: &AwaitedRun) -> bool {
    let mut edges = lock(&awaited.edges);
    let mut graph = lock(&WAITS);
    edges.wait_count += 1;
    if edges.wait_count == 1 {
        awaited.update_graph(&mut edges, &mut graph);
    }
    for (added, &node) in held_up.iter().enumerate() {
        if !graph.add_edge(node, WaitNode::Run(awaited.id)) {
            remove_wait(&held_up[..added], awaited, &mut edges, &mut graph);
            return false;
        }
    }
    true
}

fn remove_wait(
    held_up: &[WaitNode],
    awaited: &AwaitedRun,
    edges: &mut ExecutorEdges,
    graph: &mut AcyclicGraph<WaitNode>,
) {
    for &node in held_up {
        graph.remove_edge(node, WaitNode::Run(awaited.id));
    }
    edges.wait_count -= 1;
    if edges.wait_count == 0 {
        awaited.update_graph(edges, graph);
    }
}
