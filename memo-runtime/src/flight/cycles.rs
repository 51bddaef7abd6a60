//! Finds the waits that would never end.
//!
//! Each thread knows the runs whose bodies it is inside; a task's runs count while it is polled.
//! When code waits, all of those runs wait with it. A wait that would close a cycle is refused.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use crate::sync::{Mutex, global, lock, thread_local};

/// Names a run among all that are in flight: its table's address, and its number there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunId(pub(super) usize, pub(super) u64);

thread_local! {
    /// The outermost comes first.
    static INSIDE: RefCell<Vec<RunId>> = const { RefCell::new(Vec::new()) };
}

global! {
    /// How many waits there are from inside one run for another.
    static WAITS: Mutex<BTreeMap<(RunId, RunId), usize>> = Mutex::new(BTreeMap::new());
}

/// Marks this thread as inside a run until it is dropped. Never held across an `await`.
pub(crate) struct Inside(());

impl Inside {
    #[inline]
    pub(crate) fn enter(run: RunId) -> Self {
        // This fails only while the thread's own storage is being destroyed.
        let _ = INSIDE.try_with(|runs| runs.borrow_mut().push(run));
        Self(())
    }
}

impl Drop for Inside {
    #[inline]
    fn drop(&mut self) {
        let _ = INSIDE.try_with(|runs| runs.borrow_mut().pop());
    }
}

/// Records a wait until it is dropped.
pub(crate) struct Waiting {
    from: Vec<RunId>,
    target: RunId,
}

impl Waiting {
    /// `None` if `target` cannot finish before the caller does.
    pub(crate) fn begin(target: RunId) -> Option<Self> {
        // A thread that has lost its record cannot rule out a cycle.
        let from = INSIDE.try_with(|runs| runs.borrow().clone()).ok()?;
        if !from.is_empty() {
            let mut waits = lock(&WAITS);
            let mut needed = BTreeSet::from([target]);
            let mut unexplored = vec![target];
            while let Some(run) = unexplored.pop() {
                let onward =
                    waits.range((run, RunId(0, 0))..).take_while(|(wait, _)| wait.0 == run);
                unexplored
                    .extend(onward.map(|(wait, _)| wait.1).filter(|&next| needed.insert(next)));
            }
            if from.iter().any(|run| needed.contains(run)) {
                return None;
            }
            for &run in &from {
                *waits.entry((run, target)).or_default() += 1;
            }
        }
        Some(Self { from, target })
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if self.from.is_empty() {
            return;
        }
        let mut waits = lock(&WAITS);
        for &run in &self.from {
            if let Some(count @ 2..) = waits.remove(&(run, self.target)) {
                waits.insert((run, self.target), count - 1);
            }
        }
    }
}
