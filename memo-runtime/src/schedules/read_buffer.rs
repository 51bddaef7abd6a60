//! Checks of the read buffers, which record hits for the `lru` and `cost` policies. No hit may be
//! lost, reordered within a thread, or applied after its entry has been removed.

use std::hash::{Hash, Hasher};

use super::{READER_SLOTS, explore, explore_times, together};
use crate::raw::{prefer_slot, preferred_slot};
use crate::{Cache, Policy};

/// Makes a cache that holds the keys below `capacity`. The lowest key is the next to be evicted.
fn full<K: Hash + Eq + 'static>(policy: Policy, capacity: u32, key: fn(u32) -> K) -> Cache<K, u32> {
    let builder = Cache::builder().capacity(capacity as usize).importance(|_| 0);
    let cache = builder.policy(policy).build();
    for number in 0..capacity {
        cache.insert(key(number), number);
    }
    cache
}

/// The sorted values in the cache. Listing them counts as no hit.
fn contents<K: 'static>(cache: &Cache<K, u32>) -> Vec<u32> {
    let mut all = Vec::new();
    cache.invalidate_if(|_, &value| {
        all.push(value);
        false
    });
    all.sort_unstable();
    all
}

#[test]
fn no_hit_is_lost_on_its_way_to_the_policy() {
    for policy in [Policy::Lru, Policy::Cost] {
        explore(move || {
            let cache = full(policy, 10, u32::from);
            let read = |keys: &[u32]| keys.iter().for_each(|key| assert!(cache.get(key).is_some()));
            together(&[&|| read(&[0, 1, 2, 3, 4]), &|| read(&[5, 6, 7, 8])]);
            cache.insert(10, 10);
            assert_eq!(contents(&cache), [0, 1, 2, 3, 4, 5, 6, 7, 8, 10]);
        });
    }
}

#[test]
fn a_lone_readers_hits_stay_in_order_when_it_changes_slots() {
    explore(|| {
        let cache = full(Policy::Lru, 3, u32::from);
        // The reader wraps around to slot 0, whose buffer is applied first.
        let read = |(slot, key)| {
            prefer_slot(preferred_slot().max(slot));
            assert!(cache.get(&key).is_some());
        };
        let hits = [(0, 0), (1, 0), (1, 1), (2, 0)];
        together(&[&|| hits.into_iter().for_each(read), &|| assert_eq!(cache.len(), 3)]);
        assert!(cache.invalidate(&2));
        for key in 3..5 {
            cache.insert(key, key);
        }
        assert_eq!(contents(&cache), [0, 3, 4]);
    });
}

/// The writer owns the biased lock, and has hits in its buffer, when the other thread wants the lock.
#[test]
fn the_policy_never_hears_of_a_hit_after_its_entry_has_gone() {
    explore_times(2, || {
        let cache = full(Policy::Lru, 2, u32::from);
        let write = || {
            _ = cache.get(&0);
            assert!(cache.invalidate(&0));
        };
        together(&[&write, &|| [0, 1].iter().for_each(|key| _ = cache.get(key))]);
        // A policy that has lost an entry, or kept one that is gone, fails to replace them all.
        for key in 10..14 {
            cache.insert(key, key);
        }
        assert_eq!(contents(&cache), [12, 13]);
    });
}

/// A key whose `Eq` moves the thread to the second reader slot, as a call to another cache can.
struct SlotChangingKey(u32);

impl Hash for SlotChangingKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl PartialEq for SlotChangingKey {
    fn eq(&self, other: &Self) -> bool {
        prefer_slot(READER_SLOTS - 1);
        self.0 == other.0
    }
}

impl Eq for SlotChangingKey {}

#[test]
fn a_hit_is_recorded_for_the_slot_from_which_it_was_made() {
    explore(|| {
        prefer_slot(READER_SLOTS - 1);
        let cache = full(Policy::Lru, 2, SlotChangingKey);
        let work = || {
            prefer_slot(0);
            for key in 2..4 {
                cache.insert(SlotChangingKey(key), key);
            }
            assert!(cache.get(&SlotChangingKey(2)).is_some());
            prefer_slot(0);
            cache.insert(SlotChangingKey(4), 4);
        };
        together(&[&work, &|| assert_eq!(cache.len(), 2)]);
        assert_eq!(contents(&cache), [2, 4]);
    });
}
