//! Copies the statistics to the `metrics` crate's recorder.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use metrics::{counter, describe_counter, describe_gauge, gauge};

use super::any_cache::{AnyCache, caches};
use super::registry::Shared;
use crate::stats::Stats;

const ENTRIES: &str = "memo_entries";

/// A counter's name, its description, and its place in the statistics.
type Counter = (&'static str, &'static str, fn(&Stats) -> u64);

const COUNTERS: [Counter; 7] = [
    ("memo_hits_total", "Calls answered with a stored value", |stats| stats.hits),
    ("memo_misses_total", "Runs of the body", |stats| stats.misses),
    ("memo_waits_total", "Calls answered by another caller's run", |stats| stats.waits),
    ("memo_failures_total", "Runs that returned an error or panicked", |stats| stats.failures),
    ("memo_evictions_total", "Entries removed to make room", |stats| stats.evictions),
    ("memo_expirations_total", "Entries removed on expiry", |stats| stats.expirations),
    ("memo_store_errors_total", "Failures of the cache's store", |stats| stats.store_errors),
];

type Counts = [u64; COUNTERS.len()];

/// All the caches that have had one name.
#[derive(Default)]
struct Namesakes {
    /// The last reading of each, by its address, which the weak reference keeps from being reused.
    living: BTreeMap<usize, (Weak<Shared>, Stats)>,
    /// The counts of those that were dropped, so that no counter falls.
    dropped: Counts,
}

impl Namesakes {
    fn read(&mut self, cache: &AnyCache) {
        self.living.insert(Arc::as_ptr(&cache.0).addr(), (Arc::downgrade(&cache.0), cache.stats()));
    }

    /// Their counts, and their entries.
    fn total(&mut self) -> (Counts, u64) {
        self.living.retain(|_, (cache, stats)| {
            let lives = cache.strong_count() != 0;
            if !lives {
                add(&mut self.dropped, stats);
            }
            lives
        });
        let (mut counts, mut entries) = (self.dropped, 0);
        for (_, stats) in self.living.values() {
            add(&mut counts, stats);
            entries += stats.entries;
        }
        (counts, entries)
    }
}

fn add(counts: &mut Counts, stats: &Stats) {
    counts.iter_mut().zip(COUNTERS).for_each(|(count, (.., read))| *count += read(stats));
}

/// Gives the [`Stats`] of each of [`caches`] to the current `metrics` recorder, labelled `cache`.
///
/// Calls count in their own cache and never touch the recorder, so call this before each scrape,
/// or every few seconds. Caches that share a name are added up.
///
/// | metric | kind |
/// |---|---|
/// | `memo_hits_total`, `memo_misses_total`, `memo_waits_total`, `memo_failures_total` | counter |
/// | `memo_evictions_total`, `memo_expirations_total`, `memo_store_errors_total` | counter |
/// | `memo_entries` | gauge |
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
    static SEEN: Mutex<BTreeMap<String, Namesakes>> = Mutex::new(BTreeMap::new());

    // The recorder, and the drop of a cache that we are the last to hold, run outside the lock.
    let caches = caches();
    let mut seen = SEEN.lock().unwrap_or_else(PoisonError::into_inner);
    for cache in &caches {
        seen.entry(cache.name().to_owned()).or_default().read(cache);
    }
    let totals: Vec<_> = seen.iter_mut().map(|(name, all)| (name.clone(), all.total())).collect();
    drop(seen);

    describe_gauge!(ENTRIES, "Entries held in memory");
    for (metric, description, _) in COUNTERS {
        describe_counter!(metric, description);
    }
    for (name, (counts, entries)) in totals {
        let labels = [("cache", name)];
        gauge!(ENTRIES, &labels).set(entries as f64);
        for ((metric, ..), count) in COUNTERS.into_iter().zip(counts) {
            counter!(metric, &labels).absolute(count);
        }
    }
}
