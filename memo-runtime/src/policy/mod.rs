//! Eviction policies, which choose the entry to remove when a cache is full.
//!
//! A policy knows an entry only by its id, its hash, its weight and its frequency, so it is compiled
//! once for all key and value types. Each policy implements [`EvictionPolicy`], and a shard holds
//! one of them in an [`Evictor`].

mod adaptive;
mod cost;
mod ghosts;
mod lru;
mod weighted;

use std::sync::Arc;

pub(crate) use self::weighted::{Among, Board};

/// How a full cache chooses the entry to evict.
///
/// ```
/// use memo_runtime::{Cache, Policy};
///
/// let cache = Cache::builder().capacity(2).policy(Policy::Lru).build();
/// cache.insert('a', 1);
/// cache.insert('b', 2);
/// cache.get(&'a');
/// cache.insert('c', 3);
/// assert_eq!(cache.get(&'b'), None);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// Aims for the best hit ratio, and resists scans and loops. With `weight`, it prefers the
    /// lighter of two entries that are used equally often.
    #[default]
    Adaptive,
    /// Evicts exactly the least recently used entry.
    Lru,
    /// Keeps the entries that took longest to compute, or have the highest `importance`, relative
    /// to their weight. Entries that are not used lose their rank over time.
    Cost,
}

/// The value at which an entry's frequency stops rising.
pub(crate) const MAX_FREQUENCY: u8 = 3;
/// The most entries that one eviction moves in each queue, which bounds its time.
const MAX_MOVES: usize = 16;
/// The least length of the window. A recursion reuses its last few results, and takes exponential
/// time if they are evicted.
const MIN_WINDOW: usize = 4;

/// A policy's access to the entries, which the cache owns.
pub(crate) trait PolicyEntries {
    fn hash(&self, id: u32) -> u32;

    /// Only the policy of a cache with `weight` may ask for this.
    fn weight(&self, id: u32) -> u64;

    /// Returns the entry's frequency. It is zero in a new entry, and each hit raises it, up to
    /// [`MAX_FREQUENCY`].
    fn frequency(&self, id: u32) -> u32;

    fn set_frequency(&self, id: u32, frequency: u32);
}

/// The operations of an eviction policy.
trait EvictionPolicy {
    /// Adds a new entry. Only the `cost` policy uses `cost`.
    fn insert(&mut self, entries: &impl PolicyEntries, id: u32, hash: u32, cost: u64);

    /// Records hits in the order in which they happened, for policies that need more than a
    /// frequency.
    fn touch(&mut self, _ids: &[u32]) {}

    /// Forgets an entry that is about to be invalidated, replaced or expired.
    fn remove(&mut self, entries: &impl PolicyEntries, id: u32);

    /// Picks a victim, forgets it and returns its id. Returns `None` only if there are no entries.
    fn evict(&mut self, entries: &impl PolicyEntries) -> Option<u32>;

    /// As [`Self::evict`], to make room for a new entry. It may also return `None` to leave the
    /// eviction to another shard, but only if this shard's entries weigh `max_weight` or less.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict_or_defer(&mut self, entries: &impl PolicyEntries, _max_weight: u64) -> Option<u32> {
        self.evict(entries)
    }

    /// Guesses the next victim, so that its memory can be prefetched. This changes nothing.
    fn likely_victim(&self) -> Option<u32> {
        None
    }

    /// Prefetches the memory that inserting or evicting a key with this hash would write to.
    fn prefetch(&self, _hash: u32) {}

    /// Returns each id with its cost, in the order in which to insert them into a new policy.
    fn entries(&self) -> Vec<(u32, u64)>;
}

/// The policy of one shard. Its methods are those of [`EvictionPolicy`]. It is an enum instead of a
/// trait object so that a miss can inline the default policy.
pub(crate) enum Evictor {
    Adaptive(adaptive::Adaptive),
    Weighted(Box<weighted::Weighted>),
    Lru(lru::Lru),
    Cost(cost::Cost),
}

macro_rules! dispatch {
    ($evictor:ident.$($call:tt)*) => {
        match $evictor {
            Evictor::Adaptive(policy) => policy.$($call)*,
            Evictor::Weighted(policy) => policy.$($call)*,
            Evictor::Lru(policy) => policy.$($call)*,
            Evictor::Cost(policy) => policy.$($call)*,
        }
    };
}

impl Evictor {
    /// Makes the policy of shard number `shard`. The `board` is from [`Board::for_cache`].
    pub(crate) fn new(policy: Policy, board: Option<&Arc<Board>>, shard: usize) -> Self {
        if let Some(board) = board {
            return Self::Weighted(Box::new(weighted::Weighted::new(Arc::clone(board), shard)));
        }
        match policy {
            Policy::Adaptive => Self::Adaptive(Default::default()),
            Policy::Lru => Self::Lru(Default::default()),
            Policy::Cost => Self::Cost(Default::default()),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn insert(&mut self, entries: &impl PolicyEntries, id: u32, hash: u32, cost: u64) {
        match self {
            Self::Adaptive(policy) => policy.insert(entries, id, hash, cost),
            _ => self.insert_out_of_line(entries, id, hash, cost),
        }
    }

    /// Keeps the choice among the other policies off the default policy's path.
    #[inline(never)]
    fn insert_out_of_line(&mut self, entries: &impl PolicyEntries, id: u32, hash: u32, cost: u64) {
        dispatch!(self.insert(entries, id, hash, cost));
    }

    pub(crate) fn touch(&mut self, ids: &[u32]) {
        dispatch!(self.touch(ids));
    }

    pub(crate) fn remove(&mut self, entries: &impl PolicyEntries, id: u32) {
        dispatch!(self.remove(entries, id));
    }

    pub(crate) fn evict(&mut self, entries: &impl PolicyEntries) -> Option<u32> {
        dispatch!(self.evict(entries))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn evict_or_defer(
        &mut self,
        entries: &impl PolicyEntries,
        max_weight: u64,
    ) -> Option<u32> {
        match self {
            Self::Adaptive(policy) => policy.evict(entries),
            _ => self.evict_or_defer_out_of_line(entries, max_weight),
        }
    }

    #[inline(never)]
    fn evict_or_defer_out_of_line(
        &mut self,
        entries: &impl PolicyEntries,
        max_weight: u64,
    ) -> Option<u32> {
        dispatch!(self.evict_or_defer(entries, max_weight))
    }

    #[inline]
    pub(crate) fn likely_victim(&self) -> Option<u32> {
        dispatch!(self.likely_victim())
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u32) {
        dispatch!(self.prefetch(hash));
    }

    pub(crate) fn entries(&self) -> Vec<(u32, u64)> {
        dispatch!(self.entries())
    }
}
