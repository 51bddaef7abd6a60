//! The `eq` option, with which the user compares keys that have no hash.
//!
//! `eq` is the user's code, so it cannot run under the lock, where the cache compares other keys.
//! Instead a call copies the stored keys out, and compares them with no lock held. If its key equals
//! one of them, it takes that entry's hash. Otherwise it takes a hash that no entry has. The other
//! steps then treat equal *pseudo-hashes* as equal keys. Such a cache has one shard.

use std::collections::HashSet;

use crate::cache::hashing::Location;
use crate::cache::shard::Shard;
use crate::cache::shard::state::{ShardGuard, ShardTable};
use crate::raw::{SlotState, SlotTypes};
use crate::wait::RunIds;

type KeyComparison<K> = Box<dyn Fn(&K, &K) -> bool + Send + Sync>;

pub(crate) struct CustomEq<K> {
    pub(crate) eq: KeyComparison<K>,
    /// Copies a stored key, so that it can be compared after unlocking.
    pub(crate) clone_key: fn(&K) -> K,
}

/// A key's pseudo-hash. It is valid only until the shard begins another run, which adds a key.
pub(crate) struct PseudoHash {
    location: Location,
    run_ids: RunIds,
}

pub(in crate::cache) fn pseudo_hash<K, V>(
    custom: &CustomEq<K>,
    table: &ShardTable,
    types: &SlotTypes<K, V>,
    key: &K,
) -> PseudoHash {
    // This is declared before the guard, so that the copies are dropped after it in a panic too.
    let mut stored: Vec<(u32, K)> = Vec::new();
    let mut guard = table.lock(0);
    let (slab, _, writer) = guard.view();
    let run_ids = writer.run_ids;
    for state in [SlotState::Ready, SlotState::Pending] {
        for (id, header) in slab.headers() {
            if header.state() == state && !writer.in_flight.is_hidden(id) {
                stored.push((header.hash(), (custom.clone_key)(types.key(slab.entry(id)))));
            }
        }
    }
    drop(guard);

    let hash = match stored.iter().find(|(_, old)| (custom.eq)(old, key)) {
        Some(&(hash, _)) => hash,
        None => least_unused_hash(stored.iter().map(|&(hash, _)| hash).collect()),
    };
    PseudoHash { location: Location::in_first_shard(hash), run_ids }
}

fn least_unused_hash(used: HashSet<u32>) -> u32 {
    let mut hash = 0;
    while used.contains(&hash) {
        hash += 1;
    }
    hash
}

/// Locks the shard, and returns a location that is valid under that lock. If a run has begun since
/// `pseudo_hash` looked at the keys, it asks again.
pub(in crate::cache) fn lock<'a>(
    table: &'a ShardTable,
    pseudo_hash: &dyn Fn() -> PseudoHash,
) -> (ShardGuard<'a>, Location) {
    loop {
        let PseudoHash { location, run_ids } = pseudo_hash();
        let mut guard = table.lock(location.shard());
        let (_, _, writer) = guard.view();
        if writer.run_ids == run_ids {
            return (guard, location);
        }
    }
}

/// Under `eq`, detaches every run before a key is invalidated or replaced. The user's `eq` need not
/// be transitive, so the key may equal runs with several pseudo-hashes.
pub(in crate::cache) fn detach_all_runs(shard: &mut Shard<'_>) {
    if shard.shared.config.has_eq {
        shard.detach_all();
    }
}
