//! Tables that grow far beyond the size of the model's.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;

use fastrand::Rng;
use memo_runtime::{Cache, Policy, memoize};

use support::effort;

/// A weighted cache without a capacity has one shard, which here grows through many indexes.
#[test]
fn a_growing_table_agrees_with_a_map() {
    for seed in 0..4 * effort() {
        let cache = Cache::<u32, String>::builder();
        let cache = if seed % 2 == 0 { cache.weight(|_| 1) } else { cache }.build();
        let (mut rng, mut map) = (Rng::with_seed(seed), HashMap::new());
        for step in 0..40_000 {
            let (key, value) = (rng.u32(0..=step / 2), step.to_string());
            match rng.u8(0..8) {
                0 => assert_eq!(cache.invalidate(&key), map.remove(&key).is_some()),
                1 => assert_eq!(cache.get(&key), map.get(&key).cloned()),
                2 => {
                    cache.insert(key, value.clone());
                    map.insert(key, value);
                }
                _ => {
                    let answer = cache.get_or_insert_with(&key, || value.clone());
                    assert_eq!(&answer, map.entry(key).or_insert(value));
                }
            }
        }
        for kept in [1, 50] {
            cache.invalidate_if(|key, _| key % kept != 0);
            map.retain(|key, _| key % kept == 0);
            assert_eq!(cache.len(), map.len());
            assert!((0..20_000).all(|key| cache.get(&key).as_ref() == map.get(&key)));
        }
    }
}

/// The first hit protects its entry from the reader slot that has the biased lock. The writes in its
/// clone must therefore take the mutex.
#[test]
fn a_value_stays_in_place_while_its_clone_grows_the_table() {
    struct Value(Cell<u32>, Cell<Option<Box<dyn FnOnce()>>>);

    impl Clone for Value {
        fn clone(&self) -> Self {
            if let Some(grow) = self.1.take() {
                grow();
                self.0.set(self.0.get() + 1);
            }
            Self(self.0.clone(), Cell::new(None))
        }
    }

    for (policy, before) in [(Policy::Adaptive, 1), (Policy::Adaptive, 300), (Policy::Lru, 20)] {
        let cache = Rc::new(Cache::builder().weight(|_| 1).policy(policy).build());
        let fill = |cache: &Cache<u32, Value>, keys: std::ops::Range<u32>| {
            keys.for_each(|key| cache.insert(key, Value(Cell::new(key), Cell::new(None))));
        };
        fill(&cache, 1..before);
        let same = Rc::clone(&cache);
        let grow = move || fill(&same, before..3000);
        cache.insert(0, Value(Cell::new(7), Cell::new(Some(Box::new(grow)))));
        for _ in 0..2 {
            assert_eq!(cache.get(&0).unwrap().0.get(), 8);
        }
        assert!((1..3000).all(|key| cache.get(&key).unwrap().0.get() == key));
    }
}

#[test]
fn a_hot_entry_is_invalidated_at_every_size_of_its_table() {
    #[memoize(handle, skip(version))]
    fn versioned(_key: u64, version: u64) -> u64 {
        version
    }

    for size in 1..2000 {
        (0..20).for_each(|_| assert_eq!(versioned(0, size), size));
        versioned::prime(size, 0);
        assert!(versioned::invalidate(0));
    }
}
