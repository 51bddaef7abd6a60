//! Stores a value that no run has computed, for `prime` and `Cache::insert`.
//!
//! This is a claim and a completion under one lock. It also acts as an invalidation: runs in flight
//! for the key are detached, so none of them can overwrite the new value.

use super::payload::{AnyPayload, Payload, lock_shard_of, timestamps};
use crate::cache::core::{AnyCore, Core};
use crate::cache::hashing::Location;
use crate::cache::maintenance::{evict_to_capacity, maintain_at};
use crate::cache::options::eq;
use crate::cache::reclaim::edit_and_unlock;
use crate::cache::shard::ValueMetadata;

/// `ttl` is a limit on the entry's lifetime, beside those of the cache.
pub(crate) fn insert<K, V>(
    core: &Core<K, V>,
    location: Location,
    key: K,
    value: V,
    tags: &[String],
    ttl: u64,
) {
    let mut key = Some(key);
    let clone = |_: &V| unreachable!("an inserted value is moved");
    let mut payload =
        Payload { core, key: &mut key, result: None, value: Some(value), clone, valid_if: None };
    insert_payload(core, location, &mut payload, tags, ttl);
}

fn insert_payload(
    core: &dyn AnyCore,
    location: Location,
    payload: &mut dyn AnyPayload,
    tags: &[String],
    ttl: u64,
) {
    let shared = core.shared();
    let now = shared.clock.now();
    let mut new = None;
    if let Some(times) = timestamps(shared, payload, now, ttl) {
        new = Some(ValueMetadata { times, size: payload.weigh(None, assumed_run_time(core)) });
    }
    maintain_at(core, shared, || now);
    shared.detect_identity_key(|| payload.key_matches(None));

    let (guard, location) = lock_shard_of(core, payload, location);
    let (hash, number) = (location.hash(), location.shard());
    let mut over_capacity = false;
    let removed = edit_and_unlock(core, guard, number, &mut |shard| {
        eq::detach_all_runs(shard);
        let older = shard.all_matches(hash, |entry| payload.key_matches(Some(entry)));
        let (id, _) = shard.insert_pending(hash, tags, None, |slot| payload.put_key(slot));
        let freed = shard.supersede(&older);
        over_capacity =
            shard.store_or_discard(id, new.as_ref(), freed, |slot| payload.put_value(slot));
    });
    let dependants = shared.remove_dependants_of_key(hash);
    if over_capacity {
        evict_to_capacity(core, Some(number));
    }
    // These run the user's code, which may panic, so they come after all of our own work.
    drop(dependants);
    drop(removed);
}

/// The `cost` policy takes an inserted value to cost as much as the cache's average run.
fn assumed_run_time(core: &dyn AnyCore) -> u64 {
    if core.shared().read_buffers.is_none() {
        return 0;
    }
    // A cache with read buffers has only one shard.
    let mut guard = core.table().lock(0);
    let (_, _, writer) = guard.view();
    writer.stats.mean_run_nanos()
}
