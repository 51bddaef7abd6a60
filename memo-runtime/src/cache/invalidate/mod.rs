//! Invalidation: removing entries by key, by tag, by a predicate, or all at once.
//!
//! Every invalidation does the same three things:
//!
//! 1. It removes the ready entries that it covers.
//! 2. It *detaches* the pending ones. Their runs may have read old data, so nobody else may join
//!    them, and their results are not stored. The callers that are already waiting still get those
//!    results.
//! 3. It removes the tracked entries, in any cache, that were made from what it removed.
//!
//! One key is in one shard, so its invalidation is atomic. The others visit the shards one at a time,
//! and raise a [`barrier`] meanwhile.
//!
//! `expire` takes the same steps, with two differences. A ready entry stays as a stale one if the cache
//! has `stale`, and the tracked entries that were made from it expire too, instead of being removed.

pub(super) mod barrier;

use std::sync::atomic::Ordering::SeqCst;

use self::barrier::{BarrierGuard, GlobalBarriers};
use super::core::{AnyCore, Core};
use super::hashing::Location;
use super::hit::probe::{AnyProbe, EquivalentKey, Probe};
use super::maintenance::{self, CompactOnDrop};
use super::miss::ticket::settled_entries;
use super::options::eq;
use super::reclaim::{Garbage, ProtectedEntry, edit_and_unlock, protect, visit_all_shards};
use super::shard::state::{Freshness, ShardGuard};
use super::shard::{Shard, tags};
use crate::key::{Hashed, Query};
use crate::raw::{EntryRef, SlotState};
use crate::track::{self, Change, ChangedResults, RemovedDependants};

/// Invalidates or expires the key of a memoized function. Returns true if that removed a value, or
/// ended the fresh period of one.
pub(crate) fn by_query<K, V>(
    core: &Core<K, V>,
    query: impl Query<Owned = K>,
    change: Change,
) -> bool {
    let (guard, location) = core.lock_shard_of(query);
    by_probe(core, guard, location, &Probe { types: core.types, key: Hashed(query) }, change)
}

/// [`by_query`] for a `Cache`, which never has `eq`.
pub(crate) fn by_key<K, V>(core: &Core<K, V>, key: impl EquivalentKey<K>, change: Change) -> bool {
    let location = core.shared.locate(&key);
    let guard = core.table.lock(location.shard());
    by_probe(core, guard, location, &Probe { types: core.types, key }, change)
}

fn by_probe(
    core: &dyn AnyCore,
    guard: ShardGuard<'_>,
    location: Location,
    probe: &dyn AnyProbe,
    change: Change,
) -> bool {
    let mut had_value = false;
    let removed = edit_and_unlock(core, guard, location.shard(), &mut |shard| {
        eq::detach_all_runs(shard);
        for id in shard.all_matches(location.hash(), |entry| probe.matches(entry)) {
            had_value |= match change {
                Change::Invalidated => shard.invalidate(id),
                Change::Expired => {
                    // The entry may stay, so its node needs a label by which the change finds it.
                    if let Some(nodes) = &shard.reader.nodes {
                        nodes.label_by_key(id);
                    }
                    shard.expire(id)
                }
            };
        }
    });
    let dependants = core.shared().update_dependants_of_key(location.hash(), change);
    // These run the user's code, which may panic, so they come after all of our own work.
    drop((removed, dependants));
    had_value
}

/// Calls `visit` with each stored key that equals `key`, whether its entry is ready or pending. No
/// lock is held during the calls.
#[cfg(feature = "store")]
pub(crate) fn visit_equal_keys<K, V>(
    core: &Core<K, V>,
    location: Location,
    key: &K,
    visit: &mut dyn FnMut(&K),
) {
    // This is declared before the guard, because dropping an entry may lock the shard.
    let mut entries = Vec::new();
    let mut guard = core.table.lock(location.shard());
    let is_equal = |entry: EntryRef<'_>| core.keys_equal(core.types.key(entry), key);
    let shard = Shard::edit(&core.shared, &mut guard, location.shard());
    let ids = shard.all_matches(location.hash(), is_equal);
    for id in ids {
        entries.push(protect(core, &mut guard, location.shard(), id));
    }
    drop(guard);
    for entry in &entries {
        visit(core.types.key(entry.entry()));
    }
}

/// Invalidates every entry.
pub(crate) fn clear(core: &dyn AnyCore) -> Garbage<'_> {
    let _barrier = BarrierGuard::raise(&core.shared().barrier);
    let mut garbage = in_all_shards(core, ChangedResults::OfAllKeys, &mut |shard| shard.clear());
    garbage.push(Box::new(CompactOnDrop(core)));
    garbage
}

/// Turns the cache on or off. A disabled cache is empty, and stores nothing.
pub(crate) fn set_enabled(core: &dyn AnyCore, enabled: bool) {
    core.shared().enabled.store(enabled, SeqCst);
    if !enabled {
        clear(core);
    }
}

/// Invalidates the entries that have `tag`. The caller has raised a barrier that covers the tag.
pub(crate) fn by_tag<'a>(core: &'a dyn AnyCore, tag: &str) -> Garbage<'a> {
    in_all_shards(core, ChangedResults::Tagged(tags::hash(tag.as_bytes())), &mut |shard| {
        for id in shard.writer.tags.entries_with(tag) {
            shard.invalidate(id);
        }
    })
}

/// Removes the tracked entries that were made from results with `tag` in caches that have since been
/// dropped, and so are not visited by [`by_tag`]. Those caches had the same `barriers` as the caller.
pub(crate) fn by_tag_in_dropped_caches(barriers: &GlobalBarriers, tag: &str) -> RemovedDependants {
    track::remove_dependants_of_tag(barriers.address(), tags::hash(tag.as_bytes()))
}

/// [`by_tag`], but the entries expire instead of being removed.
#[cfg(feature = "store")]
pub(crate) fn expire_tag<'a>(core: &'a dyn AnyCore, tag: &str) -> Garbage<'a> {
    let mut garbage = visit_all_shards(core, &mut |shard| {
        for id in shard.writer.tags.entries_with(tag) {
            shard.expire(id);
        }
    });
    let results = ChangedResults::Tagged(tags::hash(tag.as_bytes()));
    if let Some(dependants) = core.shared().update_dependants(results, Change::Expired) {
        garbage.push(Box::new(dependants));
    }
    garbage
}

/// Lets `action` remove entries from each shard, and then removes the dependants of `results`.
fn in_all_shards<'a>(
    core: &'a dyn AnyCore,
    results: ChangedResults,
    action: &mut dyn FnMut(&mut Shard<'_>),
) -> Garbage<'a> {
    let mut garbage = visit_all_shards(core, action);
    if let Some(dependants) = core.shared().update_dependants(results, Change::Invalidated) {
        garbage.push(Box::new(dependants));
    }
    garbage
}

/// Invalidates the entries for which `test` is true. A run in flight has no value to test yet, so
/// every one is detached.
pub(crate) fn by_predicate<K, V>(core: &Core<K, V>, test: &mut dyn FnMut(&K, &V) -> bool) {
    by_entry_test(core, &mut |entry| test(core.types.key(entry), core.types.value(entry)));
}

fn by_entry_test(core: &dyn AnyCore, test: &mut dyn FnMut(EntryRef<'_>) -> bool) {
    let shared = core.shared();
    let barrier = BarrierGuard::raise(&shared.barrier);
    let predicate = barrier.enter_predicate();
    let mut removed_any = false;
    for number in 0..shared.shard_count {
        removed_any |= test_shard(core, number, test);
    }
    // Entries that `test` itself made may have been made from ones that it then removed.
    let mut garbage = None;
    if removed_any {
        garbage = Some(by_tag(core, &predicate.tag()));
    }
    // `test` has not seen the values that were evicted or have expired. It might have removed them,
    // so what was made from them must go.
    let mut dependants = None;
    if shared.is_in_graph() {
        maintenance::sweep(core);
        dependants = shared.update_dependants(ChangedResults::OfAllKeys, Change::Invalidated);
    }
    // The barrier comes down first, so that `on_evict` can store entries again.
    drop((predicate, barrier, garbage, dependants));
}

/// Applies `test` to one shard's entries, and returns true if it was true for any.
///
/// `test` is the user's code, so the shard is unlocked for each call.
fn test_shard(
    core: &dyn AnyCore,
    number: usize,
    test: &mut dyn FnMut(EntryRef<'_>) -> bool,
) -> bool {
    let (shared, table) = (core.shared(), core.table());
    let Some(guard) = table.lock_if_used(number) else { return false };
    drop(edit_and_unlock(core, guard, number, &mut |shard| detach_runs(core, shard)));

    let mut guard = table.lock(number);
    let stable_ids = guard.keep_ids_stable();
    let (slab, ..) = guard.view();
    let mut removed_any = false;
    for id in 0..slab.id_bound() {
        let (slab, reader, _) = guard.view();
        let Some(ready) = slab.ready(id) else { continue };
        if reader.freshness(id, ready.header, shared) == Freshness::Expired {
            continue;
        }
        let entry = protect(core, &mut guard, number, id);
        drop(guard);
        if test(entry.entry()) {
            removed_any = true;
            invalidate_protected(core, number, id, entry);
        } else {
            drop(entry);
        }
        guard = table.lock(number);
    }
    // The shard may have become sparse, and this edit can compact it.
    drop(stable_ids);
    drop(edit_and_unlock(core, guard, number, &mut |_| {}));
    removed_any
}

/// Invalidates entry `id` unless it has been removed already. Until the shard is locked, the
/// protection keeps another entry from taking that id.
fn invalidate_protected(core: &dyn AnyCore, number: usize, id: u32, entry: ProtectedEntry<'_>) {
    let mut guard = core.table().lock(number);
    let (slab, ..) = guard.view();
    let Some(ready) = slab.ready(id) else {
        // Releasing a removed entry locks the shard, so the guard must go first.
        drop(guard);
        drop(entry);
        return;
    };
    let hash = ready.header.hash();
    // Releasing an entry that is still in the cache takes no lock. Doing so before the removal
    // saves deferring the entry to ourselves.
    drop(entry);
    let removed = edit_and_unlock(core, guard, number, &mut |shard| {
        shard.invalidate(id);
    });
    let dependants = core.shared().remove_dependants_of_key(hash);
    drop((removed, dependants));
}

/// Detaches every run of a shard. A run whose key has a fresh value, such as a forced refresh, was
/// meant to replace that value. Its result will not be stored now, so the value is removed as well.
fn detach_runs(core: &dyn AnyCore, shard: &mut Shard<'_>) {
    for id in shard.ids(SlotState::Pending) {
        if shard.writer.failure(id).is_some() {
            continue;
        }
        let Some(old) = shard.find_servable(&settled_entries(core, shard, id)) else { continue };
        if shard.freshness(old) == Freshness::Fresh {
            shard.invalidate(old);
        }
    }
    shard.detach_all();
}
