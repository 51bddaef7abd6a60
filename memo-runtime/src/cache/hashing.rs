//! From a key to its shard, and to the 32 bits that the shard knows it by.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;

use crate::key::Pieces;
use crate::sync::random;

/// The user's `BuildHasher`, with its type hidden so that `Cache` needs no parameter for it.
pub(crate) type CustomHasher = Box<dyn Fn(&dyn Fn(&mut dyn Hasher)) -> u64 + Send + Sync>;

pub(crate) fn custom_hasher(build: impl BuildHasher + Send + Sync + 'static) -> CustomHasher {
    Box::new(move |feed| {
        let mut hasher = Pieces(build.build_hasher());
        feed(&mut hasher);
        let hash = hasher.finish();
        hash ^ hash >> 32
    })
}

/// The default hasher, seeded for one cache from the operating system's randomness.
pub(crate) struct Seed(u64, SharedSeed);

impl Seed {
    pub(crate) fn random() -> Self {
        Self(random(), SharedSeed::from_u64(random()))
    }

    /// The place of `key` among `shards`, by the `custom` hasher if there is one.
    #[inline]
    pub(crate) fn place(
        &self,
        custom: Option<&CustomHasher>,
        key: &impl Hash,
        shards: usize,
    ) -> Place {
        let Some(hasher) = custom else { return Place::new(self.hash(key), shards) };
        Place::new(hasher(&|mut hasher: &mut dyn Hasher| key.hash(&mut hasher)), shards)
    }

    #[inline]
    pub(crate) fn hash(&self, key: &impl Hash) -> u64 {
        let mut hasher = Pieces(FoldHasher::with_seed(self.0, &self.1));
        key.hash(&mut hasher);
        hasher.finish()
    }
}

/// Where a key belongs: its hash above its shard, in one word so that it travels in a register.
#[derive(Clone, Copy, Default)]
pub struct Place(u64);

impl Place {
    /// Multiplies by the golden ratio, so that every bit has a say even if the hasher is weak.
    /// `shards` is a power of two, up to 256.
    #[inline]
    pub(super) fn new(hash: u64, shards: usize) -> Self {
        let mixed = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self(mixed >> 32 << 32 | mixed >> 24 & (shards as u64 - 1))
    }

    /// In the first shard.
    pub(super) fn first(hash: u32) -> Self {
        Self(u64::from(hash) << 32)
    }

    #[inline]
    pub(crate) fn hash(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub(super) fn shard(self) -> usize {
        usize::from(self.0 as u8)
    }
}

/// For a `hashbrown` table, which looks at the lowest bits and at the highest.
#[inline]
pub(crate) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
