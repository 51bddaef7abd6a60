//! A user's own `Store`, which may fail, hang or panic.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex, RwLock};
use std::task::Poll;
use std::thread::{self, ThreadId};
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::{BoxFuture, join_all, poll_fn};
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
fn a_store_that_panics_is_skipped_while_memory_goes_on() {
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

/// The run's task moves to a thread, and a sync body on that thread then needs the run's key.
#[test]
fn a_run_follows_its_task_during_the_look_up_the_body_and_the_commit() {
    static GATE: RwLock<()> = RwLock::new(());
    static STORE: LazyLock<Gated> = LazyLock::new(|| {
        let pass = || GATE.read().map(drop).map_err(StoreError::new);
        Gated { timeout: HANG, ..Gated::new("moves.db", pass) }
    });
    static IN_BODY: AtomicBool = AtomicBool::new(false);
    static MAY_RETURN: AtomicBool = AtomicBool::new(false);
    async fn body(held: bool) -> u32 {
        if !held {
            return 7;
        }
        IN_BODY.store(true, SeqCst);
        poll_fn(|_| if MAY_RETURN.load(SeqCst) { Poll::Ready(1) } else { Poll::Pending }).await
    }
    #[memoize(store = STORE, name = "one", skip(held))]
    async fn one(_id: u32, held: bool) -> u32 {
        body(held).await
    }
    #[memoize(store = STORE, name = "many", batch = ids, in_order, skip(held))]
    async fn many(ids: &[u32], held: bool) -> Vec<u32> {
        vec![body(held).await; ids.len()]
    }
    fn call(id: u32, is_batch: bool, held: bool) -> BoxFuture<'static, u32> {
        if is_batch {
            async move { many(&[id], held).await[0] }.boxed()
        } else {
            one(id, held).boxed()
        }
    }
    #[memoize(capacity = 0)]
    fn blocking(id: u32, is_batch: bool) -> u32 {
        block_on(call(id, is_batch, false))
    }

    for is_batch in [false, true] {
        // Each phase has an id of its own: 0 is the look-up, 1 the body and 2 the commit.
        for phase in 0..3 {
            IN_BODY.store(false, SeqCst);
            MAY_RETURN.store(false, SeqCst);
            assert_eq!(block_on(call(100 + phase, is_batch, false)), 7);
            let mut task = call(phase, is_batch, true);
            while phase > 0 && !IN_BODY.load(SeqCst) {
                assert_eq!((&mut task).now_or_never(), None);
                thread::yield_now();
            }
            let closed = GATE.write().unwrap();
            MAY_RETURN.store(phase == 2, SeqCst);
            assert_eq!((&mut task).now_or_never(), None);
            let (send, answer) = std::sync::mpsc::channel();
            thread::spawn(move || {
                assert_eq!((&mut task).now_or_never(), None);
                _ = send.send((blocking(phase, is_batch), task));
            });
            let (value, task) = answer.recv_timeout(HANG).expect("the sync call hung");
            assert_eq!(value, 7);
            drop(closed);
            MAY_RETURN.store(true, SeqCst);
            assert_eq!(block_on(task), 1);
        }
    }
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

#[test]
fn changes_are_queued_without_a_wait_while_the_store_is_silent() {
    static GATE: RwLock<()> = RwLock::new(());
    static STORE: LazyLock<Gated> = LazyLock::new(|| {
        Gated::new("silent.db", || GATE.read().map(drop).map_err(StoreError::new))
    });
    #[memoize(store = STORE, name = "n", capacity = 0, skip(now), handle)]
    async fn price(_id: u32, now: u32) -> u32 {
        now
    }

    eventually(|| block_on(price::prime(1, 1)).is_ok());
    let closed = GATE.write().unwrap();
    assert!(block_on(price::invalidate(0)).is_err());
    // Each future is ready at its first poll, so none has waited for the store.
    assert!(price::invalidate(1).now_or_never().unwrap().is_err());
    assert!(price::prime(2, 2).now_or_never().unwrap().is_err());
    assert!(price::clear().now_or_never().unwrap().is_err());
    drop(closed);
    eventually(|| STORE.inner.get(b"n:0:1I").unwrap().is_none());
    eventually(|| block_on(price::invalidate(1)).is_ok());
    assert_eq!(block_on(price(1, 3)), 3);
}

#[test]
fn a_call_is_no_miss_while_it_reads_the_store() {
    static GATE: RwLock<()> = RwLock::new(());
    static STORE: LazyLock<Gated> = LazyLock::new(|| {
        let pass = || GATE.read().map(drop).map_err(StoreError::new);
        Gated { timeout: HANG, ..Gated::new("counts.db", pass) }
    });
    #[memoize(store = STORE, name = "n", capacity = 0, ttl = "1h", stale = "1h", retry_after = 1, handle)]
    async fn one() -> std::result::Result<u32, ()> {
        Ok(1)
    }

    assert_eq!(block_on(one()), Ok(1));
    let closed = GATE.write().unwrap();
    let mut call = Box::pin(one());
    assert_eq!(call.as_mut().now_or_never(), None);
    assert_eq!(one::stats().misses, 1);
    drop(closed);
    assert_eq!(block_on(call), Ok(1));
    assert_eq!((one::stats().hits, one::stats().misses), (1, 1));
}

#[test]
fn valid_if_stale_if_and_expire_need_only_the_required_methods() {
    static DOWN: AtomicBool = AtomicBool::new(false);
    static STORE: LazyLock<Gated> = LazyLock::new(|| {
        let pass = || if DOWN.load(SeqCst) { Err(StoreError::new("down")) } else { Ok(()) };
        Gated { timeout: HANG, ..Gated::new("per_call.db", pass) }
    });
    #[memoize(
        store = STORE, name = "n", capacity = 0, ttl = age, stale = "1h", handle,
        skip(least, age, result),
        valid_if = |v| *v >= least, stale_if = |is_passing| *is_passing,
    )]
    fn version(
        least: u32,
        age: u64,
        result: std::result::Result<u32, bool>,
    ) -> std::result::Result<u32, bool> {
        result
    }

    let call = |least, result| version(least, 3600, result);
    assert_eq!([call(1, Ok(1)), call(1, Ok(2)), call(2, Ok(2))], [Ok(1), Ok(1), Ok(2)]);
    assert!(version::expire().unwrap());
    let errors = [call(2, Err(true)), call(2, Err(false)), call(2, Err(true))];
    assert_eq!(errors, [Ok(2), Err(false), Err(true)]);
    assert_eq!((call(0, Ok(3)), version::stats().store_errors), (Ok(3), 0));

    // An expiry that fails is retried as an invalidation.
    DOWN.store(true, SeqCst);
    assert!(version::expire().is_err());
    DOWN.store(false, SeqCst);
    eventually(|| STORE.inner.get(b"n:0:u").unwrap().is_none());
}
