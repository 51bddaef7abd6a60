//! Eviction policies: which entry goes when a cache is full.
//!
//! A policy knows entries only by id and hash, so it is compiled once for all key and value types.

mod adaptive;
mod cost;
mod lru;

/// Which entry goes when a cache is full.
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
    /// Aims at the best hit ratio, and resists scans and loops.
    #[default]
    Adaptive,
    /// Exactly the least recently used.
    Lru,
    /// Keeps what took longest to compute, or has the highest `importance`, for its weight. Unused
    /// entries age.
    Cost,
}

/// The most uses that a mark counts.
pub(crate) const MAX_USES: u8 = 3;

/// What a policy may ask about the entries that it holds.
pub(crate) trait Entries {
    fn hash(&self, id: u32) -> u32;

    /// Zero in a new entry, and raised by each hit, up to [`MAX_USES`].
    fn mark(&self, id: u32) -> u32;

    fn set_mark(&self, id: u32, mark: u32);
}

/// What each policy does.
trait Evict {
    fn insert(&mut self, entries: &impl Entries, id: u32, hash: u32, cost: u64);

    /// Hits, in their order, for the policies that need more than a mark.
    fn touch(&mut self, _ids: &[u32]) {}

    /// The entry is about to leave for a reason of its own.
    fn remove(&mut self, entries: &impl Entries, id: u32);

    /// Picks a victim and forgets it. `None` only if there are no entries.
    fn evict(&mut self, entries: &impl Entries) -> Option<u32>;

    /// A guess at the next victim, which changes nothing.
    fn likely_victim(&self) -> Option<u32> {
        None
    }

    /// Asks for the memory that inserting or evicting the key with `hash` would write to.
    fn prefetch(&self, _hash: u32) {}

    /// Each id and its cost, in the order in which to insert them into a new policy.
    fn entries(&self) -> Vec<(u32, u64)>;
}

/// A policy's records for one shard. Its methods are those of [`Evict`].
pub(crate) enum Evictor {
    Adaptive(adaptive::Adaptive),
    Lru(lru::Lru),
    Cost(cost::Cost),
}

macro_rules! dispatch {
    ($evictor:ident.$($call:tt)*) => {
        match $evictor {
            Evictor::Adaptive(policy) => policy.$($call)*,
            Evictor::Lru(policy) => policy.$($call)*,
            Evictor::Cost(policy) => policy.$($call)*,
        }
    };
}

impl Evictor {
    pub(crate) fn new(policy: Policy) -> Self {
        match policy {
            Policy::Adaptive => Self::Adaptive(Default::default()),
            Policy::Lru => Self::Lru(Default::default()),
            Policy::Cost => Self::Cost(Default::default()),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn insert(&mut self, entries: &impl Entries, id: u32, hash: u32, cost: u64) {
        dispatch!(self.insert(entries, id, hash, cost));
    }

    pub(crate) fn touch(&mut self, ids: &[u32]) {
        dispatch!(self.touch(ids));
    }

    pub(crate) fn remove(&mut self, entries: &impl Entries, id: u32) {
        dispatch!(self.remove(entries, id));
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn evict(&mut self, entries: &impl Entries) -> Option<u32> {
        dispatch!(self.evict(entries))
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
