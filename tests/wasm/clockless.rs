//! What works with or without `js`. Each function whose name begins with `check_` is a test.

use std::collections::HashMap;
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::future::poll_fn;
use memo_runtime::{
    Cache, Identity, Last, ManualClock, Slot, clear_all, invalidate_tag, memoize, report,
};
use wasm_bindgen::prelude::wasm_bindgen;

use crate::run;

/// Is pending once.
pub(crate) async fn pause() {
    let mut paused = false;
    poll_fn(|_| if std::mem::replace(&mut paused, true) { Poll::Ready(()) } else { Poll::Pending })
        .await;
}

#[wasm_bindgen]
pub fn check_recursion_and_statistics() {
    #[memoize(handle)]
    fn fib(n: u64) -> u64 {
        if n < 2 { n } else { fib(n - 1) + fib(n - 2) }
    }
    assert!((0..1000).all(|_| fib(90) == 2_880_067_194_370_816_120));
    assert_eq!((fib::stats().misses, fib::stats().hits), (91, 88 + 999));
    assert!(report().to_string().contains("fib"));
}

#[wasm_bindgen]
pub fn check_keys_and_errors() {
    #[memoize]
    fn f(text: &str, _scale: f64, _map: &HashMap<u8, u8>) -> Result<u32, u32> {
        if text.is_empty() { Err(run!()) } else { Ok(run!()) }
    }
    #[memoize(key = Identity::of(object))]
    fn by_address(object: &Arc<u8>) -> u32 {
        run!()
    }
    let answers = ["a", "a", "", "", "b"].map(|text| f(text, 0.5, &[(1, 2)].into()));
    assert_eq!(answers, [Ok(1), Ok(1), Err(1), Err(2), Ok(2)]);
    let (a, b) = (Arc::new(0), Arc::new(0));
    assert_eq!([&a, &b, &a].map(by_address), [1, 2, 1]);
}

#[wasm_bindgen]
pub fn check_each_policy_keeps_its_bound() {
    #[memoize(capacity = 100, handle)]
    fn adaptive(n: u32) -> u32 {
        n * 2
    }
    #[memoize(capacity = 100, policy = lru, handle)]
    fn lru(n: u32) -> String {
        n.to_string()
    }
    #[memoize(capacity = 100, importance = |v| u64::from(*v), handle)]
    fn important(n: u32) -> u32 {
        n
    }
    for n in (0..10_000).map(|n| n * 7 % 1000) {
        assert_eq!((adaptive(n), lru(n), important(n)), (n * 2, n.to_string(), n));
    }
    assert_eq!(
        [adaptive::stats(), lru::stats(), important::stats()].map(|it| it.entries),
        [100; 3]
    );
}

#[wasm_bindgen]
pub fn check_invalidation() {
    #[memoize(tags = ["all"], handle)]
    fn f(_n: u32) -> u32 {
        run!()
    }
    let steps: [fn(); 4] = [|| _ = f::invalidate(0), || invalidate_tag("all"), clear_all, f::clear];
    for (run, step) in (1..).zip(steps) {
        assert_eq!([f(0), f(0)], [run; 2]);
        step();
    }
}

#[wasm_bindgen]
pub fn check_other_kinds_of_cache() {
    #[memoize(local)]
    fn per_thread(_n: u8) -> Rc<u32> {
        run!().into()
    }
    #[memoize(cache = slot)]
    fn once(slot: &Slot<u32>) -> u32 {
        run!()
    }
    #[memoize(cache = last)]
    fn latest(last: &Last<u8, u32>, _n: u8) -> u32 {
        run!()
    }
    #[memoize(callback = done)]
    fn calling(_n: u8, done: impl FnOnce(u32) + Send + 'static) {
        done(run!());
    }
    let (slot, last, cache) = (Slot::new(), Last::new(), Cache::<u8, u32>::new());
    for (n, run) in [(1, 1), (1, 1), (2, 2)] {
        let (sender, called) = mpsc::channel();
        calling(n, move |run| sender.send(run).unwrap());
        let owned = cache.get_or_insert_with(&n, || run!());
        assert_eq!([*per_thread(n), latest(&last, n), owned, called.try_recv().unwrap()], [run; 4]);
        assert_eq!(once(&slot), 1);
    }
}

#[wasm_bindgen]
pub fn check_tasks_share_a_run_unless_told_not_to_wait() {
    #[memoize]
    async fn shared() -> u32 {
        pause().await;
        run!()
    }
    #[memoize(wait = 0)]
    async fn unshared() -> u32 {
        pause().await;
        run!()
    }
    let mut all = pin!(async { futures::join!(shared(), shared(), unshared(), unshared()) });
    assert_eq!((0..10).find_map(|_| all.as_mut().now_or_never()), Some((1, 1, 1, 2)));
}

#[wasm_bindgen]
pub fn check_a_call_does_not_wait_for_its_own_thread() {
    #[memoize(skip(outer), wait = "1s")]
    fn f(outer: bool) -> u32 {
        if outer { f(false) + 1 } else { 1 }
    }
    assert_eq!(f(true), 2);

    let cache = Cache::<u8, u8>::new();
    let mut task = pin!(cache.get_or_insert_with_async(&0, || pause().map(|()| 1)));
    assert_eq!(task.as_mut().now_or_never(), None);
    assert_eq!(cache.get_or_insert_with(&0, || 2), 2);
}

#[wasm_bindgen]
pub fn check_expiry_by_a_manual_clock() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = "1m", idle = "40s", stale = "1m", clock = &CLOCK)]
    fn f() -> u32 {
        run!()
    }
    let runs = [0, 30, 29, 1, 40].map(|seconds| {
        CLOCK.advance(Duration::from_secs(seconds));
        f()
    });
    assert_eq!(runs, [1, 1, 1, 2, 3]);
}

#[wasm_bindgen]
pub fn check_local_jobs_and_flush() {
    use std::cell::Cell;
    use std::pin::Pin;

    use memo_runtime::{flush, flush_async};

    static CLOCK: ManualClock = ManualClock::new();
    thread_local!(static JOB: Cell<Option<Pin<Box<dyn Future<Output = ()>>>>> = Cell::new(None));
    #[memoize(ttl = 10, stale = 100, clock = &CLOCK, background_local = |job| JOB.set(Some(job)))]
    async fn f() -> u32 {
        run!()
    }
    let call = || f().now_or_never();
    assert_eq!(call(), Some(1));
    CLOCK.advance(Duration::from_secs(10));
    assert_eq!((call(), flush(Duration::MAX)), (Some(1), false));
    assert_eq!(flush_async(Duration::ZERO).now_or_never(), Some(false));
    let mut flushing = pin!(flush_async(Duration::from_secs(60)));
    assert_eq!(flushing.as_mut().now_or_never(), None);
    JOB.take().unwrap().now_or_never();
    assert_eq!((flushing.now_or_never(), flush(Duration::ZERO)), (Some(true), true));
    assert_eq!(call(), Some(2));
}

#[wasm_bindgen]
pub fn check_configure_and_file_stamps() {
    use memo_runtime::{FileStamp, configure};

    #[memoize(name = "turned off")]
    fn f() -> u32 {
        run!()
    }
    configure(|cache| cache.set_enabled(cache.name() != "turned off"));
    assert_eq!([f(), f()], [1, 2]);
    assert_ne!(FileStamp::of("a"), FileStamp::of("a"));
}
