//! Hashes a key, to choose its shard and its bucket in that shard's index.
//!
//! Each cache has a random seed, so nobody can prepare keys that collide. Keys are always compared
//! in full, so a collision costs time and never gives a wrong answer.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;

use crate::key::ChunkingHasher;
use crate::sync::random;

/// The user's `BuildHasher`, with its type hidden so that `Cache` needs no parameter for it. The
/// argument feeds the key to a hasher.
pub(crate) type CustomHasher = Box<dyn Fn(&dyn Fn(&mut dyn Hasher)) -> u64 + Send + Sync>;

pub(crate) fn custom_hasher(build: impl BuildHasher + Send + Sync + 'static) -> CustomHasher {
    Box::new(move |feed| {
        let mut hasher = ChunkingHasher(build.build_hasher());
        feed(&mut hasher);
        let hash = hasher.finish();
        hash ^ hash >> 32
    })
}

/// The default hasher, seeded for one cache from the operating system's randomness.
pub(crate) struct Seed {
    per_hasher: u64,
    shared: SharedSeed,
}

impl Seed {
    pub(crate) fn random() -> Self {
        Self { per_hasher: random(), shared: SharedSeed::from_u64(random()) }
    }

    /// The location of `key`, by the `custom` hasher if there is one.
    #[inline]
    pub(crate) fn locate(
        &self,
        custom: Option<&CustomHasher>,
        key: &impl Hash,
        mask: LocationMask,
    ) -> Location {
        let Some(hasher) = custom else { return Location::new(self.hash(key), mask) };
        Location::new(hasher(&|mut hasher: &mut dyn Hasher| key.hash(&mut hasher)), mask)
    }

    #[inline]
    pub(crate) fn hash(&self, key: &impl Hash) -> u64 {
        let mut hasher = ChunkingHasher(FoldHasher::with_seed(self.per_hasher, &self.shared));
        key.hash(&mut hasher);
        hasher.finish()
    }
}

/// Where a key belongs. The high 32 bits are its hash and the next 8 bits are its shard's number,
/// so that the two travel in one register.
#[derive(Clone, Copy, Default)]
pub struct Location(u64);

/// The bits of a [`Location`] that one cache uses.
#[derive(Clone, Copy)]
pub(crate) struct LocationMask(u64);

impl LocationMask {
    /// `shard_count` is a power of two, up to 256.
    pub(crate) const fn new(shard_count: usize) -> Self {
        Self(u64::MAX << 32 | (shard_count as u64 - 1) << 24)
    }
}

impl Location {
    #[inline]
    pub(super) fn new(hash: u64, mask: LocationMask) -> Self {
        // Multiplying by the golden ratio lets every bit count, even if the hasher is weak.
        Self(hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) & mask.0)
    }

    pub(super) fn in_first_shard(hash: u32) -> Self {
        Self(u64::from(hash) << 32)
    }

    #[inline]
    pub(crate) fn hash(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub(super) fn shard(self) -> usize {
        (self.0 as u32 >> 24) as usize
    }
}

/// Widens a hash for a `hashbrown` table, which uses both the lowest and the highest bits.
#[inline]
pub(crate) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
