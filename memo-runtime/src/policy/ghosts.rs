//! Ghosts: a lossy record of the keys that recently left the cache, at four bytes for each key.
//!
//! When such a key returns, its ghost tells the policy which queue it left and how long ago. The
//! record is a set-associative table, in which a new ghost pushes out the oldest of its bucket.

use crate::raw::prefetch;

/// The number of ghosts in a bucket. The newest is first.
const WAYS: usize = 4;
/// The number of ghosts that are kept for each entry in the cache.
const GHOSTS_PER_ENTRY: usize = 2;

// From its highest bit, a ghost has 20 bits of the key's hash, one bit for "removed, not evicted",
// one bit for its queue, and 10 bits of time. A removed key has its frequency in place of a time.
const TIME_MASK: u32 = (1 << 10) - 1;
const QUEUE_BIT: u32 = TIME_MASK + 1;
const REMOVED_BIT: u32 = 2 * QUEUE_BIT;
const HASH_MASK: u32 = !(REMOVED_BIT | QUEUE_BIT | TIME_MASK);

fn matches_hash(ghost: u32, hash: u32) -> bool {
    (ghost ^ hash) & HASH_MASK == 0
}

/// The queue that an entry is in, or was evicted from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Queue {
    #[default]
    Window,
    Main,
}

/// How a key left the cache.
pub(super) enum Ghost {
    /// The key was evicted from `queue`, and about `distance` other keys have been since. The queue
    /// would have kept the key if it had been that much longer.
    Evicted { queue: Queue, distance: usize },
    /// The key was invalidated, replaced or expired while it was in the main queue.
    Removed { frequency: u32 },
}

/// The table of ghosts. It may forget a key early, and it mistakes about eight keys in a million
/// for others. Both errors only lower the hit ratio.
#[derive(Default)]
pub(super) struct Ghosts {
    buckets: Box<[[u32; WAYS]]>,
    /// How many low bits are dropped from a time, so that the remaining 10 bits do not wrap during
    /// the life of a ghost.
    time_shift: u32,
    /// The number of evictions from each queue so far, which is the clock for that queue's ghosts.
    evictions: [u32; 2],
}

impl Ghosts {
    /// Returns the number of entries that the table is sized for. It is zero until the first
    /// eviction.
    pub(super) fn sized_for(&self) -> usize {
        self.buckets.len() * (WAYS / GHOSTS_PER_ENTRY)
    }

    /// Resizes the table if it is much too small or too large for a cache of `entries` entries.
    #[inline]
    pub(super) fn fit(&mut self, entries: usize) {
        if entries != 0 && !(self.sized_for() / 2..=self.sized_for() * 3 / 2).contains(&entries) {
            self.resize(entries);
        }
    }

    /// Records an eviction from `queue`. [`Self::fit`] must have been called before.
    #[inline]
    pub(super) fn add_evicted(&mut self, hash: u32, queue: Queue) {
        let evictions = &mut self.evictions[queue as usize];
        *evictions = evictions.wrapping_add(1);
        self.push(hash, (queue as u32 * QUEUE_BIT) | (self.time(queue) & TIME_MASK));
    }

    /// Records a removal from the main queue. Does nothing if no entry has ever been evicted.
    pub(super) fn add_removed(&mut self, hash: u32, frequency: u32) {
        if !self.buckets.is_empty() {
            self.push(hash, REMOVED_BIT | frequency);
        }
    }

    /// Adds a ghost whose low bits are `details`, and drops the oldest ghost of its bucket.
    #[inline]
    fn push(&mut self, hash: u32, details: u32) {
        let bucket = &mut self.buckets[self.bucket_of(hash)];
        bucket.copy_within(..WAYS - 1, 1);
        bucket[0] = (hash & HASH_MASK) | details;
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        if let Some(bucket) = self.buckets.get(self.bucket_of(hash)) {
            prefetch(bucket);
        }
    }

    /// Removes the ghost of a key, if there is one, and returns how the key left.
    #[inline]
    pub(super) fn take(&mut self, hash: u32) -> Option<Ghost> {
        if self.may_contain(hash) { self.remove(hash) } else { None }
    }

    /// Returns whether any ghost matches `hash`.
    #[inline]
    pub(super) fn may_contain(&self, hash: u32) -> bool {
        // Without an early exit, this compiles to one vector comparison.
        let any = |bucket: &[u32; WAYS]| {
            bucket.iter().fold(false, |any, &ghost| any | matches_hash(ghost, hash))
        };
        self.buckets.get(self.bucket_of(hash)).is_some_and(any)
    }

    /// The slow path of [`Self::take`]. If it were inlined, the compiler would split the vector
    /// comparison in [`Self::may_contain`] into scalar ones.
    #[inline(never)]
    fn remove(&mut self, hash: u32) -> Option<Ghost> {
        let bucket = self.buckets.get_mut(self.bucket_of(hash))?;
        let way = bucket.iter().position(|&ghost| matches_hash(ghost, hash))?;
        let ghost = bucket[way];
        for way in way..WAYS {
            bucket[way] = bucket.get(way + 1).copied().unwrap_or(0);
        }
        if ghost & REMOVED_BIT != 0 {
            return Some(Ghost::Removed { frequency: ghost & TIME_MASK });
        }
        let queue = if ghost & QUEUE_BIT == 0 { Queue::Window } else { Queue::Main };
        let age = self.time(queue).wrapping_sub(ghost) & TIME_MASK;
        Some(Ghost::Evicted { queue, distance: (age as usize + 1) << self.time_shift })
    }

    /// Replaces the table with an empty one. A ghost has too few bits of its hash to be rehashed.
    fn resize(&mut self, entries: usize) {
        self.buckets = vec![[0; WAYS]; (entries * GHOSTS_PER_ENTRY).div_ceil(WAYS)].into();
        self.time_shift = (entries / 32).max(1).ilog2();
    }

    fn time(&self, queue: Queue) -> u32 {
        self.evictions[queue as usize] >> self.time_shift
    }

    /// Returns the bucket for `hash`. The hash is scrambled first, so that the keys of one bucket
    /// differ in the bits that a ghost keeps.
    fn bucket_of(&self, hash: u32) -> usize {
        ((u64::from(hash.wrapping_mul(0x9E37_79B1)) * self.buckets.len() as u64) >> 32) as usize
    }
}
