//! Handles, statistics, `AnyCache` and the list of caches.

use memo_runtime::{AnyCache, Cache, ManualClock, caches, memoize, report};

use crate::run;
use crate::support::*;

struct Db;

fn listed(name: &str) -> Vec<AnyCache> {
    let all = caches().into_iter();
    all.filter(|cache| cache.name() == name).collect()
}

#[test]
fn a_handle_takes_the_functions_own_arguments() {
    #[memoize(handle, skip(_db))]
    fn user(_db: &Db, _name: &str, _scale: f64) -> Result<usize, String> {
        Ok(run!())
    }
    assert_eq!(user::peek("a", 0.5), None);
    user::prime("a", 0.5, 99);
    assert_eq!((user::peek("a", 0.5), user(&Db, "a", 0.5)), (Some(99), Ok(99)));
    assert_eq!((user::uncached(&Db, "a", 0.5), user(&Db, "a", 0.5)), (Ok(1), Ok(99)));
    assert_eq!((user::refresh(&Db, "a", 0.5), user(&Db, "a", 0.5)), (Ok(2), Ok(2)));
    assert_eq!([0.25, 0.5, 0.5].map(|scale| user::invalidate("a", scale)), [false, true, false]);
    assert_eq!(user(&Db, "a", 0.5), Ok(3));
    user::clear();
    assert_eq!(user(&Db, "a", 0.5), Ok(4));
}

#[test]
fn an_async_handle_awaits_only_what_runs_the_body() {
    #[memoize(handle, key = name.to_lowercase())]
    async fn f(name: String) -> usize {
        run!()
    }
    assert_eq!([finish(f::refresh("A".into())), finish(f::uncached("A".into()))], [1, 2]);
    assert_eq!(f::peek("a".into()), Some(1));
    f::prime("B".into(), 99);
    assert_eq!((finish(f("b".into())), f::invalidate("a".into())), (99, true));
}

#[test]
fn a_handle_is_imported_with_its_function_or_has_its_own_name() {
    mod library {
        pub struct Item;
        #[memo_runtime::memoize(handle, skip(_item))]
        pub fn double(_item: &Item, n: u8) -> u8 {
            2 * n
        }
        #[memo_runtime::memoize(handle = Triples)]
        pub fn triple(n: u8) -> u8 {
            3 * n
        }
        mod triple {}
    }
    use library::{Item, Triples, double, triple};
    assert_eq!([double(&Item, 1), triple(1)], [2, 3]);
    assert_eq!([double::peek(1), Triples::peek(1)], [Some(2), Some(3)]);
}

#[test]
fn peek_counts_as_no_use_and_sees_nothing_expired() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle, capacity = 2, policy = lru, idle = 10, clock = &CLOCK)]
    fn f(n: u8) -> u8 {
        n
    }
    assert_eq!((f(1), f(2), f::peek(1), f(3)), (1, 2, Some(1), 3));
    CLOCK.advance(secs(9));
    assert_eq!([1, 2].map(f::peek), [None, Some(2)]);
    CLOCK.advance(secs(1));
    assert_eq!((f::peek(2), f::stats().hits, f::stats().misses), (None, 0, 3));
}

#[test]
fn a_failed_refresh_returns_its_error_and_keeps_the_entry() {
    #[memoize(handle)]
    fn f() -> Result<u8, ()> {
        Err(())
    }
    f::prime(7);
    assert_eq!([f::refresh(), f()], [Err(()), Ok(7)]);
}

#[test]
fn statistics_count_each_event() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle, capacity = 2, ttl = 10, clock = &CLOCK)]
    fn f(n: u8) -> Result<u8, ()> {
        if n == 0 { Err(()) } else { Ok(n) }
    }
    let counts = || {
        let s = f::stats();
        [s.hits, s.misses, s.waits, s.evictions, s.expirations, s.entries, s.store_errors]
    };
    assert_eq!(counts(), [0_u64; 7]);
    assert_eq!([0, 0, 1, 1, 1, 2, 3].into_iter().flat_map(f).count(), 5);
    assert_eq!(counts(), [2, 5, 0, 1, 0, 2, 0]);
    assert_eq!((elsewhere(|| f(3)), f::refresh(3)), (Ok(3), Ok(3)));
    CLOCK.advance(secs(10));
    f::cache().sweep();
    assert_eq!(counts(), [3, 6, 0, 1, 2, 0, 0]);
}

#[test]
fn a_disabled_cache_is_empty_and_every_call_runs_the_body() {
    static GATE: Gate = Gate::holding(2, 2);
    #[memoize(handle)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    assert_eq!([finish(f()), finish(f())], [1, 1]);
    f::cache().set_enabled(false);
    let _running = start(f());
    f::prime(99);
    assert_eq!([finish(f()), finish(f()), f::cache().len()], [3, 4, 0]);
    f::cache().set_enabled(true);
    assert_eq!([finish(f()), finish(f())], [5, 5]);
}

#[test]
fn set_ttl_applies_to_entries_already_there() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle, ttl = 10, clock = &CLOCK)]
    fn timed() -> usize {
        run!()
    }
    #[memoize(handle, clock = &CLOCK)]
    fn untimed() -> usize {
        run!()
    }
    let after = |seconds, ttl| {
        CLOCK.advance(secs(seconds));
        timed::cache().set_ttl(secs(ttl));
        untimed::cache().set_ttl(secs(ttl));
        [timed(), untimed()]
    };
    assert_eq!([timed(), untimed(), timed(), untimed()], [1; 4]);
    assert_eq!([after(0, 20), after(19, 20), after(1, 20)], [[1; 2], [1; 2], [2; 2]]);
    assert_eq!([after(5, 6), after(0, 5)], [[2; 2], [3; 2]]);
}

#[test]
fn set_capacity_applies_to_entries_already_there() {
    #[memoize(handle)]
    fn f(n: u8) -> u8 {
        n
    }
    let fill = || {
        assert!((0..100).all(|n| f(n) == n));
        f::cache().len()
    };
    assert_eq!(fill(), 100);
    f::cache().set_capacity(10);
    assert_eq!([(0..100).filter_map(f::peek).count(), fill()], [10, 10]);
    f::cache().set_capacity(50);
    assert_eq!(fill(), 50);
}

#[test]
fn a_function_is_listed_once_in_use_under_its_path_or_its_name() {
    #[memoize]
    fn listed_by_path() -> usize {
        run!()
    }
    #[memoize(name = "listed by name", last)]
    fn named() {}
    #[memoize(name = "listed nowhere", local)]
    fn local() {}
    let path = concat!(module_path!(), "::listed_by_path");
    assert!(listed(path).is_empty());
    listed_by_path();
    named();
    local();
    let found = [path, "listed by name", "listed nowhere"].map(|name| listed(name).len());
    assert_eq!(found, [1, 1, 0]);
    listed(path)[0].clear();
    assert_eq!((listed_by_path(), listed(path)[0].stats().misses), (2, 2));
}

#[test]
fn a_named_cache_is_listed_while_it_lives() {
    let cache = Cache::builder().name("listed while alive").build();
    cache.insert(1, 1);
    assert_eq!(listed("listed while alive")[0].len(), 1);
    drop(cache);
    // Another test that lists the caches may hold it for a moment.
    eventually(|| listed("listed while alive").is_empty());
}

#[test]
fn the_report_has_a_row_for_each_cache() {
    #[memoize(name = "reported")]
    fn f(n: u8) -> u8 {
        n
    }
    assert!((0..52).all(|n| f(n % 13) == n % 13));
    let table = report().to_string();
    let row = table.lines().find(|row| row.contains("reported")).unwrap();
    let cells: Vec<_> = row.split_whitespace().collect();
    assert!(cells.contains(&"13") && cells.contains(&"75.0%"), "{row}");
    let header = table.lines().next().unwrap().to_lowercase();
    let columns = ["entries", "hit", "run", "saved"];
    assert!(columns.iter().all(|column| header.contains(column)), "{header}");
}

#[test]
fn the_mean_run_time_is_right_whether_runs_are_sampled_or_not() {
    static CLOCK: ManualClock = ManualClock::new();
    // One shard, so that the samples do not depend on the hash seed.
    #[memoize(name = "sampled", clock = &CLOCK, policy = lru, skip(micros))]
    fn f(_key: u32, micros: u64) {
        CLOCK.advance(std::time::Duration::from_micros(micros));
    }
    let mean = || {
        let table = report().to_string();
        let row = table.lines().find(|row| row.starts_with("sampled")).unwrap();
        row.split_whitespace().nth(3).unwrap().to_owned()
    };
    (0..6400).for_each(|key| f(key, 2));
    assert_eq!(mean(), "2.0µs");
    (6400..12_800).for_each(|key| f(key, 300));
    // Sampling would miss this one.
    f(12_800, 1_000_000_000);
    assert_eq!(mean(), "78.3ms");
}

#[test]
fn methods_of_one_name_are_listed_under_their_types() {
    trait Shape {
        #[memoize(skip(self))]
        fn sides(&self) {}
    }
    struct Circle;
    struct Square;
    impl Shape for Circle {}
    impl Shape for Square {}
    impl Circle {
        #[memoize(skip(self))]
        fn area(&self) {}
        #[memoize(skip(self), name = "a named method")]
        fn named(&self) {}
    }
    impl Square {
        #[memoize(skip(self))]
        fn area(&self) {}
    }
    let _ = [Circle.area(), Square.area(), Circle.sides(), Square.sides(), Circle.named()];
    for owner in [std::any::type_name::<Circle>(), std::any::type_name::<Square>()] {
        assert_eq!(["area", "sides"].map(|name| listed(&format!("{owner}::{name}")).len()), [1, 1]);
    }
    assert_eq!(listed("a named method").len(), 1);
}
