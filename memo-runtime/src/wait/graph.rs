//! The graph of who waits for whom. A wait that would close a cycle in it is refused.
//!
//! Each thread knows the runs whose bodies it is inside; a task's runs count while it is polled.
//! When code waits, all of those runs wait with it. A task's run in turn needs the executor under
//! which it began, and that stands still while its thread blocks, or is inside a deeper blocking run.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::sync::Lazy;

use super::event::{Event, Pace};
use crate::sync::thread::{self, ThreadId};
use crate::sync::{Mutex, global, lock, thread_local};

/// Names a run among all of the process's. A later run in the same shard has a greater number.
/// It is odd if the run is tracked.
pub(crate) type RunId = u64;

/// No run has this number.
const NO_RUN: RunId = 0;

#[inline]
pub(crate) fn is_tracked(run: RunId) -> bool {
    run % 2 == 1
}

/// The run that this thread is directly inside, if that is tracked.
#[inline]
pub(crate) fn tracked_run() -> Option<RunId> {
    Some(INNERMOST.with(Cell::get)).filter(|&run| is_tracked(run))
}

/// False once this thread's storage is being destroyed.
pub(crate) fn keeps_record() -> bool {
    RUNS.try_with(|_| ()).is_ok()
}

/// Where a task is polled: a thread, and the innermost blocking run around it there.
type Executor = (ThreadId, Option<RunId>);

/// A run that can be waited for.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Target {
    run: RunId,
    executor: Option<Executor>,
}

impl Target {
    /// Stands for a run that has not started, and must not be waited for. No run has this number.
    pub(crate) const POSTPONED: Self = Self { run: RunId::MAX, executor: None };

    /// A run that the caller has just begun.
    pub(crate) fn of(run: RunId, pace: Pace) -> Self {
        if pace == Pace::Async { Self::task(run) } else { Self::blocking(run) }
    }

    pub(crate) fn blocking(run: RunId) -> Self {
        Self { run, executor: None }
    }

    /// A run that the calling task has just begun.
    fn task(run: RunId) -> Self {
        let around = RUNS.try_with(|runs| blocking(&runs.borrow()).next_back()).ok().flatten();
        Self { run, executor: Some((thread::current().id(), around)) }
    }

    /// A wait stays on record until its waiter wakes, but a run that is `over` needs no executor.
    fn nodes(self, over: &AtomicBool) -> impl Iterator<Item = Node> + use<> {
        let executor = self.executor.filter(|_| !over.load(Relaxed));
        let polling = executor.map(|it| [Node::Thread(it.0), Node::Executor(it)]);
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

/// What each node waits for, how many times over, and whether that has ended.
type Edges = HashMap<Node, HashMap<Target, (usize, Arc<AtomicBool>)>>;

thread_local! {
    /// The outermost comes first.
    static RUNS: RefCell<Vec<(RunId, Pace)>> = const { RefCell::new(Vec::new()) };
    /// The last of those, where a hit can read it in one step.
    static INNERMOST: Cell<RunId> = const { Cell::new(NO_RUN) };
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
        let _ = RUNS.try_with(|runs| {
            runs.borrow_mut().push((run, pace));
            INNERMOST.with(|innermost| innermost.set(run));
        });
        Self(())
    }

    /// Keeps a tracked run around this from being the [`tracked_run`].
    pub(crate) fn hide() -> Option<Self> {
        tracked_run().map(|_| Self::enter(NO_RUN, Pace::Async))
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        let _ = RUNS.try_with(|runs| {
            let mut runs = runs.borrow_mut();
            runs.pop();
            INNERMOST.with(|innermost| innermost.set(runs.last().map_or(NO_RUN, |run| run.0)));
        });
    }
}

/// Records a wait until it is dropped.
pub(crate) struct Waiting {
    from: Vec<Node>,
    target: Target,
}

impl Waiting {
    /// `None` if `target`, whose end is `end`, cannot finish before the caller does.
    pub(crate) fn begin(target: Target, end: &Event, pace: Option<Pace>) -> Option<Self> {
        let around = |runs: &RefCell<Vec<(RunId, Pace)>>| {
            let runs = runs.borrow();
            runs.iter().all(|run| run.0 != target.run).then(|| held_up(&runs, pace))
        };
        // A thread that has lost its record cannot rule out a cycle.
        let from = RUNS.try_with(around).ok()??;
        if !from.is_empty() {
            let over = end.flag();
            let mut waits = lock(&WAITS);
            let needed = needed_by(target, &over, &waits);
            if from.iter().any(|node| needed.contains(node)) {
                return None;
            }
            for &node in &from {
                let targets = waits.entry(node).or_default();
                targets.entry(target).or_insert_with(|| (0, Arc::clone(&over))).0 += 1;
            }
        }
        Some(Self { from, target })
    }
}

/// All that must go on for `target` to finish.
fn needed_by(target: Target, over: &AtomicBool, waits: &Edges) -> HashSet<Node> {
    let (mut needed, mut unexplored) = (HashSet::new(), vec![(target, over)]);
    while let Some((target, over)) = unexplored.pop() {
        for node in target.nodes(over) {
            if needed.insert(node) {
                let targets = waits.get(&node).into_iter().flatten();
                unexplored.extend(targets.map(|(&target, wait)| (target, &*wait.1)));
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
            if let Some((count @ 2.., over)) = targets.remove(&self.target) {
                targets.insert(self.target, (count - 1, over));
            } else if targets.is_empty() {
                waits.remove(node);
            }
        }
        if waits.is_empty() {
            waits.shrink_to(64);
        }
    }
}
