//! `capacity` and `weight` are exact under every policy. Promise 8.

use memo_runtime::{Cache, Policy, memoize};

use crate::run;
use crate::support::*;

const POLICIES: [Policy; 3] = [Policy::Adaptive, Policy::Lru, Policy::Cost];

#[test]
fn n_keys_fit_and_no_more_and_the_newest_is_admitted() {
    for policy in POLICIES {
        for capacity in [1, 2, 3, 7, 64, 1000] {
            let cache = Cache::builder().capacity(capacity).policy(policy).build();
            for _ in 0..3 {
                (0..capacity).for_each(|n| assert_eq!(cache.get_or_insert_with(&n, || n), n));
            }
            assert_eq!(cache.stats().misses, capacity as u64, "{policy:?}");
            for n in capacity..4 * capacity {
                cache.get_or_insert_with(&n, || n);
                assert_eq!((cache.get(&n), cache.len()), (Some(n), capacity), "{policy:?}");
            }
            assert_eq!(cache.stats().evictions, 3 * capacity as u64, "{policy:?}");
        }
    }
}

#[test]
fn an_evicted_entry_is_not_served_from_anywhere() {
    #[memoize(capacity = 1)]
    fn f(_n: u8) -> usize {
        run!()
    }
    assert!((0..100).all(|_| f(0) == 1));
    assert_eq!([elsewhere(|| f(1)), f(0)], [2, 3]);
}

#[test]
fn the_bound_is_met_exactly_once_racing_calls_return() {
    for policy in POLICIES {
        let cache = Cache::builder().capacity(50).policy(policy).build();
        let (cache, token) = (&cache, &Token::default());
        std::thread::scope(|scope| {
            for step in 1..=4 {
                let call = move |n| cache.get_or_insert_with(&(n * step % 701), || token.clone());
                scope.spawn(move || (0..3000).map(call).for_each(drop));
            }
        });
        assert_eq!((cache.len(), token.copies()), (50, 50), "{policy:?}");
    }
}

#[test]
fn room_left_by_a_removed_entry_is_used_before_anything_is_evicted() {
    for policy in POLICIES {
        let cache = Cache::builder().capacity(10).policy(policy).build();
        for n in 0..200 {
            cache.insert(n, ());
            cache.insert(n, ());
            assert_eq!(cache.invalidate(&(n - 9)), n >= 9, "{policy:?}");
        }
        assert_eq!((cache.len(), cache.stats().evictions), (9, 0));
    }
}

#[test]
fn a_zero_capacity_keeps_nothing_and_the_largest_keeps_all() {
    #[memoize(capacity = 0)]
    fn none() -> usize {
        run!()
    }
    #[memoize(capacity = usize::MAX)]
    fn all(_n: usize) -> usize {
        run!()
    }
    assert_eq!([none(), none()], [1, 2]);
    assert!((1..100).chain(1..100).all(|n| all(n) == n));
}

#[test]
fn capacity_bounds_the_total_weight() {
    for policy in POLICIES {
        let builder = Cache::builder().capacity(100).policy(policy);
        let cache = builder.weight(|tokens: &Vec<Token>| tokens.len()).build();
        let token = Token::default();
        for n in 0..500 {
            let (key, weight) = (n % 37, n * 7 % 101);
            cache.insert(key, vec![token.clone(); weight]);
            assert_eq!(cache.get(&key).map(|tokens| tokens.len()), Some(weight));
            assert!(token.copies() <= 100, "{policy:?}");
        }
    }
}

#[test]
fn a_value_heavier_than_the_capacity_is_returned_and_displaces_nothing() {
    #[memoize(capacity = 10, weight = |v| v.0)]
    fn f(weight: usize) -> (usize, usize) {
        (weight, run!())
    }
    let runs = [4, 6, 11, 11, usize::MAX, 4, 6].map(|weight| f(weight).1);
    assert_eq!(runs, [1, 2, 3, 4, 5, 1, 2]);
}

#[test]
fn a_replacement_too_heavy_to_keep_still_removes_the_old_value() {
    let cache = Cache::builder().capacity(10).weight(|&v: &usize| v).build();
    cache.insert((), 1);
    cache.insert((), 11);
    assert_eq!(cache.get(&()), None);
}

#[test]
fn huge_weights_do_not_overflow() {
    #[memoize(capacity = usize::MAX, weight = |_| usize::MAX / 2 + 1, handle)]
    fn f(_n: u8) -> usize {
        run!()
    }
    assert_eq!(([0, 1, 1].map(f), f::stats().entries), ([1, 2, 2], 1));
}

#[test]
fn a_weight_of_two_parameters_sees_the_stored_key() {
    #[memoize(capacity = 10, policy = lru, weight = |key, v| key.0.capacity() + v, handle)]
    fn f(_text: &'static str, extra: usize) -> usize {
        extra
    }
    let held = || ["four", "five", "far too long"].map(|text| f::peek(text, 1).is_some());
    assert_eq!([f("four", 1), f("five", 1), f("far too long", 1)], [1; 3]);
    assert_eq!(held(), [true, true, false]);
    f::prime("a", 0, 0);
    assert_eq!(held(), [false, true, false]);
}

#[test]
fn hits_keep_their_order_when_a_reader_drops_an_entry() {
    /// With a gate, it is slow to clone.
    struct Value(Option<std::sync::Arc<Gate>>);
    impl Clone for Value {
        fn clone(&self) -> Self {
            self.0.as_ref().map(|gate| gate.hold());
            Self(None)
        }
    }
    for policy in [Policy::Lru, Policy::Cost] {
        let cache = Cache::builder().capacity(4).importance(|_| 0).policy(policy).build();
        let gate = std::sync::Arc::new(Gate::new());
        (0..4).for_each(|key| cache.insert(key, Value((key == 0).then(|| gate.clone()))));
        std::thread::scope(|scope| {
            scope.spawn(|| cache.get(&0));
            gate.reached(1);
            assert!(cache.invalidate(&0) && cache.get(&1).is_some() && cache.get(&1).is_some());
            gate.open(1);
        });
        assert!(cache.invalidate(&1) && cache.get(&2).is_some() && cache.get(&3).is_some());
        (10..14).for_each(|key| cache.insert(key, Value(None)));
        let kept: Vec<u32> = (0..14).filter(|key| cache.get(key).is_some()).collect();
        assert_eq!(kept, [10, 11, 12, 13], "{policy:?}");
    }
}

/// A capacity this large is split into shards.
const MEGABYTE: usize = 1 << 20;

fn weighed_by_value(capacity: usize) -> Cache<usize, usize> {
    Cache::builder().capacity(capacity).weight(|&weight: &usize| weight).build()
}

#[test]
fn weights_fill_a_sharded_cache_exactly_and_the_newest_is_admitted() {
    for entries in [1, 2, 32, 1024] {
        let (cache, weight) = (weighed_by_value(MEGABYTE), MEGABYTE / entries);
        for key in 0..3 * entries + 50 {
            cache.get_or_insert_with(&key, || weight);
            assert_eq!((cache.get(&key), cache.len()), (Some(weight), entries.min(key + 1)));
        }
    }
}

#[test]
fn a_value_as_heavy_as_the_capacity_displaces_the_entries_of_every_shard() {
    let cache = weighed_by_value(MEGABYTE);
    for heavy in 5000..5010 {
        for key in (0..500).chain(0..500) {
            cache.get_or_insert_with(&key, || 1 + key);
        }
        cache.get_or_insert_with(&heavy, || MEGABYTE);
        assert_eq!((cache.get(&heavy), cache.len()), (Some(MEGABYTE), 1));
        assert_eq!(cache.stats().weight, MEGABYTE as u64);
    }
}

#[test]
fn huge_weights_in_different_shards_do_not_overflow() {
    let cache = weighed_by_value(MEGABYTE);
    cache.set_capacity(usize::MAX);
    for key in 0..100 {
        let weight = usize::MAX / 2 + 1 + key % 2 * (usize::MAX / 2);
        cache.insert(key, weight);
        assert_eq!((cache.get(&key), cache.len()), (Some(weight), 1));
        assert_eq!(cache.stats().weight, weight as u64);
    }
}

#[test]
fn the_total_weight_is_exact_once_racing_calls_return() {
    for heaviest in [MEGABYTE / 500, MEGABYTE / 10, MEGABYTE] {
        let cache = &weighed_by_value(MEGABYTE);
        std::thread::scope(|scope| {
            for step in 1..=4 {
                scope.spawn(move || {
                    for key in (0..3000).map(|n| n * step % 2003) {
                        cache.get_or_insert_with(&key, || heaviest >> (key % 4));
                    }
                });
            }
        });
        let held: usize = cache.entries().iter().map(|entry| entry.value).sum();
        assert_eq!(cache.stats().weight, held as u64);
        assert!(held <= MEGABYTE, "{held} is held");
    }
}

#[test]
fn a_lower_capacity_evicts_no_more_weight_than_it_must() {
    let cache = weighed_by_value(MEGABYTE);
    (0..1000).for_each(|key| cache.insert(key, 1000));
    for (capacity, entries) in [(500_500, 500), (3000, 3), (999, 0)] {
        cache.set_capacity(capacity);
        assert_eq!(cache.len(), entries);
    }
}
