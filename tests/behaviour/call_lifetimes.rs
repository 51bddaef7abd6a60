//! A `ttl` that uses an argument.

use std::time::Duration;

use memo_runtime::{Cache, ManualClock, memoize};

use crate::run;
use crate::support::*;

#[test]
fn each_entry_lives_as_long_as_its_own_run_was_told() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = max_age, skip(max_age), clock = &CLOCK, handle)]
    fn page(id: u8, max_age: Duration) -> usize {
        let _ = id;
        run!()
    }
    assert_eq!([page(1, secs(10)), page(2, secs(20)), page(1, secs(99))], [1, 2, 1]);
    CLOCK.advance(secs(10) - NANOSECOND);
    assert_eq!(page::peek(1), Some(1));
    CLOCK.advance(NANOSECOND);
    assert_eq!([page::peek(1), page::peek(2)], [None, Some(2)]);
    assert_eq!([page(3, Duration::ZERO), page(3, Duration::MAX), page(3, secs(1))], [3, 4, 4]);
}

#[test]
fn prime_takes_the_skipped_arguments_that_give_the_lifetime() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = minutes * 60, skip(minutes, _db), clock = &CLOCK, handle)]
    async fn page(_db: &str, minutes: u64, id: u8) -> u8 {
        id
    }
    page::prime(2, 7, 70);
    CLOCK.advance(secs(119));
    assert_eq!(finish(page("db", 1, 7)), 70);
    CLOCK.advance(secs(1));
    assert_eq!(page::peek(7), None);
}

#[test]
fn the_earliest_of_all_lifetimes_wins() {
    static CLOCK: ManualClock = ManualClock::new();
    struct Client {
        pages: Cache<u64, u64>,
        unit: Duration,
    }
    impl Client {
        #[memoize(cache = self.pages, ttl = self.unit * units, skip(units))]
        fn page(&self, seconds: u64, units: u32) -> u64 {
            seconds
        }
    }
    let pages = Cache::builder().ttl(secs(30)).expires(|&v| secs(v)).clock(&CLOCK).build();
    let client = Client { pages, unit: secs(10) };
    for (seconds, units) in [(100, 1), (20, 9), (101, 9)] {
        client.page(seconds, units);
    }
    for left in [2, 1, 0] {
        CLOCK.advance(secs(10));
        client.pages.sweep();
        assert_eq!(client.pages.len(), left);
    }
    client.page(100, 2);
    client.pages.set_ttl(secs(1000));
    CLOCK.advance(secs(20));
    assert_eq!(client.pages.get(&100), None);
}

#[test]
fn a_job_uses_its_callers_lifetime() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(
        key = (), ttl = seconds, stale = 100, clock = &CLOCK, background = |job| JOBS.push(job),
    )]
    fn rate(seconds: u64) -> usize {
        run!()
    }
    rate(10);
    CLOCK.advance(secs(10));
    assert_eq!(rate(50), 1);
    JOBS.take().into_iter().for_each(|job| job());
    CLOCK.advance(secs(49));
    assert_eq!((rate(1), JOBS.take().len()), (2, 0));
}

#[test]
fn in_a_batch_the_list_stands_for_one_id() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(batch = ids, in_order, ttl = ids * 10, clock = &CLOCK, handle)]
    fn names(ids: &[u64]) -> Vec<u64> {
        ids.to_vec()
    }
    names(&[1, 2]);
    names::prime(3, 3);
    CLOCK.advance(secs(20));
    assert_eq!([1, 2, 3].map(names::peek), [None, None, Some(3)]);
}

#[test]
fn a_tracked_result_expires_with_such_an_input() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = seconds, clock = &CLOCK)]
    fn input((seconds, id): (u64, u8)) -> u8 {
        id
    }
    #[memoize(track, clock = &CLOCK, handle)]
    fn page() -> u8 {
        input((10, 1))
    }
    assert_eq!((page(), page::peek()), (1, Some(1)));
    CLOCK.advance(secs(10));
    assert_eq!(page::peek(), None);
}
