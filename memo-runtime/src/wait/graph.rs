//! The graph of who waits for whom. A wait that would close a cycle in it is refused.
//!
//! Each thread knows the runs whose bodies it is inside; a task's runs count while it is polled.
//! When code waits, all of those runs wait with it. A task's run in turn needs the executor under
//! which it began, and that stands still while its thread blocks, or is inside a deeper blocking run.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use once_cell::sync::Lazy;

use super::event::Pace;
use crate::sync::thread::{self, ThreadId};
use crate::sync::{Mutex, global, lock, thread_local};

/// Names a run among all of the process's. A later run in the same shard has a greater number.
pub(crate) type RunId = u64;

/// Where a task is polled: a thread, and the innermost blocking run around it there.
type Executor = (ThreadId, Option<RunId>);

/// A run that can be waited for.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Target {
    run: RunId,
    executor: Option<Executor>,
}

impl Target {
    pub(crate) fn blocking(run: RunId) -> Self {
        Self { run, executor: None }
    }

    /// A run that the calling task has just begun.
    pub(crate) fn task(run: RunId) -> Self {
        let around = RUNS.try_with(|runs| blocking(&runs.borrow()).next_back()).ok().flatten();
        Self { run, executor: Some((thread::current().id(), around)) }
    }

    fn nodes(self) -> impl Iterator<Item = Node> {
        let polling = self.executor.map(|it| [Node::Thread(it.0), Node::Executor(it)]);
        polling.into_iter().flatten().chain([Node::Run(self.run)])
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    Run(RunId),
    Thread(ThreadId),
    Executor(Executor),
}

fn blocking(runs: &[(RunId, Pace)]) -> impl DoubleEndedIterator<Item = RunId> {
    runs.iter().filter(|run| run.1 == Pace::Blocking).map(|run| run.0)
}

/// What cannot go on while code inside `runs` waits. A queued callback has no pace.
fn held_up(runs: &[(RunId, Pace)], pace: Option<Pace>) -> Vec<Node> {
    let mut nodes: Vec<Node> = runs.iter().map(|run| Node::Run(run.0)).collect();
    match pace {
        Some(Pace::Blocking) => nodes.push(Node::Thread(thread::current().id())),
        Some(Pace::Async) => {
            let mut outer = None;
            let executor = |run| (thread::current().id(), outer.replace(run));
            nodes.extend(blocking(runs).map(executor).map(Node::Executor));
        }
        None => {}
    }
    nodes
}

/// What each node waits for, and how many times over.
type Edges = HashMap<Node, HashMap<Target, usize>>;

thread_local! {
    /// The outermost comes first.
    static RUNS: RefCell<Vec<(RunId, Pace)>> = const { RefCell::new(Vec::new()) };
}

global! {
    /// Under one lock, because looking for a cycle and adding a wait must be one step.
    static WAITS: Lazy<Mutex<Edges>> = Lazy::new(Mutex::default);
}

/// Marks this thread as inside a run until it is dropped. Never held across an `await`.
pub(crate) struct Inside(());

impl Inside {
    pub(crate) fn enter(run: RunId, pace: Pace) -> Self {
        // This fails only while the thread's own storage is being destroyed.
        let _ = RUNS.try_with(|runs| runs.borrow_mut().push((run, pace)));
        Self(())
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        let _ = RUNS.try_with(|runs| runs.borrow_mut().pop());
    }
}

/// Records a wait until it is dropped.
pub(crate) struct Waiting {
    from: Vec<Node>,
    target: Target,
}

impl Waiting {
    /// `None` if `target` cannot finish before the caller does.
    pub(crate) fn begin(target: Target, pace: Option<Pace>) -> Option<Self> {
        let around = |runs: &RefCell<Vec<(RunId, Pace)>>| {
            let runs = runs.borrow();
            runs.iter().all(|run| run.0 != target.run).then(|| held_up(&runs, pace))
        };
        // A thread that has lost its record cannot rule out a cycle.
        let from = RUNS.try_with(around).ok()??;
        if !from.is_empty() {
            let mut waits = lock(&WAITS);
            let needed = needed_by(target, &waits);
            if from.iter().any(|node| needed.contains(node)) {
                return None;
            }
            for &node in &from {
                *waits.entry(node).or_default().entry(target).or_default() += 1;
            }
        }
        Some(Self { from, target })
    }
}

/// All that must go on for `target` to finish.
fn needed_by(target: Target, waits: &Edges) -> HashSet<Node> {
    let (mut needed, mut unexplored) = (HashSet::new(), vec![target]);
    while let Some(target) = unexplored.pop() {
        for node in target.nodes() {
            if needed.insert(node) {
                unexplored.extend(waits.get(&node).into_iter().flat_map(HashMap::keys));
            }
        }
    }
    needed
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if self.from.is_empty() {
            return;
        }
        let mut waits = lock(&WAITS);
        for node in &self.from {
            let targets = waits.get_mut(node).expect("the wait was recorded");
            if let Some(count @ 2..) = targets.remove(&self.target) {
                targets.insert(self.target, count - 1);
            } else if targets.is_empty() {
                waits.remove(node);
            }
        }
        if waits.is_empty() {
            waits.shrink_to(64);
        }
    }
}
