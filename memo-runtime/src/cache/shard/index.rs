//! A hash table from a key's hash to the ids of a shard's pending and ready entries.
//!
//! A bucket is one cache line. It has room for several ids, each with a one-byte *fingerprint* of its
//! hash. An id whose home bucket is full goes into the next bucket that has room, and each full
//! bucket on the way counts that overflow. So a search usually reads one line, it can stop at a bucket
//! with no overflow, and a removal leaves no tombstone.
//!
//! A `hashbrown` table of ids reads two lines. Against that, this index makes a skewed load of numbers
//! 10% faster on two threads, and a load of new keys 21% faster on one. Hits that are spread over 100,000
//! keys are 20% slower.

use super::in_flight::RunsInFlight;
use crate::raw::{Slab, SlotState, matching_bytes, prefetch};
use crate::sync::size;

/// How many ids a bucket holds.
const WAYS: usize = size(12, 2);
/// The index grows when it has this many ids for each bucket. Beyond that, too many would overflow.
const MAX_IDS_PER_BUCKET: usize = size(9, 1);
/// Below this many ids the index grows fourfold, because the memory costs less than the rebuilds.
const SMALL: usize = 256;
/// The fingerprint of a way that holds no id.
const EMPTY: u8 = 0;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// A fingerprint for each way. The last four bytes count the ids that have overflowed past here.
    head: [u8; 16],
    ids: [u32; WAYS],
}

impl Bucket {
    /// A mask with a bit for each way that has `fingerprint`.
    #[inline]
    fn ways(&self, fingerprint: u8) -> u32 {
        matching_bytes(&self.head, fingerprint) & ((1 << WAYS) - 1)
    }

    #[inline]
    fn overflow(&self) -> u32 {
        u32::from_ne_bytes([self.head[12], self.head[13], self.head[14], self.head[15]])
    }

    fn adjust_overflow(&mut self, change: i32) {
        let overflow = self.overflow().wrapping_add_signed(change);
        self.head[12..].copy_from_slice(&overflow.to_ne_bytes());
    }
}

#[inline]
fn fingerprint(hash: u32) -> u8 {
    (hash as u8).max(EMPTY + 1)
}

/// For each key, the index has its ready entry, its newest run and its remembered failures.
#[derive(Default)]
pub(in crate::cache) struct Index {
    buckets: Box<[Bucket]>,
}

impl Index {
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.buckets.len() { 0 } else { at + 1 }
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        if let Some(bucket) = self.buckets.get(self.home(hash)) {
            prefetch(bucket);
        }
    }

    /// Returns the first `Some` that `test` gives. `test` is called with every id that has `hash`, and
    /// with a few others that only have the same fingerprint.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::cache) fn find<T>(
        &self,
        hash: u32,
        mut test: impl FnMut(u32) -> Option<T>,
    ) -> Option<T> {
        let mut at = self.home(hash);
        loop {
            let bucket = self.buckets.get(at)?;
            let mut ways = bucket.ways(fingerprint(hash));
            while ways != 0 {
                if let found @ Some(_) = test(bucket.ids[ways.trailing_zeros() as usize]) {
                    return found;
                }
                ways &= ways - 1;
            }
            if bucket.overflow() == 0 {
                return None;
            }
            at = self.after(at);
            if at == self.home(hash) {
                return None;
            }
        }
    }

    /// Adds an entry that is already in `slab`. The entry must be ready, or pending and not hidden,
    /// because a full index is rebuilt from the slab, and a rebuild adds only such entries.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert(&mut self, id: u32, hash: u32, slab: &Slab, runs: &RunsInFlight) {
        if slab.occupied() > self.buckets.len() * MAX_IDS_PER_BUCKET {
            self.rebuild(slab, runs)
        } else {
            self.link(id, hash)
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn link(&mut self, id: u32, hash: u32) {
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            let empty_ways = bucket.ways(EMPTY);
            if empty_ways != 0 {
                let way = empty_ways.trailing_zeros() as usize;
                bucket.head[way] = fingerprint(hash);
                bucket.ids[way] = id;
                return;
            }
            bucket.adjust_overflow(1);
            at = self.after(at);
        }
    }

    /// `id` must be present.
    #[inline]
    pub(super) fn remove(&mut self, id: u32, hash: u32) {
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            let mut ways = bucket.ways(fingerprint(hash));
            while ways != 0 {
                let way = ways.trailing_zeros() as usize;
                if bucket.ids[way] == id {
                    bucket.head[way] = EMPTY;
                    return;
                }
                ways &= ways - 1;
            }
            assert!(bucket.overflow() != 0, "the id is in the index");
            bucket.adjust_overflow(-1);
            at = self.after(at);
        }
    }

    /// Builds the index anew from `slab`, with room for at least twice as many entries.
    pub(super) fn rebuild(&mut self, slab: &Slab, runs: &RunsInFlight) {
        let len = slab.occupied();
        let buckets = (len * if len < SMALL { 4 } else { 2 }).div_ceil(MAX_IDS_PER_BUCKET);
        // The old buckets are freed first, to keep the peak memory low.
        self.buckets = Box::default();
        self.buckets = vec![Bucket::default(); buckets].into();
        for (id, header) in slab.headers() {
            let is_indexed = match header.state() {
                SlotState::Ready => true,
                SlotState::Pending => !runs.is_hidden(id),
                _ => false,
            };
            if is_indexed {
                self.link(id, header.hash());
            }
        }
    }
}

#[cfg(all(test, not(memo_shuttle)))]
mod tests {
    use super::*;

    fn ids(index: &Index, hash: u32) -> Vec<u32> {
        let mut ids = Vec::new();
        index.find(hash, |id| {
            ids.push(id);
            None::<()>
        });
        ids.sort_unstable();
        ids
    }

    #[test]
    fn ids_overflow_past_the_last_bucket_and_leave_nothing_behind() {
        let mut index = Index { buckets: vec![Bucket::default(); 4].into() };
        let all: Vec<u32> = (0..3 * WAYS as u32).collect();
        all.iter().for_each(|&id| index.link(id, u32::MAX));
        for &id in &all {
            assert_eq!(ids(&index, u32::MAX), all[id as usize..]);
            index.remove(id, u32::MAX);
        }
        assert!(index.buckets.iter().all(|bucket| bucket.head == [0; 16]));
    }

    #[test]
    fn a_search_ends_when_every_bucket_has_overflowed() {
        let mut index = Index { buckets: vec![Bucket::default(); 2].into() };
        let ways = WAYS as u32;
        for (hash, first) in [(1, 0), (u32::MAX, 100)] {
            (first..=first + ways).for_each(|id| index.link(id, hash));
            (first..first + ways).for_each(|id| index.remove(id, hash));
        }
        assert!(index.buckets.iter().all(|bucket| bucket.overflow() != 0));
        assert_eq!([ids(&index, 1), ids(&index, 2)], [vec![ways], vec![]]);
    }
}
