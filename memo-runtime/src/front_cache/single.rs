//! The front cache for a cache of one entry.
//!
//! Such a cache hashes nothing and counts no hits, so it needs only an id. That id also picks its
//! slot. Ids are consecutive, so caches that are made together do not take each other's slots.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{EntryCopy, FrontCache, Scalar, new_cache_id, pack, slot_of};
use crate::clock::NEVER;
use crate::sync::thread_local;

/// The id of a cache that has never made a copy. No slot ever has this id.
const NO_ID: u64 = u64::MAX;

thread_local! {
    /// How many of this thread's hits have found no copy.
    static HITS_WITHOUT_COPY: Cell<u64> = const { Cell::new(0) };
}

/// The copy of a cache's only entry. The cache must be locked to insert or remove it.
pub(crate) struct SingleCopy {
    cache_id: AtomicU64,
}

impl SingleCopy {
    pub(crate) fn new() -> Self {
        Self { cache_id: AtomicU64::new(NO_ID) }
    }

    /// Returns the key and the value, if there is a copy. The types must [fit](super::fits).
    #[inline]
    pub(crate) fn get<K: Scalar, V: Scalar>(&self) -> Option<(K, V)> {
        let id = self.cache_id.load(Relaxed);
        let copy = slot_of(id as u32).read(&id, K::WORDS + V::WORDS)?;
        Some((K::unpack(&copy.words), V::unpack(&copy.words[K::WORDS..])))
    }

    /// Counts a hit that has found no copy, and returns whether that hit should make one.
    #[inline]
    pub(crate) fn should_insert(&self) -> bool {
        let hits = HITS_WITHOUT_COPY.with(|hits| hits.replace(hits.get() + 1));
        let id = self.cache_id.load(Relaxed);
        id == NO_ID || FrontCache::should_insert(id as u32, hits)
    }

    pub(crate) fn insert<K: Scalar, V: Scalar>(&self, key: &K, value: &V) {
        let mut id = self.cache_id.load(Relaxed);
        if id == NO_ID {
            id = new_cache_id();
            self.cache_id.store(id, Relaxed);
        }
        slot_of(id as u32).try_write(id, EntryCopy { deadline: NEVER, words: pack(key, value) });
    }

    pub(crate) fn remove(&self) {
        let id = self.cache_id.load(Relaxed);
        if id != NO_ID {
            slot_of(id as u32).clear(id);
        }
    }
}
