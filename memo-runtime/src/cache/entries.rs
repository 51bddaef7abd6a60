//! Copies out a cache's fresh entries, for `Cache::entries`.
//!
//! Cloning is the user's code, so a shard cannot stay locked, and its entries may move or be replaced
//! meanwhile. A key's hash never changes, though. So the walk lists a shard's hashes and then looks up
//! each one. It finds no key twice, and misses no key that has a fresh value all the time.

use std::time::Duration;

use super::core::{AnyCore, Core};
use super::reclaim::{ProtectedEntry, protect};
use crate::clock::NEVER;
use crate::identity::{Liveness, liveness};
use crate::raw::EntryRef;
use crate::stats::Entry;

/// How old a fresh entry is, and how long it stays fresh.
#[derive(Clone, Copy)]
struct EntryAge {
    age: Duration,
    expires_in: Option<Duration>,
}

/// Returns a copy of each fresh entry. This is neither counted nor a use of the entries.
pub(crate) fn fresh_entries<K: Clone, V: Clone>(core: &Core<K, V>) -> Vec<Entry<K, V>> {
    let mut entries = Vec::new();
    for_each_fresh(core, &mut |entry, EntryAge { age, expires_in }| {
        let key = core.types.key(entry).clone();
        let value = core.types.value(entry).clone();
        entries.push(Entry { key, value, age, expires_in });
    });
    entries
}

/// Calls `visit` for each fresh entry, with no shard locked.
fn for_each_fresh(core: &dyn AnyCore, visit: &mut dyn FnMut(EntryRef<'_>, EntryAge)) {
    for shard in 0..core.shared().shard_count {
        for hash in ready_hashes(core, shard) {
            for (protected, age) in protect_fresh(core, shard, hash) {
                let entry = protected.entry();
                // An entry whose `Identity` has lost its object counts as expired.
                if liveness(|| core.have_equal_keys(entry, entry)) != Liveness::Gone {
                    visit(entry, age);
                }
            }
        }
    }
}

/// Returns the hashes of a shard's ready entries, each only once.
fn ready_hashes(core: &dyn AnyCore, shard: usize) -> Vec<u32> {
    let Some(mut guard) = core.table().lock_if_used(shard) else { return Vec::new() };
    let (slab, ..) = guard.view();
    let ready = (0..slab.id_bound()).filter_map(|id| slab.ready(id));
    let mut hashes: Vec<u32> = ready.map(|ready| ready.header.hash()).collect();
    drop(guard);
    hashes.sort_unstable();
    hashes.dedup();
    hashes
}

/// Protects the fresh entries that have `hash`.
fn protect_fresh(
    core: &dyn AnyCore,
    shard: usize,
    hash: u32,
) -> Vec<(ProtectedEntry<'_>, EntryAge)> {
    let mut guard = core.table().lock(shard);
    let now = core.shared().clock.now();
    let (slab, reader, _) = guard.view();
    let mut fresh = Vec::new();
    // The closure never reports a match, so that it sees every candidate.
    reader.index.find(hash, |id| -> Option<()> {
        let header = slab.ready(id)?.header;
        let deadline = reader.deadline(id, header);
        if header.hash() == hash && now < deadline {
            let age = Duration::from_nanos(now.saturating_sub(header.time()));
            let expires_in = (deadline != NEVER).then(|| Duration::from_nanos(deadline - now));
            fresh.push((id, EntryAge { age, expires_in }));
        }
        None
    });
    fresh.into_iter().map(|(id, age)| (protect(core, &mut guard, shard, id), age)).collect()
}
