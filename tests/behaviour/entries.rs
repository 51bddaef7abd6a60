//! `Cache::entries`, and the statistics `weight` and `not_found`.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use memo_runtime::{Cache, Identity, ManualClock, Policy, memoize, report};

use crate::support::*;

/// The key, value, age and remaining life of each entry, in the order of the keys.
fn listed(cache: &Cache<u8, u64>) -> Vec<(u8, u64, Duration, Option<Duration>)> {
    let entries = cache.entries().into_iter();
    let mut listed: Vec<_> = entries.map(|it| (it.key, it.value, it.age, it.expires_in)).collect();
    listed.sort_unstable();
    listed
}

#[test]
fn an_entry_has_its_age_and_the_earliest_of_its_expiries() {
    static CLOCK: ManualClock = ManualClock::new();
    let builder = Cache::builder().ttl(secs(10)).expires(|v| secs(*v)).stale(secs(100));
    let expiring = builder.clock(&CLOCK).build();
    let lasting = Cache::builder().clock(&CLOCK).build();
    assert_eq!(listed(&lasting), []);
    lasting.insert(0, 0);
    expiring.insert(1, 5);
    CLOCK.advance(secs(2));
    expiring.insert(2, 60);
    CLOCK.advance(secs(1));
    assert_eq!(listed(&lasting), [(0, 0, secs(3), None)]);
    assert_eq!(
        listed(&expiring),
        [(1, 5, secs(3), Some(secs(2))), (2, 60, secs(1), Some(secs(9)))]
    );
    CLOCK.advance(secs(2));
    assert_eq!(listed(&expiring), [(2, 60, secs(3), Some(secs(7)))], "a stale entry is left out");
}

#[test]
fn listing_is_no_use() {
    static CLOCK: ManualClock = ManualClock::new();
    let cache = Cache::builder().idle(secs(10)).policy(Policy::Lru).clock(&CLOCK).build();
    cache.insert(1, 1);
    CLOCK.advance(secs(4));
    let before = cache.stats();
    for _ in 0..2 {
        assert_eq!(listed(&cache), [(1, 1, secs(4), Some(secs(6)))]);
    }
    assert_eq!(cache.stats(), before);
    cache.get(&1);
    assert_eq!(listed(&cache), [(1, 1, secs(4), Some(secs(10)))]);
}

#[test]
fn runs_in_flight_errors_and_entries_of_dropped_objects_are_left_out() {
    #[memoize(cache = cache)]
    async fn load(cache: &Cache<u8, u64>, n: u8) -> Result<u64, ()> {
        pause().await;
        if n == 0 { Err(()) } else { Ok(7) }
    }
    let cache = Cache::builder().retry_after(secs(100)).build();
    let running = start(load(&cache, 1));
    assert_eq!((finish(load(&cache, 0)), cache.entries()), (Err(()), vec![]));
    assert_eq!((finish(running), cache.entries().len()), (Ok(7), 1));

    let (cache, object) = (Cache::new(), Arc::new(0));
    cache.insert(Identity::of(&object), ());
    assert_eq!(cache.entries().len(), 1);
    drop(object);
    assert_eq!(cache.entries().len(), 0);
}

#[test]
fn each_key_is_listed_once_even_if_cloning_replaces_entries_and_hashes_collide() {
    static CACHE: Cache<Colliding, Meddler> = Cache::new();
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u32);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, state: &mut H) {
            (self.0 / 3).hash(state);
        }
    }
    struct Meddler;
    fn fill() {
        for key in (0..60).rev() {
            CACHE.insert(Colliding(key), Meddler);
        }
    }
    impl Clone for Meddler {
        fn clone(&self) -> Self {
            fill();
            Self
        }
    }
    fill();
    let mut keys: Vec<u32> = elsewhere(|| CACHE.entries()).iter().map(|it| it.key.0).collect();
    keys.sort_unstable();
    assert_eq!(keys, Vec::from_iter(0..60));
}

#[test]
fn weight_follows_the_entries() {
    #[memoize(handle, weight = |v| *v)]
    fn weighed(n: usize) -> usize {
        n
    }
    #[memoize(handle)]
    fn plain(_n: usize) {}
    for n in [0, 10, 200] {
        weighed(n);
        plain(n);
    }
    assert_eq!([weighed::stats().weight, plain::stats().weight], [210, 3]);
    weighed::invalidate(10);
    weighed::prime(0, 5);
    assert_eq!(weighed::stats().weight, 205);
    weighed::clear();
    assert_eq!(weighed::stats().weight, 0);
}

#[test]
fn only_a_get_that_finds_nothing_counts_as_not_found_even_before_the_first_insert() {
    let cache = Cache::new();
    assert_eq!((cache.get(&1), cache.stats().not_found), (None, 1));
    cache.get_or_insert_with(&1, || 1);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!((0..1000).filter_map(|n| cache.get(&n)).count(), 1));
        }
    });
    let stats = cache.stats();
    assert_eq!([stats.hits, stats.misses, stats.not_found], [4, 1, 1 + 4 * 999]);
}

#[test]
fn the_report_shows_the_weight_and_counts_not_found_against_the_hit_ratio() {
    let cache = Cache::builder().name("looked-in").weight(|v: &usize| *v).build();
    cache.insert(0, 4321);
    assert_eq!((0..4).filter_map(|n| cache.get(&n)).count(), 1);
    let table = report().to_string();
    let row = table.lines().find(|row| row.starts_with("looked-in")).unwrap();
    assert_eq!(
        Vec::from_iter(row.split_whitespace()),
        ["looked-in", "1", "25.0%", "-", "-", "4321"]
    );
    assert!(table.lines().next().unwrap().ends_with("weight"), "{table}");
}
