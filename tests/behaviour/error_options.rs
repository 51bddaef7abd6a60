//! `clone_error`, `stale_if`, and the methods of a `Cache` that share an error.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use memo_runtime::{Cache, Cause, ManualClock, Source, memoize};

use crate::support::*;

/// An error that is not `Clone`, and counts how many copies away from the original it is.
#[derive(Debug, PartialEq)]
struct Down(u32);

fn copy(error: &Down) -> Down {
    Down(error.0 + 1)
}

#[test]
fn waiters_get_copies_and_the_runner_gets_the_original() {
    #[memoize(handle, clone_error = copy)]
    async fn fetch() -> Result<u64, Down> {
        pause().await;
        Err(Down(0))
    }
    let results = finish(join_all((0..20).map(|_| fetch())));
    assert_eq!(results[0], Err(Down(0)));
    assert!(results[1..].iter().all(|result| matches!(result, Err(Down(1..)))));
    assert_eq!((fetch::stats().misses, fetch::stats().waits), (1, 19));
}

#[test]
fn no_copy_is_made_unless_somebody_needs_one() {
    #[memoize(clone_error = |_| unreachable!())]
    fn single() -> Result<u64, Down> {
        Err(Down(0))
    }
    #[memoize(batch = ids, in_order, clone_error = |_| unreachable!())]
    fn many(ids: &[u64]) -> Result<Vec<u64>, Down> {
        Err(Down(ids.len() as u32))
    }
    assert_eq!((single(), many(&[1, 2])), (Err(Down(0)), Err(Down(2))));
}

#[test]
fn retry_after_repeats_a_copied_error() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(retry_after = 5, clock = &CLOCK, clone_error = |e| io::Error::other(e.to_string()))]
    fn fetch() -> io::Result<u64> {
        Err(io::Error::other(crate::run!().to_string()))
    }
    let error = || fetch().unwrap_err().to_string();
    assert_eq!([error(), error(), error()], ["1", "1", "1"]);
    CLOCK.advance(secs(5));
    assert_eq!(error(), "2");
}

#[test]
fn queued_callbacks_get_a_copied_error() {
    type Done = Box<dyn FnOnce(Result<u64, Down>) + Send>;
    static PENDING: Log<Done> = Log::new();
    static RESULTS: Log<Result<u64, Down>> = Log::new();
    #[memoize(callback = done, clone_error = copy)]
    fn fetch(done: impl FnOnce(Result<u64, Down>) + Send + 'static) {
        PENDING.push(Box::new(done));
    }
    fetch(|result| RESULTS.push(result));
    fetch(|result| RESULTS.push(result));
    let mut pending = PENDING.take();
    assert_eq!(pending.len(), 1);
    pending.remove(0)(Err(Down(0)));
    assert!(matches!(RESULTS.take()[..], [Err(Down(0)), Err(Down(1..))]));
}

#[test]
fn a_batch_and_a_method_share_errors_through_one_cache() {
    struct Shop {
        users: Cache<u64, Option<u64>>,
    }
    impl Shop {
        #[memoize(cache = self.users, batch = ids, clone_error = copy)]
        async fn users(&self, ids: &[u64]) -> Result<HashMap<u64, u64>, Down> {
            let _ = ids;
            pause().await;
            Err(Down(0))
        }
        #[memoize(cache = self.users, clone_error = copy)]
        async fn user(&self, id: u64) -> Result<Option<u64>, Down> {
            Ok(Some(id))
        }
    }
    let shop = Shop { users: Cache::new() };
    let (first, second, single) =
        (start(shop.users(&[1, 2])), start(shop.users(&[2])), start(shop.user(1)));
    assert_eq!(finish(first), Err(Down(0)));
    assert!(matches!((finish(second), finish(single)), (Err(Down(1..)), Err(Down(1..)))));
}

#[test]
fn a_panic_in_clone_error_leaves_the_waiters_to_run() {
    #[memoize(clone_error = |_| panic!("no copy"))]
    async fn fetch() -> Result<usize, Down> {
        let run = crate::run!();
        pause().await;
        if run == 1 { Err(Down(0)) } else { Ok(run) }
    }
    let (runner, waiter) = (start(fetch()), start(fetch()));
    assert!(panics(|| finish(runner)));
    assert_eq!(finish(waiter), Ok(2));
}

#[test]
fn a_caches_shared_methods_share_and_repeat_an_error() {
    let cache: Cache<u64, u64> = Cache::builder().retry_after(secs(3600)).build();
    let runs = AtomicUsize::new(0);
    let fetch = || async {
        runs.fetch_add(1, SeqCst);
        pause().await;
        Err("down")
    };
    let results = finish(join_all((0..5).map(|_| cache.try_get_or_insert_shared_async(&1, fetch))));
    assert_eq!((results, runs.load(SeqCst)), (vec![Err("down"); 5], 1));
    assert_eq!(cache.try_get_or_insert_shared(&1, || Ok(7)), Err("down"));
    assert_eq!(cache.try_get_or_insert_shared(&2, || Ok::<_, ()>(7)), Ok(7));
}

#[derive(Debug, PartialEq)]
enum Refusal {
    Outage,
    Revoked,
}

#[test]
fn stale_if_returns_the_error_and_removes_the_stale_entry() {
    static CLOCK: ManualClock = ManualClock::new();
    static EVICTED: Log<Cause> = Log::new();
    #[memoize(
        ttl = 10, stale = 100, clock = &CLOCK, key = (), handle,
        stale_if = |e| *e != Refusal::Revoked, on_evict = |_, _, cause| EVICTED.push(cause),
    )]
    fn account(result: Result<u64, Refusal>) -> Result<u64, Refusal> {
        result
    }
    assert_eq!(account(Ok(1)), Ok(1));
    CLOCK.advance(secs(10));
    assert_eq!(account::with_source(Err(Refusal::Outage)), (Ok(1), Source::Stale));
    assert_eq!(account::with_source(Err(Refusal::Revoked)), (Err(Refusal::Revoked), Source::Ran));
    assert_eq!((EVICTED.take(), account::stats().entries), (vec![Cause::Invalidated], 0));
    assert_eq!(account(Err(Refusal::Outage)), Err(Refusal::Outage));
}

#[test]
fn stale_if_leaves_a_fresh_entry_after_a_forced_refresh() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, clock = &CLOCK, key = (), handle, stale_if = |_| false)]
    fn account(result: Result<u64, Refusal>) -> Result<u64, Refusal> {
        result
    }
    assert_eq!(account(Ok(1)), Ok(1));
    assert_eq!(account::refresh(Err(Refusal::Revoked)), Err(Refusal::Revoked));
    assert_eq!(account(Ok(2)), Ok(1));
    CLOCK.advance(secs(10));
    assert_eq!(account::refresh(Err(Refusal::Revoked)), Err(Refusal::Revoked));
    assert_eq!(account::stats().entries, 0);
}

#[test]
fn a_job_removes_the_entry_and_retry_after_repeats_its_error() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(
        ttl = 10, stale = 100, retry_after = 5, clock = &CLOCK, background = |job| JOBS.push(job),
        clone_error = copy, stale_if = |e| e.0 != 0,
    )]
    fn account() -> Result<usize, Down> {
        match crate::run!() {
            2 => Err(Down(0)),
            run => Ok(run),
        }
    }
    assert_eq!(account(), Ok(1));
    CLOCK.advance(secs(10));
    assert_eq!(account(), Ok(1));
    JOBS.take().into_iter().for_each(|job| job());
    assert!(matches!(account(), Err(Down(1..))));
    CLOCK.advance(secs(5));
    assert_eq!(account(), Ok(3));
}

#[test]
fn stale_if_applies_to_each_id_of_a_batch() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        batch = ids, in_order, ttl = 10, stale = 100, clock = &CLOCK, handle, skip(error),
        stale_if = |e| !e.contains("revoked"),
    )]
    fn names(ids: &[u64], error: Option<&'static str>) -> Result<Vec<u64>, String> {
        error.map_or(Ok(ids.to_vec()), |error| Err(error.into()))
    }
    names(&[1, 2], None).unwrap();
    CLOCK.advance(secs(10));
    assert_eq!(names(&[1, 2], Some("outage")), Ok(vec![1, 2]));
    assert_eq!(names(&[1, 2], Some("revoked")), Err("revoked".into()));
    assert_eq!(names::stats().entries, 0);
}

#[test]
fn stale_if_takes_an_error_that_is_not_send_and_removes_dependants() {
    static CLOCK: ManualClock = ManualClock::new();
    static ACCOUNTS: std::sync::LazyLock<Cache<(), usize>> = std::sync::LazyLock::new(|| {
        Cache::builder().ttl(secs(10)).stale(secs(100)).clock(&CLOCK).build()
    });
    #[memoize(cache = ACCOUNTS, stale_if = |e| !e.is::<std::fmt::Error>())]
    fn account() -> Result<usize, Box<dyn std::error::Error>> {
        if crate::run!() == 1 { Ok(1) } else { Err(std::fmt::Error.into()) }
    }
    #[memoize(track, stale = 100, clock = &CLOCK, handle)]
    fn page() -> Result<usize, String> {
        account().map_err(|error| error.to_string())
    }
    assert_eq!(page(), Ok(1));
    CLOCK.advance(secs(10));
    assert!(account().is_err());
    assert_eq!(page::stats().entries, 0);
    assert!(page().is_err());
}

#[test]
fn retry_after_serves_no_stale_value_after_an_error_that_stale_if_refused() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        ttl = 10, stale = 100, retry_after = 50, clock = &CLOCK, key = (), handle,
        stale_if = |_| false,
    )]
    fn account(result: Result<u64, String>) -> Result<u64, String> {
        result
    }
    assert_eq!(account(Ok(1)), Ok(1));
    assert!(account::refresh(Err("revoked".into())).is_err());
    assert_eq!(account(Ok(2)), Ok(1));
    CLOCK.advance(secs(10));
    assert_eq!(account(Ok(2)), Err("revoked".into()));
}
