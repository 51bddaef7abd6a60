//! The look-up of a key, in the front cache, without the lock, or under it.
//!
//! Each `get` function returns the fresh value, or else the key's location, so that the miss which
//! follows need not hash the key again.

use std::sync::atomic::Ordering::Relaxed;

use super::probe::{AnyProbe, EquivalentKey, MatchAny, Probe};
use crate::cache::core::{AnyCore, Core};
use crate::cache::hashing::Location;
use crate::cache::maintenance;
use crate::cache::options::track;
use crate::cache::options::valid_if::{AlwaysValid, ValueTest};
use crate::cache::reclaim::{ProtectedEntry, ShardReclaimer, protect};
use crate::cache::shard::nodes::EntryAddress;
use crate::cache::shard::prefetch;
use crate::cache::shard::state::{Freshness, ReaderState, ShardGuard, ShardReadGuard};
use crate::clock::NEVER;
use crate::fork;
use crate::front_cache::{self, FrontCache, Scalar, Words};
use crate::key::{Hashed, Query};
use crate::policy::MAX_FREQUENCY;
use crate::raw::{EntryRef, ReadyEntry, Reclaim, Slab, SlotLayout, SlotTypes};
use crate::wait::{RunId, tracked_run};

/// In a cache whose keys hold an `Identity`, one hit in this many looks for *orphans*: entries
/// whose key refers to an object that has been dropped.
const HITS_PER_ORPHAN_SEARCH: u64 = 16;

/// Packs an entry's key and value for the front cache.
type Pack<'a> = &'a dyn Fn(EntryRef<'_>) -> Words;

/// What a look-up of the key `Q` returns if it finds no value. It is made from the key's location,
/// except in the case that [`Self::vacant`] handles.
pub(crate) trait Missed<K, V, Q>: From<Location> {
    /// Makes the result if no entry has the key's hash. The thread is still inside the `shard`.
    fn vacant(core: &Core<K, V>, key: Q, shard: ShardReadGuard<'_>, location: Location) -> Self;
}

impl<K, V, Q> Missed<K, V, Q> for Location {
    #[inline]
    fn vacant(_: &Core<K, V>, _: Q, _: ShardReadGuard<'_>, location: Location) -> Self {
        location
    }
}

/// A fresh entry that a look-up has found.
struct Hit<'a> {
    entry: ProtectedEntry<'a>,
    /// The caller should free some expired entries once it has its value.
    needs_maintenance: bool,
}

enum LockFreeRead<'a> {
    Hit(Hit<'a>),
    /// No entry has the key's hash. The thread is still inside the shard.
    Vacant(ShardReadGuard<'a>),
    /// The key has no fresh entry, but may have a stale or a pending one.
    NotFresh,
    /// This thread has no reader bias, its read buffer is full, or two keys have one hash.
    NeedsLock,
}

/// [`get`] for keys and values that are made of numbers. It tries the front cache first.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn get_scalar<K: Scalar, V: Scalar, Q: EquivalentKey<K>, M: Missed<K, V, Q>>(
    core: &Core<K, V>,
    key: Q,
    validity: impl ValueTest<V>,
) -> Result<V, M> {
    let shared = &core.shared;
    if front_cache::fits::<K, V>() && shared.front_cache.is_consulted() {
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

/// Inlining this would save a tenth of a solver's instructions. But it would add 64 bytes to each level of
/// a recursion, which then could not go 10,000 deep in 2 MiB.
#[inline(never)]
fn get_and_fill_front_cache<K: Scalar, V: Scalar, Q: EquivalentKey<K>, M: Missed<K, V, Q>>(
    core: &Core<K, V>,
    key: Q,
    validity: impl ValueTest<V>,
) -> Result<V, M> {
    let types = &core.types;
    let pack = |entry: EntryRef<'_>| front_cache::pack(types.key(entry), types.value(entry));
    let pack: Option<Pack<'_>> = if front_cache::fits::<K, V>() { Some(&pack) } else { None };
    get_from_shard(core, key, validity, pack)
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
fn get_from_shard<K, V: Clone, Q: EquivalentKey<K>, T: ValueTest<V>, M: Missed<K, V, Q>>(
    core: &Core<K, V>,
    key: Q,
    validity: T,
    pack: Option<Pack<'_>>,
) -> Result<V, M> {
    let shared = &core.shared;
    let location = if shared.plain_keys {
        shared.locate_by_default_hasher(&key)
    } else if !shared.config.has_eq {
        shared.locate_by_custom_hasher(key)
    } else {
        // `eq` compares owned keys. The miss builds one, and its claim then finds the value.
        fork::resume();
        return Err(M::from(Location::default()));
    };
    // With a local copy of the types, the compiler checks the entry's table id only once.
    let probe = Probe { types: core.types, key };
    let layout = probe.types.layout();
    match read_lock_free(core, &layout, location, &probe, pack, None, !T::IS_TESTED) {
        LockFreeRead::Hit(hit) => {
            if let Some(value) = clone_if_valid(core, &probe.types, hit, validity) {
                return Ok(value);
            }
        }
        LockFreeRead::Vacant(shard) => return Err(M::vacant(core, key, shard, location)),
        LockFreeRead::NotFresh => {}
        LockFreeRead::NeedsLock => {
            if let Some(value) = get_locked(core, key, validity, location) {
                return Ok(value);
            }
        }
    }
    Err(M::from(location))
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
    let location = core.shared.locate(&key);
    let probe = Probe { types: core.types, key };
    let found = read_as_dependency(core, &core.types.layout(), location, &probe);
    clone_if_found(core, found, AlwaysValid).ok_or(location)
}

/// The part of [`get_as_dependency`] that is the same for all types.
fn read_as_dependency<'a>(
    core: &'a dyn AnyCore,
    layout: &SlotLayout,
    location: Location,
    probe: &dyn AnyProbe,
) -> Option<Hit<'a>> {
    let dependant = tracked_run();
    match read_lock_free(core, layout, location, probe, None, dependant, true) {
        LockFreeRead::Hit(hit) => Some(hit),
        LockFreeRead::Vacant(_) | LockFreeRead::NotFresh => None,
        LockFreeRead::NeedsLock => read_locked(core, location, probe, dependant, true),
    }
}

#[inline(never)]
fn get_locked<K, V: Clone, T: ValueTest<V>>(
    core: &Core<K, V>,
    key: impl EquivalentKey<K>,
    validity: T,
    location: Location,
) -> Option<V> {
    let probe = Probe { types: core.types, key };
    let found = read_locked(core, location, &probe, None, !T::IS_TESTED);
    clone_if_found(core, found, validity)
}

/// [`clone_if_valid`] for the slower look-ups, which share one copy of its code.
#[inline(never)]
fn clone_if_found<K, V: Clone>(
    core: &Core<K, V>,
    found: Option<Hit<'_>>,
    validity: impl ValueTest<V>,
) -> Option<V> {
    match found {
        Some(hit) => clone_if_valid(core, &core.types, hit, validity),
        None => None,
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
    if T::IS_TESTED {
        if !validity.accepts(value) {
            return None;
        }
        if !entry.try_count_hit() {
            core.shared.tested_hits.fetch_add(1, Relaxed);
        }
    }
    let value = V::clone(value);
    // Maintenance can free this entry too, but only once it is no longer protected.
    match entry.release() {
        None if !needs_maintenance => Some(value),
        reclaimer => Some(clean_up_after_hit(core, reclaimer, needs_maintenance, value)),
    }
}

/// Frees what a hit has found to be removed or expired, and returns `value`. The value passes through
/// here so that the usual hit, which then has nothing to drop in a panic, can keep it in registers.
#[cold]
#[inline(never)]
fn clean_up_after_hit<V>(
    core: &dyn AnyCore,
    reclaimer: Option<ShardReclaimer<'_>>,
    needs_maintenance: bool,
    value: V,
) -> V {
    if let Some(reclaimer) = reclaimer {
        reclaimer.reclaim();
    }
    if needs_maintenance {
        maintenance::maintain(core);
    }
    value
}

/// Searches a shard without its mutex. With `pack`, it also copies a hot entry to the front cache.
#[cfg_attr(not(debug_assertions), inline(always))]
fn read_lock_free<'a>(
    core: &'a dyn AnyCore,
    layout: &SlotLayout,
    location: Location,
    probe: &dyn AnyProbe,
    pack: Option<Pack<'_>>,
    dependant: Option<RunId>,
    counts_hit: bool,
) -> LockFreeRead<'a> {
    let shared = core.shared();
    let hash = location.hash();
    let Some(shard) = core.table().read(location.shard()) else { return LockFreeRead::NeedsLock };
    let mut needs_maintenance = false;
    let mut needs_lock = false;
    let mut is_vacant = true;
    let found = shard.protect(
        #[cfg_attr(not(debug_assertions), inline(always))]
        |slab, reader, slot| {
            // Only the first entry with this hash is tried, so the search's loop calls no user code
            // and keeps its state in registers.
            let ReadyEntry { id, header, entry } = reader.index.find(
                hash,
                #[cfg_attr(not(debug_assertions), inline(always))]
                |id| {
                    let Some(ready) = slab.ready_with_layout(layout, id) else {
                        is_vacant = false;
                        return None;
                    };
                    (ready.header.hash() == hash).then_some(ready)
                },
            )?;
            is_vacant = false;
            if !probe.matches(entry) {
                needs_lock = true;
                return None;
            }
            needs_maintenance = reader.touch_if_fresh(id, header, shared)?;
            if shared.hits_need_more.load(Relaxed) {
                if shared.read_buffers.as_ref().is_some_and(|buffers| !buffers.push(slot, id)) {
                    needs_lock = true;
                    return None;
                }
                needs_maintenance |= shared.has_identity_keys.load(Relaxed)
                    && (slot.hits() + 1) % HITS_PER_ORPHAN_SEARCH == 0;
            }
            // An entry is copied only once more hits would tell the policy nothing new.
            if let Some(pack) = pack {
                if header.frequency.load(Relaxed) == MAX_FREQUENCY
                    && shared.may_use_front_cache
                    && shared.front_cache.suits(slab.len() * shared.shard_count)
                    && FrontCache::should_insert(hash, slot.hits() + 1)
                {
                    reader.copy_to_front_cache(id, header, pack(entry), shared);
                }
            }
            if let Some(dependant) = dependant {
                let times = reader.timestamps(id, header);
                let nodes = reader.nodes.as_deref();
                if !nodes.is_some_and(|nodes| nodes.try_add_dependant(id, times, shared, dependant))
                {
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
        Ok(entry) => LockFreeRead::Hit(Hit { entry, needs_maintenance }),
        Err(shard) if is_vacant => LockFreeRead::Vacant(shard),
        Err(_) if needs_lock => LockFreeRead::NeedsLock,
        Err(_) => LockFreeRead::NotFresh,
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
    let Some(ReadyEntry { id, header, .. }) = find_ready(slab, reader, hash, probe) else {
        prefetch::new_entry(slab, reader, writer, hash);
        return None;
    };
    let needs_maintenance = reader.touch_if_fresh(id, header, shared)?;
    if let Some(dependant) = dependant {
        let address = EntryAddress { shared, shard, hash, id };
        let times = reader.timestamps(id, header);
        if !track::add_dependant_of_hit(&mut guard, address, times, dependant) {
            return None;
        }
    }
    let (_, _, writer) = guard.view();
    writer.stats.hits += u64::from(counts_hit);
    let entry = use_and_unlock(core, guard, shard, id, Freshness::Fresh);
    Some(Hit { entry, needs_maintenance })
}

/// The ready entry that has `hash` and the key of `probe`.
fn find_ready<'a>(
    slab: &'a Slab,
    reader: &ReaderState,
    hash: u32,
    probe: &dyn AnyProbe,
) -> Option<ReadyEntry<'a>> {
    reader.index.find(hash, |id| {
        slab.ready(id).filter(|ready| ready.header.hash() == hash && probe.matches(ready.entry))
    })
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
    let ReadyEntry { id, header, .. } = find_ready(slab, reader, location.hash(), probe)?;
    if reader.freshness(id, header, shared) != Freshness::Fresh {
        return None;
    }
    Some(protect(core, &mut guard, location.shard(), id))
}
