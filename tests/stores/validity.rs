//! `valid_if` with a store.
//!
//! Two caches with one name treat each other as two processes do. The scenarios in
//! `shared/option_scenarios.rs` use real processes.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use futures::channel::oneshot;
use futures::executor::block_on;
use futures::future::{join_all, select};
use memo_runtime::store::{Sqlite, StoredCache};
use memo_runtime::{Cache, ManualClock, Source, memoize};
use support::{Log, panics, run};

use crate::scratch;
use crate::shared::eventually;

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("validity.db"));

type Versions = StoredCache<(), usize>;

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Returns the first version that is at least `least`. If there is none, `fetch` is the body.
#[memoize(cache = cache, key = (), valid_if = |v| *v >= least)]
fn version(
    cache: &Versions,
    least: usize,
    fetch: &dyn Fn() -> Result<usize, u8>,
) -> Result<usize, u8> {
    fetch()
}

fn no_run() -> Result<usize, u8> {
    panic!("the body must not run");
}

fn cache(name: &str, capacity: usize) -> Versions {
    Cache::builder().capacity(capacity).build_stored(&*STORE, name, 0)
}

#[test]
fn a_record_that_passes_is_used_and_one_that_fails_is_no_hit() {
    #[memoize(store = STORE, name = "records", key = (), handle, valid_if = |v| *v >= least)]
    async fn latest(least: usize) -> usize {
        run!()
    }
    fn send<T: Send>(future: T) -> T {
        future
    }
    let from_store = |least| {
        latest::cache().clear();
        block_on(send(latest::with_source(least)))
    };
    assert_eq!([1, 1].map(from_store), [(1, Source::Ran), (1, Source::Hit)]);
    assert_eq!([2, 2].map(from_store), [(2, Source::Ran), (2, Source::Hit)]);
    assert_eq!(block_on(join_all((0..100).map(|_| latest(3)))), [3; 100]);
    let stats = latest::stats();
    assert_eq!((stats.misses, stats.hits, stats.waits, stats.store_errors), (3, 2, 99, 0));
    // The caller's own result is not tested, and a forced refresh tests nothing.
    assert_eq!([block_on(latest(100)), block_on(latest::refresh(0))], [4, 5]);
}

#[test]
fn callers_that_reject_one_value_cause_one_run_among_callers_that_accept_it() {
    for capacity in [0, 1] {
        let caches = [(); 3].map(|()| cache(&format!("crowd {capacity}"), capacity));
        let runs = AtomicUsize::new(0);
        let fetch = || Ok(runs.fetch_add(1, SeqCst) + 1);
        for wanted in 1..=10 {
            thread::scope(|scope| {
                for cache in &caches {
                    for least in [0, wanted, 0, wanted, wanted] {
                        scope.spawn(move || {
                            assert!(version(cache, least, &fetch).unwrap() >= least)
                        });
                    }
                }
            });
            assert_eq!(runs.load(SeqCst), wanted);
        }
    }
}

#[test]
fn callers_that_accept_the_record_hit_during_the_run_and_after_its_failure() {
    for capacity in [0, 1] {
        let name = format!("meanwhile {capacity}");
        let builder = Cache::builder().capacity(capacity).retry_after(secs(1000));
        let (runner, other) = (builder.build_stored(&*STORE, &name, 0), cache(&name, capacity));
        version(&other, 0, &|| Ok(1)).unwrap();
        let hits = || {
            for cache in [&runner, &other] {
                let hit = thread::scope(|scope| scope.spawn(|| version(cache, 1, &no_run)).join());
                assert_eq!(hit.unwrap(), Ok(1));
            }
        };
        let fail = || {
            hits();
            Err(7)
        };
        assert_eq!([version(&runner, 2, &fail), version(&runner, 2, &no_run)], [Err(7); 2]);
        hits();
    }
}

#[test]
fn a_rejected_stale_record_is_no_substitute_for_an_error() {
    static CLOCK: ManualClock = ManualClock::new();
    let [writer, reader] = [(); 2].map(|()| {
        let builder = Cache::builder().ttl(secs(10)).stale(secs(100)).clock(&CLOCK);
        builder.build_stored(&*STORE, "stale", 0)
    });
    version(&writer, 0, &|| Ok(1)).unwrap();
    CLOCK.advance(secs(10));
    for cache in [&reader, &writer] {
        assert_eq!([2, 1].map(|least| version(cache, least, &|| Err(7))), [Err(7), Ok(1)]);
    }
}

#[test]
fn callers_that_reject_a_stale_record_share_the_run_that_is_refreshing_it() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        store = STORE, name = "joined", key = (), ttl = 10, stale = 100, capacity = 0, handle,
        clock = &CLOCK, valid_if = |v| *v >= least,
    )]
    async fn latest(least: usize) -> usize {
        let run = run!();
        if run == 2 {
            // Every other caller is in flight by the time that the last of these has returned.
            assert_eq!(elsewhere().await, 1);
        }
        run
    }
    async fn elsewhere() -> usize {
        let (sender, receiver) = oneshot::channel();
        thread::spawn(|| sender.send(block_on(latest(1))));
        receiver.await.unwrap()
    }
    block_on(latest(0));
    CLOCK.advance(secs(10));
    assert_eq!(block_on(join_all([1, 2, 2, 2, 2].map(latest))), [2; 5]);
    assert_eq!(latest::stats().misses, 2);
}

#[test]
fn under_background_only_a_value_that_passes_is_left_to_a_job() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(cache = cache, key = (), background = |job| JOBS.push(job), valid_if = |v| *v >= least)]
    fn latest(cache: Arc<Versions>, least: usize) -> usize {
        run!()
    }
    let mut old = 0;
    for capacity in [0, 1] {
        let builder = Cache::builder().ttl(secs(10)).stale(secs(100)).clock(&CLOCK);
        let name = format!("job {capacity}");
        let cache = Arc::new(builder.capacity(capacity).build_stored(&*STORE, name, 0));
        let latest = |least| latest(Arc::clone(&cache), least);
        old = latest(old);

        CLOCK.advance(secs(10));
        assert_eq!([latest(old), latest(old)], [old; 2]);
        let [job] = JOBS.take().try_into().ok().unwrap();
        job();
        assert_eq!(cache.get(&()), Some(old + 1));

        CLOCK.advance(secs(10));
        assert_eq!([latest(old + 1), latest(old + 2)], [old + 1, old + 2]);
        let [job] = JOBS.take().try_into().ok().unwrap();
        job();
        assert_eq!(latest(0), old + 2);
    }
}

#[test]
fn a_run_for_a_rejected_value_reaches_other_caches_and_versions() {
    let (runner, other) = (cache("reach", 1), cache("reach", 1));
    let newer: Versions = Cache::builder().build_stored(&*STORE, "reach", 2);
    for cache in [&other, &newer] {
        version(cache, 0, &|| Ok(1)).unwrap();
    }
    assert_eq!(version(&runner, 2, &|| Ok(2)), Ok(2));
    eventually(|| other.get(&()) == Some(2) && newer.get(&()).is_none());
}

#[test]
fn it_works_on_returned_futures_and_with_cache_if() {
    #[memoize(cache = cache, key = (), cache_if = |v| *v != 3, valid_if = |v| *v >= least)]
    fn latest(cache: &Versions, least: usize) -> impl Future<Output = usize> + Send {
        async move { run!() }
    }
    let (writer, reader) = (cache("futures", 1), cache("futures", 0));
    assert_eq!([1, 1, 2].map(|least| block_on(latest(&writer, least))), [1, 1, 2]);
    assert_eq!(reader.get(&()), Some(2));
    // A result that is not to be cached still takes the rejected record away.
    assert_eq!((block_on(latest(&writer, 3)), reader.get(&())), (3, None));
}

#[test]
fn a_call_that_is_cancelled_or_panics_gives_up_its_lease() {
    #[memoize(cache = cache, key = (), valid_if = |v| *v >= least)]
    async fn hangs(cache: &Versions, least: usize, begun: oneshot::Sender<()>) -> usize {
        begun.send(()).unwrap();
        std::future::pending().await
    }
    let (first, second) = (cache("given up", 1), cache("given up", 1));
    first.insert((), 1).unwrap();
    let (begun, has_begun) = oneshot::channel();
    drop(block_on(select(Box::pin(hangs(&first, 2, begun)), has_begun)));
    assert_eq!(version(&second, 2, &|| Ok(2)), Ok(2));
    assert!(panics(|| version(&first, 3, &no_run)));
    assert_eq!(version(&second, 3, &|| Ok(3)), Ok(3));
}

#[test]
fn a_repeated_error_gives_way_to_a_stale_record_only_if_stale_if_allows() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        store = STORE, name = "repeated", skip(least), ttl = 10, stale = 100, retry_after = 50,
        capacity = 0, clock = &CLOCK, handle, valid_if = |v| *v >= least, stale_if = |e| *e,
    )]
    fn latest(allows_stale: bool, least: usize) -> Result<usize, bool> {
        Err(allows_stale)
    }
    for key in [false, true] {
        latest::prime(key, 1).unwrap();
        assert_eq!([latest(key, 2), latest(key, 1)], [Err(key), Ok(1)]);
    }
    CLOCK.advance(secs(10));
    assert_eq!([latest(false, 1), latest(true, 1)], [Err(false), Ok(1)]);
    assert_eq!(latest::stats().misses, 2);
}
