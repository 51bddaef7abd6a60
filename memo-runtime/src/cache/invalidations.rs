//! Makes an invalidation that visits many shards take effect at one instant.
//!
//! A run that begins in a shard which has been visited may read an entry of one that has not, and so
//! make a new entry from an old. So every run that an [`Invalidation`] covers is detached from birth.
//! The visit itself detaches those that began earlier.
//!
//! The predicate of `invalidate_if` may use its own cache, and so may `on_evict` meanwhile. Their runs
//! are stored, but with a tag by which they are removed in the end if anything else was.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use dashmap::DashMap;
use once_cell::sync::Lazy;

use crate::sync::{AtomicUsize, global, thread_local};

/// The invalidations under way that cover many caches: a process's, or an isolated test's.
pub(crate) struct Broadcasts {
    /// Of all named caches.
    of_all: Underway,
    of_tags: Underway,
    /// How many there are of each tag.
    tags: Lazy<DashMap<String, usize>>,
}

global! {
    static PROCESS: Broadcasts = Broadcasts::new();
}

impl Broadcasts {
    pub(crate) const fn new() -> Self {
        let tags: Lazy<DashMap<String, usize>> = Lazy::new(|| DashMap::with_shard_amount(4));
        Self { of_all: Underway::new(), of_tags: Underway::new(), tags }
    }

    #[inline]
    pub(crate) fn of_process() -> &'static Self {
        &PROCESS
    }

    /// Whether one of them covers a run that has `tags`, in a cache that is `named` or not.
    #[inline]
    pub(super) fn cover(&self, named: impl Fn() -> bool, tags: &[String]) -> bool {
        self.of_all.count() != 0 && named() || !tags.is_empty() && self.cover_any(tags)
    }

    fn cover_any(&self, tags: &[String]) -> bool {
        self.of_tags.count() != 0 && tags.iter().any(|tag| self.tags.contains_key(tag))
    }
}

thread_local! {
    /// The address of a cache's count, and the number of the [`Predicate`] that this thread is in there.
    static PREDICATE: Cell<(usize, u64)> = const { Cell::new((0, 0)) };
}

/// How a run that begins now stands to the invalidations that are under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Overlap {
    None,
    /// It belongs to the predicate of the only one, which has this number.
    Predicate(u64),
    Covered,
}

fn address<T>(of: &T) -> usize {
    std::ptr::from_ref(of).addr()
}

pub(super) fn predicate_tag(number: u64) -> String {
    format!("\0predicate {number}")
}

/// A count of invalidations that are under way.
pub(crate) struct Underway(AtomicUsize);

impl Underway {
    pub(super) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    #[inline]
    fn count(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// For a run of the cache whose count this is, which a `broadcast` may cover too.
    #[inline]
    pub(super) fn overlap(&self, broadcast: bool) -> Overlap {
        match self.count() {
            _ if broadcast => Overlap::Covered,
            0 => Overlap::None,
            count => match PREDICATE.with(Cell::get) {
                (cache, number) if cache == address(self) && count == 1 => {
                    Overlap::Predicate(number)
                }
                _ => Overlap::Covered,
            },
        }
    }
}

/// Lasts from before the first shard is visited until after the last.
pub(crate) struct Invalidation<'a> {
    count: &'a Underway,
    tag: Option<(&'a str, &'a Broadcasts)>,
}

impl<'a> Invalidation<'a> {
    pub(super) fn of_cache(count: &'a Underway) -> Self {
        count.0.fetch_add(1, SeqCst);
        Self { count, tag: None }
    }

    pub(crate) fn of_all(among: &'a Broadcasts) -> Self {
        Self::of_cache(&among.of_all)
    }

    pub(crate) fn of_tag(tag: &'a str, among: &'a Broadcasts) -> Self {
        *among.tags.entry(tag.to_owned()).or_default() += 1;
        let mut this = Self::of_cache(&among.of_tags);
        this.tag = Some((tag, among));
        this
    }

    /// Makes this thread's runs in the cache those of a predicate, for as long as the result lives.
    pub(super) fn predicate(&self) -> Predicate {
        static NUMBERS: AtomicU64 = AtomicU64::new(0);
        let number = NUMBERS.fetch_add(1, Relaxed);
        let outer = PREDICATE.with(|inside| inside.replace((address(self.count), number)));
        Predicate { number, outer }
    }
}

/// One call of `invalidate_if`.
pub(super) struct Predicate {
    /// Never used again, since the entries that it made may keep its tag.
    number: u64,
    outer: (usize, u64),
}

impl Predicate {
    /// The tag of the runs that it began.
    pub(super) fn tag(&self) -> String {
        predicate_tag(self.number)
    }
}

impl Drop for Predicate {
    fn drop(&mut self) {
        PREDICATE.with(|inside| inside.set(self.outer));
    }
}

impl Drop for Invalidation<'_> {
    fn drop(&mut self) {
        self.count.0.fetch_sub(1, SeqCst);
        if let Some((tag, among)) = self.tag {
            among.tags.remove_if_mut(tag, |_, count| {
                *count -= 1;
                *count == 0
            });
        }
    }
}
