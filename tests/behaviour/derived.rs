//! A removal of many entries takes effect at one instant, so nothing that was made from one of them
//! outlives it. `tests/process` has the same for `clear_all`.

use std::sync::LazyLock;

use memo_runtime::{Cache, invalidate_tag, memoize};

use crate::support::*;

/// For each way to remove them, results that are made from one another within one function.
macro_rules! within_one_function {
    ($($name:ident: ($($options:tt)*) |$setting:pat_param| $remove:expr;)*) => {$(
        #[test]
        fn $name() {
            static SETTING: Setting = Setting::new();
            #[allow(dead_code)]
            static OWN: LazyLock<Cache<u64, u64>> =
                LazyLock::new(|| Cache::builder().capacity(100_000).build());
            #[memoize($($options)*)]
            fn f(n: u64) -> u64 {
                if n == 0 { SETTING.get() } else { f(n / 2) }
            }
            SETTING.change_beside_a_caller(&[f], |$setting| $remove);
        }
    )*};
}

mod nothing_made_from_a_removed_entry_outlives {
    use super::*;

    within_one_function! {
        clear: (handle) |_| f::clear();
        clear_with_expiry: (handle, ttl = "1h", idle = "1h") |_| f::clear();
        the_clear_of_an_own_cache: (cache = OWN) |_| OWN.clear();
        a_tag: (tags = ["derived within"]) |_| invalidate_tag("derived within");
        a_predicate: (cache = OWN) |new| OWN.invalidate_if(|_, &value| value != new);
    }

    #[test]
    fn a_tag_across_functions() {
        static SETTING: Setting = Setting::new();
        #[memoize(tags = ["derived across"])]
        fn ping(n: u64) -> u64 {
            if n == 0 { SETTING.get() } else { pong(n / 2) }
        }
        #[memoize(tags = ["derived across"])]
        fn pong(n: u64) -> u64 {
            if n == 0 { SETTING.get() } else { ping(n / 2) }
        }
        SETTING.change_beside_a_caller(&[ping, pong], |_| invalidate_tag("derived across"));
    }

    #[test]
    fn clear_across_functions_that_share_a_cache() {
        static SETTING: Setting = Setting::new();
        static CACHE: Cache<(bool, u64), u64> = Cache::new();
        #[memoize(cache = CACHE, key = (false, n))]
        fn inner(n: u64) -> u64 {
            SETTING.get()
        }
        #[memoize(cache = CACHE, key = (true, n))]
        fn outer(n: u64) -> u64 {
            inner(n)
        }
        SETTING.change_beside_a_caller(&[outer], |_| CACHE.clear());
    }
}

/// Each function is made from the other, so no order of the two caches is right.
#[test]
fn a_listener_that_calls_again_during_a_tag_keeps_nothing_old() {
    static SETTING: Setting = Setting::new();
    #[memoize(tags = ["derived again"], on_evict = |&n, _, _| _ = ping(n))]
    fn ping(n: u64) -> u64 {
        if n == 0 { SETTING.get() } else { pong(n / 2) }
    }
    #[memoize(tags = ["derived again"], on_evict = |&n, _, _| _ = pong(n))]
    fn pong(n: u64) -> u64 {
        if n == 0 { SETTING.get() } else { ping(n / 2) }
    }
    SETTING.change(&[ping, pong], |_| invalidate_tag("derived again"));
}

#[test]
fn a_predicate_that_calls_the_function_keeps_nothing_old() {
    static SETTING: Setting = Setting::new();
    static CACHE: Cache<u64, u64> = Cache::new();
    #[memoize(cache = CACHE)]
    fn f(n: u64) -> u64 {
        if n == 0 { SETTING.get() } else { f(n / 2) }
    }
    SETTING.change(&[f], |new| {
        CACHE.invalidate_if(|&key, &value| {
            // This makes again a key that may have gone, from one that has yet to.
            f(2 * key % Setting::KEYS);
            value != new
        });
    });
}

#[test]
fn a_run_that_read_an_entry_during_its_removal_is_not_stored_afterwards() {
    static GATE: Gate = Gate::holding(1, 1);
    static CACHE: Cache<u8, u8> = Cache::new();
    #[memoize(cache = CACHE)]
    async fn derived(_n: u8) -> u8 {
        let source = CACHE.get_or_insert_with(&0, || 2);
        GATE.hold_async().await;
        source
    }
    CACHE.insert(0, 1);
    let mut in_flight = None;
    CACHE.invalidate_if(|_, &value| {
        in_flight.get_or_insert_with(|| start(derived(1)));
        value == 1
    });
    GATE.open(1);
    finish(in_flight.unwrap());
    assert_eq!(finish(derived(1)), 2);
}

#[test]
fn a_predicate_does_not_remove_what_an_earlier_one_made() {
    let cache: Cache<u8, u8> = Cache::new();
    cache.insert(0, 0);
    for doomed in [None, Some(0)] {
        cache.invalidate_if(|&key, _| {
            cache.get_or_insert_with(&1, || 1);
            Some(key) == doomed
        });
    }
    assert_eq!([cache.get(&0), cache.get(&1)], [None, Some(1)]);
}

#[test]
fn a_listener_still_has_a_cache_during_a_predicate() {
    static RUNS: Log<u64> = Log::new();
    static CACHE: LazyLock<Cache<u64, u64>> = LazyLock::new(|| {
        Cache::builder().on_evict(|&n, _, _| assert!(n != 100 || fib(20) == 6765)).build()
    });
    #[memoize(cache = CACHE)]
    fn fib(n: u64) -> u64 {
        RUNS.push(n);
        if n < 2 { n } else { fib(n - 1) + fib(n - 2) }
    }
    CACHE.insert(100, 0);
    CACHE.invalidate_if(|&n, _| n == 100);
    assert_eq!(RUNS.take().len(), 21);
}

#[test]
fn a_predicate_that_keeps_a_refresh_from_being_stored_leaves_no_old_value() {
    static CACHE: Cache<(), usize> = Cache::new();
    #[memoize(cache = CACHE, skip(refresh), refresh_if = refresh)]
    fn f(refresh: bool) -> usize {
        if refresh {
            CACHE.invalidate_if(|_, _| false);
        }
        crate::run!()
    }
    assert_eq!([f(false), f(true), f(false)], [1, 2, 3]);
}
