//! The quickest hit, for keys and values that are `Copy`: from the table's copies of hot entries.
//!
//! An entry is copied only once further hits would leave its mark as it is, so the policy learns
//! just what it would without copies.

use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::read::Hit;
use crate::clock::NEVER;
use crate::key::{Hashed, Query};
use crate::raw::{self, Cells, Copied, Saturation};
use crate::sync::size;

/// The hit that saturates a mark may copy its entry. So may one in this many later hits, which
/// favours the hot ones.
const COPY_EVERY: u64 = size(8, 1) as u64;
/// In a large table most entries can have no copy, so only one hit in this many tries for one.
const COPY_EVERY_AMONG_MANY: u64 = size(64, 1) as u64;
/// One in this many may displace another copy. That writes to lines that other threads read.
const DISPLACE_EVERY: u64 = size(1024, 1) as u64;

impl Core {
    #[inline]
    pub(crate) fn copies<K: Copy + 'static, V: Copy + 'static>(&self) -> Option<Cells<'_, K, V>> {
        self.table.copies()
    }

    /// The value in `copies`, which are this cache's, or else `self` and the hash. It counts as a hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get_copy<Q: Query<Owned: Copy + 'static>, V: Copy + 'static>(
        &self,
        copies: &Cells<'_, Q::Owned, V>,
        query: Q,
    ) -> Result<V, (&Self, u32)> {
        let hash = self.rules.seed.hash(&Hashed(query));
        let copy = copies.read(hash).filter(|copy| query.matches(&copy.key));
        let Copied { value, deadline, .. } = copy.ok_or((self, hash))?;
        if deadline == NEVER {
            return self.table.count_copied_hit().then_some(value).ok_or((self, hash));
        }
        // On the stack while the clock is read. In registers, they would cost every call the saving
        // and restoring of those, deadline or not.
        let mut kept = (self, hash, value, deadline);
        black_box(&mut kept);
        let now = raw::clock::coarse();
        let (this, hash, value, deadline) = kept;
        // If an expired entry is due, the longer path frees it.
        let fresh = now < deadline && !this.rules.is_due(now);
        (fresh && this.table.count_copied_hit()).then_some(value).ok_or((this, hash))
    }

    /// As [`Self::try_get`], after [`Self::get_copy`], and it sees to it that hot entries get copies.
    /// It hands `self` back, so that its caller need keep nothing in a register, and is cold
    /// only so that a hit on a copy runs straight through.
    #[cold]
    #[inline(never)]
    pub(crate) fn try_get_original<Q: Query<Owned: Copy + 'static>, V: Copy + 'static>(
        &self,
        hash: u32,
        query: Q,
    ) -> Result<V, (&Self, u32)> {
        // A cache with copies has no unusual mode: its options rule out some, and `Copy` keys the rest.
        let mode = self.rules.mode.load(Relaxed);
        let found = self.read_value(hash, mode, move |key| query.matches(key));
        let (value, hit) = found.ok_or((self, hash))?;
        if offers_copy(&hit) {
            self.offer_copy(hash, hit.number);
        }
        Ok(value)
    }

    /// As [`Self::try_get`], in a cache that has no copies, or none yet.
    #[inline(never)]
    pub(crate) fn try_get_uncopied<Q: Query<Owned: Copy + 'static>, V: Copy + 'static>(
        &self,
        query: Q,
    ) -> Result<V, u32> {
        let found = self.try_get(Hashed(query), move |key| query.matches(key));
        // On a miss, because a hit must not allocate.
        if found.is_err() && self.rules.may_copy {
            self.table.start_copies::<Q::Owned, V>();
        }
        found
    }

    #[inline(never)]
    fn offer_copy(&self, hash: u32, hits: u64) {
        if self.table.wants_copy(hash, hits.is_multiple_of(DISPLACE_EVERY))
            && let Some(mut writer) = self.table.try_lock(self.table.shard_of(hash))
            && let (slots, state) = writer.split()
            && let Some(id) = slots.find(hash, &|_| true)
            && slots.of(id).mark.is_saturated()
        {
            let timed = |_| self.rules.settings.clock.coarse_limit(slots.of(id).time.load(Relaxed));
            let deadline = state.books.expiry.as_ref().map_or(NEVER, timed);
            writer.copy(id, deadline, (hits / DISPLACE_EVERY).is_multiple_of(2));
        }
    }
}

/// In a large table the mark is looked at last. It is hard to predict and slow to arrive, and until
/// a wrong guess at it is put right, the processor cannot start on the next call.
#[inline(always)]
fn offers_copy(hit: &Hit) -> bool {
    if hit.among_many {
        return hit.number.is_multiple_of(COPY_EVERY_AMONG_MANY)
            && hit.saturation != Saturation::NotYet;
    }
    match hit.saturation {
        Saturation::NotYet => false,
        Saturation::JustNow => true,
        Saturation::Already => hit.number.is_multiple_of(COPY_EVERY),
    }
}

#[cfg(test)]
mod tests {
    use crate::{Cache, memoize};

    #[memoize(crate = crate, cache = cache, skip(cache))]
    fn negated(cache: &Cache<u64, u64>, key: u64) -> u64 {
        !key
    }

    #[test]
    fn a_hot_entry_is_copied_in_a_small_table_and_in_a_large_one() {
        for entries in [100, 300_000] {
            let cache = &Cache::new();
            (0..entries).for_each(|key| assert_eq!(negated(cache, key), !key));
            let core = cache.core();
            let copy = |key: u64| Some(core.copies::<u64, u64>()?.read(core.hash_of(&key))?.value);
            assert_eq!(copy(7), None);
            (0..100).for_each(|_| assert_eq!(negated(cache, 7), !7));
            assert_eq!(copy(7), Some(!7));
            cache.invalidate(&7);
            assert_eq!(copy(7), None);
        }
    }
}
