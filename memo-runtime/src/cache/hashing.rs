//! From a key to the 31 bits that the table uses.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;

use crate::sync::random;

/// The user's `BuildHasher`, with its type hidden so that `Cache` needs no parameter for it.
pub(crate) type CustomHasher = Box<dyn Fn(&dyn Fn(&mut dyn Hasher)) -> u64 + Send + Sync>;

pub(crate) fn custom_hasher(build: impl BuildHasher + Send + Sync + 'static) -> CustomHasher {
    Box::new(move |feed| {
        let mut hasher = build.build_hasher();
        feed(&mut hasher);
        hasher.finish()
    })
}

/// The default hasher, seeded for one cache from the operating system's randomness.
pub(super) struct Seed(u64, SharedSeed);

impl Seed {
    pub(super) fn random() -> Self {
        Self(random(), SharedSeed::from_u64(random()))
    }

    #[inline]
    pub(super) fn hash(&self, key: &impl Hash) -> u32 {
        let mut hasher = FoldHasher::with_seed(self.0, &self.1);
        key.hash(&mut hasher);
        narrow(hasher.finish())
    }
}

#[cold]
pub(super) fn hash_with(hasher: &CustomHasher, feed: &dyn Fn(&mut dyn Hasher)) -> u32 {
    let hash = hasher(feed);
    narrow(hash ^ hash >> 32)
}

/// Multiplies by the golden ratio, so that every bit has a say even if the hasher is weak.
#[inline]
fn narrow(hash: u64) -> u32 {
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 33) as u32
}
