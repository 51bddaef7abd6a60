//! Work on many entries: what ordinary calls do in small steps, and what the user asks for whole.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::Core;
use super::departed::Departed;
use super::locked::{Age, Locked};
use super::rules::mode;
use crate::clock::nanos;
use crate::control::registry::{Control, Summary, Tier};
use crate::identity::{Found, inspect};
use crate::raw::{Owned, Ref, Same};
use crate::stats::Cause;

/// The most entries that a call frees or inspects in passing. Each call adds at most one, so any
/// backlog shrinks.
const STEP: usize = 32;
/// The most entries that a sweep frees under one lock.
const SWEEP_STEP: usize = 1024;

impl Core {
    /// Frees a few entries that are no longer of use.
    #[inline(always)]
    pub(super) fn tidy(&self, now: Option<u64>) {
        if self.rules.has(mode::TIMED | mode::WATCHED) {
            self.tidy_in_earnest(now);
        }
    }

    #[cold]
    #[inline(never)]
    fn tidy_in_earnest(&self, now: Option<u64>) {
        if self.rules.has(mode::TIMED) {
            let now = now.unwrap_or_else(|| self.rules.settings.clock.recent());
            if self.rules.is_due(now) {
                self.free_expired(now);
            }
        }
        if self.rules.has(mode::WATCHED) {
            self.free_orphans();
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn free_expired(&self, now: u64) {
        let mut left = STEP;
        for shard in 0..self.table.shards() {
            if left != 0 && self.rules.shard_is_due(shard, now) {
                left -= self.expire(self.lock(shard), now, left);
            }
        }
        if left != 0 {
            self.rules.review_due();
        }
    }

    /// Frees up to `most` of a shard's expired entries, and returns how many.
    fn expire(&self, mut locked: Locked<'_>, now: u64, most: usize) -> usize {
        for freed in 0..most {
            match locked.books().expiry.as_ref().and_then(|expiry| expiry.first(&self.rules)) {
                Some((due, id)) if due <= now => locked.remove(id, Cause::Expired),
                _ => {
                    locked.publish_due();
                    return freed;
                }
            }
        }
        most
    }

    /// Starts looking for orphans, the entries whose identities are gone, if `key` could become one.
    #[inline(always)]
    pub(super) fn watch(&self, key: &Owned, same: Same) {
        if self.would_watch(key, same) {
            self.watched.get_or_init(|| same);
            self.rules.mode.fetch_or(mode::WATCHED, SeqCst);
        }
    }

    #[inline(always)]
    pub(super) fn would_watch(&self, key: &Owned, same: Same) -> bool {
        key.needs_drop()
            && !self.rules.has(mode::WATCHED)
            && inspect(key.as_ref(), same) != Found::Nothing
    }

    /// Inspects a few more ids, in as many shards as it takes to find that many.
    #[cold]
    #[inline(never)]
    pub(super) fn free_orphans(&self) {
        let mut left = STEP as u32 / 2;
        for _ in 0..self.table.shards() {
            let shard = self.table.shard_of(self.rules.busy.turns.fetch_add(1, Relaxed));
            let Some(mut locked) = self.lock_if_used(shard) else { continue };
            let bound = locked.id_bound();
            let from = Some(locked.books().cursor).filter(|&cursor| cursor < bound).unwrap_or(0);
            let to = bound.min(from.saturating_add(left));
            locked.books().cursor = to;
            self.free_orphans_among(&mut locked, from..to);
            left -= to - from;
            if left == 0 {
                break;
            }
        }
    }

    fn free_orphans_among(&self, locked: &mut Locked<'_>, ids: std::ops::Range<u32>) {
        let Some(&same) = self.watched.get() else { return };
        for id in ids {
            if locked.slots().get(id).is_some_and(|slot| inspect(slot.key(), same) == Found::Gone) {
                locked.remove(id, Cause::Expired);
            }
        }
    }

    /// Evicts from each shard in turn until the load fits, leaving `spared` until no other has
    /// anything to give.
    #[cold]
    pub(super) fn trim(&self, mut spared: Option<usize>) -> Departed<'_> {
        let mut departed = Departed::default();
        while self.rules.is_overfull() {
            let mut progress = false;
            let first = self.rules.busy.turns.fetch_add(1, Relaxed) as usize;
            for shard in (0..self.table.shards()).map(|step| (first + step) % self.table.shards()) {
                let mut locked = self.lock(shard);
                // Unloading first keeps two threads from both evicting for the same excess. A
                // weighted cache has one shard, whose lock does that already.
                let deposit = u64::from(!self.rules.settings.weighted);
                if spared != Some(shard) && locked.len() != 0 && self.rules.try_unload(deposit) {
                    let weight = locked.evict();
                    self.rules.exchange_load(deposit, weight.unwrap_or(0));
                    progress |= weight.is_some();
                    // Kept until the end, so that a panic in `on_evict` cannot cut the trim short.
                    departed.append(locked.departed());
                }
            }
            if !progress && spared.take().is_none() {
                break;
            }
        }
        departed
    }

    /// Runs `action` on every shard, and only then any user code, so that a panic in that leaves
    /// no shard out.
    fn on_all_shards(&self, mut action: impl FnMut(&mut Locked<'_>)) {
        let mut departed = Departed::default();
        for mut locked in self.each_shard() {
            action(&mut locked);
            departed.append(locked.departed());
        }
    }

    /// Gives back the memory of each shard that has lost most of its entries.
    fn compact(&self) {
        self.on_all_shards(|locked| {
            if locked.is_sparse() {
                locked.compact();
            }
        });
    }

    /// Runs in flight have no value to show `doomed`, so none of them is stored.
    pub(crate) fn invalidate_if(&self, doomed: &mut dyn FnMut(Ref<'_>, Ref<'_>) -> bool) {
        self.on_all_shards(|locked| locked.flights().doom_all());
        for mut locked in self.each_shard() {
            let (shard, bound) = (locked.number(), locked.id_bound());
            locked.books().walks += 1;
            drop(locked);
            let _walk = Walk(self, shard);
            for id in 0..bound {
                let mut locked = self.lock(shard);
                if locked.slots().get(id).is_none() || locked.age(id) == Age::Expired {
                    continue;
                }
                let pin = locked.pin(id);
                drop(locked);
                if doomed(pin.slot().key(), pin.slot().value()) {
                    // While it is pinned its id is not reused, so if the id is live it is this entry.
                    let mut locked = self.lock(shard);
                    if locked.slots().get(id).is_some() {
                        locked.invalidate(id);
                    }
                }
            }
        }
    }
}

/// Ends a walk over a shard's ids when dropped.
struct Walk<'a>(&'a Core, usize);

impl Drop for Walk<'_> {
    fn drop(&mut self) {
        let mut locked = self.0.lock(self.1);
        locked.books().walks -= 1;
        locked.dirty = true;
    }
}

impl Control for Core {
    fn name(&self) -> Option<&str> {
        self.rules.settings.name.as_deref()
    }

    fn tier(&self) -> Option<&dyn Tier> {
        self.rules.settings.tier.as_deref()
    }

    fn summary(&self) -> Summary {
        let mut all = Summary::default();
        all.stats.hits = self.table.hits();
        all.stats.waits = self.rules.busy.waits.load(Relaxed);
        for mut locked in self.each_shard() {
            all.stats.entries += locked.len() as u64;
            all.stats.misses += locked.flights().started();
            locked.books().counts.add_to(&mut all);
        }
        self.tier().inspect(|tier| tier.amend(&mut all.stats));
        all
    }

    fn clear(&self) {
        self.on_all_shards(|locked| {
            locked.flights().doom_all();
            for id in 0..locked.id_bound() {
                if locked.slots().get(id).is_some() {
                    locked.invalidate(id);
                }
            }
            locked.compact();
        });
    }

    fn sweep(&self) {
        let now = self.rules.settings.clock.now();
        for shard in 0..self.table.shards() {
            while self.rules.shard_is_due(shard, now) {
                self.expire(self.lock(shard), now, SWEEP_STEP);
            }
        }
        if self.rules.has(mode::WATCHED) {
            self.on_all_shards(|locked| {
                let ids = 0..locked.id_bound();
                self.free_orphans_among(locked, ids);
            });
        }
        self.compact();
    }

    fn invalidate_tag(&self, tag: &str) {
        self.on_all_shards(|locked| {
            for flight in locked.flights().iter_mut() {
                flight.doomed |= flight.tags.iter().any(|own| own == tag);
            }
            for id in locked.books().tagged(tag) {
                locked.invalidate(id);
            }
        });
    }

    fn set_ttl(&self, ttl: Duration) {
        // What has expired stays expired, even if the new `ttl` is longer.
        self.sweep();
        self.rules.set_ttl(nanos(ttl));
        self.each_shard().for_each(drop);
        self.sweep();
    }

    fn set_capacity(&self, capacity: usize) {
        self.sweep();
        self.rules.set_capacity(capacity);
        self.on_all_shards(|locked| {
            // Even weightless entries go.
            while let Some(weight) = (capacity == 0).then(|| locked.evict()).flatten() {
                self.rules.exchange_load(0, weight);
            }
        });
        drop(self.trim(None));
        self.compact();
    }

    fn set_enabled(&self, enabled: bool) {
        self.rules.enabled.store(enabled, SeqCst);
        if !enabled {
            self.clear();
        }
    }
}
