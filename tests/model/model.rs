//! What a cache should hold and count, written for clarity alone.
//!
//! Two things are the cache's own choice: which entry it evicts, and when it frees one that has
//! expired. The model is told of those, and checks that each was allowed.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use memo_runtime::{Cause, Policy};

use crate::options::{self, HEAVIEST, Options};
use crate::subject::Listed;
use crate::witness::Departure;

/// A cache's clock ends after about 584 years, so an entry with a longer life never expires.
const FOR_EVER: Duration = Duration::from_nanos(u64::MAX);

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub value: u64,
    born: Duration,
    used: Duration,
    /// When `expire` ended its fresh period.
    expired_at: Option<Duration>,
    /// Orders the uses, even at one time.
    turn: u64,
}

#[derive(Default)]
pub struct Model {
    pub options: Options,
    pub disabled: bool,
    /// Those that are fresh or stale.
    pub entries: BTreeMap<u64, Entry>,
    /// How many have expired and are not yet freed.
    pub lingering: u64,
    /// With `on_evict`, their keys and values.
    pub expired: Vec<(u64, u64)>,
    /// The entries that this step has replaced or invalidated.
    pub removed: Vec<Departure>,
    pub hits: u64,
    pub misses: u64,
    pub not_found: u64,
    now: Duration,
    turns: u64,
    load: u64,
}

impl Model {
    pub fn new(options: Options) -> Self {
        Self { options, ..Self::default() }
    }

    fn deadline(&self, entry: &Entry) -> Duration {
        let Options { ttl, idle, expires, .. } = self.options;
        let own = expires.then(|| options::lifetime(&entry.value));
        let after = |from: Duration, span: Option<Duration>| {
            from.saturating_add(span.unwrap_or(Duration::MAX))
        };
        let natural =
            after(entry.born, ttl).min(after(entry.born, own)).min(after(entry.used, idle));
        natural.min(entry.expired_at.unwrap_or(Duration::MAX))
    }

    fn weight(&self, value: u64) -> u64 {
        if self.options.weight { options::weight(&value) as u64 } else { 1 }
    }

    fn capacity(&self) -> u64 {
        self.options.capacity.map_or(u64::MAX, |capacity| capacity as u64)
    }

    pub fn fresh(&self, key: u64) -> Option<u64> {
        let entry = self.entries.get(&key)?;
        (self.now < self.deadline(entry)).then_some(entry.value)
    }

    /// As [`Self::fresh`], counted as a hit and a use.
    pub fn hit(&mut self, key: u64) -> Option<u64> {
        let value = self.fresh(key)?;
        self.hits += 1;
        self.turns += 1;
        self.entries
            .entry(key)
            .and_modify(|entry| (entry.used, entry.turn) = (self.now, self.turns));
        Some(value)
    }

    /// As [`Self::hit`], for `Cache::get`, which also counts when it finds nothing.
    pub fn get(&mut self, key: u64) -> Option<u64> {
        let value = self.hit(key);
        self.not_found += u64::from(value.is_none());
        value
    }

    /// What `Cache::entries` should return, in the order of the keys.
    pub fn listing(&self) -> Vec<Listed> {
        let mut listing = Vec::new();
        for (&key, entry) in self.entries.iter().filter(|(key, _)| self.fresh(**key).is_some()) {
            let left = self.deadline(entry) - self.now;
            let times = (self.now - entry.born, (left < FOR_EVER).then_some(left));
            listing.push((key, entry.value, self.options.clock.and(Some(times))));
        }
        listing
    }

    /// The possible values of `Stats::weight`. The model does not know which expired entries are
    /// not yet freed, only how many.
    pub fn total_weights(&self) -> RangeInclusive<u64> {
        match self.options.weight {
            true => self.load..=self.load + self.lingering * HEAVIEST,
            false => self.load + self.lingering..=self.load + self.lingering,
        }
    }

    fn take(&mut self, key: u64) -> Option<Entry> {
        let entry = self.entries.remove(&key)?;
        self.load -= self.weight(entry.value);
        Some(entry)
    }

    pub fn remove(&mut self, key: u64, cause: Cause) -> bool {
        self.take(key).inspect(|entry| self.removed.push((key, entry.value, cause))).is_some()
    }

    /// Ends an entry's fresh period, and returns whether it was fresh.
    pub fn expire(&mut self, key: u64) -> bool {
        let was_fresh = self.fresh(key).is_some();
        if let (true, Some(entry)) = (was_fresh, self.entries.get_mut(&key)) {
            entry.expired_at = Some(self.now);
            self.advance(Duration::ZERO);
        }
        was_fresh
    }

    pub fn invalidate_if(&mut self, test: impl Fn(u64) -> bool) {
        for key in self.keys().into_iter().filter(|&key| test(key)) {
            self.remove(key, Cause::Invalidated);
        }
    }

    pub fn keys(&self) -> Vec<u64> {
        self.entries.keys().copied().collect()
    }

    /// A new value replaces the old one, even if it is not itself kept. Returns whether it is.
    pub fn store(&mut self, key: u64, value: u64) -> bool {
        self.remove(key, Cause::Replaced);
        self.turns += 1;
        let entry =
            Entry { value, born: self.now, used: self.now, expired_at: None, turn: self.turns };
        let kept = !self.disabled
            && (!self.options.cache_if || options::wanted(&value))
            && self.weight(value).max(1) <= self.capacity()
            && self.now < self.deadline(&entry);
        if kept {
            self.load += self.weight(value);
            self.entries.insert(key, entry);
        }
        kept
    }

    pub fn advance(&mut self, by: Duration) {
        self.now += by;
        for (key, entry) in self.entries.clone() {
            if self.now >= self.deadline(&entry).saturating_add(self.options.stale) {
                self.take(key);
                self.lingering += 1;
                self.expired.extend(self.options.on_evict.then_some((key, entry.value)));
            }
        }
    }

    /// Accepts that the cache has freed `count` expired entries.
    pub fn free(&mut self, count: u64) {
        self.lingering = self.lingering.checked_sub(count).expect("an entry was dropped early");
    }

    /// Accepts that the cache has evicted `count` entries: `victims`, and some that had expired.
    pub fn evict(&mut self, count: u64, victims: &[u64]) {
        let victims: Vec<Entry> = victims.iter().map(|&key| self.take(key).unwrap()).collect();
        if let Some(heaviest) = victims.iter().map(|victim| self.weight(victim.value)).max() {
            let unfreed = self.lingering * if self.options.weight { HEAVIEST } else { 1 };
            let needed = self.load + unfreed + heaviest.max(1) > self.capacity();
            assert!(needed, "{victims:?} were evicted though there was room");
        }
        if self.options.policy == Policy::Lru {
            let newest = victims.iter().map(|victim| victim.turn).max();
            let spared = self.entries.iter().find(|(_, entry)| Some(entry.turn) < newest);
            assert!(spared.is_none(), "{victims:?} were evicted before {spared:?}");
        }
        let expired = count.checked_sub(victims.len() as u64);
        self.free(expired.expect("more entries are gone than were evicted"));
    }

    pub fn assert_fits(&self) {
        let unfreed = if self.options.weight { 0 } else { self.lingering };
        assert!(self.load + unfreed <= self.capacity(), "the capacity is exceeded");
        assert!(
            self.capacity() != 0 || self.entries.is_empty(),
            "a capacity of zero keeps nothing"
        );
    }
}
