//! Errors, panics and dropped futures leave nothing behind. Promise 5.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use memo_runtime::memoize;

use crate::support::*;

#[derive(Debug, PartialEq)]
struct NotClone(usize);

#[test]
fn a_clone_error_reaches_all_who_waited_and_is_not_kept() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize]
    async fn f() -> Result<(), usize> {
        Err(GATE.hold_async().await)
    }
    let calls = [(); 3].map(|()| start(f()));
    GATE.open(1);
    assert_eq!((calls.map(finish), finish(f())), ([Err(1); 3], Err(2)));
}

/// Nothing shows that a thread has begun to wait, so this tries until one did.
#[test]
fn a_clone_error_reaches_a_waiting_thread() {
    #[memoize(skip(during))]
    fn f(during: &mut dyn FnMut()) -> Result<(), thread::ThreadId> {
        during();
        Err(thread::current().id())
    }
    eventually(|| {
        let mut waiter = None;
        let error = f(&mut || {
            waiter = Some(spawn(|| f(&mut || ())));
            thread::sleep(Duration::from_millis(5));
        });
        waiter.unwrap().join() == error
    });
}

#[test]
fn after_an_error_that_is_not_clone_one_waiter_runs_for_the_rest() {
    static GATE: Gate = Gate::new();
    #[memoize]
    async fn f() -> Result<usize, NotClone> {
        match GATE.hold_async().await {
            1 => Err(NotClone(1)),
            run => Ok(run),
        }
    }
    let (first, waiters) = (start(f()), [(); 3].map(|()| start(f())));
    GATE.open(1);
    assert_eq!(finish(first), Err(NotClone(1)));
    let waiters = waiters.map(start);
    assert_eq!(GATE.runs(), 2);
    GATE.open(2);
    assert_eq!(finish(futures::future::join_all(waiters)), [Ok(2), Ok(2), Ok(2)]);
}

#[test]
fn after_two_failed_runs_every_waiter_runs_the_body_itself() {
    static GATE: Gate = Gate::new();
    #[memoize]
    async fn f() -> Result<(), NotClone> {
        Err(NotClone(GATE.hold_async().await))
    }
    let mut calls = Vec::from([(); 6].map(|()| start(f())));
    for (failing, runs_begun) in [(1, 2), (2, 6)] {
        GATE.open(failing);
        for _ in 0..2 {
            calls.retain_mut(|call| call.now_or_never().is_none());
        }
        assert_eq!((GATE.runs(), calls.len()), (runs_begun, 6 - failing));
    }
}

#[test]
fn a_panic_reaches_only_the_thread_whose_run_it_was() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize]
    fn f() -> usize {
        let run = GATE.hold();
        assert_ne!(run, 1, "the first run panics");
        run
    }
    let first = spawn(|| panics(f));
    GATE.reached(1);
    let others = [(); 4].map(|()| spawn(f));
    GATE.open(1);
    assert_eq!((first.join(), others.map(Caller::join)), (true, [2; 4]));
}

#[test]
fn a_panic_reaches_only_the_task_whose_run_it_was() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize]
    async fn f() -> usize {
        let run = GATE.hold_async().await;
        assert_ne!(run, 1, "the first run panics");
        run
    }
    let (mut first, others) = (start(f()), [(); 2].map(|()| start(f())));
    GATE.open(1);
    // The future that panicked stays alive, as under `catch_unwind`.
    assert!(panics(|| finish(&mut first)));
    assert_eq!(others.map(finish), [2, 2]);
}

#[test]
fn a_dropped_future_hands_its_run_to_a_waiter() {
    static GATE: Gate = Gate::new();
    #[memoize]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let [runner, next_in_line, a, b] = [(); 4].map(|()| start(f()));
    let cancel = async {
        drop((runner, next_in_line));
        pause().await;
        GATE.open(2);
    };
    assert_eq!(finish(futures::future::join3(a, b, cancel)), (2, 2, ()));
    assert_eq!(finish(f()), 2);
}

#[test]
fn a_dropped_waiter_does_not_disturb_the_run() {
    static GATE: Gate = Gate::new();
    #[memoize]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let [runner, dropped, waiter] = [(); 3].map(|()| start(f()));
    drop(dropped);
    GATE.open(1);
    assert_eq!([runner, waiter].map(finish), [1, 1]);
}

thread_local! {
    /// How many more times `trip` passes before it panics, once.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
}

fn trip<T>(result: T) -> T {
    let left = FUSE.get();
    FUSE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        std::panic::resume_unwind(Box::new("tripped"));
    }
    result
}

#[derive(Debug)]
struct Fragile(u8);

impl Clone for Fragile {
    fn clone(&self) -> Self {
        trip(Self(self.0))
    }
}

impl Hash for Fragile {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        trip(self.0).hash(hasher);
    }
}

impl PartialEq for Fragile {
    fn eq(&self, other: &Self) -> bool {
        trip(self.0 == other.0)
    }
}

impl Eq for Fragile {}

/// Panics in the first piece of user code that a workload reaches, then in the second, and so on.
macro_rules! survives {
    ($($name:ident: $room:literal, ($($options:tt)*))*) => {$(
        #[test]
        fn $name() {
            #[memoize(handle, $($options)*)]
            fn f(key: &Fragile) -> Fragile {
                Fragile(key.0)
            }
            let workload = || {
                for n in [0, 0, 1, 2, 1, 3, 4, 5, 6, 0] {
                    assert_eq!(f(&Fragile(n)).0, n);
                }
                f::prime(&Fragile(0), Fragile(0));
                f::invalidate(&Fragile(6));
            };
            elsewhere(move || {
                for passes in 0.. {
                    f::clear();
                    FUSE.set(Some(passes));
                    let panicked = panics(workload);
                    assert_eq!(panicked, FUSE.take().is_none());
                    workload();
                    assert!(f::stats().entries <= $room && f::peek(&Fragile(0)).is_some());
                    if !panicked {
                        return assert!(passes > 10);
                    }
                }
            });
        }
    )*};
}

mod a_panic_in_hash_eq_clone_or_a_closure_leaves_usable {
    use super::*;

    survives! {
        an_unbounded_cache: 7, (cache_if = |_| trip(true), tags = [trip("fragile")])
        a_bounded_cache: 2, (capacity = 2, weight = |_| trip(1), on_evict = |_, _, _| trip(()))
        an_lru_cache: 2, (capacity = 2, policy = lru, expires = |_| trip(Duration::MAX))
        a_cost_cache: 2, (capacity = 2, importance = |_| trip(1))
        a_last_call: 1, (last, eq = |old, new| old == new)
        a_local_cache: 2, (local, capacity = 2)
    }
}

#[test]
fn a_setting_that_panics_is_tried_again() {
    #[memoize(capacity = trip(1))]
    fn f() -> usize {
        crate::run!()
    }
    FUSE.set(Some(0));
    assert!(panics(f));
    assert_eq!(elsewhere(|| [f(), f()]), [1, 1]);
}

#[test]
fn a_listener_that_panics_during_another_panic_aborts_nothing() {
    #[memoize(capacity = 1, on_evict = |_, _, _| panic!("the second"), handle)]
    fn f(n: u8) -> Fragile {
        Fragile(n)
    }
    struct Fragile(u8);
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            assert!(self.0 != 9 || !f::invalidate(9), "the first");
            Self(self.0)
        }
    }
    struct Evicts;
    impl Drop for Evicts {
        fn drop(&mut self) {
            f(2);
        }
    }
    f::prime(9, Fragile(9));
    assert!(panics(|| f(9)));
    f(1);
    assert!(panics(|| {
        let _evicts = Evicts;
        panic!("the first");
    }));
    assert!(f::peek(1).is_none() && f::peek(2).is_some());
}

#[test]
fn an_outage_on_one_key_costs_each_caller_a_few_comparisons() {
    static COMPARISONS: AtomicUsize = AtomicUsize::new(0);
    #[derive(Clone, Eq)]
    struct Key;
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Key {
        fn eq(&self, _: &Self) -> bool {
            COMPARISONS.fetch_add(1, SeqCst);
            true
        }
    }
    #[memoize(handle)]
    async fn fetch(key: Key) -> std::io::Result<u64> {
        let _ = key;
        pause().await;
        Err(std::io::ErrorKind::TimedOut.into())
    }
    const CALLERS: usize = 1000;
    let results = finish(futures::future::join_all((0..CALLERS).map(|_| fetch(Key))));
    assert!(results.iter().all(Result::is_err));
    assert_eq!(fetch::stats().misses, CALLERS as u64);
    assert!(COMPARISONS.load(SeqCst) < 10 * CALLERS, "{COMPARISONS:?}");
}

#[test]
fn overlapping_runs_of_one_key_end_in_any_order() {
    #[memoize(handle, wait = 0, skip(result))]
    async fn fetch(key: u64, result: Result<u64, ()>) -> Result<u64, ()> {
        let _ = key;
        pause().await;
        result
    }
    // Each of four runs succeeds, fails or is cancelled, and they end in every order.
    let orders = (0..256).map(|n| [n % 4, n / 4 % 4, n / 16 % 4, n / 64]);
    let orders = orders.filter(|order| (0..4).all(|run| order.contains(&run)));
    let cases = orders.flat_map(|order| (0..81).map(move |fates| (order, fates)));
    for (key, (order, fates)) in (0..).zip(cases) {
        let fate = |run: usize| fates / 3_usize.pow(run as u32) % 3;
        let result = |run| if fate(run) == 0 { Ok(run as u64) } else { Err(()) };
        let mut runs = [0, 1, 2, 3].map(|run| Some(start(fetch(key, result(run)))));
        let mut newest_success = None;
        for run in order {
            let call = runs[run].take().unwrap();
            if fate(run) != 2 {
                assert_eq!(finish(call), result(run));
                newest_success = newest_success.max(result(run).ok());
            }
            assert_eq!(fetch::peek(key), newest_success, "{order:?} {fates}");
        }
    }
}

#[test]
fn an_invalidation_reaches_every_overlapping_run_of_its_key() {
    #[memoize(handle, wait = 0, tags = ["overlapping"])]
    async fn fetch(key: u64) -> u64 {
        pause().await;
        key
    }
    let invalidations: [fn(); 4] = [
        || _ = fetch::invalidate(0),
        || fetch::prime(0, 7),
        || memo_runtime::invalidate_tag("overlapping"),
        fetch::clear,
    ];
    for invalidate in invalidations {
        let runs = [(); 3].map(|()| start(fetch(0)));
        // These make the index grow while it hides two of the runs.
        (1..1000).for_each(|key| fetch::prime(key, key));
        invalidate();
        let left = fetch::peek(0);
        for run in runs {
            finish(run);
            assert_eq!(fetch::peek(0), left);
        }
        fetch::clear();
    }
}
