//! One slot of the front cache: a sequence lock around the copy of one entry.
//!
//! A writer makes the version odd, stores the fields, and makes the version even again. A reader
//! loads the version, the fields, and the version again. It trusts the fields only if the version
//! was even and did not change. So a reader writes nothing and never waits. Every field is an
//! atomic, so a read that overlaps a write is discarded, but is not a data race.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::sync::modelled::{AtomicU64, fence};

/// How many words a slot has for a key and its value. With these, a slot fills one cache line.
pub(super) const WORDS: usize = 5;
/// The cache id of an empty slot.
pub(super) const NO_CACHE: u64 = 0;

/// A key followed by its value, as a slot holds them.
pub(crate) type Words = [u64; WORDS];

/// The copy of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EntryCopy {
    pub(crate) deadline: u64,
    pub(crate) words: Words,
}

#[repr(align(64))]
pub(crate) struct SeqlockSlot {
    /// Odd while a writer is storing the other fields.
    version: AtomicU64,
    /// The id of the cache that the copy belongs to, or [`NO_CACHE`].
    cache_id: AtomicU64,
    deadline: AtomicU64,
    words: [AtomicU64; WORDS],
}

impl SeqlockSlot {
    pub(crate) const fn new() -> Self {
        Self {
            version: AtomicU64::new(0),
            cache_id: AtomicU64::new(NO_CACHE),
            deadline: AtomicU64::new(0),
            words: [const { AtomicU64::new(0) }; WORDS],
        }
    }

    /// Whether the slot holds no copy. The answer is only a hint.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.cache_id.load(Relaxed) == NO_CACHE
    }

    /// Returns the copy, if it belongs to `cache_id` and no writer interfered. Only the first
    /// `word_count` words are loaded, and the others are zero.
    ///
    /// `cache_id` is a reference so that it is loaded after the fence, which saves an instruction.
    #[inline]
    pub(crate) fn read(&self, cache_id: &u64, word_count: usize) -> Option<EntryCopy> {
        // `Acquire` makes the fields at least as new as this version.
        let version = self.version.load(Acquire);
        // `SeqCst` orders this load with `clear`, so a read that starts after a removal misses.
        let found_id = self.cache_id.load(SeqCst);
        let deadline = self.deadline.load(Relaxed);
        let mut words = [0; WORDS];
        for (word, atomic) in words.iter_mut().zip(&self.words[..word_count]) {
            *word = atomic.load(Relaxed);
        }
        // If a load above saw a later writer's store, this fence makes its odd version visible.
        fence(Acquire);
        // An odd `version` never passes this test, because the version only rises.
        let is_consistent = self.version.load(Relaxed) == version & !1;
        (is_consistent && found_id == *cache_id).then_some(EntryCopy { deadline, words })
    }

    /// Replaces the copy. Does nothing if another writer is at work on the slot.
    #[inline]
    pub(crate) fn try_write(&self, cache_id: u64, copy: EntryCopy) {
        let version = self.version.load(Relaxed) & !1;
        // `Acquire` orders our stores after those of the previous writer.
        if self.version.compare_exchange(version, version + 1, Acquire, Relaxed).is_err() {
            return;
        }
        // This fence pairs with the fence in `read`.
        fence(Release);
        self.cache_id.store(cache_id, Relaxed);
        self.deadline.store(copy.deadline, Relaxed);
        for (atomic, word) in self.words.iter().zip(copy.words) {
            atomic.store(word, Relaxed);
        }
        self.version.store(version + 2, Release);
    }

    /// Empties the slot if its copy belongs to `cache_id`.
    ///
    /// This does not take the sequence lock. If a writer is at work, the old copy is lost anyway.
    #[inline]
    pub(crate) fn clear(&self, cache_id: u64) {
        let _ = self.cache_id.compare_exchange(cache_id, NO_CACHE, SeqCst, SeqCst);
    }
}
