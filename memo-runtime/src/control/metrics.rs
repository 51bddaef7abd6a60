//! Exports the statistics of all caches to the `metrics` crate's recorder.
//!
//! Metrics are labelled by cache name. Several caches can have one name, and a cache can be
//! dropped, so this module keeps totals for each name to ensure that a counter never decreases.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use metrics::{counter, describe_counter, describe_gauge, gauge};

use super::any_cache::{AnyCache, caches};
use super::registry::SyncCore;
use crate::stats::Stats;

/// A metric's name, its description, and a function that reads it from the statistics.
type MetricSpec = (&'static str, &'static str, fn(&Stats) -> u64);

const GAUGES: [MetricSpec; 2] = [
    ("memo_entries", "Entries held in memory", |stats| stats.entries),
    ("memo_weight", "Total weight of the entries held in memory", |stats| stats.weight),
];

const COUNTERS: [MetricSpec; 8] = [
    ("memo_hits_total", "Calls answered with a stored value", |stats| stats.hits),
    ("memo_misses_total", "Runs of the body", |stats| stats.misses),
    ("memo_waits_total", "Calls answered by another caller's run", |stats| stats.waits),
    ("memo_not_found_total", "Calls of get that found nothing", |stats| stats.not_found),
    ("memo_failures_total", "Runs that returned an error or panicked", |stats| stats.failures),
    ("memo_evictions_total", "Entries removed to make room", |stats| stats.evictions),
    ("memo_expirations_total", "Entries removed on expiry", |stats| stats.expirations),
    ("memo_store_errors_total", "Failures of the cache's store", |stats| stats.store_errors),
];

/// A value for each of [`COUNTERS`].
type CounterValues = [u64; COUNTERS.len()];
/// A value for each of [`GAUGES`].
type GaugeValues = [u64; GAUGES.len()];

/// All the caches, live or dropped, that have one name.
#[derive(Default)]
struct CachesWithName {
    /// The latest statistics of each cache, by its address. The weak reference prevents reuse of
    /// that address.
    live: BTreeMap<usize, (Weak<SyncCore>, Stats)>,
    /// The sum of the last readings of the caches that were dropped.
    dropped: CounterValues,
}

impl CachesWithName {
    /// Takes a new reading of `cache`.
    fn record(&mut self, cache: &AnyCache) {
        self.live.insert(Arc::as_ptr(&cache.0).addr(), (Arc::downgrade(&cache.0), cache.stats()));
    }

    /// Returns the counters summed over all of these caches, and the gauges over the live ones.
    fn total(&mut self) -> (CounterValues, GaugeValues) {
        self.live.retain(|_, (cache, stats)| {
            let is_live = cache.strong_count() != 0;
            if !is_live {
                add_stats(&mut self.dropped, &COUNTERS, stats);
            }
            is_live
        });
        let mut counts = self.dropped;
        let mut levels = GaugeValues::default();
        for (_, stats) in self.live.values() {
            add_stats(&mut counts, &COUNTERS, stats);
            add_stats(&mut levels, &GAUGES, stats);
        }
        (counts, levels)
    }
}

/// Adds one cache's reading of each of `metrics` to `totals`.
fn add_stats(totals: &mut [u64], metrics: &[MetricSpec], stats: &Stats) {
    for (total, (_, _, read)) in totals.iter_mut().zip(metrics) {
        *total = total.saturating_add(read(stats));
    }
}

/// Reports the [`Stats`] of each of [`caches`] to the current `metrics` recorder, with the label
/// `cache`.
///
/// A memoized call updates only its cache's own counters, and never the recorder. So call this
/// function before each scrape, or every few seconds. Caches with the same name are added together.
///
/// | metric | kind |
/// |---|---|
/// | `memo_hits_total`, `memo_misses_total`, `memo_waits_total`, `memo_failures_total` | counter |
/// | `memo_evictions_total`, `memo_expirations_total`, `memo_store_errors_total` | counter |
/// | `memo_not_found_total` | counter |
/// | `memo_entries`, `memo_weight` | gauge |
///
/// ```
/// use std::{thread, time::Duration};
///
/// thread::spawn(|| loop {
///     memo_runtime::record_metrics();
///     thread::sleep(Duration::from_secs(5));
/// });
/// ```
pub fn record_metrics() {
    static SEEN: Mutex<BTreeMap<String, CachesWithName>> = Mutex::new(BTreeMap::new());

    // The recorder is user code, and so is dropping the last reference to a cache. Both must happen
    // while `SEEN` is unlocked.
    let caches = caches();
    let mut seen = SEEN.lock().unwrap_or_else(PoisonError::into_inner);
    for cache in &caches {
        seen.entry(cache.name().to_owned()).or_default().record(cache);
    }
    let totals: Vec<_> =
        seen.iter_mut().map(|(name, group)| (name.clone(), group.total())).collect();
    drop(seen);

    for (metric, description, _) in GAUGES {
        describe_gauge!(metric, description);
    }
    for (metric, description, _) in COUNTERS {
        describe_counter!(metric, description);
    }
    for (name, (counts, levels)) in totals {
        let labels = [("cache", name)];
        for ((metric, ..), level) in GAUGES.into_iter().zip(levels) {
            gauge!(metric, &labels).set(level as f64);
        }
        for ((metric, ..), count) in COUNTERS.into_iter().zip(counts) {
            counter!(metric, &labels).absolute(count);
        }
    }
}
