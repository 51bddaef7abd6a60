//! Tests of the weighted policy on access patterns, with a minimal sharded cache around it.

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::*;
use crate::policy::Policy;

const SHARD_COUNTS: [usize; 2] = [1, 8];

/// A fixed scramble, so that every run sees the same hashes and the same "random" keys.
fn scramble(key: u32) -> u32 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key) as u32
}

#[derive(Default)]
struct ModelEntry {
    key: u32,
    weight: u64,
    frequency: Cell<u32>,
}

impl PolicyEntries for Vec<ModelEntry> {
    fn hash(&self, id: u32) -> u32 {
        scramble(self[id as usize].key)
    }

    fn weight(&self, id: u32) -> u64 {
        self[id as usize].weight
    }

    fn frequency(&self, id: u32) -> u32 {
        self[id as usize].frequency.get()
    }

    fn set_frequency(&self, id: u32, frequency: u32) {
        self[id as usize].frequency.set(frequency);
    }
}

/// The smallest cache that can drive the policy. Its shards share one set of ids.
struct ModelCache {
    board: Arc<Board>,
    shards: Vec<Weighted>,
    entries: Vec<ModelEntry>,
    ids: HashMap<u32, u32>,
    free: Vec<u32>,
    weigh: fn(u32) -> u64,
    weight: u64,
    capacity: u64,
    /// How many times a shard has been asked to evict for another.
    visits: usize,
}

impl ModelCache {
    fn new(shard_count: usize, capacity: u64, weigh: fn(u32) -> u64) -> Self {
        let board = Board::for_cache(Policy::Adaptive, true, shard_count).unwrap();
        let shards = (0..shard_count).map(|shard| Weighted::new(board.clone(), shard)).collect();
        let (entries, ids, free) = Default::default();
        Self { board, shards, entries, ids, free, weigh, weight: 0, capacity, visits: 0 }
    }

    fn shard_of(&self, key: u32) -> usize {
        scramble(!key) as usize % self.shards.len()
    }

    fn get(&self, key: u32) -> bool {
        let Some(&id) = self.ids.get(&key) else { return false };
        self.entries.set_frequency(id, (self.entries.frequency(id) + 1).min(MAX_FREQUENCY.into()));
        true
    }

    fn forget(&mut self, id: u32) {
        assert_eq!(self.ids.remove(&self.entries[id as usize].key), Some(id));
        self.weight -= self.entries.weight(id);
        self.free.push(id);
    }

    fn insert(&mut self, key: u32) {
        let (shard, weight) = (self.shard_of(key), (self.weigh)(key));
        self.weight += weight;
        while self.weight > self.capacity {
            match self.shards[shard].evict_or_defer(&self.entries, self.capacity - weight) {
                Some(id) => self.forget(id),
                None => break,
            }
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.entries.push(ModelEntry::default());
            self.ids.len() as u32
        });
        self.entries[id as usize] = ModelEntry { key, weight, frequency: Cell::new(0) };
        self.ids.insert(key, id);
        self.shards[shard].insert(&self.entries, id, scramble(key), 0);
        let spared = Some(shard);
        while self.weight > self.capacity {
            self.visits += 1;
            let other = self.board.shard_to_evict_from(spared).expect("the board hides no entry");
            let among = Among::AllShards { spared };
            if let Some(id) = self.shards[other].evict_among(&self.entries, among) {
                self.forget(id);
            }
        }
    }

    fn remove(&mut self, key: u32) {
        if let Some(&id) = self.ids.get(&key) {
            let shard = self.shard_of(key);
            self.shards[shard].remove(&self.entries, id);
            self.forget(id);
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

/// Keys below 2048, of which each power of two gets the same share of the calls.
fn skewed() -> impl Iterator<Item = u32> {
    (0..20_000).map(|call| scramble(call) % (2 << (call % 11)))
}

/// From 1 to 512.
fn uneven(key: u32) -> u64 {
    1 << (scramble(key ^ 0x5555) % 10)
}

#[test]
fn a_hot_set_survives_a_scan_of_similar_weights() {
    for shards in SHARD_COUNTS {
        let mut cache = ModelCache::new(shards, 11_000, |key| 80 + u64::from(key % 61));
        cache.replay(laps(60, 3).chain(10_000..20_000));
        let hits = cache.replay(0..60);
        assert!(hits >= 90, "{hits}% in {shards} shards");
    }
}

#[test]
fn a_loop_too_long_for_the_cache_keeps_a_fixed_part() {
    for shards in SHARD_COUNTS {
        for (capacity, keys) in [(40, 60), (400, 440), (400, 800)] {
            let hits = ModelCache::new(shards, capacity, |_| 1).replay(laps(keys, 40));
            let limit = capacity as usize * 100 / keys as usize;
            assert!(hits + 12 >= limit, "{hits}% of a possible {limit}% in {shards} shards");
        }
    }
}

#[test]
fn a_new_hot_set_displaces_the_old_even_if_it_is_heavier() {
    for shards in SHARD_COUNTS {
        let mut cache = ModelCache::new(shards, 400, |key| if key < 1000 { 1 } else { 4 });
        cache.replay(laps(380, 20));
        cache.replay(laps(75, 40).map(|key| key + 1000));
        assert_eq!(cache.replay(1000..1075), 100, "in {shards} shards");
    }
}

#[test]
fn shards_cost_few_hits_however_few_entries_they_have() {
    for capacity in [1000, 3000, 30_000] {
        for weigh in [|_| 100, uneven] {
            let hits = |shards| ModelCache::new(shards, capacity, weigh).replay(skewed());
            let [one, many] = SHARD_COUNTS.map(hits);
            assert!(many + 3 >= one, "{many}% against {one}% in a capacity of {capacity}");
        }
    }
}

#[test]
fn a_heavy_entry_in_steady_use_outlasts_light_ones() {
    let weighers: [fn(u32) -> u64; 2] =
        [|key| if key == 0 { 8 } else { 1 }, |key| if key == 0 { 50 } else { 1 }];
    for shards in SHARD_COUNTS {
        for (capacity, weigh) in [100, 1000].into_iter().flat_map(|n| weighers.map(|w| (n, w))) {
            let mut cache = ModelCache::new(shards, capacity, weigh);
            let mut misses = 0;
            for (step, key) in skewed().enumerate() {
                cache.replay([1 + key, 10_000 + step as u32]);
                misses += usize::from(cache.replay([0; 3]) != 100);
            }
            assert!(
                misses <= 20,
                "{misses} misses in a capacity of {capacity} and {shards} shards"
            );
        }
    }
}

#[test]
fn a_heavy_value_takes_its_room_from_all_shards() {
    let mut cache = ModelCache::new(8, 4000, |key| if key == 9999 { 1000 } else { 1 });
    cache.replay((0..4000).chain([9999]));
    for policy in &cache.shards {
        assert!(policy.len() >= 300, "{} entries are left", policy.len());
    }
}

#[test]
fn large_shards_rarely_evict_for_each_other() {
    let mut cache = ModelCache::new(8, 8000, |_| 1);
    cache.replay(0..28_000);
    assert!(cache.visits < 20_000 / 32, "{} visits", cache.visits);
}

#[test]
fn entries_that_weigh_nothing_leave_too() {
    for shards in SHARD_COUNTS {
        let mut cache = ModelCache::new(shards, 10_000, |key| u64::from(key % 2) * 100);
        cache.replay(0..20_000);
        assert!(cache.ids.len() < 400, "{} entries in {shards} shards", cache.ids.len());
    }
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
    for shards in SHARD_COUNTS {
        for capacity in (4..20).map(|entries| entries * 40) {
            let runs = fibonacci(&mut ModelCache::new(shards, capacity, u64::from), 40);
            assert!(runs < 120, "{runs} runs in a capacity of {capacity} and {shards} shards");
        }
    }
}

#[test]
fn each_entry_is_evicted_once_at_any_size_and_as_the_clock_wraps() {
    for capacity in [512, 2000, 50_000] {
        let mut cache = ModelCache::new(8, capacity, uneven);
        cache.shards.iter_mut().for_each(|policy| policy.now = u32::MAX - 100);
        for (step, key) in skewed().enumerate() {
            if step % 5 == 0 {
                cache.remove(key);
            } else {
                cache.replay([key]);
            }
            assert_eq!(cache.shards.iter().map(Weighted::weight).sum::<u64>(), cache.weight);
        }
        for shard in 0..8 {
            let listed = cache.shards[shard].entries().len();
            assert_eq!(listed, cache.shards[shard].len());
            while let Some(id) = cache.shards[shard].evict(&cache.entries) {
                cache.forget(id);
            }
        }
        assert!(cache.ids.is_empty() && cache.board.shard_to_evict_from(None).is_none());
    }
}
