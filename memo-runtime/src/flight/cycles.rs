//! Finds the waits that would never end.
//!
//! Each thread knows the runs whose bodies it is inside; a task's runs count while it is polled.
//! When code waits, all of those runs wait with it. A wait that would close a cycle is refused.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use crate::sync::{Mutex, global, lock, thread_local};

/// Names a run among all that are in flight: its table's address, and its number there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunId(pub(super) usize, pub(super) u64);

/// No table has the address zero.
const OUTSIDE: RunId = RunId(0, 0);

thread_local! {
    /// Apart from the runs around it, because a variable with no destructor is quicker to use.
    static INNERMOST: Cell<RunId> = const { Cell::new(OUTSIDE) };
    /// The outermost comes first.
    static AROUND: RefCell<Vec<RunId>> = const { RefCell::new(Vec::new()) };
}

global! {
    /// How many waits there are from inside one run for another.
    static WAITS: Mutex<BTreeMap<(RunId, RunId), usize>> = Mutex::new(BTreeMap::new());
}

/// Marks this thread as inside a run until it is dropped. Never held across an `await`.
pub(crate) struct Inside {
    outer: RunId,
}

impl Inside {
    #[inline(always)]
    pub(crate) fn enter(run: RunId) -> Self {
        let outer = INNERMOST.try_with(|innermost| innermost.replace(run)).unwrap_or(OUTSIDE);
        if outer.0 != OUTSIDE.0 {
            Self::nest(outer);
        }
        Self { outer }
    }

    #[cold]
    #[inline(never)]
    fn nest(outer: RunId) {
        // This fails only while the thread's own storage is being destroyed.
        let _ = AROUND.try_with(|runs| runs.borrow_mut().push(outer));
    }

    #[cold]
    #[inline(never)]
    fn unnest() {
        let _ = AROUND.try_with(|runs| runs.borrow_mut().pop());
    }
}

impl Drop for Inside {
    #[inline(always)]
    fn drop(&mut self) {
        let _ = INNERMOST.try_with(|innermost| innermost.set(self.outer));
        if self.outer.0 != OUTSIDE.0 {
            Self::unnest();
        }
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
        let mut from = AROUND.try_with(|runs| runs.borrow().clone()).ok()?;
        from.extend(Some(INNERMOST.try_with(Cell::get).ok()?).filter(|&run| run != OUTSIDE));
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
