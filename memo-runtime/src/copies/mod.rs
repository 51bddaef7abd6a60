//! Copies of hot entries whose keys and values are a few numbers, read with no atomic exchange.
//!
//! All caches share one fixed table of cells, so there is nothing to allocate, grow or free. A cell
//! is a sequence lock made only of atomics: a reader trusts what it has loaded if the version is even
//! and has not changed meanwhile. A copy is made by a reader inside the entry's shard, and withdrawn
//! by a writer, so it never outlasts its entry.

mod counter;
mod scalar;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use once_cell::sync::OnceCell;

use self::counter::Counter;
pub use self::scalar::Scalar;
use crate::sync::{AtomicU64, fence, global, size};

const CELLS: usize = size(8192, 2);
/// The room in a cell for a key and its value.
const WORDS: usize = 5;
/// One hit in this many may displace another copy. That writes to a line that others read.
const DISPLACE_EVERY: u64 = size(64, 2) as u64;
/// A cache with more entries makes no new copies, since too few of its hits would find one.
const MOST_ENTRIES: usize = size(2 * CELLS, 1024);
const NO_CACHE: u64 = 0;

#[repr(align(64))]
struct Cell {
    version: AtomicU64,
    cache: AtomicU64,
    deadline: AtomicU64,
    words: [AtomicU64; WORDS],
}

impl Cell {
    const fn new() -> Self {
        let (version, cache) = (AtomicU64::new(0), AtomicU64::new(NO_CACHE));
        let words = [const { AtomicU64::new(0) }; WORDS];
        Self { version, cache, deadline: AtomicU64::new(0), words }
    }

    #[inline]
    fn of(hash: u32) -> &'static Self {
        global! {
            static TABLE: [Cell; CELLS] = [const { Cell::new() }; CELLS];
        }
        &TABLE[hash as usize % CELLS]
    }
}

/// A key and its value, as a cell holds them.
pub(crate) type Words = [u64; WORDS];

/// Whether a cell has room for such an entry.
pub(crate) const fn fit<K: Scalar, V: Scalar>() -> bool {
    K::WORDS + V::WORDS <= WORDS
}

pub(crate) fn pack<K: Scalar, V: Scalar>(key: &K, value: &V) -> Words {
    let mut words = [0; WORDS];
    key.pack(&mut words);
    value.pack(&mut words[K::WORDS..]);
    words
}

/// What a cache that has made copies is known by.
struct Owner {
    /// Never used again, so the copies of a cache that is dropped need not be withdrawn.
    id: u64,
    counter: Counter,
}

/// One cache's part in the table.
#[derive(Default)]
pub(crate) struct Copies {
    owner: OnceCell<Owner>,
    /// Only a hint.
    consulted: AtomicBool,
}

impl Copies {
    /// Whether the cache has ever made one.
    #[inline]
    pub(crate) fn exist(&self) -> bool {
        self.owner.get().is_some()
    }

    /// Whether it is worth a hit's while to look for one.
    #[inline]
    pub(crate) fn are_consulted(&self) -> bool {
        self.consulted.load(Relaxed)
    }

    /// The value of the copy with `hash`, counted as a hit, if `accept` takes its key and deadline.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get<K: Scalar, V: Scalar>(
        &self,
        hash: u32,
        accept: impl FnOnce(&K, u64) -> bool,
    ) -> Option<V> {
        let (owner, cell) = (self.owner.get()?, Cell::of(hash));
        let version = cell.version.load(Acquire);
        let (cache, deadline) = (cell.cache.load(SeqCst), cell.deadline.load(Relaxed));
        let mut words = [0; WORDS];
        for (word, atomic) in words.iter_mut().zip(&cell.words[..K::WORDS + V::WORDS]) {
            *word = atomic.load(Relaxed);
        }
        fence(Acquire);
        let whole = cell.version.load(Relaxed) == version & !1 && cache == owner.id;
        (whole && accept(&K::unpack(&words), deadline) && owner.counter.count())
            .then(|| V::unpack(&words[K::WORDS..]))
    }

    /// Whether a cache of about this many `entries` is to make any.
    #[inline]
    pub(crate) fn suit(&self, entries: usize) -> bool {
        // Shards differ in their idea of `entries`, so it takes a margin to stop looking.
        if entries > MOST_ENTRIES * 3 / 2 && self.are_consulted() {
            self.consulted.store(false, Relaxed);
        }
        entries <= MOST_ENTRIES
    }

    /// Whether to copy a hot entry with `hash`, at a reader's hit number `hits`.
    #[inline]
    pub(crate) fn wants(hash: u32, hits: u64) -> bool {
        hits % DISPLACE_EVERY == 0 || Cell::of(hash).cache.load(Relaxed) == NO_CACHE
    }

    /// Makes a copy, unless the cell is busy. The caller is inside the entry's shard.
    pub(crate) fn insert(&self, hash: u32, words: Words, deadline: u64, counted: bool) {
        static IDS: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(NO_CACHE + 1);
        if !self.exist() {
            let Some(counter) = Counter::new(counted) else { return };
            let _ = self.owner.set(Owner { id: IDS.fetch_add(1, Relaxed), counter });
        }
        let (Some(owner), cell) = (self.owner.get(), Cell::of(hash)) else { return };
        if !self.are_consulted() {
            self.consulted.store(true, Relaxed);
        }
        let version = cell.version.load(Relaxed) & !1;
        if cell.version.compare_exchange(version, version + 1, Acquire, Relaxed).is_ok() {
            fence(Release);
            cell.cache.store(owner.id, Relaxed);
            cell.deadline.store(deadline, Relaxed);
            cell.words.iter().zip(words).for_each(|(atomic, word)| atomic.store(word, Relaxed));
            cell.version.store(version + 2, Release);
        }
    }

    /// Forgets the copy with `hash`. Readers are excluded from the entry's shard. A cell that
    /// somebody is overwriting has lost that copy already.
    pub(crate) fn withdraw(&self, hash: u32) {
        if let Some(owner) = self.owner.get() {
            let _ = Cell::of(hash).cache.compare_exchange(owner.id, NO_CACHE, SeqCst, SeqCst);
        }
    }

    /// Lets this thread count hits on copies, without which it takes none.
    #[inline]
    pub(crate) fn prepare_thread() {
        counter::prepare_thread();
    }

    pub(crate) fn hits(&self) -> u64 {
        self.owner.get().map_or(0, |owner| owner.counter.total())
    }
}
