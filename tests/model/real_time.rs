//! Expiry on the system's clock, which a hit reads by other means than a manual one.
//!
//! Each call is bracketed by readings of the time, so a slow machine weakens the check and cannot
//! fail it.

use std::time::{Duration, Instant};

use memo_runtime::{Cache, memoize};

use crate::items::Item;
use support::effort;

/// Not generic, so that the expansion sees that the key and the value are `Copy`.
#[memoize(cache = cache, key = 1_u64)]
fn plain(cache: &Cache<u64, u64>, body: &mut dyn FnMut() -> u64) -> u64 {
    body()
}

fn with_drop(cache: &Cache<u64, String>, body: &mut dyn FnMut() -> String) -> String {
    cache.get_or_insert_with(&1, body)
}

type Call<V> = fn(&Cache<u64, V>, &mut dyn FnMut() -> V) -> V;

/// Calls without a pause until the value has been made anew a few times.
fn expires_exactly<V: Item>(call: Call<V>, ttl: Duration, lifetimes: u64) {
    let cache = Cache::<u64, V>::builder().ttl(ttl).capacity(10).build();
    // The entry was stored between these two times.
    let (mut runs, mut earliest, mut latest) = (0, Instant::now(), Instant::now());
    while runs <= lifetimes * effort() {
        let (before, mut ran) = (Instant::now(), None);
        let value = call(&cache, &mut || {
            ran = Some(Instant::now());
            V::new(runs + 1)
        });
        match ran {
            None => assert!(before - latest < ttl, "served at an age of {:?}", before - latest),
            Some(ran) => {
                assert!(runs == 0 || ran - earliest >= ttl, "gone after {:?}", ran - earliest);
                (runs, earliest, latest) = (runs + 1, ran, Instant::now());
            }
        }
        assert_eq!(value.number(), runs);
    }
}

#[test]
fn a_hot_entry_expires_neither_late_nor_early() {
    // The cheap clock serves only while the deadline is over a quarter of a second away.
    for (millis, lifetimes) in [(3, 20), (300, 1)] {
        expires_exactly(plain, Duration::from_millis(millis), lifetimes);
        expires_exactly(with_drop, Duration::from_millis(millis), lifetimes);
    }
}
