//! When each entry of a shard expires, and which one expires first.
//!
//! An entry's *deadline* is the end of its fresh period. It is not stored, but worked out from the
//! entry's [`Timestamps`] and the cache's `ttl` and `idle`, so that `set_ttl` can change it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::{Clock, NEVER};
use crate::collections::{Column, Heap};

/// The times from which an entry's deadline follows.
#[derive(Clone, Copy)]
pub(crate) struct Timestamps {
    pub(crate) created: u64,
    pub(crate) last_used: u64,
    /// A deadline of the entry's own, from `expires`, `track` or a store. It applies beside `ttl`.
    pub(crate) limit: u64,
    /// How much earlier the entry expires than `ttl` or `limit` say, up to half of its lifetime.
    pub(crate) jitter: u64,
}

impl Timestamps {
    #[inline]
    pub(in crate::cache) fn created_at(time: u64) -> Self {
        Self { created: time, last_used: time, limit: NEVER, jitter: 0 }
    }

    /// The same times, with `ttl` and the jitter worked into `limit`.
    pub(in crate::cache) fn with_jitter_applied(self, ttl: u64) -> Self {
        let end = self.created.saturating_add(ttl).min(self.limit);
        let half_lifetime = end.saturating_sub(self.created) / 2;
        let jitter = if end == NEVER { 0 } else { self.jitter.min(half_lifetime) };
        Self { limit: end - jitter, jitter: 0, ..self }
    }

    /// The end of the fresh period, without the jitter.
    #[inline]
    pub(in crate::cache) fn deadline(self, ttl: u64, idle: u64) -> u64 {
        self.created.saturating_add(ttl).min(self.last_used.saturating_add(idle)).min(self.limit)
    }
}

/// The timestamps of a shard's entries. An entry's creation time is in its header, and each column
/// here stays empty until some entry needs it.
pub(in crate::cache) struct Expiry {
    pub(super) ttl: u64,
    idle: u64,
    last_used: Column<AtomicU64>,
    /// Each limit has its bits inverted, so that the column's default of zero means no limit. The
    /// jitter is already applied.
    limits: Column<u64>,
    /// The original limit and jitter of each entry that has jitter, for when `ttl` changes.
    jittered: Column<(u64, u64)>,
    /// The entries by deadline. A hit under `idle` does not update this, so an entry may come up
    /// before it has expired.
    pub(super) queue: Heap<u64>,
}

impl Expiry {
    pub(super) fn new(ttl: u64, idle: u64) -> Self {
        Self {
            ttl,
            idle,
            last_used: Column::default(),
            limits: Column::default(),
            jittered: Column::default(),
            queue: Heap::default(),
        }
    }

    pub(super) fn insert(&mut self, id: u32, mut times: Timestamps) {
        // A column that reaches `id` may hold the data of an earlier entry, which must be replaced.
        if times.jitter != 0 || self.jittered.get(id).is_some() {
            self.jittered.set(id, (times.limit, times.jitter));
        }
        if times.jitter != 0 {
            times = times.with_jitter_applied(self.ttl);
        }
        if self.idle != NEVER {
            self.last_used.set(id, AtomicU64::new(times.last_used));
        }
        if times.limit != NEVER || self.limits.get(id).is_some() {
            self.limits.set(id, !times.limit);
        }
        self.queue.push(id, times.deadline(self.ttl, self.idle));
    }

    /// The times with which an entry was inserted, but with its latest use.
    pub(super) fn timestamps(&self, id: u32, created: u64) -> Timestamps {
        let applied = self.applied_timestamps(id, created);
        match self.jittered.get(id) {
            Some(&(limit, jitter)) if jitter != 0 => Timestamps { limit, jitter, ..applied },
            _ => applied,
        }
    }

    /// An entry's times, with its jitter already worked into its limit.
    #[inline]
    fn applied_timestamps(&self, id: u32, created: u64) -> Timestamps {
        let last_used = self.last_used.get(id).map_or(created, |time| time.load(Relaxed));
        let limit = self.limits.get(id).map_or(NEVER, |inverted| !inverted);
        Timestamps { created, last_used, limit, jitter: 0 }
    }

    #[inline]
    pub(super) fn deadline(&self, id: u32, created: u64) -> u64 {
        self.applied_timestamps(id, created).deadline(self.ttl, self.idle)
    }

    /// Records a use of a fresh entry, and returns the current time or a slightly earlier one.
    /// Returns `None` if the entry is not fresh.
    #[inline]
    pub(super) fn touch_if_fresh(&self, id: u32, created: u64, clock: Clock) -> Option<u64> {
        let deadline = self.deadline(id, created);
        let Some(last_used) = self.last_used.get(id) else { return clock.before(deadline) };
        let now = clock.now();
        if now >= deadline {
            return None;
        }
        last_used.fetch_max(now, Relaxed);
        Some(now)
    }
}
