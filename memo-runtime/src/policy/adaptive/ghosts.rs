//! A lossy record of keys that have recently left, at four bytes each.

use crate::raw::prefetch;

/// Ghosts in a bucket, newest first.
const WAYS: usize = 4;
/// Ghosts for each entry held.
const PER_ENTRY: usize = 2;

// A ghost is, from the top: 20 bits of the key's hash, whether it was removed, its queue, and 10
// bits of time. One that was removed has its uses in place of a time.
const TIME: u32 = (1 << 10) - 1;
const QUEUE: u32 = TIME + 1;
const REMOVED: u32 = 2 * QUEUE;
const KEY: u32 = !(REMOVED | QUEUE | TIME);

fn is_of(ghost: u32, hash: u32) -> bool {
    (ghost ^ hash) & KEY == 0
}

/// Where an entry is, or was when it was evicted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Queue {
    Window,
    Main,
}

/// How a key left.
pub(super) enum Ghost {
    /// About `late` others have left `queue` since: how much longer it had to be to keep the key.
    Evicted { queue: Queue, late: usize },
    /// It left main for a reason of its own.
    Removed { uses: u32 },
}

/// A key may be forgotten early, and about eight in a million are mistaken for another. Both cost
/// only hit ratio.
#[derive(Default)]
pub(super) struct Ghosts {
    buckets: Box<[[u32; WAYS]]>,
    /// Low bits dropped from a time, so that the rest outlasts a ghost before it wraps.
    coarseness: u32,
    /// Evictions so far from each queue: the time that its ghosts go by.
    evictions: [u32; 2],
}

impl Ghosts {
    /// The number of entries that the record is sized for: zero until the first eviction.
    pub(super) fn span(&self) -> usize {
        self.buckets.len() * (WAYS / PER_ENTRY)
    }

    /// Suits the record to a policy that holds `entries`.
    pub(super) fn fit(&mut self, entries: usize) {
        if entries != 0 && !(self.span() / 2..=self.span() * 3 / 2).contains(&entries) {
            self.resize(entries);
        }
    }

    /// Notes an eviction from `queue`. The record has been fitted.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn add(&mut self, hash: u32, queue: Queue) {
        let evictions = &mut self.evictions[queue as usize];
        *evictions = evictions.wrapping_add(1);
        self.push(hash, (queue as u32 * QUEUE) | (self.time(queue) & TIME));
    }

    /// Notes a removal from main, unless nothing has ever been evicted.
    pub(super) fn add_removed(&mut self, hash: u32, uses: u32) {
        if !self.buckets.is_empty() {
            self.push(hash, REMOVED | uses);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn push(&mut self, hash: u32, note: u32) {
        let bucket = &mut self.buckets[self.bucket_of(hash)];
        bucket.copy_within(..WAYS - 1, 1);
        bucket[0] = (hash & KEY) | note;
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        self.buckets.get(self.bucket_of(hash)).inspect(|&bucket| prefetch(bucket));
    }

    /// Forgets a key, and tells how it left.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take(&mut self, hash: u32) -> Option<Ghost> {
        if self.may_have(hash) { self.remove(hash) } else { None }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn may_have(&self, hash: u32) -> bool {
        // With no early exit this is one vector comparison.
        let any = |bucket: &[u32; WAYS]| {
            bucket.iter().fold(false, |any, &ghost| any | is_of(ghost, hash))
        };
        self.buckets.get(self.bucket_of(hash)).is_some_and(any)
    }

    /// The rest of [`Self::take`]. Inlined, it would have that comparison taken apart.
    #[inline(never)]
    fn remove(&mut self, hash: u32) -> Option<Ghost> {
        let bucket = self.buckets.get_mut(self.bucket_of(hash))?;
        let way = bucket.iter().position(|&ghost| is_of(ghost, hash))?;
        let ghost = bucket[way];
        for way in way..WAYS {
            bucket[way] = bucket.get(way + 1).copied().unwrap_or(0);
        }
        if ghost & REMOVED != 0 {
            return Some(Ghost::Removed { uses: ghost & TIME });
        }
        let queue = if ghost & QUEUE == 0 { Queue::Window } else { Queue::Main };
        let age = self.time(queue).wrapping_sub(ghost) & TIME;
        Some(Ghost::Evicted { queue, late: (age as usize + 1) << self.coarseness })
    }

    /// Starts afresh, since a ghost keeps too little of its hash to be moved.
    fn resize(&mut self, entries: usize) {
        self.buckets = vec![[0; WAYS]; (entries * PER_ENTRY).div_ceil(WAYS)].into();
        self.coarseness = (entries / 32).max(1).ilog2();
    }

    fn time(&self, queue: Queue) -> u32 {
        self.evictions[queue as usize] >> self.coarseness
    }

    /// Scrambles the hash first, so that the keys of one bucket differ in the bits that ghosts keep.
    fn bucket_of(&self, hash: u32) -> usize {
        ((u64::from(hash.wrapping_mul(0x9E37_79B1)) * self.buckets.len() as u64) >> 32) as usize
    }
}
