//! The early exits for the usual miss, and above all the claim inside a look-up, against other threads.

use super::{Count, explore, pause, together};
use crate::__private::{hashed, returns};
use crate::Cache;

type Table = Cache<u32, u32>;

/// What the attribute writes for a sync function of numbers that has its own cache.
fn call(cache: &Table, key: u32, body: impl FnOnce() -> u32) -> u32 {
    let call = cache.__at(hashed(&key).key(), returns::<u32>().outcome()).look_up_or_claim(false);
    call.run(|| {
        pause();
        body()
    })
}

/// A cache whose shards have all stored a value, so that they take the early exits.
fn used_cache(capacity: usize) -> Table {
    let cache = Table::builder().capacity(capacity).build();
    for key in 100..120 {
        cache.insert(key, key);
    }
    cache.clear();
    cache
}

#[test]
fn callers_share_one_run() {
    explore(|| {
        let (cache, runs) = (used_cache(1), Count::default());
        let caller = || assert_eq!(call(&cache, 1, || runs.add()), 0);
        together(&[&caller, &caller, &caller]);
        let stats = cache.stats();
        assert_eq!((stats.misses, stats.hits + stats.waits), (1, 2));
    });
}

#[test]
fn callers_that_have_only_reader_bias_share_one_run() {
    explore(|| {
        let (cache, runs) = (used_cache(1), Count::default());
        cache.insert(0, 0);
        let caller = || {
            // The first hit may only end the biased lock.
            cache.get(&0);
            cache.get(&0);
            pause();
            assert_eq!(call(&cache, 1, || runs.add()), 0);
        };
        together(&[&caller, &caller]);
    });
}

#[test]
fn a_claim_keeps_out_the_readers_of_other_keys() {
    explore(|| {
        let cache = used_cache(2);
        let caller = |keys: [u32; 4]| {
            for key in keys {
                assert_eq!(call(&cache, key, || key), key);
            }
        };
        together(&[&|| caller([1, 1, 2, 3]), &|| caller([1, 1, 2, 4])]);
        assert_eq!(cache.len(), 2);
    });
}

#[test]
fn no_recursion_carries_an_old_value_past_a_removal() {
    fn chain(cache: &Table, key: u32, source: &Count) -> u32 {
        call(cache, key, || if key == 0 { source.get() } else { chain(cache, key - 1, source) })
    }
    let removals: [fn(&Table); 2] = [Table::clear, |cache| cache.set_enabled(false)];
    for remove in removals {
        explore(move || {
            let (cache, source) = (used_cache(8), Count::default());
            chain(&cache, 2, &source);
            let write = || {
                source.add();
                remove(&cache);
                assert_eq!(chain(&cache, 3, &source), 1, "an old value was served");
            };
            together(&[&|| _ = chain(&cache, 3, &source), &write]);
            assert_eq!(chain(&cache, 3, &source), 1, "an old value was stored");
        });
    }
}

#[test]
fn a_new_capacity_holds_against_misses() {
    for capacity in [0, 1] {
        explore(move || {
            let cache = used_cache(8);
            let fill = || {
                for key in 0..3 {
                    call(&cache, key, || key);
                }
            };
            together(&[&fill, &|| cache.set_capacity(capacity)]);
            assert!(cache.len() <= capacity);
        });
    }
}
