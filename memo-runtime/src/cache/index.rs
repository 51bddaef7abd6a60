//! Finds the ids of a shard's pending and ready entries by their hashes.
//!
//! A bucket is one cache line, with a byte of each hash beside each id. An id whose own bucket is
//! full goes in the next that is not, and each bucket counts those that have passed it by. So a
//! search mostly reads one line, and a removal leaves nothing behind that needs clearing away.

use crate::raw::{Slab, State, positions, prefetch};
use crate::sync::size;

const WAYS: usize = size(12, 2);
/// It grows when it has this many ids for each bucket. Beyond that, too many would overflow.
const LOAD: usize = size(9, 1);
/// Below this many ids it grows fourfold, because its room costs less than the growing.
const SMALL: usize = 256;
const EMPTY: u8 = 0;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// A tag for each way. The last four bytes count the ids that have passed it by.
    head: [u8; 16],
    ids: [u32; WAYS],
}

impl Bucket {
    /// A bit for each way that has `tag`.
    #[inline]
    fn ways(&self, tag: u8) -> u32 {
        positions(&self.head, tag) & ((1 << WAYS) - 1)
    }

    #[inline]
    fn passed(&self) -> u32 {
        u32::from_ne_bytes([self.head[12], self.head[13], self.head[14], self.head[15]])
    }

    fn count_passing(&mut self, change: i32) {
        let passed = self.passed().wrapping_add_signed(change);
        self.head[12..].copy_from_slice(&passed.to_ne_bytes());
    }
}

#[inline]
fn tag(hash: u32) -> u8 {
    (hash as u8).max(EMPTY + 1)
}

/// A key has at most one ready entry, and a pending one for each of its runs that may be joined.
#[derive(Default)]
pub(super) struct Index {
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
        self.buckets.get(self.home(hash)).inspect(|&bucket| prefetch(bucket));
    }

    /// What `test` first gives. It is shown all ids that have `hash`, and a few others.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn find<T>(&self, hash: u32, mut test: impl FnMut(u32) -> Option<T>) -> Option<T> {
        let mut bucket = self.buckets.get(self.home(hash))?;
        loop {
            let mut ways = bucket.ways(tag(hash));
            while ways != 0 {
                if let found @ Some(_) = test(bucket.ids[ways.trailing_zeros() as usize]) {
                    return found;
                }
                ways &= ways - 1;
            }
            if bucket.passed() == 0 {
                return None;
            }
            bucket = self.next(bucket, hash)?;
        }
    }

    /// Where a search for `hash` goes on after `bucket`, unless it has been right round.
    #[cold]
    #[inline(never)]
    fn next(&self, bucket: &Bucket, hash: u32) -> Option<&Bucket> {
        let bytes = std::ptr::from_ref(bucket).addr() - self.buckets.as_ptr().addr();
        let at = self.after(bytes / size_of::<Bucket>());
        self.buckets.get(at).filter(|_| at != self.home(hash))
    }

    /// Adds an entry that is in `slab` already.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert(&mut self, id: u32, hash: u32, slab: &Slab) {
        if slab.occupied() > self.buckets.len() * LOAD {
            self.rebuild(slab)
        } else {
            self.link(id, hash)
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn link(&mut self, id: u32, hash: u32) {
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            let way = bucket.ways(EMPTY).trailing_zeros() as usize;
            if way < WAYS {
                return (bucket.head[way], bucket.ids[way]) = (tag(hash), id);
            }
            bucket.count_passing(1);
            at = self.after(at);
        }
    }

    /// `id` must be present.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn remove(&mut self, id: u32, hash: u32) {
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            let mut ways = bucket.ways(tag(hash));
            while ways != 0 {
                let way = ways.trailing_zeros() as usize;
                if bucket.ids[way] == id {
                    return bucket.head[way] = EMPTY;
                }
                ways &= ways - 1;
            }
            assert!(bucket.passed() != 0, "it is indexed");
            bucket.count_passing(-1);
            at = self.after(at);
        }
    }

    /// Makes room for the entries of `slab` and as many again, and reads their hashes in order.
    #[inline(never)]
    pub(super) fn rebuild(&mut self, slab: &Slab) {
        let len = slab.occupied();
        let buckets = (len * if len < SMALL { 4 } else { 2 }).div_ceil(LOAD);
        self.buckets = Box::default();
        self.buckets = vec![Bucket::default(); buckets].into();
        for (id, header) in slab.headers() {
            if matches!(header.state(), State::Pending | State::Ready) {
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
        index.find(hash, |id| (ids.push(id), None::<()>).1);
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
    fn a_search_ends_when_every_bucket_has_been_passed() {
        let mut index = Index { buckets: vec![Bucket::default(); 2].into() };
        let ways = WAYS as u32;
        for (hash, first) in [(1, 0), (u32::MAX, 100)] {
            (first..=first + ways).for_each(|id| index.link(id, hash));
            (first..first + ways).for_each(|id| index.remove(id, hash));
        }
        assert!(index.buckets.iter().all(|bucket| bucket.passed() != 0));
        assert_eq!([ids(&index, 1), ids(&index, 2)], [vec![ways], vec![]]);
    }
}
