//! Makes an invalidation that visits many shards take effect at one instant.
//!
//! Suppose that `clear` has emptied shard 0 but not yet shard 1. A recursive function could begin a
//! run in shard 0, hit an old entry in shard 1, and so store a new entry that was made from old data.
//! To prevent that, the invalidation raises a *barrier* first. Every run that begins behind the
//! barrier is detached at once. The runs that began earlier are detached when their shard is visited.
//!
//! There is one exception. The predicate of `invalidate_if` may call its own cache, and a recursion
//! that stores nothing takes exponential time. So the predicate's runs are stored, but with a special
//! tag. If the predicate removes anything, the entries with that tag are removed at the end.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use dashmap::DashMap;
use once_cell::sync::Lazy;

use crate::sync::{AtomicUsize, global, thread_local};

/// How the invalidations in progress affect a run that begins now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cache) enum Overlap {
    None,
    /// The only one is an `invalidate_if`, and its predicate, which has this number, begins the run.
    InsidePredicate(u64),
    /// The run must be neither joined nor stored.
    Covered,
}

/// A count of the invalidations in progress.
pub(crate) struct Barrier(AtomicUsize);

impl Barrier {
    pub(in crate::cache) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    #[inline]
    fn count(&self) -> usize {
        self.0.load(SeqCst)
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// The overlap for a run in the cache that has this barrier. `globally_covered` says that one of
    /// the [`GlobalBarriers`] covers the run.
    #[inline]
    pub(in crate::cache) fn overlap(&self, globally_covered: bool) -> Overlap {
        let count = self.count();
        if globally_covered {
            return Overlap::Covered;
        }
        if count == 0 {
            return Overlap::None;
        }
        match CURRENT_PREDICATE.with(Cell::get) {
            Some(predicate) if predicate.barrier == self.address() && count == 1 => {
                Overlap::InsidePredicate(predicate.number)
            }
            _ => Overlap::Covered,
        }
    }
}

/// The barriers that cover many caches. The process has one set, and so has each isolated test.
pub(crate) struct GlobalBarriers {
    /// Raised by `clear_all`. It covers all named caches.
    clear_all: Barrier,
    /// Raised by `invalidate_tag`. It covers the runs that have a tag in `tags`.
    any_tag: Barrier,
    /// How many invalidations are in progress for each tag.
    tags: Lazy<DashMap<String, usize>>,
}

global! {
    static PROCESS_BARRIERS: GlobalBarriers = GlobalBarriers::new();
}

impl GlobalBarriers {
    pub(crate) const fn new() -> Self {
        let tags: Lazy<DashMap<String, usize>> = Lazy::new(|| DashMap::with_shard_amount(4));
        Self { clear_all: Barrier::new(), any_tag: Barrier::new(), tags }
    }

    #[inline]
    pub(crate) fn of_process() -> &'static Self {
        &PROCESS_BARRIERS
    }

    /// A number that tells the process's set from that of each isolated test.
    pub(in crate::cache) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether a raised barrier covers a run that has `tags`. `is_named` asks about the run's cache.
    #[inline]
    pub(in crate::cache) fn cover(&self, is_named: impl Fn() -> bool, tags: &[String]) -> bool {
        (self.clear_all.count() != 0 && is_named()) || (!tags.is_empty() && self.cover_tags(tags))
    }

    fn cover_tags(&self, tags: &[String]) -> bool {
        self.any_tag.count() != 0 && tags.iter().any(|tag| self.tags.contains_key(tag))
    }
}

/// Keeps a barrier raised. It must live from before the first shard is visited until after the last.
pub(crate) struct BarrierGuard<'a> {
    barrier: &'a Barrier,
    tag: Option<(&'a str, &'a GlobalBarriers)>,
}

impl<'a> BarrierGuard<'a> {
    pub(super) fn raise(barrier: &'a Barrier) -> Self {
        barrier.0.fetch_add(1, SeqCst);
        Self { barrier, tag: None }
    }

    /// Raises the barrier for `clear_all`.
    pub(crate) fn of_all(barriers: &'a GlobalBarriers) -> Self {
        Self::raise(&barriers.clear_all)
    }

    /// Raises the barrier for an invalidation of `tag`.
    pub(crate) fn of_tag(tag: &'a str, barriers: &'a GlobalBarriers) -> Self {
        *barriers.tags.entry(tag.to_owned()).or_default() += 1;
        let mut guard = Self::raise(&barriers.any_tag);
        guard.tag = Some((tag, barriers));
        guard
    }

    /// Marks this thread as inside the predicate of this invalidation, until the result is dropped.
    pub(super) fn enter_predicate(&self) -> PredicateScope {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
        let number = NEXT_NUMBER.fetch_add(1, Relaxed);
        let predicate = PredicateId { barrier: self.barrier.address(), number };
        let outer = CURRENT_PREDICATE.with(|current| current.replace(Some(predicate)));
        PredicateScope { number, outer }
    }
}

impl Drop for BarrierGuard<'_> {
    fn drop(&mut self) {
        self.barrier.0.fetch_sub(1, SeqCst);
        if let Some((tag, barriers)) = self.tag {
            barriers.tags.remove_if_mut(tag, |_, count| {
                *count -= 1;
                *count == 0
            });
        }
    }
}

/// One call of `invalidate_if`.
#[derive(Clone, Copy)]
struct PredicateId {
    /// The address of its cache's barrier.
    barrier: usize,
    /// A number is never used twice, because the entries that a predicate made may keep its tag.
    number: u64,
}

thread_local! {
    static CURRENT_PREDICATE: Cell<Option<PredicateId>> = const { Cell::new(None) };
}

/// The tag of the runs that predicate `number` begins.
pub(in crate::cache) fn predicate_tag(number: u64) -> String {
    format!("\0predicate {number}")
}

/// Marks this thread as inside a predicate, until it is dropped.
pub(super) struct PredicateScope {
    number: u64,
    outer: Option<PredicateId>,
}

impl PredicateScope {
    pub(super) fn tag(&self) -> String {
        predicate_tag(self.number)
    }
}

impl Drop for PredicateScope {
    fn drop(&mut self) {
        CURRENT_PREDICATE.with(|current| current.set(self.outer));
    }
}
