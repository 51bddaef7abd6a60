//! The numbers of keys and the capacities that several sections and contestants share.

/// The number of keys in a small live set.
pub const LIVE: usize = 1024;
/// A capacity that holds [`LIVE`] keys, however unevenly they fall on a peer's shards.
pub const ROOMY: usize = 4 * LIVE;
/// The capacity of a cache that has to evict. About three in four skewed calls hit in it.
pub const FULL: usize = 10_000;
/// The number of keys in a skewed load.
pub const SKEWED: usize = 100_000;
