//! Tests of the adaptive policy on access patterns, with a minimal cache around it.

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::*;
use crate::policy::MAX_FREQUENCY;

/// A fixed scramble, so that every run sees the same hashes and the same "random" keys.
fn scramble(key: u32) -> u32 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key) as u32
}

#[derive(Default)]
struct ModelEntries {
    keys_and_frequencies: Vec<(u32, Cell<u32>)>,
    frequency_reads: Cell<usize>,
}

impl PolicyEntries for ModelEntries {
    fn hash(&self, id: u32) -> u32 {
        scramble(self.keys_and_frequencies[id as usize].0)
    }

    fn weight(&self, _: u32) -> u64 {
        1
    }

    fn frequency(&self, id: u32) -> u32 {
        self.frequency_reads.set(self.frequency_reads.get() + 1);
        self.keys_and_frequencies[id as usize].1.get()
    }

    fn set_frequency(&self, id: u32, frequency: u32) {
        self.keys_and_frequencies[id as usize].1.set(frequency);
    }
}

/// The smallest cache that can drive the policy.
#[derive(Default)]
struct ModelCache {
    policy: Adaptive,
    entries: ModelEntries,
    ids: HashMap<u32, u32>,
    free: Vec<u32>,
    capacity: usize,
}

impl ModelCache {
    fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    fn get(&self, key: u32) -> bool {
        let Some(&id) = self.ids.get(&key) else { return false };
        let (_, frequency) = &self.entries.keys_and_frequencies[id as usize];
        frequency.set((frequency.get() + 1).min(MAX_FREQUENCY.into()));
        true
    }

    fn insert(&mut self, key: u32) {
        while self.ids.len() >= self.capacity {
            let id = self.policy.evict(&self.entries).unwrap();
            assert_eq!(
                self.ids.remove(&self.entries.keys_and_frequencies[id as usize].0),
                Some(id)
            );
            self.free.push(id);
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.entries.keys_and_frequencies.push(Default::default());
            self.ids.len() as u32
        });
        self.entries.keys_and_frequencies[id as usize] = (key, Cell::new(0));
        self.ids.insert(key, id);
        self.policy.insert(&self.entries, id, scramble(key), 0);
    }

    fn remove(&mut self, key: u32) {
        if let Some(id) = self.ids.remove(&key) {
            self.policy.remove(&self.entries, id);
            self.free.push(id);
        }
    }

    /// Asks for each key, inserting it on a miss, and returns the percentage of hits.
    fn replay(&mut self, keys: impl IntoIterator<Item = u32>) -> usize {
        let (mut hits, mut calls) = (0, 0);
        for key in keys {
            calls += 1;
            if self.get(key) { hits += 1 } else { self.insert(key) }
        }
        hits * 100 / calls
    }
}

fn laps(keys: u32, laps: u32) -> impl Iterator<Item = u32> {
    (0..keys * laps).map(move |call| call % keys)
}

/// Keys drawn from a range of `width` that creeps forward, which suits LRU best.
fn sliding(width: u32) -> impl Iterator<Item = u32> {
    (0..30_000).map(move |call| 1_000_000 + call / 4 + scramble(call) % width)
}

#[test]
fn a_hot_set_survives_a_scan() {
    for earlier_keys in [0, 30, 1000] {
        let mut cache = ModelCache::new(100);
        cache.replay((1000..1000 + earlier_keys).chain(laps(60, 3)).chain(10_000..30_000));
        assert_eq!(cache.replay(0..60), 100, "after {earlier_keys} other keys");
    }
}

#[test]
fn a_hot_set_survives_a_scan_while_the_length_varies() {
    let mut cache = ModelCache::new(100);
    cache.replay(laps(60, 3));
    for key in 10_000..30_000 {
        cache.capacity = 100 - scramble(key) as usize % 8;
        cache.insert(key);
    }
    assert_eq!(cache.replay(0..60), 100);
}

#[test]
fn a_key_keeps_its_place_when_its_value_is_renewed_only_if_it_is_used() {
    for (used, places) in [(true, 190..=200), (false, 0..=10)] {
        let mut cache = ModelCache::new(200);
        cache.replay(0..201);
        for key in 0..200 {
            if used {
                cache.get(key);
            }
            cache.remove(key);
            cache.insert(key);
            cache.replay((0..5).map(|fresh| 10_000 + 5 * key + fresh));
        }
        let kept = (0..200).filter(|key| cache.ids.contains_key(key)).count();
        assert!(places.contains(&kept), "{kept} kept, used: {used}");
    }
}

#[test]
fn a_removed_key_returns_with_its_uses_and_only_once() {
    for (uses, kept) in [(1, 1), (2, 2), (3, 3)] {
        let mut cache = ModelCache::new(100);
        cache.replay(0..101);
        let id = cache.policy.main.front().unwrap();
        let key = cache.entries.keys_and_frequencies[id as usize].0;
        cache.entries.set_frequency(id, uses);
        cache.remove(key);
        cache.insert(key);
        let id = cache.ids[&key];
        assert_eq!(cache.policy.links.data(id).queue(), Queue::Main);
        assert_eq!(cache.entries.frequency(id), kept);
        assert!(!cache.policy.ghosts.may_contain(scramble(key)));
    }
}

#[test]
fn a_loop_too_long_for_the_cache_keeps_a_fixed_part() {
    for keys in [210, 270, 400, 1000] {
        let (hits, limit) =
            (ModelCache::new(200).replay(laps(keys, 50)), 200 * 100 / keys as usize);
        assert!(hits + 6 >= limit, "{hits}% of a possible {limit}%");
    }
}

#[test]
fn a_new_hot_set_displaces_the_old() {
    let mut cache = ModelCache::new(200);
    cache.replay(laps(190, 20));
    cache.replay(laps(150, 6).map(|key| key + 1000));
    assert_eq!(cache.replay(1000..1150), 100);
}

#[test]
fn the_window_grows_for_recency_and_shrinks_for_a_loop() {
    let mut cache = ModelCache::new(200);
    let hits = cache.replay(sliding(150));
    assert!(hits >= 70, "{hits}% of a possible 75%");
    cache.replay(laps(300, 30));
    let hits = cache.replay(laps(300, 5));
    assert!(hits >= 55, "{hits}% of a possible 66%");
}

#[test]
fn a_recursion_stays_linear_in_a_tiny_cache() {
    fn fibonacci(cache: &mut ModelCache, n: u32) -> u32 {
        if n < 2 || cache.get(n) {
            return 0;
        }
        let runs = 1 + fibonacci(cache, n - 1) + fibonacci(cache, n - 2);
        cache.insert(n);
        runs
    }
    for capacity in 3..20 {
        let runs = fibonacci(&mut ModelCache::new(capacity), 30);
        assert!(runs < 60, "{runs} runs in a capacity of {capacity}");
    }
}

#[test]
fn one_eviction_looks_at_few_entries_even_if_all_are_used() {
    let mut cache = ModelCache::new(5000);
    cache.policy.window_units = 2500 * UNITS_PER_ENTRY;
    cache.replay(laps(5000, 5));
    cache.entries.frequency_reads.set(0);
    cache.insert(5000);
    assert!(cache.entries.frequency_reads.get() <= 2 * MAX_MOVES);
}

#[test]
fn each_entry_is_evicted_once_at_any_size_and_as_the_clock_wraps() {
    let mut cache = ModelCache::default();
    cache.policy.now = u32::MAX - 5000;
    for capacity in [1, 2, 3, 300, 7, 1, 64] {
        cache.capacity = capacity;
        for step in 0..5000 {
            let key = scramble(step) % (3 * capacity as u32);
            if step % 5 == 0 {
                cache.remove(key);
            } else {
                cache.replay([key]);
            }
            assert_eq!(cache.policy.len(), cache.ids.len());
        }
    }
    let mut victims: Vec<_> = std::iter::from_fn(|| cache.policy.evict(&cache.entries)).collect();
    let mut ids: Vec<_> = cache.ids.into_values().collect();
    victims.sort_unstable();
    ids.sort_unstable();
    assert_eq!(victims, ids);
}

#[test]
fn ghosts_take_room_only_in_proportion_to_a_full_cache() {
    let mut cache = ModelCache::new(1000);
    cache.replay(0..1000);
    assert_eq!(cache.policy.ghosts.sized_for(), 0);
    cache.insert(1000);
    assert_eq!(cache.policy.ghosts.sized_for(), 1000);
    cache.capacity = 10;
    cache.insert(1001);
    assert!(cache.policy.ghosts.sized_for() <= 20);
}
