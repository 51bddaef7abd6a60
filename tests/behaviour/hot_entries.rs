//! Small `Copy` entries are read whole while other threads remove and replace them. These are also
//! the input on which ThreadSanitizer checks the quickest way to hit.

use std::sync::Barrier;
use std::thread;

use memo_runtime::{Cache, Last, Slot, invalidate_tag, memoize};

/// Two threads each disturb the entries now and then, with enough calls between to make them hot.
fn race(call: fn(u64), disturb: fn(u64)) {
    let both = Barrier::new(2);
    let work = |every: u64| {
        both.wait();
        for round in 0..600 {
            let key = round / 50 % 3;
            if round % every == 0 {
                disturb(key);
            }
            (0..20).for_each(|_| call(key));
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| work(1));
        scope.spawn(|| work(25));
    });
}

/// For each way to disturb the entry of `f(n)`, a race on values of one word, of several, with
/// padding, and on an array, which is never copied.
macro_rules! disturbances {
    ($($name:ident: ($($options:tt)*) |$n:pat_param| $disturb:expr;)*) => {$(
        #[test]
        fn $name() {
            macro_rules! check {
                ($value:ty, $of:expr) => {{
                    const OF: fn(u64) -> $value = $of;
                    #[allow(dead_code)]
                    static OWN: Cache<u64, $value> = Cache::new();
                    #[allow(dead_code)]
                    static LAST: Last<u64, $value> = Last::new();
                    #[memoize($($options)*)]
                    fn f(n: u64) -> $value {
                        OF(n)
                    }
                    race(|n| assert_eq!(f(n), OF(n)), |$n| _ = $disturb);
                }};
            }
            check!(u64, |n| !n);
            check!((u64, u64, u64), |n| (!n, !n, !n));
            check!([u64; 3], |n| [!n; 3]);
            check!((u8, Option<u32>), |n| (n as u8, (n != 1).then_some(!n as u32)));
        }
    )*};
}

mod a_hit_is_whole_beside {
    use super::*;

    disturbances! {
        invalidate: (handle) |n| f::invalidate(n);
        invalidate_with_expiry: (handle, ttl = "1h", capacity = 100) |n| f::invalidate(n);
        clear: (handle) |_| f::clear();
        prime: (handle) |n| f::prime(n, OF(n));
        refresh: (handle) |n| f::refresh(n);
        a_tag: (tags = ["hot"]) |_| invalidate_tag("hot");
        eviction: (capacity = 1) |n| f(n + 3);
        eviction_under_lru: (capacity = 1, policy = lru) |n| f(n + 3);
        a_predicate: (cache = OWN) |n| OWN.invalidate_if(|&key, _| key == n);
        another_key_in_a_last: (cache = LAST) |n| f(n + 3);
    }

    #[test]
    fn the_clear_of_a_slot() {
        static SLOT: Slot<(usize, usize, usize)> = Slot::new();
        #[memoize(cache = SLOT)]
        fn f() -> (usize, usize, usize) {
            [crate::run!(); 3].into()
        }
        race(|_| assert!(matches!(f(), (a, b, c) if a == b && b == c)), |_| SLOT.clear());
    }
}
