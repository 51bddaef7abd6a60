//! When each entry of a shard expires, and which is first.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::{Clock, NEVER};
use crate::collections::{Column, Heap};

/// The times that an entry's deadline follows from.
#[derive(Clone, Copy)]
pub(crate) struct Life {
    pub(crate) born: u64,
    pub(crate) used: u64,
    /// The entry's own deadline, whatever the cache's `ttl`.
    pub(crate) limit: u64,
    /// How much sooner it expires than `ttl` or `limit` say, up to half of its lifetime.
    pub(crate) jitter: u64,
}

impl Life {
    #[inline]
    pub(super) fn from(born: u64) -> Self {
        Self { born, used: born, limit: NEVER, jitter: 0 }
    }

    /// The same life under `ttl`, with its jitter made part of its limit.
    pub(super) fn shortened(self, ttl: u64) -> Self {
        let end = self.born.saturating_add(ttl).min(self.limit);
        let jitter =
            if end == NEVER { 0 } else { self.jitter.min(end.saturating_sub(self.born) / 2) };
        Self { limit: end - jitter, jitter: 0, ..self }
    }

    #[inline]
    pub(super) fn deadline(self, ttl: u64, idle: u64) -> u64 {
        self.born.saturating_add(ttl).min(self.used.saturating_add(idle)).min(self.limit)
    }
}

/// An entry's birth is in its header. `used` and `limits` stay empty unless something needs them.
pub(super) struct Expiry {
    pub(super) ttl: u64,
    idle: u64,
    used: Column<AtomicU64>,
    /// Inverted, so that the default is no limit.
    limits: Column<u64>,
    /// The limit and jitter that an entry with jitter came with, for when `ttl` changes.
    drawn: Column<(u64, u64)>,
    /// A hit under `idle` does not move its entry here, so a deadline may be earlier than the true one.
    pub(super) queue: Heap<u64>,
}

impl Expiry {
    pub(super) fn new(ttl: u64, idle: u64) -> Self {
        let (used, limits, drawn) = Default::default();
        Self { ttl, idle, used, limits, drawn, queue: Heap::default() }
    }

    pub(super) fn insert(&mut self, id: u32, mut life: Life) {
        if life.jitter != 0 || self.drawn.get(id).is_some() {
            self.drawn.set(id, (life.limit, life.jitter));
        }
        if life.jitter != 0 {
            life = life.shortened(self.ttl);
        }
        if self.idle != NEVER {
            self.used.set(id, AtomicU64::new(life.used));
        }
        if life.limit != NEVER || self.limits.get(id).is_some() {
            self.limits.set(id, !life.limit);
        }
        self.queue.push(id, life.deadline(self.ttl, self.idle));
    }

    /// An entry's life as it was inserted, but for later uses.
    pub(super) fn life(&self, id: u32, born: u64) -> Life {
        match self.drawn.get(id) {
            Some(&(limit, jitter @ 1..)) => Life { limit, jitter, ..self.times(id, born) },
            _ => self.times(id, born),
        }
    }

    #[inline]
    fn times(&self, id: u32, born: u64) -> Life {
        let used = self.used.get(id).map_or(born, |used| used.load(Relaxed));
        Life { born, used, limit: self.limits.get(id).map_or(NEVER, |limit| !limit), jitter: 0 }
    }

    #[inline]
    pub(super) fn deadline(&self, id: u32, born: u64) -> u64 {
        self.times(id, born).deadline(self.ttl, self.idle)
    }

    /// If the entry is fresh, records a use of it, and returns the time or a little earlier.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn touch(&self, id: u32, born: u64, clock: Clock) -> Option<u64> {
        let deadline = self.deadline(id, born);
        let Some(used) = self.used.get(id) else { return clock.before(deadline) };
        let now = Some(clock.now()).filter(|&now| now < deadline)?;
        used.fetch_max(now, Relaxed);
        Some(now)
    }
}
