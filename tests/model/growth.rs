//! Tables that grow far beyond the size of the model's.

use std::collections::HashMap;

use fastrand::Rng;
use memo_runtime::{Cache, memoize};

use crate::effort::effort;

/// A weighted cache has one shard, which here grows through many indexes and both sizes of page.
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
