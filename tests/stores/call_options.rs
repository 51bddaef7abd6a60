//! A `ttl` from an argument, `clone_error` and `stale_if`, with a store.
//!
//! Two caches with one name treat each other as two processes do. The scenarios in
//! `shared/option_scenarios.rs` use real processes.

use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::executor::block_on;
use futures::future::join_all;
use memo_runtime::store::{Sqlite, StoredCache};
use memo_runtime::{Cache, ManualClock, memoize};
use support::{Log, run};

use crate::scratch;
use crate::shared::eventually;

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("call_options.db"));

type Numbers = StoredCache<u8, usize>;

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Caches that share their records. A value is fresh for 10 seconds, and then stale for 100.
fn caches<const N: usize>(name: &str, clock: &'static ManualClock) -> [Arc<Numbers>; N] {
    let builder = || Cache::builder().ttl(secs(10)).stale(secs(100)).clock(clock);
    std::array::from_fn(|_| Arc::new(builder().build_stored(&*STORE, name, 0)))
}

#[test]
fn a_record_lives_as_long_as_its_run_or_prime_was_told() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(store = STORE, name = "ttl", ttl = age, skip(age), clock = &CLOCK, handle)]
    fn value(_key: u8, age: u64) -> usize {
        run!()
    }
    assert_eq!([value(0, 0), value(1, 10), value(2, 20)], [1, 2, 3]);
    value::prime(3, 20, 7).unwrap();
    let stored = || {
        value::cache().clear();
        [0, 1, 2, 3].map(value::peek)
    };
    assert_eq!(stored(), [None, Some(2), Some(3), Some(7)]);
    CLOCK.advance(secs(10));
    assert_eq!(stored(), [None, None, Some(3), Some(7)]);
    // An entry that is loaded from a record ends with that record, whatever its caller asks for.
    assert_eq!(value(2, 1000), 3);
    CLOCK.advance(secs(10));
    assert_eq!([2, 3].map(value::peek), [None; 2]);

    assert_eq!([value(0, 10), value::refresh(0, 0), value(1, 10)], [4, 5, 6]);
    value::prime(1, 0, 7).unwrap();
    assert_eq!((stored(), value::stats().store_errors), ([None; 4], 0));
}

#[test]
fn each_id_of_a_batch_gets_its_own_lifetime_within_the_caches() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(cache = cache, batch = ids, in_order, ttl = u64::from(ids))]
    async fn values(cache: &Numbers, ids: &[u8]) -> Vec<usize> {
        vec![run!(); ids.len()]
    }
    let [writer, reader] = caches("ttl batch", &CLOCK);
    block_on(values(&writer, &[0, 5, 50]));
    let stored = || [0, 5, 50].map(|id| reader.get(&id).is_some());
    assert_eq!(stored(), [false, true, true]);
    CLOCK.advance(secs(5));
    assert_eq!(stored(), [false, false, true]);
    CLOCK.advance(secs(5));
    assert_eq!(stored(), [false; 3]);
}

/// An error that is not `Clone`.
#[derive(Debug, PartialEq)]
enum Failure {
    Down,
    Revoked,
    Copied,
}

#[test]
fn clone_error_shares_and_repeats_the_error_of_a_stored_run() {
    #[memoize(
        store = STORE, name = "copied", retry_after = "1h", handle, clone_error = |_| Failure::Copied,
    )]
    async fn value() -> Result<usize, Failure> {
        Err(Failure::Down)
    }
    let results = block_on(join_all([value(), value(), value()]));
    assert_eq!(results, [Failure::Down, Failure::Copied, Failure::Copied].map(Err));
    assert_eq!((block_on(value()), value::stats().misses), (Err(Failure::Copied), 1));
}

#[test]
fn stale_if_sees_each_error_once_and_removes_the_record() {
    static CLOCK: ManualClock = ManualClock::new();
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    fn is_down(error: &Failure) -> bool {
        assert_ne!(*error, Failure::Copied);
        SEEN.fetch_add(1, SeqCst);
        *error == Failure::Down
    }
    #[memoize(cache = cache, key = key, clone_error = |_| Failure::Copied, stale_if = is_down)]
    fn blocking(cache: &Numbers, key: u8, error: Failure) -> Result<usize, Failure> {
        Err(error)
    }
    #[memoize(cache = cache, key = key, stale_if = is_down)]
    async fn awaited(cache: &Numbers, key: u8, error: Failure) -> Result<usize, Failure> {
        Err(error)
    }
    #[memoize(cache = cache, batch = _keys, in_order, skip(down), stale_if = is_down)]
    async fn batch(cache: &Numbers, _keys: &[u8], down: bool) -> Result<Vec<usize>, Failure> {
        Err(if down { Failure::Down } else { Failure::Revoked })
    }
    let calls: [fn(&Numbers, u8, Failure) -> _; 3] = [
        blocking,
        |cache, key, error| block_on(awaited(cache, key, error)),
        |cache, key, error| Ok(block_on(batch(cache, &[key], error == Failure::Down))?[0]),
    ];
    let [writer, reader, late] = caches("stale_if", &CLOCK);
    for (key, call) in (0..).zip(calls) {
        // Only the writer has the stale value in memory.
        for cache in [&writer, &reader] {
            writer.insert(key, 7).unwrap();
            CLOCK.advance(secs(10));
            assert_eq!(call(cache, key, Failure::Down), Ok(7));
            assert_eq!(call(cache, key, Failure::Revoked), Err(Failure::Revoked));
            assert_eq!(call(cache, key, Failure::Down), Err(Failure::Down));
            assert_eq!(call(&late, key, Failure::Down), Err(Failure::Down));
            assert_eq!(SEEN.swap(0, SeqCst), 4);
            eventually(|| writer.stats().entries == 0);
        }
    }
    assert_eq!([writer, reader].map(|cache| cache.stats().store_errors), [0; 2]);
}

#[test]
fn after_a_forced_refresh_stale_if_removes_only_a_stale_record() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        store = STORE, name = "forced", ttl = 10, stale = 100, capacity = 0, clock = &CLOCK, handle,
        stale_if = |_| false,
    )]
    fn value() -> Result<usize, Failure> {
        Err(Failure::Revoked)
    }
    value::prime(7).unwrap();
    assert_eq!([value::refresh(), value()], [Err(Failure::Revoked), Ok(7)]);
    CLOCK.advance(secs(10));
    assert_eq!((value::refresh(), value::invalidate().unwrap()), (Err(Failure::Revoked), false));
}

#[test]
fn a_job_removes_the_record() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(
        cache = cache, key = 0_u8, background = |job| JOBS.push(job), stale_if = |_| false,
    )]
    fn value(cache: Arc<Numbers>) -> Result<usize, Failure> {
        Err(Failure::Revoked)
    }
    let [writer, reader] = caches("job", &CLOCK);
    writer.insert(0, 7).unwrap();
    CLOCK.advance(secs(10));
    assert_eq!(value(Arc::clone(&writer)), Ok(7));
    JOBS.take().pop().unwrap()();
    assert_eq!([writer, reader].map(value), [Failure::Revoked, Failure::Revoked].map(Err));
}

#[test]
fn an_error_that_is_not_send_removes_the_record_too() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(cache = cache, key = 0_u8, stale_if = |e| **e)]
    async fn value(cache: &Numbers, allows_stale: bool) -> Result<usize, Rc<bool>> {
        Err(Rc::new(allows_stale))
    }
    let [writer, reader] = caches("not send", &CLOCK);
    writer.insert(0, 7).unwrap();
    CLOCK.advance(secs(10));
    assert_eq!(block_on(value(&reader, true)), Ok(7));
    assert!(block_on(value(&reader, false)).is_err() && block_on(value(&reader, true)).is_err());
    eventually(|| block_on(value(&writer, true)).is_err());
}
