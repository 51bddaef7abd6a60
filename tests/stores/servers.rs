//! `store` with `jitter`, `retry_after`, `background` and `batch`. Emptying memory stands for a restart.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use futures::executor::block_on;
use futures::future::BoxFuture;
use memo_runtime::store::Sqlite;
use memo_runtime::{ManualClock, Source, memoize};

use crate::scratch;

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("servers.db"));

fn advance(clock: &ManualClock, seconds: u64) {
    clock.advance(Duration::from_secs(seconds));
}

#[test]
fn a_record_keeps_its_jitter() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(store = STORE, name = "jitter", ttl = 100, jitter = 20, clock = &CLOCK, handle)]
    fn f(_n: u32) {}

    (0..100).for_each(f);
    advance(&CLOCK, 90);
    let live = || (0..100).filter(|&n| f::peek(n).is_some()).collect::<Vec<u32>>();
    let before = live();
    f::cache().clear();
    assert!(live() == before && (10..90).contains(&before.len()));
}

#[test]
fn a_stale_record_is_served_while_retries_are_held_back() {
    static CLOCK: ManualClock = ManualClock::new();
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = STORE, name = "held", ttl = 10, stale = 8, retry_after = 5, clock = &CLOCK, handle)]
    fn f() -> Result<u32, u32> {
        let run = RUNS.fetch_add(1, SeqCst) + 1;
        if run == 1 { Ok(run) } else { Err(run) }
    }

    f().unwrap();
    advance(&CLOCK, 14);
    f::cache().clear();
    assert_eq!(([f(), f(), f()], RUNS.load(SeqCst)), ([Ok(1); 3], 2));
    advance(&CLOCK, 4);
    assert_eq!(f(), Err(2));
    f::invalidate().unwrap();
    assert_eq!(([f(), f()], f::stats().failures), ([Err(3); 2], 2));
}

#[test]
fn a_stale_record_is_refreshed_by_a_job_that_writes_the_store() {
    static CLOCK: ManualClock = ManualClock::new();
    static RUNS: AtomicU32 = AtomicU32::new(0);
    static JOBS: Mutex<Vec<BoxFuture<()>>> = Mutex::new(Vec::new());
    #[memoize(
        store = STORE, name = "jobs", ttl = 10, stale = 100, clock = &CLOCK, handle,
        background = |job| JOBS.lock().unwrap().push(job),
    )]
    async fn f(_name: &str) -> u32 {
        RUNS.fetch_add(1, SeqCst) + 1
    }

    let call = || block_on(f::with_source("a"));
    assert_eq!(call(), (1, Source::Ran));
    for (old, restarts) in [(1, false), (2, true)] {
        advance(&CLOCK, 50);
        if restarts {
            f::cache().clear();
        }
        assert_eq!([call(), call()], [(old, Source::Stale); 2]);
        let jobs = std::mem::take(&mut *JOBS.lock().unwrap());
        assert_eq!(jobs.into_iter().map(block_on).count(), 1);
        f::cache().clear();
        assert_eq!(call(), (old + 1, Source::Hit));
    }
    assert_eq!((f::stats().hits, f::stats().misses, f::stats().store_errors), (6, 3, 0));
}

#[test]
fn a_sync_function_refreshes_a_stale_record_by_the_systems_clock() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(
        store = STORE, name = "old", ttl = "1ms", stale = "1000d", handle,
        background = |job| std::thread::spawn(job).join(),
    )]
    fn f() -> u32 {
        RUNS.fetch_add(1, SeqCst)
    }

    f();
    std::thread::sleep(Duration::from_millis(2));
    f::cache().clear();
    assert_eq!((f(), RUNS.load(SeqCst)), (0, 2));
}

#[test]
fn a_batch_finds_values_absences_and_stale_values_in_the_store() {
    static CLOCK: ManualClock = ManualClock::new();
    static DOWN: AtomicBool = AtomicBool::new(false);
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = STORE, name = "batch", batch = ids, ttl = 10, stale = 10, clock = &CLOCK, handle)]
    async fn f(ids: &[u32]) -> Result<BTreeMap<u32, u32>, Rc<()>> {
        let run = RUNS.fetch_add(1, SeqCst) + 1;
        let found = ids.iter().filter(|&&id| id != 0).map(|&id| (id, run));
        if DOWN.load(SeqCst) { Err(Rc::new(())) } else { Ok(found.collect()) }
    }

    let call = |ids| {
        fn sendable<F: Future + Send>(future: F) -> F::Output {
            block_on(future)
        }
        f::cache().clear();
        sendable(f(ids)).ok().map(|found| found.into_values().collect::<Vec<u32>>())
    };
    assert_eq!([call(&[0, 1, 2]), call(&[2, 0, 3])], [Some(vec![1, 1]), Some(vec![1, 2])]);
    assert_eq!((f::stats().hits, f::stats().misses), (2, 4));
    assert_eq!((block_on(f::invalidate(1)).unwrap(), block_on(f::peek(0))), (true, Some(None)));
    block_on(f::refresh(&[3])).unwrap();
    assert_eq!(call(&[1, 2, 3]), Some(vec![4, 1, 3]));
    advance(&CLOCK, 10);
    DOWN.store(true, SeqCst);
    assert_eq!([call(&[0, 2]), call(&[2, 4])], [Some(vec![1]), None]);
    DOWN.store(false, SeqCst);
    assert_eq!((call(&[2, 4]), f::stats().store_errors), (Some(vec![7, 7]), 0));
}

#[test]
fn an_id_that_a_stored_batch_drops_may_call_the_function() {
    thread_local!(static ARMED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    static DOWN: AtomicBool = AtomicBool::new(false);
    static NESTED_CALLS: AtomicU32 = AtomicU32::new(0);
    #[derive(Clone, PartialEq, Eq, Hash, serde::Serialize)]
    struct Id(u32);
    impl Drop for Id {
        fn drop(&mut self) {
            if ARMED.replace(false) {
                assert_eq!(support::finish(f(&[Id(0)])), [0]);
                NESTED_CALLS.fetch_add(1, SeqCst);
                ARMED.set(true);
            }
        }
    }
    // Zero is never kept, so every batch that has it must claim it.
    #[memoize(store = STORE, name = "nosy", batch = ids, in_order, cache_if = |n| *n != 0, handle)]
    async fn f(ids: &[Id]) -> Vec<u32> {
        assert!(!(ARMED.get() && DOWN.load(SeqCst)), "the back end is down");
        ids.iter().map(|id| id.0).collect()
    }

    let call = |numbers: [u32; 3]| {
        let (sender, receiver) = std::sync::mpsc::channel();
        f::cache().clear();
        std::thread::spawn(move || {
            let ids = numbers.map(Id);
            ARMED.set(true);
            let values = std::panic::catch_unwind(|| block_on(f(&ids))).ok();
            ARMED.set(false);
            sender.send(values).unwrap();
        });
        receiver.recv_timeout(Duration::from_secs(60)).expect("the batch waited for itself")
    };
    assert_eq!(call([1, 2, 0]), Some(vec![1, 2, 0]), "the body gives every value");
    assert_eq!(call([1, 2, 0]), Some(vec![1, 2, 0]), "the store gives two values");
    DOWN.store(true, SeqCst);
    assert_eq!(call([1, 3, 0]), None);
    assert!(NESTED_CALLS.load(SeqCst) >= 3);
}
