//! The buffers in which hits wait for a policy that needs their order.

use std::hash::{Hash, Hasher};

use super::{SEATS, explore, explore_times, together};
use crate::raw::{move_to_seat, usual_seat};
use crate::{Cache, Policy};

/// Holds the keys below `capacity`, of which the lowest is the next victim.
fn full<K: Hash + Eq + 'static>(policy: Policy, capacity: u32, key: fn(u32) -> K) -> Cache<K, u32> {
    let builder = Cache::builder().capacity(capacity as usize).importance(|_| 0);
    let cache = builder.policy(policy).build();
    (0..capacity).for_each(|number| cache.insert(key(number), number));
    cache
}

/// What is in the cache, found without a use of it.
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
fn a_lone_readers_hits_stay_in_order_when_it_changes_seats() {
    explore(|| {
        let cache = full(Policy::Lru, 3, u32::from);
        // It goes right round, to the seat whose buffer is applied first.
        let read = |(seat, key)| {
            move_to_seat(usual_seat().max(seat));
            assert!(cache.get(&key).is_some());
        };
        let hits = [(0, 0), (1, 0), (1, 1), (2, 0)];
        together(&[&|| hits.into_iter().for_each(read), &|| assert_eq!(cache.len(), 3)]);
        assert!(cache.invalidate(&2));
        (3..5).for_each(|key| cache.insert(key, key));
        assert_eq!(contents(&cache), [0, 3, 4]);
    });
}

/// The writer is the sole user, with hits in its buffer, when the other asks for the lock.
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
        (10..14).for_each(|key| cache.insert(key, key));
        assert_eq!(contents(&cache), [12, 13]);
    });
}

/// Its comparison moves the thread to the second seat, as a call to another cache can.
struct Restless(u32);

impl Hash for Restless {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl PartialEq for Restless {
    fn eq(&self, other: &Self) -> bool {
        move_to_seat(SEATS - 1);
        self.0 == other.0
    }
}

impl Eq for Restless {}

#[test]
fn a_hit_is_noted_at_the_seat_from_which_it_was_made() {
    explore(|| {
        move_to_seat(SEATS - 1);
        let cache = full(Policy::Lru, 2, Restless);
        let work = || {
            move_to_seat(0);
            (2..4).for_each(|key| cache.insert(Restless(key), key));
            assert!(cache.get(&Restless(2)).is_some());
            move_to_seat(0);
            cache.insert(Restless(4), 4);
        };
        together(&[&work, &|| assert_eq!(cache.len(), 2)]);
        assert_eq!(contents(&cache), [2, 4]);
    });
}
