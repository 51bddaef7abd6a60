//! Eviction policies: which entry goes when a cache is full.
//!
//! A policy knows entries only by id and hash, so it is compiled once for all key and value types.

mod adaptive;
mod cost;
mod lru;

use std::hint::cold_path;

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
    /// Aims at the best hit ratio, and resists scans and loops. Hits take no lock.
    #[default]
    Adaptive,
    /// Exactly the least recently used. Hits take a lock.
    Lru,
    /// Keeps what took longest to compute, or has the highest `importance`, for its weight. Unused
    /// entries age. Hits take a lock.
    Cost,
}

/// What a policy may ask about the entries that it holds.
pub(crate) trait Entries {
    fn hash(&self, id: u32) -> u32;

    /// Zero in a new slot, and raised by each hit, up to three, without a lock.
    fn mark(&self, id: u32) -> u32;

    fn set_mark(&self, id: u32, mark: u32);

    /// Both for the price of one.
    fn mark_and_hash(&self, id: u32) -> (u32, u32) {
        (self.mark(id), self.hash(id))
    }
}

/// A policy's records for one shard.
pub(crate) trait Evictor {
    fn insert(&mut self, entries: &impl Entries, id: u32, hash: u32, cost: u64);

    /// Says that an entry with `hash` is likely to come or go soon.
    #[inline]
    fn prefetch(&self, _hash: u32) {}

    /// A cheap guess at what [`Self::evict`] will say.
    #[inline]
    fn likely_victim(&self) -> Option<u32> {
        None
    }

    /// A hit, for the policies whose hits take the lock.
    fn touch(&mut self, _id: u32) {}

    /// The entry is about to leave for a reason of its own.
    fn remove(&mut self, entries: &impl Entries, id: u32);

    /// The ids from the least to the most recently used, if the policy must keep that order when
    /// the entries are given new ids.
    fn order(&self) -> Vec<u32> {
        Vec::new()
    }

    /// Picks a victim and forgets it. `None` only if there are no entries.
    fn evict(&mut self, entries: &impl Entries) -> Option<u32>;
}

/// Any policy. An enum, unlike a trait object, lets a miss inline the default one.
pub(crate) enum AnyEvictor {
    Adaptive(adaptive::Adaptive),
    Lru(lru::Lru),
    Cost(cost::Cost),
}

impl Policy {
    pub(crate) fn evictor(self) -> AnyEvictor {
        match self {
            Self::Adaptive => AnyEvictor::Adaptive(adaptive::Adaptive::default()),
            Self::Lru => AnyEvictor::Lru(lru::Lru::default()),
            Self::Cost => AnyEvictor::Cost(cost::Cost::default()),
        }
    }
}

/// Makes a call on whichever policy `$any` is.
macro_rules! delegate {
    ($any:ident . $($call:tt)*) => {
        match $any {
            AnyEvictor::Adaptive(own) => own.$($call)*,
            AnyEvictor::Lru(own) => {
                cold_path();
                own.$($call)*
            }
            AnyEvictor::Cost(own) => {
                cold_path();
                own.$($call)*
            }
        }
    };
}

impl Evictor for AnyEvictor {
    #[inline(always)]
    fn insert(&mut self, entries: &impl Entries, id: u32, hash: u32, cost: u64) {
        delegate!(self.insert(entries, id, hash, cost));
    }

    #[inline(always)]
    fn prefetch(&self, hash: u32) {
        delegate!(self.prefetch(hash));
    }

    #[inline(always)]
    fn likely_victim(&self) -> Option<u32> {
        delegate!(self.likely_victim())
    }

    fn touch(&mut self, id: u32) {
        delegate!(self.touch(id));
    }

    fn remove(&mut self, entries: &impl Entries, id: u32) {
        delegate!(self.remove(entries, id));
    }

    fn order(&self) -> Vec<u32> {
        delegate!(self.order())
    }

    #[inline(always)]
    fn evict(&mut self, entries: &impl Entries) -> Option<u32> {
        delegate!(self.evict(entries))
    }
}
