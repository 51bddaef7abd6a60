//! Keeps a cache within its limits, and applies changes to those limits.
//!
//! A cache has no thread of its own unless it has `sweep`. Instead, ordinary calls each free a few
//! expired entries, in [`maintain`]. The other functions here visit every shard at once.
//!
//! An *orphan* is an entry whose key holds an [`Identity`](crate::Identity) of an object that has
//! been dropped. Nobody can ask for that key again, so the entry counts as expired.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::core::AnyCore;
use super::reclaim::{DeferredDrop, Garbage, edit_and_unlock, visit_all_shards, visit_shard};
use super::shard::is_sparse;
use super::shard::stats::Summary;
use super::shared::SharedState;
use crate::clock::{NEVER, nanos};
use crate::fork;
use crate::identity::{Liveness, liveness};
use crate::policy::Among;
use crate::stats::Cause;
use crate::track::{Change, ChangedResults};

/// The most entries that an ordinary call frees. Each call adds at most one, so a backlog shrinks.
const FREED_PER_CALL: usize = 32;
/// The most slots that an ordinary call checks for orphans.
const CHECKED_PER_CALL: u32 = 16;
/// The most entries that a sweep frees before it unlocks the shard for other callers.
const FREED_PER_LOCK: usize = 1024;
/// A shard that the board names may find that its victim has had hits, and leave the eviction to
/// another. This bounds how often that happens in a row.
const MAX_FRUITLESS_VISITS: usize = 16;

/// Frees a few expired entries and orphans, if there are any. No shard may be locked.
pub(crate) fn maintain(core: &dyn AnyCore) {
    maintain_at(core, core.shared(), || core.shared().clock.recent());
}

/// [`maintain`], for a caller that may already know the time.
#[inline]
pub(super) fn maintain_at(core: &dyn AnyCore, shared: &SharedState, now: impl FnOnce() -> u64) {
    if shared.next_expiry() != NEVER {
        let now = now();
        if shared.next_expiry() <= now {
            free_some_expired(core, now);
        }
    }
    if shared.has_identity_keys.load(Relaxed) {
        free_some_orphans(core);
    }
}

fn free_some_expired(core: &dyn AnyCore, now: u64) {
    let shared = core.shared();
    let mut budget = FREED_PER_CALL;
    let mut garbage = Garbage::new();
    for number in 0..shared.shard_count {
        if budget != 0 && shared.shard_has_expired_entries(number, now) {
            visit_shard(core, number, &mut garbage, &mut |shard| {
                budget -= shard.free_expired(now, budget);
            });
        }
    }
    if budget != 0 {
        shared.recompute_next_expiry();
    }
}

fn free_some_orphans(core: &dyn AnyCore) {
    let mut budget = CHECKED_PER_CALL;
    for number in core.shared().shards_in_turn() {
        if budget != 0 {
            budget -= free_orphans(core, number, budget);
        }
    }
}

/// Frees the orphans among the next `most` slots of a shard, and returns how many it checked.
fn free_orphans(core: &dyn AnyCore, number: usize, most: u32) -> u32 {
    let Some(mut guard) = core.table().lock_if_used(number) else { return 0 };
    let (slab, ..) = guard.view();
    if slab.len() == 0 {
        return 0;
    }
    let mut checked = 0;
    let removed = edit_and_unlock(core, guard, number, &mut |shard| {
        let bound = shard.entries.id_bound();
        let cursor = shard.writer.orphan_cursor;
        let first = if cursor < bound && most < bound { cursor } else { 0 };
        checked = most.min(bound - first);
        shard.writer.orphan_cursor = first + checked;
        for id in first..first + checked {
            let Some(ready) = shard.entries.ready(id) else { continue };
            if liveness(|| core.have_equal_keys(ready.entry, ready.entry)) == Liveness::Gone {
                shard.remove(id, Cause::Expired);
            }
        }
    });
    drop(removed);
    checked
}

/// Frees every expired entry and orphan, and gives back the memory that they took.
pub(crate) fn sweep(core: &dyn AnyCore) {
    let shared = core.shared();
    let now = shared.clock.now();
    for number in 0..shared.shard_count {
        while shared.shard_has_expired_entries(number, now) {
            visit_shard(core, number, &mut Garbage::new(), &mut |shard| {
                shard.free_expired(now, FREED_PER_LOCK);
            });
        }
        if shared.has_identity_keys.load(Relaxed) {
            free_orphans(core, number, u32::MAX);
        }
    }
    compact(core);
}

/// Evicts until the cache fits its capacity: from the shards that the board names, if the cache has
/// one, and otherwise from each shard in turn.
///
/// The `spared` shard has just stored an entry, so it gives one up only when no other shard can.
pub(super) fn evict_to_capacity(core: &dyn AnyCore, mut spared: Option<usize>) -> Garbage<'_> {
    let shared = core.shared();
    let mut garbage = Garbage::new();
    if let Some(board) = &shared.board {
        let mut fruitless_visits = 0;
        while shared.is_over_capacity() && fruitless_visits < MAX_FRUITLESS_VISITS {
            let Some(number) = board.shard_to_evict_from(spared) else { break };
            fruitless_visits += 1;
            visit_shard(core, number, &mut garbage, &mut |shard| {
                if shard.evict_excess(Among::AllShards { spared }) {
                    fruitless_visits = 0;
                }
            });
        }
    }
    while shared.is_over_capacity() {
        let mut evicted_any = false;
        for number in shared.shards_in_turn().filter(|&number| spared != Some(number)) {
            visit_shard(core, number, &mut garbage, &mut |shard| {
                evicted_any |= shard.evict_excess(Among::OwnShard);
            });
            if !shared.is_over_capacity() {
                break;
            }
        }
        if !evicted_any {
            if spared.is_none() {
                break;
            }
            spared = None;
        }
    }
    garbage
}

/// Gives back the memory of each shard that has lost most of its entries.
fn compact(core: &dyn AnyCore) {
    visit_all_shards(core, &mut |shard| {
        let is_emptied = shard.entries.occupied() == 0 && shard.entries.id_bound() != 0;
        if is_emptied || is_sparse(&shard.entries) {
            shard.compact();
        }
    });
}

/// Compacts the cache when it is dropped. Removed entries keep their slots until they are dropped,
/// so this must be dropped after them.
pub(super) struct CompactOnDrop<'a>(pub(super) &'a dyn AnyCore);

impl DeferredDrop for CompactOnDrop<'_> {}

impl Drop for CompactOnDrop<'_> {
    fn drop(&mut self) {
        compact(self.0);
    }
}

pub(crate) fn set_ttl(core: &dyn AnyCore, ttl: Duration) {
    let shared = core.shared();
    shared.clock.need();
    // What has expired stays expired, even if the new `ttl` is longer.
    sweep(core);
    let old_ttl = shared.set_ttl(nanos(ttl));
    visit_all_shards(core, &mut |shard| shard.apply_config(NEVER));
    // Tracked entries that were made from this cache's entries have the old, later deadlines.
    let mut dependants = None;
    if nanos(ttl) < old_ttl {
        dependants = shared.update_dependants(ChangedResults::All, Change::Invalidated);
    }
    sweep(core);
    drop(dependants);
}

pub(crate) fn set_capacity(core: &dyn AnyCore, capacity: usize) {
    sweep(core);
    core.shared().set_capacity(capacity);
    let compaction = CompactOnDrop(core);
    let removed = visit_all_shards(core, &mut |shard| {
        shard.apply_config(NEVER);
        shard.forget_excess_failures();
        // A capacity of zero keeps nothing, not even the entries that weigh nothing.
        if capacity == 0 {
            while let Some(weight) = shard.evict() {
                shard.shared.adjust_weight(0, weight);
            }
        }
    });
    drop(evict_to_capacity(core, None));
    drop(removed);
    drop(compaction);
}

/// Counts a call of `Cache::get` that found nothing.
#[inline]
pub(crate) fn count_not_found(core: &dyn AnyCore) {
    core.table().reader_slots().count_not_found();
}

/// Adds up the counts of all shards.
pub(crate) fn summary(core: &dyn AnyCore) -> Summary {
    fork::resume();
    let (table, shared) = (core.table(), core.shared());
    let mut summary = Summary::default();
    summary.stats.hits = table.reader_slots().hits();
    for number in 0..shared.shard_count {
        let Some(mut guard) = table.lock_if_used(number) else { continue };
        let (slab, _, writer) = guard.view();
        summary.stats.entries += slab.len() as u64;
        writer.stats.add_to(&mut summary);
    }
    summary.stats.weight =
        if shared.config.has_weight { shared.total_weight() } else { summary.stats.entries };
    summary.stats.not_found = table.reader_slots().not_found();
    summary.stats.hits += shared.front_cache.hits() + shared.tested_hits.load(Relaxed);
    summary.stats.waits = shared.waits.load(Relaxed);
    summary.stats.failures = shared.failures.load(Relaxed);
    if let Some(tier) = &shared.config.tier {
        tier.amend(&mut summary.stats);
    }
    summary
}
