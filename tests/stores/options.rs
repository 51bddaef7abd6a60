//! `store` together with the other options, and with shared runs.

use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Barrier, LazyLock};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use memo_runtime::store::Sqlite;
use memo_runtime::{Cause, ManualClock, memoize};

use crate::scratch;
use crate::shared::eventually;

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("options.db"));

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A different number at each call, which shows whether a body ran.
fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, SeqCst)
}

#[test]
fn any_cache_touches_memory_alone_and_disabling_bypasses_both() {
    #[memoize(store = STORE, name = "any", handle)]
    fn f() -> u32 {
        serial()
    }

    let first = f();
    f::cache().clear();
    assert_eq!((f::peek(), f::stats().entries), (Some(first), 0));
    assert_eq!((f(), f::stats().entries), (first, 1));
    f::cache().set_enabled(false);
    assert!(f() != first && f::peek().is_none());
    f::cache().set_enabled(true);
    assert_eq!(f(), first);
    assert_eq!((f::stats().hits, f::stats().misses), (2, 2));
}

#[test]
fn an_evicted_entry_comes_back_from_the_store() {
    static EVICTED: AtomicU32 = AtomicU32::new(0);
    #[memoize(
        store = STORE, name = "evicted", capacity = 10, weight = |_| 6, policy = lru, handle,
        hasher = std::hash::RandomState::new(), sweep = "1h",
        on_evict = |_, _, cause| _ = EVICTED.fetch_add(u32::from(cause == Cause::Capacity), SeqCst),
    )]
    fn f(_n: u32) -> u32 {
        serial()
    }

    assert_eq!([f(1), f(2)], [f(1), f(2)]);
    assert_eq!((EVICTED.load(SeqCst), f::stats().entries), (3, 1));
}

#[test]
fn the_earliest_of_ttl_expires_and_idle_ends_a_record() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        store = STORE, name = "lifetimes", clock = &CLOCK, handle,
        ttl = 30, idle = 20, expires = |v| secs(v.0),
    )]
    fn f(lifetime: u64) -> (u64, u32) {
        (lifetime, serial())
    }

    let [_, _, used] = [10, 99, 100].map(f);
    let live = || [10, 99, 100].map(|key| f::peek(key).is_some());
    CLOCK.advance(secs(9));
    f::cache().clear();
    assert_eq!((f(10).0, f(100), live()), (10, used, [true; 3]));
    CLOCK.advance(secs(1));
    assert_eq!(live(), [false, true, true]);
    CLOCK.advance(secs(10));
    assert_eq!((live(), f(100)), ([false, false, true], used));
    CLOCK.advance(secs(10));
    assert_eq!(live(), [false; 3]);
}

#[test]
fn a_record_obeys_the_shorter_of_its_own_ttl_and_its_readers() {
    static CLOCK: ManualClock = ManualClock::new();
    static LATER: LazyLock<Sqlite> = LazyLock::new(|| scratch("options.db"));
    #[memoize(store = STORE, name = "ttl", ttl = 10, clock = &CLOCK, handle)]
    fn limited(_n: u32) -> u32 {
        serial()
    }
    #[memoize(store = LATER, name = "ttl", clock = &CLOCK, handle)]
    fn lasting(_n: u32) -> u32 {
        serial()
    }

    assert_eq!([limited(1), lasting(2)], [lasting(1), limited(2)]);
    CLOCK.advance(secs(10));
    assert_eq!((lasting::peek(1), limited::peek(2)), (None, None));
    assert!(lasting::peek(2).is_some());
}

#[test]
fn a_refresh_on_expiry_leaves_other_versions_alone() {
    static CLOCK: ManualClock = ManualClock::new();
    static LATER: LazyLock<Sqlite> = LazyLock::new(|| scratch("options.db"));
    #[memoize(store = STORE, name = "versions", version = 1, capacity = 0, clock = &CLOCK)]
    fn old() -> u32 {
        serial()
    }
    #[memoize(
        store = LATER, name = "versions", version = 2, ttl = 10, stale = 10, clock = &CLOCK,
        cache_if = |v| *v > 0, key = (), handle,
    )]
    fn new(result: u32) -> u32 {
        result
    }

    let first = old();
    for result in [1, 2, 0] {
        assert_eq!((new(result), old()), (result, first));
        CLOCK.advance(secs(15));
    }
    assert_eq!(new::refresh(0), 0);
    assert_ne!(old(), first);
}

#[test]
fn a_zero_ttl_keeps_nothing_and_the_longest_does_not_overflow() {
    #[memoize(store = STORE, name = "zero", ttl = 0)]
    fn never() -> u32 {
        serial()
    }
    #[memoize(store = STORE, name = "max", ttl = Duration::MAX, stale = Duration::MAX, wait = Duration::MAX, capacity = 0)]
    fn always() -> u32 {
        serial()
    }

    assert_ne!(never(), never());
    assert_eq!(always(), always());
}

#[test]
fn callers_get_a_stale_record_at_once_while_one_of_them_refreshes() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(store = STORE, name = "stale", ttl = 10, stale = 10, clock = &CLOCK, skip(body), handle)]
    fn f(body: fn() -> u32) -> u32 {
        body()
    }

    f(|| 1);
    f::cache().clear();
    CLOCK.advance(secs(15));
    assert_eq!(f(|| thread::spawn(|| f(|| 99)).join().unwrap() + 1), 2);
    assert_eq!(f(|| 99), 2);
}

#[test]
fn with_source_tells_a_fresh_record_from_a_stale_one() {
    use memo_runtime::Source::{Hit, Ran, Stale};

    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(store = STORE, name = "sources", ttl = 10, stale = 10, clock = &CLOCK, capacity = 0, skip(body), handle)]
    fn f(_key: &'static str, body: fn() -> Result<u32, ()>) -> Result<u32, ()> {
        body()
    }

    assert_eq!(
        [f::with_source("a", || Ok(1)), f::with_source("a", || Ok(2))],
        [(Ok(1), Ran), (Ok(1), Hit)]
    );
    CLOCK.advance(secs(15));
    assert_eq!(f::with_source("a", || Err(())), (Ok(1), Stale));
    let refresh = || {
        assert_eq!(thread::spawn(|| f::with_source("a", || Ok(3))).join().unwrap(), (Ok(1), Stale));
        Ok(4)
    };
    assert_eq!(f::with_source("a", refresh), (Ok(4), Ran));
}

#[test]
fn errors_and_unwanted_values_are_stored_only_when_asked() {
    #[memoize(store = STORE, name = "picky", cache_if = |v| *v > 0, key = (), refresh_if = _force, capacity = 0)]
    fn picky(result: Result<u32, std::io::Error>, _force: bool) -> Result<u32, std::io::Error> {
        result
    }
    #[memoize(store = STORE, name = "errors", cache_errors, capacity = 0)]
    fn failing() -> Result<(), u32> {
        Err(serial())
    }

    let call =
        |result: Option<u32>, force| picky(result.ok_or(std::io::Error::other("")), force).ok();
    assert_eq!([call(None, false), call(Some(0), false)], [None, Some(0)]);
    assert_eq!([call(Some(1), false), call(Some(2), false)], [Some(1); 2]);
    assert_eq!([call(None, true), call(Some(2), false)], [None, Some(1)]);
    assert_eq!([call(Some(3), true), call(Some(4), false)], [Some(3); 2]);
    assert_eq!([call(Some(0), true), call(Some(5), false)], [Some(0), Some(5)]);
    assert_eq!(failing(), failing());
}

#[test]
fn methods_and_custom_keys_work() {
    #[derive(Clone, PartialEq, Eq, Hash, serde::Serialize)]
    struct Site(u8);
    impl Site {
        #[memoize(store = STORE, name = "method", capacity = 0)]
        fn page(&self, _path: Option<&str>) -> u32 {
            serial()
        }
    }
    #[memoize(store = STORE, name = "key", key = _name.to_lowercase(), importance = |_| 1, capacity = 0)]
    fn user(_name: &str) -> u32 {
        serial()
    }
    #[async_trait::async_trait]
    trait Source {
        async fn load(&self, n: u32) -> u32;
    }
    #[async_trait::async_trait]
    impl Source for Site {
        #[memoize(store = STORE, name = "trait", capacity = 0)]
        async fn load(&self, _n: u32) -> u32 {
            serial()
        }
    }

    assert_eq!(Site(1).page(None), Site(1).page(None));
    assert_ne!(Site(1).page(None), Site(2).page(None));
    assert_eq!(user("Ada"), user("ADA"));
    assert_eq!(block_on(Site(1).load(1)), block_on(Site(1).load(1)));
}

#[test]
fn the_second_function_with_a_name_does_without_the_store() {
    #[memoize(store = STORE, name = "taken", capacity = 0)]
    fn first() -> u32 {
        1
    }
    #[memoize(store = STORE, name = "taken", handle)]
    fn second() -> u32 {
        2
    }

    assert_eq!((first(), second(), second::stats().store_errors), (1, 2, 1));
    assert!(
        second::prime(3).unwrap_err().to_string().contains("two functions use the name `taken`")
    );
    assert_eq!(first(), 1);
}

#[test]
fn a_call_that_would_wait_for_itself_does_not_wait_for_its_lease() {
    #[memoize(store = STORE, name = "cycle", key = (), handle)]
    fn depth(levels: u32) -> u32 {
        if levels == 1 {
            depth::cache().clear();
        }
        if levels == 0 { 0 } else { depth(levels - 1) + 1 }
    }
    #[memoize(store = STORE, name = "recursion")]
    fn fibonacci(n: u64) -> u64 {
        if n < 2 { n } else { fibonacci(n - 1) + fibonacci(n - 2) }
    }

    assert_eq!(depth(3), 3);
    assert_eq!(fibonacci(90), 2_880_067_194_370_816_120);
}

#[test]
fn a_run_that_is_invalidated_in_its_own_process_is_not_stored() {
    static STEP: Barrier = Barrier::new(2);
    #[memoize(store = STORE, name = "doomed", handle)]
    fn f() -> u32 {
        STEP.wait();
        STEP.wait();
        1
    }

    let slow = thread::spawn(f);
    STEP.wait();
    assert!(!f::invalidate().unwrap());
    STEP.wait();
    assert_eq!((slow.join().unwrap(), f::peek()), (1, None));
}

#[test]
fn a_run_is_stored_though_later_callers_did_not_wait_for_it() {
    #[memoize(store = STORE, name = "overlap", wait = 0, skip(started, result), handle)]
    fn f(started: Sender<()>, result: Receiver<u32>) -> u32 {
        started.send(()).unwrap();
        result.recv().unwrap()
    }
    let begin = || {
        let ((started, running), (finish, result)) = (channel(), channel());
        let caller = thread::spawn(|| f(started, result));
        running.recv().unwrap();
        move |value| finish.send(value).map(|()| caller.join().unwrap()).unwrap()
    };

    let (first, second, third) = (begin(), begin(), begin());
    assert_eq!((first(1), f::stats().entries), (1, 1));
    assert_eq!((third(3), second(2)), (3, 2));
    f::cache().clear();
    assert_eq!(f::peek(), Some(1));
}

#[test]
fn a_change_elsewhere_reaches_a_hot_entry() {
    static OTHER: LazyLock<Sqlite> = LazyLock::new(|| scratch("options.db"));
    #[memoize(store = STORE, name = "hot")]
    fn here(n: u64) -> u64 {
        n
    }
    #[memoize(store = OTHER, name = "hot", handle)]
    fn elsewhere(n: u64) -> u64 {
        n
    }

    (0..10_000).for_each(|_| assert_eq!(here(1), 1));
    assert_eq!(elsewhere(1), 1);
    elsewhere::prime(1, 2).unwrap();
    eventually(|| here(1) == 2);
    (0..10_000).for_each(|_| assert_eq!(here(1), 2));
    elsewhere::clear().unwrap();
    eventually(|| here(1) == 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn tasks_share_runs_and_the_counts_add_up() {
    #[memoize(store = STORE, name = "tasks", handle)]
    async fn square(n: u64) -> u64 {
        tokio::task::yield_now().await;
        n * n
    }

    for _ in 0..2 {
        let tasks = (0..500).map(|n| {
            tokio::spawn(async move { assert_eq!(square(n % 50).await, (n % 50).pow(2)) })
        });
        futures::future::try_join_all(tasks).await.unwrap();
        square::cache().clear();
    }
    let stats = square::stats();
    assert_eq!((stats.misses, stats.hits + stats.waits, stats.store_errors), (50, 950, 0));
}

#[test]
fn a_cancelled_call_gives_up_its_lease() {
    static OTHER: LazyLock<Sqlite> = LazyLock::new(|| scratch("options.db"));
    static STARTED: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = STORE, name = "cancelled")]
    async fn stuck() -> u32 {
        STARTED.fetch_add(1, SeqCst);
        std::future::pending().await
    }
    #[memoize(store = OTHER, name = "cancelled")]
    async fn elsewhere() -> u32 {
        2
    }

    let mut call = Box::pin(stuck());
    eventually(|| (&mut call).now_or_never().is_none() && STARTED.load(SeqCst) == 1);
    drop(call);
    assert_eq!((block_on(elsewhere()), block_on(stuck())), (2, 2));
}

#[test]
fn a_change_removes_the_record_of_an_equal_key_that_is_encoded_differently() {
    #[memoize(store = STORE, name = "equal", skip(now), handle)]
    fn listing(_path: &Path, now: u32) -> u32 {
        now
    }

    let changes: [fn(&Path); 3] = [
        |path| assert!(listing::invalidate(path).unwrap()),
        |path| listing::prime(path, 2).unwrap(),
        |path| assert_eq!(listing::refresh(path, 2), 2),
    ];
    for (change, name) in changes.into_iter().zip(["a", "b", "c"]) {
        let with_slash = format!("{name}/");
        let (cached, equal) = (Path::new(&with_slash), Path::new(name));
        assert_eq!([listing(cached, 1), listing(equal, 9)], [1, 1]);
        change(equal);
        listing::cache().clear();
        assert_eq!(listing(cached, 2), 2);
    }
}
