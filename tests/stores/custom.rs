//! A user's own `Store`, which may fail, hang or panic.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex, RwLock};
use std::thread::{self, ThreadId};
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;
use memo_runtime::memoize;
use memo_runtime::store::{Record, Sqlite, Store, StoreError};

use crate::scratch;
use crate::shared::{HANG, eventually};

type Result<T> = std::result::Result<T, StoreError>;

/// Calls `before` ahead of everything that it passes on.
struct Gated {
    inner: Sqlite,
    before: fn() -> Result<()>,
    timeout: Duration,
}

impl Gated {
    fn new(name: &str, before: fn() -> Result<()>) -> Self {
        Self { inner: scratch(name), before, timeout: Duration::from_millis(500) }
    }

    fn pass(&self) -> Result<&Sqlite> {
        (self.before)().map(|()| &self.inner)
    }
}

impl Store for Gated {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.pass()?.get(key)
    }
    fn lease(
        &self,
        key: &[u8],
        expected: Option<u64>,
        owner: u64,
        period: Duration,
    ) -> Result<Option<u64>> {
        self.pass()?.lease(key, expected, owner, period)
    }
    fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
        self.pass()?.release(key, owner, record)
    }
    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
        self.pass()?.replace(key, record)
    }
    fn clear(&self, prefix: &[u8], cursor: Option<&str>) -> Result<Option<String>> {
        self.pass()?.clear(prefix, cursor)
    }
    fn announce(&self, notice: &[u8]) -> Result<()> {
        self.pass()?.announce(notice)
    }
    fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.pass()?.notices(since)
    }
    fn timeout(&self) -> Duration {
        self.timeout
    }
}

#[test]
fn a_store_that_hangs_is_given_up_on_and_tried_again() {
    static GATE: RwLock<()> = RwLock::new(());
    static STORE: LazyLock<Gated> =
        LazyLock::new(|| Gated::new("hangs.db", || GATE.read().map(drop).map_err(StoreError::new)));
    #[memoize(store = STORE, name = "sync", capacity = 0, handle)]
    fn double(n: u32) -> u32 {
        n * 2
    }
    #[memoize(store = STORE, name = "async", handle)]
    async fn triple(n: u32) -> u32 {
        n * 3
    }

    let closed = GATE.write().unwrap();
    assert_eq!((block_on(triple(1)), double(1)), (3, 2));
    assert_eq!((triple::stats().store_errors, double::stats().store_errors), (1, 1));
    assert!(double::clear().is_err() && block_on(triple::invalidate(1)).is_err());
    drop(closed);
    eventually(|| double(1) == 2 && double::stats().hits > 0);
}

#[test]
fn a_store_that_panics_is_left_alone_while_memory_goes_on() {
    static CALLS: AtomicU32 = AtomicU32::new(0);
    static STORE: LazyLock<Gated> = LazyLock::new(|| {
        Gated::new("panics.db", || {
            CALLS.fetch_add(1, SeqCst);
            std::panic::resume_unwind(Box::new(()))
        })
    });
    #[memoize(store = STORE, name = "n", handle)]
    fn double(n: u32) -> u32 {
        n * 2
    }

    (0..1000).chain(0..1000).for_each(|n| assert_eq!(double(n), n * 2));
    let stats = double::stats();
    assert_eq!((stats.misses, stats.hits, stats.store_errors), (1000, 1000, 1000));
    assert!(CALLS.load(SeqCst) < 200);
    assert!(double::prime(1, 7).is_err());
    assert_eq!(double(1), 7);
}

#[test]
fn an_async_function_never_uses_the_store_on_its_own_thread() {
    static THREADS: Mutex<Vec<ThreadId>> = Mutex::new(Vec::new());
    static STORE: LazyLock<Gated> = LazyLock::new(|| {
        let note = || {
            THREADS.lock().unwrap().push(thread::current().id());
            Ok(())
        };
        Gated { timeout: HANG, ..Gated::new("threads.db", note) }
    });
    #[memoize(store = STORE, name = "n", capacity = 0, handle)]
    async fn double(n: u32) -> u32 {
        n * 2
    }

    block_on(async {
        assert_eq!((double(1).await, double(1).await), (2, 2));
        double::prime(2, 5).await.unwrap();
        assert_eq!((double::peek(2).await, double::refresh(2).await), (Some(5), 4));
        assert!(double::invalidate(2).await.unwrap());
        double::clear().await.unwrap();
        assert_eq!(double::peek(1).await, None);
    });
    assert_eq!((double::stats().hits, double::stats().misses), (1, 2));
    let threads = THREADS.lock().unwrap();
    assert!(!threads.is_empty() && !threads.contains(&thread::current().id()));
}

#[test]
fn time_in_the_queue_is_no_fault_of_a_slow_store() {
    static STORE: LazyLock<Gated> = LazyLock::new(|| Gated {
        inner: Sqlite::new(":memory:"),
        before: || {
            thread::sleep(Duration::from_millis(20));
            Ok(())
        },
        timeout: Duration::from_secs(1),
    });
    #[memoize(store = STORE, name = "n", handle)]
    async fn double(n: u32) -> u32 {
        n * 2
    }

    // Sixteen workers need over a second for these.
    assert!(block_on(join_all((0..1000).map(double::peek))).iter().all(Option::is_none));
    assert_eq!((block_on(double(1)), double::stats().store_errors), (2, 0));
}

fn fail_if(down: &AtomicBool) -> Result<()> {
    if down.load(SeqCst) { Err(StoreError::new("down")) } else { Ok(()) }
}

#[test]
fn a_backlog_removes_what_it_names_until_it_is_too_long() {
    static DOWN: AtomicBool = AtomicBool::new(false);
    static STORE: LazyLock<Gated> =
        LazyLock::new(|| Gated { timeout: HANG, ..Gated::new("backlog.db", || fail_if(&DOWN)) });
    #[memoize(store = STORE, name = "n", capacity = 0, handle)]
    fn same(n: u32) -> u32 {
        n
    }
    let stored = |n: u32| STORE.inner.get(format!("n:0:{n}I").as_bytes()).unwrap().is_some();

    assert_eq!([1, 2, 3].map(same), [1, 2, 3]);
    DOWN.store(true, SeqCst);
    assert!(same::invalidate(1).is_err() && same::prime(2, 7).is_err());
    DOWN.store(false, SeqCst);
    assert_eq!([same::peek(1), same::peek(2)], [None; 2]);
    eventually(|| !stored(1) && !stored(2));
    assert!(stored(3));

    DOWN.store(true, SeqCst);
    assert!((100..10_101).all(|n| same::invalidate(n).is_err()));
    DOWN.store(false, SeqCst);
    eventually(|| !stored(3));
    eventually(|| same(4) == 4 && stored(4));
}

#[test]
fn an_invalidation_that_is_cancelled_is_completed() {
    static GATE: RwLock<()> = RwLock::new(());
    static STORE: LazyLock<Gated> = LazyLock::new(|| Gated {
        timeout: HANG,
        ..Gated::new("cancelled.db", || GATE.read().map(drop).map_err(StoreError::new))
    });
    #[memoize(store = STORE, name = "n", handle)]
    async fn one() -> u32 {
        1
    }

    block_on(one());
    let closed = GATE.write().unwrap();
    assert!(one::invalidate().now_or_never().is_none());
    drop(closed);
    eventually(|| one::stats().entries == 0);
    assert_eq!(STORE.inner.get(b"n:0:u").unwrap(), None);
}

#[test]
fn a_write_that_fails_after_its_caller_was_cancelled_is_counted() {
    static GATE: RwLock<()> = RwLock::new(());
    static RAN: AtomicBool = AtomicBool::new(false);
    static STORE: LazyLock<Gated> = LazyLock::new(|| {
        let fail_after_the_run = || match RAN.load(SeqCst) {
            true => GATE.read().map_err(StoreError::new).and(Err(StoreError::new("full"))),
            false => Ok(()),
        };
        Gated { timeout: HANG, ..Gated::new("unconfirmed.db", fail_after_the_run) }
    });
    #[memoize(store = STORE, name = "n", handle)]
    async fn double(n: u32) -> u32 {
        RAN.store(true, SeqCst);
        n * 2
    }

    let closed = GATE.write().unwrap();
    let mut call = Box::pin(double(1));
    while !RAN.load(SeqCst) {
        assert_eq!((&mut call).now_or_never(), None);
        thread::yield_now();
    }
    drop((call, closed));
    assert_eq!(double::stats().store_errors, 1);
}
