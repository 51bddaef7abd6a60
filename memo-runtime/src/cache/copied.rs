//! The quickest hit, for keys and values that are `Copy`: from the table's copies of hot entries.
//!
//! An entry is copied only once further hits would leave its mark as it is, so the policy learns
//! just what it would without copies.

use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;

use super::{Core, State};
use crate::clock::NEVER;
use crate::key::{Hashed, Query};
use crate::raw::{self, Cells, Copied, Saturation, Search};
use crate::sync::size;

/// The hit that saturates a mark may copy its entry. So may one in this many later hits, which
/// favours the hot ones.
const COPY_EVERY: u64 = size(8, 1) as u64;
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
        self.read_original(self.table.search(hash).ok_or((self, hash))?, hash, query)
    }

    /// The rest of [`Self::try_get_original`], so that a miss does not pay for its stack frame. A
    /// cache with copies has no unusual mode: its options rule out some, and `Copy` keys the rest.
    #[inline(never)]
    fn read_original<Q: Query<Owned: Copy + 'static>, V: Copy + 'static>(
        &self,
        search: Search<'_, State>,
        hash: u32,
        query: Q,
    ) -> Result<V, (&Self, u32)> {
        let mode = self.rules.mode.load(Relaxed);
        let found = self.read_value(search, hash, mode, move |key| query.matches(key));
        let (value, hits, saturation) = found.ok_or((self, hash))?;
        match saturation {
            Saturation::NotYet => {}
            Saturation::Already if !hits.is_multiple_of(COPY_EVERY) => {}
            _ => self.offer_copy(hash, hits),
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
