//! Work on many entries: what ordinary calls do in small steps, and what the user asks for whole.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::common::Common;
use super::compact::is_sparse;
use super::core::AnyCore;
use super::counts::Summary;
use super::invalidations::Invalidation;
use super::removed::Removed;
use super::shard::Shard;
use super::tags;
use crate::clock::{NEVER, nanos};
use crate::identity::{Found, inspect};
use crate::stats::Cause;
use crate::track::{Dependants, Label, Outdated};

/// The most entries that a call frees or inspects in passing. Each call adds at most one, so any
/// backlog shrinks.
const STEP: usize = 32;
/// The most entries that a sweep frees under one lock.
const SWEEP_STEP: usize = 1024;

/// Entries that have left a cache. Dropping them runs the user's code, so it is put off until all
/// the work is done, and then a panic in it leaves nothing out.
pub(crate) type Garbage<'a> = Vec<Box<dyn Removal + 'a>>;

pub(crate) trait Removal {}

impl Removal for Dependants {}

impl Removal for Removed<'_> {}

/// Goes last among the garbage, to [`compact`] the cache once that has left its slots.
struct Compaction<'a>(&'a dyn AnyCore);

impl Removal for Compaction<'_> {}

impl Drop for Compaction<'_> {
    fn drop(&mut self) {
        compact(self.0);
    }
}

impl dyn AnyCore + '_ {
    /// Shows `action` a shard, unless it was never used, and adds what that removes to `garbage`.
    fn visit<'a>(
        &'a self,
        number: usize,
        garbage: &mut Garbage<'a>,
        action: &mut dyn FnMut(&mut Shard<'_>),
    ) {
        if let Some(guard) = self.table().lock_if_used(number) {
            garbage.extend(self.change(guard, number, action).map(|it| Box::new(it) as _));
        }
    }

    /// Frees the entries whose identities are gone, among `most` more ids of a shard. Returns how
    /// many it looked at.
    fn free_orphans(&self, number: usize, most: u32) -> u32 {
        let Some(mut guard) = self.table().lock_if_used(number) else { return 0 };
        let mut seen = 0;
        if guard.view().0.len() == 0 {
            return 0;
        }
        let _removed = self.change(guard, number, &mut |shard| {
            let (bound, cursor) = (shard.entries.id_bound(), shard.records.cursor);
            let from = if cursor < bound && most < bound { cursor } else { 0 };
            seen = most.min(bound - from);
            shard.records.cursor = from + seen;
            for id in from..from + seen {
                let found =
                    shard.entries.ready(id).map(|it| inspect(|| self.same(it.entry, it.entry)));
                if found == Some(Found::Gone) {
                    shard.remove(id, Cause::Expired);
                }
            }
        });
        seen
    }
}

fn visit_all<'a>(core: &'a dyn AnyCore, action: &mut dyn FnMut(&mut Shard<'_>)) -> Garbage<'a> {
    let mut garbage = Garbage::new();
    (0..core.common().shards).for_each(|shard| core.visit(shard, &mut garbage, action));
    garbage
}

/// As [`visit_all`], for an `action` that leaves the results `which` outdated.
fn outdate_all<'a>(
    core: &'a dyn AnyCore,
    which: Outdated,
    action: &mut dyn FnMut(&mut Shard<'_>),
) -> Garbage<'a> {
    let mut garbage = visit_all(core, action);
    if let Some(dependants) = core.common().outdate(which) {
        garbage.push(Box::new(dependants));
    }
    garbage
}

/// Frees a few entries that are no longer of use.
#[inline]
pub(super) fn tidy(core: &dyn AnyCore, common: &Common, now: impl FnOnce() -> u64) {
    if common.due() != NEVER {
        let now = now();
        if common.due() <= now {
            free_expired(core, now);
        }
    }
    if common.watched.load(Relaxed) {
        free_orphans(core);
    }
}

#[cold]
fn free_expired(core: &dyn AnyCore, now: u64) {
    let (common, mut left, mut garbage) = (core.common(), STEP, Garbage::new());
    for shard in 0..common.shards {
        if left != 0 && common.shard_is_due(shard, now) {
            core.visit(shard, &mut garbage, &mut |shard| left -= shard.expire(now, left));
        }
    }
    if left != 0 {
        common.review_due();
    }
}

/// Inspects a few more ids, in as many shards as it takes to find that many.
#[cold]
fn free_orphans(core: &dyn AnyCore) {
    let mut left = STEP as u32 / 2;
    for shard in core.common().shards_in_turn() {
        if left != 0 {
            left -= core.free_orphans(shard, left);
        }
    }
}

/// Evicts from each shard in turn until the load fits, leaving `spared` until no other has anything
/// to give.
#[cold]
pub(super) fn trim(core: &dyn AnyCore, mut spared: Option<usize>) -> Garbage<'_> {
    let (common, mut garbage) = (core.common(), Garbage::new());
    while common.is_overfull() {
        let mut progress = false;
        for shard in common.shards_in_turn().filter(|&shard| spared != Some(shard)) {
            core.visit(shard, &mut garbage, &mut |shard| {
                // Unloading first keeps two threads from both evicting for the same excess. A
                // weighted cache has one shard, whose lock does that already.
                let deposit = u64::from(!common.config.weighted);
                if shard.entries.len() != 0 && common.try_unload(deposit) {
                    let weight = shard.evict();
                    common.exchange_load(deposit, weight.unwrap_or(0));
                    progress |= weight.is_some();
                }
            });
            if !common.is_overfull() {
                break;
            }
        }
        if !progress && spared.take().is_none() {
            break;
        }
    }
    garbage
}

/// Gives back the memory of each shard that has lost most of its entries.
fn compact(core: &dyn AnyCore) {
    visit_all(core, &mut |shard| {
        if is_sparse(&shard.entries)
            || shard.entries.occupied() == 0 && shard.entries.id_bound() != 0
        {
            shard.compact();
        }
    });
}

pub(crate) fn summary(core: &dyn AnyCore) -> Summary {
    let (table, mut all) = (core.table(), Summary::default());
    all.stats.hits = table.seats().hits();
    for mut guard in (0..core.common().shards).filter_map(|number| table.lock_if_used(number)) {
        let (slab, _, records) = guard.view();
        all.stats.entries += slab.len() as u64;
        records.counts.add_to(&mut all);
    }
    all.stats.hits += core.common().copies.hits();
    all.stats.waits = core.common().waits.load(Relaxed);
    all.stats.failures = core.common().failures.load(Relaxed);
    core.common().config.tier.iter().for_each(|tier| tier.amend(&mut all.stats));
    all
}

pub(crate) fn clear(core: &dyn AnyCore) -> Garbage<'_> {
    let _underway = Invalidation::of_cache(&core.common().invalidations);
    let mut garbage = outdate_all(core, Outdated::Departed, &mut |shard| shard.clear());
    garbage.push(Box::new(Compaction(core)));
    garbage
}

/// The caller has begun an [`Invalidation`] of `tag`.
pub(crate) fn invalidate_tag<'a>(core: &'a dyn AnyCore, tag: &str) -> Garbage<'a> {
    let which = Outdated::Labelled(Label::Tag(tags::hash(tag.as_bytes())));
    outdate_all(core, which, &mut |shard| {
        shard.records.tags.entries(tag).into_iter().for_each(|id| _ = shard.invalidate(id));
    })
}

pub(crate) fn sweep(core: &dyn AnyCore) {
    let (common, now) = (core.common(), core.common().clock.now());
    for shard in 0..common.shards {
        while common.shard_is_due(shard, now) {
            core.visit(shard, &mut Garbage::new(), &mut |shard| _ = shard.expire(now, SWEEP_STEP));
        }
        if common.watched.load(Relaxed) {
            core.free_orphans(shard, u32::MAX);
        }
    }
    compact(core);
}

pub(crate) fn set_ttl(core: &dyn AnyCore, ttl: Duration) {
    core.common().clock.need();
    // What has expired stays expired, even if the new `ttl` is longer.
    sweep(core);
    let shorter = nanos(ttl) < core.common().set_ttl(nanos(ttl));
    visit_all(core, &mut |shard| shard.refit(NEVER));
    // What was made from the entries has their old deadlines.
    let _dependants = shorter.then(|| core.common().outdate(Outdated::All));
    sweep(core);
}

pub(crate) fn set_capacity(core: &dyn AnyCore, capacity: usize) {
    sweep(core);
    core.common().set_capacity(capacity);
    let _compaction = Compaction(core);
    let _garbage = visit_all(core, &mut |shard| {
        shard.refit(NEVER);
        shard.shed_failures();
        // Even weightless entries go.
        while let Some(weight) = (capacity == 0).then(|| shard.evict()).flatten() {
            shard.common.exchange_load(0, weight);
        }
    });
    let _garbage = trim(core, None);
}

pub(crate) fn set_enabled(core: &dyn AnyCore, enabled: bool) {
    core.common().enabled.store(enabled, SeqCst);
    if !enabled {
        clear(core);
    }
}
