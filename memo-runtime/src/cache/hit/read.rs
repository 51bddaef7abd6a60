//! The look-up of a key, in the front cache, without the lock, or under it.
//!
//! Each `get` function returns the fresh value, or else the key's location, so that the miss which
//! follows need not hash the key again.

use std::sync::atomic::Ordering::Relaxed;

use super::probe::{AnyProbe, EquivalentKey, MatchAny, Probe};
use crate::cache::core::{AnyCore, Core};
use crate::cache::hashing::Location;
use crate::cache::maintenance;
use crate::cache::options::valid_if::{AlwaysValid, ValueTest};
use crate::cache::reclaim::{ProtectedEntry, ShardReclaimer, protect};
use crate::cache::shard::nodes::EntryAddress;
use crate::cache::shard::prefetch;
use crate::cache::shard::state::{Freshness, ReaderState, ShardGuard};
use crate::clock::NEVER;
use crate::fork;
use crate::front_cache::{self, FrontCache, Scalar, Words};
use crate::key::{Hashed, Query};
use crate::policy::MAX_FREQUENCY;
use crate::raw::{EntryRef, ReadyEntry, Slab, SlotLayout, SlotTypes, preferred_slot};
use crate::wait::{RunId, tracked_run};

/// In a cache whose keys hold an `Identity`, one hit in this many looks for *orphans*: entries
/// whose key refers to an object that has been dropped.
const HITS_PER_ORPHAN_SEARCH: u64 = 16;

/// Packs an entry's key and value for the front cache.
type Pack<'a> = &'a dyn Fn(EntryRef<'_>) -> Words;

/// A fresh entry that a look-up has found.
struct Hit<'a> {
    entry: ProtectedEntry<'a>,
    /// The caller should free some expired entries once it has its value.
    needs_maintenance: bool,
}

enum LockFreeRead<'a> {
    Hit(Hit<'a>),
    /// The key has no fresh entry.
    Absent,
    /// This thread has no reader bias, or its read buffer is full.
    NeedsLock,
}

/// [`get`] for keys and values that are made of numbers. It tries the front cache first.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn get_scalar<K: Scalar, V: Scalar>(
    core: &Core<K, V>,
    key: impl EquivalentKey<K>,
    validity: impl ValueTest<V>,
) -> Result<V, Location> {
    let shared = &core.shared;
    if !front_cache::fits::<K, V>() {
        return get(core, key, validity);
    }
    if shared.front_cache.is_consulted() {
        // When other entries have expired, the copy is refused too, so that this call frees them.
        let is_fresh =
            |deadline| shared.clock.before(deadline).is_some_and(|now| now < shared.next_expiry());
        let accept = |copy: &K, value: &V, deadline| {
            key.matches(copy)
                && (deadline == NEVER || is_fresh(deadline))
                && validity.accepts(value)
        };
        let hash = shared.locate_by_default_hasher(&key).hash();
        if let Some(value) = shared.front_cache.get(hash, accept) {
            return Ok(value);
        }
    }
    get_and_fill_front_cache(core, key, validity)
}

#[inline(never)]
fn get_and_fill_front_cache<K: Scalar, V: Scalar>(
    core: &Core<K, V>,
    key: impl EquivalentKey<K>,
    validity: impl ValueTest<V>,
) -> Result<V, Location> {
    let types = &core.types;
    let pack = |entry: EntryRef<'_>| front_cache::pack(types.key(entry), types.value(entry));
    get_from_shard(core, key, validity, Some(&pack))
}

/// Returns a clone of the fresh value of `key` and counts a hit, if `validity` accepts the value.
#[inline(never)]
pub(crate) fn get<K, V: Clone>(
    core: &Core<K, V>,
    key: impl EquivalentKey<K>,
    validity: impl ValueTest<V>,
) -> Result<V, Location> {
    get_from_shard(core, key, validity, None)
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn get_from_shard<K, V: Clone, T: ValueTest<V>>(
    core: &Core<K, V>,
    key: impl EquivalentKey<K>,
    validity: T,
    pack: Option<Pack<'_>>,
) -> Result<V, Location> {
    let shared = &core.shared;
    let location = if shared.plain_keys {
        shared.locate_by_default_hasher(&key)
    } else if !shared.config.has_eq {
        shared.locate_by_custom_hasher(key)
    } else {
        // `eq` compares owned keys. The miss builds one, and its claim then finds the value.
        fork::resume();
        return Err(Location::default());
    };
    // With a local copy of the types, the compiler checks the entry's table id only once.
    let probe = Probe { types: core.types, key };
    match read_lock_free(core, &probe.types.layout(), location, &probe, pack, !T::IS_TESTED) {
        LockFreeRead::Hit(hit) => clone_if_valid(core, &probe.types, hit, validity).ok_or(location),
        LockFreeRead::Absent => Err(location),
        LockFreeRead::NeedsLock => get_locked(core, key, validity, location, None),
    }
}

/// [`get`] inside a tracked run. The entry that it finds becomes a dependency of that run.
#[cold]
#[inline(never)]
pub(crate) fn get_as_dependency<K, V: Clone>(
    core: &Core<K, V>,
    key: impl EquivalentKey<K>,
) -> Result<V, Location> {
    if core.shared.config.has_eq {
        return Err(Location::default());
    }
    get_locked(core, key, AlwaysValid, core.shared.locate(&key), tracked_run())
}

#[inline(never)]
fn get_locked<K, V: Clone, T: ValueTest<V>>(
    core: &Core<K, V>,
    key: impl EquivalentKey<K>,
    validity: T,
    location: Location,
    dependant: Option<RunId>,
) -> Result<V, Location> {
    match read_locked(core, location, &Probe { types: core.types, key }, dependant, !T::IS_TESTED) {
        Some(hit) => clone_if_valid(core, &core.types, hit, validity).ok_or(location),
        None => Err(location),
    }
}

/// Clones the value of a hit, unless `valid_if` rejects it. With `valid_if`, the hit is counted here
/// and not by the search, so that a rejected value does not count as a hit.
#[cfg_attr(not(debug_assertions), inline(always))]
fn clone_if_valid<K, V: Clone, T: ValueTest<V>>(
    core: &Core<K, V>,
    types: &SlotTypes<K, V>,
    hit: Hit<'_>,
    validity: T,
) -> Option<V> {
    let Hit { entry, needs_maintenance } = hit;
    let value = types.value(entry.entry());
    if !validity.accepts(value) {
        return None;
    }
    if T::IS_TESTED && !entry.try_count_hit() {
        core.shared.tested_hits.fetch_add(1, Relaxed);
    }
    let value = V::clone(value);
    // Maintenance can free this entry too, but only once it is no longer protected.
    drop(entry);
    if needs_maintenance {
        maintenance::maintain(core);
    }
    Some(value)
}

/// Searches a shard without its mutex. With `pack`, it also copies a hot entry to the front cache.
#[cfg_attr(not(debug_assertions), inline(always))]
fn read_lock_free<'a>(
    core: &'a dyn AnyCore,
    layout: &SlotLayout,
    location: Location,
    probe: &dyn AnyProbe,
    pack: Option<Pack<'_>>,
    counts_hit: bool,
) -> LockFreeRead<'a> {
    let shared = core.shared();
    if pack.is_some() && shared.may_use_front_cache {
        FrontCache::prepare_thread();
    }
    // The slot's number is read before the search. A key's `Eq` may use another cache, and that can
    // change which slot this thread prefers.
    let slot = preferred_slot();
    let Some(shard) = core.table().read(location.shard()) else { return LockFreeRead::NeedsLock };
    let mut needs_maintenance = false;
    let mut needs_lock = false;
    let found = shard.protect(
        #[cfg_attr(not(debug_assertions), inline(always))]
        |slab, reader, hit_count| {
            let ReadyEntry { id, header, entry } =
                find_ready(slab, layout, reader, location.hash(), probe)?;
            needs_maintenance = reader.touch_if_fresh(id, header, shared)?;
            match pack {
                // An entry is copied only once more hits would tell the policy nothing new.
                Some(pack) => {
                    if shared.may_use_front_cache
                        && shared.front_cache.suits(slab.len() * shared.shard_count)
                        && header.frequency.load(Relaxed) == MAX_FREQUENCY
                        && FrontCache::should_insert(location.hash(), hit_count)
                    {
                        reader.copy_to_front_cache(id, header, pack(entry), shared);
                    }
                }
                // Only a key that is not made of numbers can hold an `Identity`.
                None => {
                    needs_maintenance |= shared.has_identity_keys.load(Relaxed)
                        && hit_count % HITS_PER_ORPHAN_SEARCH == 0;
                }
            }
            if let Some(buffers) = &shared.read_buffers {
                if !buffers.push(slot, id) {
                    needs_lock = true;
                    return None;
                }
            }
            Some(entry)
        },
        ShardReclaimer { core, shard: location.shard() },
        counts_hit,
    );
    match found {
        Some(entry) => LockFreeRead::Hit(Hit { entry, needs_maintenance }),
        None if needs_lock => LockFreeRead::NeedsLock,
        None => LockFreeRead::Absent,
    }
}

/// Searches a shard under its mutex. `dependant` is the tracked run that makes the call, if any.
fn read_locked<'a>(
    core: &'a dyn AnyCore,
    location: Location,
    probe: &dyn AnyProbe,
    dependant: Option<RunId>,
    counts_hit: bool,
) -> Option<Hit<'a>> {
    // A forked child's first hit comes this way. See `after_fork`.
    fork::resume();
    let shared = core.shared();
    let (hash, shard) = (location.hash(), location.shard());
    let mut guard = core.table().lock(shard);
    let (slab, reader, writer) = guard.view();
    prefetch::writer_state(writer);
    let Some(ReadyEntry { id, header, .. }) = find_ready(slab, slab.layout(), reader, hash, probe)
    else {
        prefetch::new_entry(slab, reader, writer, hash);
        return None;
    };
    let needs_maintenance = reader.touch_if_fresh(id, header, shared)?;
    if let Some(dependant) = dependant {
        let address = EntryAddress { shared, shard, hash, id };
        let times = reader.timestamps(id, header);
        let nodes = writer.nodes.get_or_insert_default();
        if !nodes.add_dependant(address, &writer.tags, Some(times), dependant) {
            return None;
        }
    }
    writer.stats.hits += u64::from(counts_hit);
    let entry = use_and_unlock(core, guard, shard, id, Freshness::Fresh);
    Some(Hit { entry, needs_maintenance })
}

/// The ready entry that has `hash` and the key of `probe`.
#[cfg_attr(not(debug_assertions), inline(always))]
fn find_ready<'a>(
    slab: &'a Slab,
    layout: &SlotLayout,
    reader: &ReaderState,
    hash: u32,
    probe: &dyn AnyProbe,
) -> Option<ReadyEntry<'a>> {
    reader.index.find(
        hash,
        #[cfg_attr(not(debug_assertions), inline(always))]
        |id| match slab.ready_with_layout(layout, id) {
            Some(ready) if ready.header.hash() == hash && probe.matches(ready.entry) => Some(ready),
            _ => None,
        },
    )
}

/// Records a use of an entry of a locked shard, protects the entry, and unlocks. It also grants
/// reader bias for this thread's next hit, unless `guard` has excluded the readers.
pub(in crate::cache) fn use_and_unlock<'a>(
    core: &'a dyn AnyCore,
    mut guard: ShardGuard<'a>,
    shard: usize,
    id: u32,
    freshness: Freshness,
) -> ProtectedEntry<'a> {
    let readers = guard.recent_readers();
    let (_, _, writer) = guard.view();
    writer.apply_buffered_hits(readers, core.shared());
    // A hit on a stale value does not protect the entry from eviction.
    if let (Some(policy), Freshness::Fresh) = (&mut writer.policy, freshness) {
        policy.touch(&[id]);
    }
    let entry = protect(core, &mut guard, shard, id);
    guard.unlock_and_grant_bias();
    entry
}

/// Returns the fresh value of `query`. This is neither counted nor a use of the entry.
pub(crate) fn peek<K, V>(
    core: &Core<K, V>,
    query: impl Query<Owned = K>,
    clone: fn(&V) -> V,
) -> Option<V> {
    fork::resume();
    let (guard, location) = core.lock_shard_of(query);
    let probe = Probe { types: core.types, key: Hashed(query) };
    let entry = protect_if_fresh(core, guard, location, &probe)?;
    Some(clone(core.types.value(entry.entry())))
}

fn protect_if_fresh<'a>(
    core: &'a dyn AnyCore,
    mut guard: ShardGuard<'a>,
    location: Location,
    probe: &dyn AnyProbe,
) -> Option<ProtectedEntry<'a>> {
    let shared = core.shared();
    let (slab, reader, _) = guard.view();
    let probe = if shared.config.has_eq { &MatchAny } else { probe };
    let ReadyEntry { id, header, .. } =
        find_ready(slab, slab.layout(), reader, location.hash(), probe)?;
    if reader.freshness(id, header, shared) != Freshness::Fresh {
        return None;
    }
    Some(protect(core, &mut guard, location.shard(), id))
}
