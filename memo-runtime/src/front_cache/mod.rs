//! The front cache: copies of hot entries, which a hit reads without any atomic exchange.
//!
//! It takes only entries whose key and value are a few numbers (see [`Scalar`]). All caches share
//! one fixed table of [`seqlock`] slots, so there is nothing to allocate, grow or free. An entry's
//! hash picks its slot, and a new copy replaces whichever copy was there.
//!
//! A reader inserts a copy while it is inside the entry's shard, and a writer removes the copy while
//! it excludes the readers of that shard. So a copy never outlives its entry.

mod counter;
mod scalar;
mod seqlock;
mod single;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use once_cell::sync::OnceCell;

use self::counter::HitCounter;
pub use self::scalar::Scalar;
pub(crate) use self::seqlock::{EntryCopy, SeqlockSlot, Words};
use self::seqlock::{NO_CACHE, WORDS};
pub(crate) use self::single::SingleCopy;
use crate::sync::{global, size};

const SLOT_COUNT: usize = size(8192, 2);
/// Only one hit in this many may replace another copy, because that writes to a cache line which
/// other threads are reading.
const REPLACE_EVERY: u64 = size(64, 2) as u64;
/// A cache with more entries than this makes no new copies, since too few hits would find one.
const MAX_ENTRIES: usize = size(2 * SLOT_COUNT, 1024);

/// The slot for the entries that have `hash`, in any cache.
#[inline]
fn slot_of(hash: u32) -> &'static SeqlockSlot {
    global! {
        static SLOTS: [SeqlockSlot; SLOT_COUNT] = [const { SeqlockSlot::new() }; SLOT_COUNT];
    }
    &SLOTS[hash as usize % SLOT_COUNT]
}

/// A number that marks one cache's copies, and that no other cache has had.
fn new_cache_id() -> u64 {
    static NEXT_CACHE_ID: AtomicU64 = AtomicU64::new(NO_CACHE + 1);
    NEXT_CACHE_ID.fetch_add(1, Relaxed)
}

/// Whether a slot has room for a key `K` and a value `V`.
pub(crate) const fn fits<K: Scalar, V: Scalar>() -> bool {
    K::WORDS + V::WORDS <= WORDS
}

/// Encodes an entry for [`FrontCache::insert`]. The types must [fit](fits).
pub(crate) fn pack<K: Scalar, V: Scalar>(key: &K, value: &V) -> Words {
    let mut words = [0; WORDS];
    key.pack(&mut words);
    value.pack(&mut words[K::WORDS..]);
    words
}

/// What a cache gets when it makes its first copy.
struct Membership {
    /// Marks this cache's copies. An id is never reused, so a cache that is dropped can leave its
    /// copies in the table.
    cache_id: u64,
    hits: HitCounter,
}

/// One cache's access to the shared table.
#[derive(Default)]
pub(crate) struct FrontCache {
    membership: OnceCell<Membership>,
    /// Whether hits look for a copy. This is only a hint: a hit is correct either way.
    consulted: AtomicBool,
}

impl FrontCache {
    /// Whether the cache has ever made a copy.
    #[inline]
    pub(crate) fn has_been_used(&self) -> bool {
        self.membership.get().is_some()
    }

    /// Whether a hit should look for a copy before it goes to the shard.
    #[inline]
    pub(crate) fn is_consulted(&self) -> bool {
        self.consulted.load(Relaxed)
    }

    /// Sends hits to the shard, until one of them makes a copy again.
    pub(crate) fn stop_consulting(&self) {
        self.consulted.store(false, Relaxed);
    }

    /// Returns the value of the copy for `hash` and counts a hit, if `accept` approves of the copy's
    /// key, value and deadline. A thread's first attempt finds nothing, and sets up its hit counters.
    #[inline]
    pub(crate) fn get<K: Scalar, V: Scalar>(
        &self,
        hash: u32,
        accept: impl FnOnce(&K, &V, u64) -> bool,
    ) -> Option<V> {
        let membership = self.membership.get()?;
        let copy = slot_of(hash).read(&membership.cache_id, K::WORDS + V::WORDS)?;
        let value = V::unpack(&copy.words[K::WORDS..]);
        if accept(&K::unpack(&copy.words), &value, copy.deadline) && membership.hits.try_count() {
            Some(value)
        } else {
            None
        }
    }

    /// Returns whether a cache of about this many `entries` should make copies. If the cache is far
    /// too large, this also stops its hits from looking for copies.
    #[inline]
    pub(crate) fn suits(&self, entries: usize) -> bool {
        // Each shard estimates `entries` from its own size. Without the margin, shards that
        // disagree would keep switching the flag on and off.
        if entries > MAX_ENTRIES * 3 / 2 && self.is_consulted() {
            self.consulted.store(false, Relaxed);
        }
        entries <= MAX_ENTRIES
    }

    /// Whether to copy a hot entry with `hash`, for a reader whose slot has counted `hits`.
    #[inline]
    pub(crate) fn should_insert(hash: u32, hits: u64) -> bool {
        hits % REPLACE_EVERY == 0 || slot_of(hash).is_empty()
    }

    /// Makes a copy, unless its slot is being written or no hit counter is free. `counted` says
    /// whether the cache keeps statistics. The caller must be inside the entry's shard.
    pub(crate) fn insert(&self, hash: u32, words: Words, deadline: u64, counted: bool) {
        let Some(membership) = self.membership(counted) else { return };
        if !self.is_consulted() {
            self.consulted.store(true, Relaxed);
        }
        slot_of(hash).try_write(membership.cache_id, EntryCopy { deadline, words });
    }

    /// Returns the membership, and makes it on first use. Returns `None` if no hit counter is free.
    #[inline]
    fn membership(&self, counted: bool) -> Option<&Membership> {
        if !self.has_been_used() {
            let hits = HitCounter::new(counted)?;
            let cache_id = new_cache_id();
            // If another thread was faster, its membership stays and ours is dropped.
            let _ = self.membership.set(Membership { cache_id, hits });
        }
        self.membership.get()
    }

    /// Removes this cache's copy for `hash`, if there is one. The caller must have excluded the
    /// readers from the entry's shard, so that none of them inserts the copy again.
    pub(crate) fn remove(&self, hash: u32) {
        if let Some(membership) = self.membership.get() {
            slot_of(hash).clear(membership.cache_id);
        }
    }

    /// How many of this cache's hits were served from copies.
    pub(crate) fn hits(&self) -> u64 {
        self.membership.get().map_or(0, |membership| membership.hits.total())
    }
}
