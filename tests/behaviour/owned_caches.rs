//! `Cache`, `Last` and `Slot`, alone and through `cache =`.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use memo_runtime::{Cache, Cause, Last, ManualClock, Slot, memoize};

use crate::run;
use crate::support::*;

#[test]
fn a_cache_alone_takes_borrowed_keys() {
    let cache: Cache<String, u8> = Cache::default();
    assert!(cache.is_empty() && cache.get("a").is_none() && !cache.invalidate("a"));
    cache.insert("a".to_owned(), 1);
    assert_eq!([("a", 2), ("b", 3)].map(|(key, v)| cache.get_or_insert_with(key, || v)), [1, 3]);
    assert_eq!([cache.invalidate("a"), cache.invalidate("a")], [true, false]);
    assert_eq!((cache.get("a"), cache.get("b"), cache.len()), (None, Some(3), 1));
    cache.clear();
    assert!(cache.is_empty());
}

#[test]
fn the_try_and_async_forms_keep_only_success() {
    let cache: Cache<String, u8> = Cache::new();
    for (result, expected) in [(Err("down"), Err("down")), (Ok(1), Ok(1)), (Err("down"), Ok(1))] {
        assert_eq!(cache.try_get_or_insert_with("now", || result), expected);
        let later = cache.try_get_or_insert_with_async("later", || async { result });
        assert_eq!(finish(later), expected);
    }
    let get = |v| finish(cache.get_or_insert_with_async("plain", || async move { v }));
    assert_eq!([get(1), get(2)], [1, 1]);
}

#[test]
fn threads_and_tasks_share_a_run_in_one_cache() {
    static GATE: Gate = Gate::new();
    static CACHE: Cache<u8, usize> = Cache::new();
    #[memoize(cache = CACHE)]
    fn blocking(_n: u8) -> usize {
        GATE.hold()
    }
    let thread = spawn(|| blocking(0));
    GATE.reached(1);
    let task = start(CACHE.get_or_insert_with_async(&0, || GATE.hold_async()));
    GATE.open(1);
    assert_eq!([finish(task), thread.join()], [1, 1]);

    let task = start(CACHE.get_or_insert_with_async(&1, || GATE.hold_async()));
    let thread = spawn(|| blocking(1));
    GATE.open(2);
    assert_eq!([finish(task), thread.join()], [2, 2]);
}

#[test]
fn invalidate_if_sees_keys_and_values() {
    let cache = Cache::new();
    (0..6).for_each(|n| cache.insert(n, 10 * n));
    cache.invalidate_if(|key, value| key % 2 == 1 || *value == 40);
    assert_eq!(Vec::from_iter((0..6).filter_map(|n| cache.get(&n))), [0, 20]);
}

#[test]
fn the_builder_has_the_options_of_the_attribute() {
    static CLOCK: ManualClock = ManualClock::new();
    static LEFT: Log<(u64, Cause)> = Log::new();
    let cache = Cache::builder()
        .name("built")
        .clock(&CLOCK)
        .ttl(secs(20))
        .idle(secs(15))
        .expires(|&seconds: &u64| secs(seconds))
        .cache_if(|&seconds| seconds != 7)
        .on_evict(|&key: &u64, _, cause| LEFT.push((key, cause)))
        .hasher(RandomState::new())
        .build();
    for seconds in [5, 7, 98, 99] {
        cache.get_or_insert_with(&seconds, || seconds);
    }
    assert_eq!((cache.name().to_string(), cache.len()), ("built".into(), 3));
    for (step, gone) in [(5, 5), (10, 98), (5, 99)] {
        assert_eq!(cache.get(&99), Some(99));
        CLOCK.advance(secs(step));
        cache.sweep();
        assert_eq!(LEFT.take(), [(gone, Cause::Expired)]);
    }
}

#[test]
fn wrap_memoizes_a_closure() {
    let offset = 10;
    let f = Cache::builder().capacity(1).build().wrap(|n: usize| n + offset * run!());
    assert_eq!([f(1), f(1), f(2), f(1)], [11, 11, 22, 31]);
    assert_eq!(std::thread::scope(|scope| scope.spawn(|| f(1)).join().unwrap()), 31);
}

#[test]
fn functions_may_share_a_static_cache() {
    static RATES: LazyLock<Cache<String, usize>> =
        LazyLock::new(|| Cache::builder().capacity(500).build());
    #[memoize(cache = RATES)]
    fn rate(_currency: &str) -> usize {
        run!()
    }
    #[memoize(cache = RATES, key = currency.to_uppercase())]
    async fn fetch(currency: &str) -> Result<usize, ()> {
        Ok(99)
    }
    assert_eq!((rate("EUR"), finish(fetch("eur"))), (1, Ok(1)));
    assert_eq!((finish(fetch("usd")), rate("USD")), (Ok(99), 99));
    assert!(RATES.invalidate("EUR"));
    assert_eq!((rate("EUR"), RATES.get("EUR")), (2, Some(2)));
}

#[test]
fn the_cache_is_chosen_on_each_call() {
    type Tenant = Arc<Cache<(String, u8), usize>>;
    #[memoize(cache = tenant, skip(tenant))]
    fn f(tenant: &Tenant, _name: &str, _n: u8) -> usize {
        run!()
    }
    let (a, b) = (Tenant::default(), Tenant::default());
    assert_eq!([&a, &b, &a, &b].map(|tenant| f(tenant, "x", 0)), [1, 2, 1, 2]);
    assert_eq!(b.get(&("x".to_owned(), 0)), Some(2));
}

#[test]
fn a_cache_in_a_field_is_per_instance_and_leaves_self_out_of_the_key() {
    struct Scaler(u64, Cache<u64, u64>);
    impl Scaler {
        #[memoize(cache = self.1)]
        fn scale(&self, n: u64) -> u64 {
            if n == 0 { 0 } else { self.0 + self.scale(n - 1) }
        }
    }
    // Each takes the place in memory of the one before.
    for factor in 1..50 {
        let scaler = Scaler(factor, Cache::new());
        assert_eq!([3, 3, 3, 2].map(|n| scaler.scale(n) / n), [factor; 4]);
        assert_eq!(scaler.1.stats().misses, 4);
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Curve {
    radians: f64,
    length: Slot<usize>,
    degrees: Last<f64, usize>,
}

impl Curve {
    #[memoize(cache = self.length)]
    fn length(&self) -> usize {
        run!()
    }

    #[memoize(cache = self.degrees, key = self.radians)]
    fn degrees(&self) -> usize {
        run!()
    }
}

#[test]
fn a_slot_runs_once_per_instance_until_it_is_cleared() {
    let (mut a, b) = (Curve::default(), Curve::default());
    assert_eq!([a.length(), b.length(), a.length()], [1, 2, 1]);
    a.radians = 1.0;
    assert_eq!([a.length(), a.clone().length()], [1, 3]);
    a.length.clear();
    assert_eq!([a.length(), b.length()], [4, 2]);
}

#[test]
fn a_last_follows_the_field_in_its_key() {
    let mut curve = Curve::default();
    let runs = [0.0, 0.0, 1.0, 1.0, 0.0].map(|radians| {
        curve.radians = radians;
        curve.degrees()
    });
    assert_eq!(runs, [1, 1, 2, 2, 3]);
    assert_eq!(curve, Curve::default());
}

#[test]
fn a_slot_shares_a_run_keeps_no_error_and_goes_with_its_owner() {
    static GATE: Gate = Gate::holding(2, 2);
    #[derive(Default, Hash, PartialEq, Eq)]
    struct Owner(Slot<Token>);
    impl Owner {
        #[memoize(cache = self.0, skip(token))]
        async fn get(&self, token: &Token) -> Result<Token, ()> {
            if GATE.hold_async().await == 1 { Err(()) } else { Ok(token.clone()) }
        }
    }
    let (owner, token) = (Owner::default(), Token::default());
    assert!(finish(owner.get(&token)).is_err());
    let calls = [start(owner.get(&token)), start(owner.get(&token))];
    GATE.open(2);
    assert_eq!((calls.map(|call| finish(call).is_ok()), GATE.runs()), ([true; 2], 2));

    let hasher = RandomState::new();
    assert_eq!(hasher.hash_one(&owner), hasher.hash_one(Owner::default()));
    assert_eq!(token.copies(), 1);
    drop(owner);
    assert_eq!(token.copies(), 0);
}

#[test]
fn per_instance_caches_are_small() {
    assert!(size_of::<Slot<f64>>() <= 48 && size_of::<Last<f64, f64>>() <= 56);
}

/// A slice of integers hashes as one run of bytes, and a slice of references to them does not.
#[test]
fn a_cache_and_a_function_agree_on_keys_that_hold_references_to_integers() {
    macro_rules! check {
        ($argument:ty = $borrowed:expr => $stored:ty = $owned:expr) => {{
            #[memoize(cache = cache)]
            fn f(cache: &Cache<$stored, u8>, _key: $argument) -> u8 {
                1
            }
            let (case, key): (&str, $stored) = (stringify!($argument), $owned);
            for cache in [Cache::new(), Cache::builder().hasher(RandomState::new()).build()] {
                assert_eq!((f(&cache, $borrowed), cache.get(&key)), (1, Some(1)), "{case}");
                cache.insert(key.to_owned(), 2);
                assert_eq!((f(&cache, $borrowed), cache.len()), (2, 1), "{case}");
                assert!(cache.invalidate(&key) && cache.is_empty(), "{case}");
            }
        }};
    }
    check!(&[&u32] = &[&1, &2, &3] => Vec<u32> = vec![1, 2, 3]);
    check!(&[&u8] = &[&1; 100] => Vec<u8> = vec![1; 100]);
    check!(&[&i128] = &[&-1, &2] => Vec<i128> = vec![-1, 2]);
    check!(&[&u32] = &[] => Vec<u32> = vec![]);
    check!(Vec<&usize> = vec![&1, &2] => Vec<usize> = vec![1, 2]);
    check!([&u16; 2] = [&1, &2] => [u16; 2] = [1, 2]);
    check!(Option<&[&u64]> = Some(&[&1, &2]) => Option<Vec<u64>> = Some(vec![1, 2]));
    check!(&[&[&u32]] = &[&[&1, &2], &[&3]] => Vec<Vec<u32>> = vec![vec![1, 2], vec![3]]);
    check!(&[&[u32]] = &[&[1, 2], &[3]] => Vec<Vec<u32>> = vec![vec![1, 2], vec![3]]);
}
