//! Checks of the table: reads without the mutex race against every kind of change, and the capacity
//! and the statistics must stay exact.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::{Count, Value, explore, explore_times, pause, together};
use crate::{Cache, CacheBuilder, ManualClock, Policy};

type TestCache = Cache<u32, Value>;

const SECOND: Duration = Duration::from_secs(1);

/// A weighted cache without a capacity has only one shard, so all of its keys share one lock.
fn one_shard() -> CacheBuilder<u32, Value> {
    TestCache::builder().weight(|_| 1)
}

fn fill(cache: &TestCache, keys: std::ops::Range<u32>) {
    for key in keys {
        cache.insert(key, Value::new(key));
    }
}

/// Returns whether `key` is in the cache, and panics if it has another key's value.
fn has(cache: &TestCache, key: u32) -> bool {
    let Some(value) = cache.get(&key) else { return false };
    assert_eq!(value.number(), key);
    true
}

#[test]
fn an_evicted_value_outlives_its_readers_and_no_more() {
    for policy in [Policy::Adaptive, Policy::Lru] {
        explore(move || {
            let cache = TestCache::builder().capacity(1).policy(policy).build();
            fill(&cache, 0..1);
            let read = || _ = has(&cache, 0);
            together(&[&read, &read, &|| fill(&cache, 1..3)]);
            assert_eq!(Value::alive(), [2]);
        });
    }
}

#[test]
fn an_invalidated_value_is_dropped_by_its_last_reader() {
    explore(|| {
        let cache = one_shard().build();
        fill(&cache, 0..2);
        let read = || _ = has(&cache, 0);
        together(&[&read, &read, &|| assert!(cache.invalidate(&0))]);
        assert_eq!(Value::alive(), [1]);
    });
}

/// An entry that needs no drop must still be protected, or another key could take its slot.
#[test]
fn a_reused_slot_never_answers_for_its_old_key() {
    #[derive(Debug, PartialEq)]
    struct Plain(u32);

    impl Clone for Plain {
        fn clone(&self) -> Self {
            pause();
            Self(std::hint::black_box(self).0)
        }
    }
    explore(|| {
        let cache = Cache::builder().capacity(1).build();
        let call = |key| assert_eq!(cache.get_or_insert_with(&key, || Plain(key)), Plain(key));
        call(0);
        together(&[&|| call(0), &|| (1..3).for_each(call)]);
    });
}

#[test]
fn a_key_that_is_being_replaced_is_never_absent() {
    explore(|| {
        let cache = TestCache::new();
        fill(&cache, 0..1);
        let read = || assert!(has(&cache, 0));
        together(&[&read, &read, &|| fill(&cache, 0..1)]);
        assert_eq!(Value::alive(), [0]);
    });
}

#[test]
fn hits_are_counted_exactly_with_more_readers_than_reader_slots() {
    explore(|| {
        let cache = TestCache::new();
        fill(&cache, 0..1);
        let read = || assert!(has(&cache, 0) && has(&cache, 0));
        together(&[&read, &read, &read]);
        assert_eq!(cache.stats().hits, 6);
    });
}

#[test]
fn a_hit_survives_the_growth_of_the_index_and_the_pages() {
    for filled in [3, 4, 14] {
        explore(move || {
            let cache = one_shard().build();
            fill(&cache, 0..filled);
            let read = || assert!(has(&cache, 0) && has(&cache, 2));
            together(&[&read, &read, &|| fill(&cache, filled..filled + 1)]);
        });
    }
}

#[test]
fn the_first_users_of_a_shard_share_its_state() {
    explore(|| {
        let cache = one_shard().build();
        together(&[&|| fill(&cache, 0..1), &|| fill(&cache, 1..2), &|| assert!(cache.len() <= 2)]);
        assert!(has(&cache, 0) && has(&cache, 1) && cache.len() == 2);
    });
}

#[test]
fn a_hit_survives_compaction() {
    explore(|| {
        let cache = one_shard().build();
        fill(&cache, 0..3);
        cache.invalidate(&0);
        let remove = || assert!(cache.invalidate(&1));
        together(&[&|| assert!(has(&cache, 2)), &|| _ = has(&cache, 1), &remove]);
        assert_eq!(Value::alive(), [2]);
    });
}

#[test]
fn a_hit_survives_clear() {
    explore(|| {
        let cache = one_shard().build();
        fill(&cache, 0..2);
        together(&[&|| _ = has(&cache, 0), &|| _ = has(&cache, 1), &|| cache.clear()]);
        assert_eq!(Value::alive(), []);
    });
}

#[test]
fn invalidate_if_misses_nothing_when_the_shard_empties_under_it() {
    explore(|| {
        let cache = one_shard().build();
        fill(&cache, 0..5);
        let others = || (0..3).for_each(|key| assert!(cache.invalidate(&key)));
        together(&[&|| cache.invalidate_if(|_, value| value.number() == 4), &others]);
        assert_eq!(Value::alive(), [3]);
    });
}

/// Checks the cache's total weight: once cleared, the cache must take exactly `capacity` entries.
fn assert_holds_exactly(cache: &TestCache, capacity: u32) {
    assert!(cache.len() <= capacity as usize);
    cache.clear();
    for keys in [0..capacity, capacity..capacity + 1] {
        fill(cache, keys);
        assert_eq!(Value::alive().len(), capacity as usize);
    }
}

#[test]
fn as_many_keys_as_the_capacity_fit_whatever_their_shards() {
    explore(|| {
        let cache = TestCache::builder().capacity(4).build();
        together(&[&|| fill(&cache, 0..2), &|| fill(&cache, 2..4)]);
        assert_eq!(Value::alive(), [0, 1, 2, 3]);
    });
}

#[test]
fn each_key_beyond_the_capacity_evicts_exactly_one() {
    for capacity in [2, 4] {
        explore(move || {
            let cache = TestCache::builder().capacity(capacity as usize).build();
            fill(&cache, 1..capacity);
            let call = |key| drop(cache.get_or_insert_with(&key, || Value::new(key)));
            together(&[&|| call(10), &|| call(11), &|| fill(&cache, 12..14)]);
            assert_eq!((Value::alive().len(), cache.stats().evictions), (capacity as usize, 3));
        });
    }
}

/// A cache of several shards, in which each value weighs its number.
fn weighted(capacity: usize) -> TestCache {
    TestCache::builder().capacity(capacity).weight(|value| value.number() as usize).build()
}

#[test]
fn shards_that_evict_for_each_other_free_no_more_weight_than_they_must() {
    explore_times(2, || {
        let cache = weighted(7);
        (0..3).for_each(|key| cache.insert(key, Value::new(2)));
        let call = |key| drop(cache.get_or_insert_with(&key, || Value::new(2)));
        together(&[&|| call(10), &|| call(11), &|| cache.insert(12, Value::new(2))]);
        assert_eq!((Value::alive(), cache.stats().weight), (vec![2; 3], 6));
    });
}

#[test]
fn the_total_weight_stays_exact_when_a_value_needs_the_whole_capacity() {
    explore(|| {
        let cache = weighted(4);
        fill(&cache, 1..3);
        together(&[&|| fill(&cache, 4..5), &|| fill(&cache, 3..4), &|| _ = cache.invalidate(&1)]);
        let held: u32 = Value::alive().iter().sum();
        assert!(held <= 4 && cache.stats().weight == u64::from(held), "{held} is held");
        fill(&cache, 4..5);
        assert_eq!(Value::alive(), [4]);
    });
}

#[test]
fn capacity_stays_exact_through_removals() {
    explore(|| {
        let cache = TestCache::builder().capacity(2).build();
        fill(&cache, 0..2);
        together(&[&|| fill(&cache, 2..4), &|| _ = cache.invalidate(&0), &|| cache.clear()]);
        assert_holds_exactly(&cache, 2);
    });
}

#[test]
fn a_new_capacity_binds_entries_that_arrive_meanwhile() {
    for builder in [TestCache::builder, || TestCache::builder().capacity(4)] {
        explore(move || {
            let cache = builder().build();
            fill(&cache, 0..2);
            together(&[&|| fill(&cache, 2..3), &|| fill(&cache, 3..4), &|| cache.set_capacity(2)]);
            assert_eq!(cache.len(), 2);
            assert_holds_exactly(&cache, 2);
        });
    }
}

#[test]
fn ordinary_calls_free_every_expired_entry() {
    explore(|| {
        let clock = Box::leak(Box::new(ManualClock::new()));
        let cache = TestCache::builder().ttl(SECOND).clock(clock).build();
        fill(&cache, 0..1);
        let expire = || {
            clock.advance(SECOND);
            assert!(!has(&cache, 0));
        };
        together(&[&|| _ = has(&cache, 0), &|| fill(&cache, 1..2), &expire]);
        clock.advance(SECOND);
        assert!(!has(&cache, 9));
        assert_eq!((Value::alive(), cache.stats().expirations), (vec![], 2));
    });
}

#[test]
fn a_new_ttl_binds_entries_that_arrive_meanwhile() {
    explore(|| {
        let clock = Box::leak(Box::new(ManualClock::new()));
        let cache = TestCache::builder().clock(clock).build();
        fill(&cache, 0..1);
        together(&[&|| assert!(has(&cache, 0)), &|| fill(&cache, 1..2), &|| cache.set_ttl(SECOND)]);
        assert!(has(&cache, 0) && has(&cache, 1));
        clock.advance(SECOND);
        assert!(!has(&cache, 0) && !has(&cache, 1));
        assert_eq!(Value::alive(), []);
    });
}

#[test]
fn on_evict_hears_of_each_entry_once_and_may_use_the_cache() {
    explore(|| {
        let heard = Arc::new(Count::default());
        let cache = Arc::new_cyclic(|cache: &Weak<TestCache>| {
            let (cache, heard) = (cache.clone(), Arc::clone(&heard));
            let listener = move |_: &u32, _: &Value, _| {
                heard.add();
                assert!(!cache.upgrade().unwrap().invalidate(&9));
            };
            TestCache::builder().capacity(2).on_evict(listener).build()
        });
        fill(&cache, 0..2);
        together(&[&|| _ = has(&cache, 0), &|| fill(&cache, 2..4), &|| _ = cache.invalidate(&0)]);
        assert_eq!(heard.get() as usize + Value::alive().len(), 4);
    });
}
