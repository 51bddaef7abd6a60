//! Turns a record into a value for the memory cache.
//!
//! A record's times are on the system clock, the only one that processes share. The memory cache
//! has its own monotonic clock. This module converts the times, and applies the reading function's
//! `ttl`, `idle` and `stale`, which may differ from the writer's.

use crate::cache::ExpiryConfig;
use crate::clock::{NEVER, nanos};
use crate::store::error::Result;
use crate::store::format::RecordTimes;
use crate::store::system::unix_time;

/// Decodes the record of a key. See [`format::read_record`](crate::store::format::read_record).
pub(super) type ReadRecordFn<V> = fn(&[u8], Vec<u8>) -> Result<Option<(V, RecordTimes)>>;

/// A value that was read from the store, with its times on the cache's clock.
pub(super) struct LoadedValue<V> {
    pub value: V,
    /// When the body finished.
    pub born: u64,
    /// When the value expires, not counting `idle`.
    pub limit: u64,
    /// `None` if the value is fresh. For a stale value, the time until which it may be served.
    pub stale_until: Option<u64>,
}

impl<V> LoadedValue<V> {
    /// Decodes `record`. Returns `None` if there is no record, if it is of another type, or if it is
    /// too old to be served even as a stale value. Fails if the record is damaged.
    pub fn from_record(
        read: ReadRecordFn<V>,
        expiry: ExpiryConfig,
        key: &[u8],
        record: Option<Vec<u8>>,
    ) -> Result<Option<Self>> {
        let Some(record) = record else { return Ok(None) };
        let Some((value, times)) = read(key, record)? else { return Ok(None) };
        let mut now = ClockReadings::now(expiry);
        // The writer's clock may be ahead of ours.
        now.record = now.record.max(times.born);

        let expires = times.expires.min(times.born.saturating_add(expiry.ttl));
        let fresh_until = expires.min(times.born.saturating_add(expiry.idle));
        let usable_until = fresh_until.saturating_add(expiry.stale);
        if usable_until <= now.record {
            return Ok(None);
        }
        let is_stale = fresh_until <= now.record;
        Ok(Some(Self {
            value,
            born: now.cache.saturating_sub(now.record - times.born),
            limit: now.deadline_on_cache_clock(expires),
            stale_until: is_stale.then(|| now.deadline_on_cache_clock(usable_until)),
        }))
    }

    pub fn is_fresh(&self) -> bool {
        self.stale_until.is_none()
    }
}

/// The same moment on both clocks, in nanoseconds.
pub(super) struct ClockReadings {
    /// On the cache's clock.
    pub cache: u64,
    /// On the clock that dates records. That is the system clock, unless the function has a `clock`.
    pub record: u64,
}

impl ClockReadings {
    pub fn now(expiry: ExpiryConfig) -> Self {
        // The cache's clock is read first. A delay between the two readings can then shorten the
        // life of a loaded value, but never extend it.
        let cache = expiry.clock.now();
        let has_custom_clock = expiry.clock.0.is_some();
        let record = if has_custom_clock { cache } else { nanos(unix_time()) };
        Self { cache, record }
    }

    /// Converts a deadline from the records' clock. A deadline that has passed becomes the present.
    fn deadline_on_cache_clock(&self, deadline: u64) -> u64 {
        if deadline == NEVER {
            return NEVER;
        }
        self.cache.saturating_add(deadline.saturating_sub(self.record))
    }
}
