//! One run per key, and `wait`. Promise 2.

use std::sync::Barrier;
use std::thread;

use memo_runtime::memoize;

use crate::run;
use crate::support::*;

#[test]
fn racing_threads_run_each_key_once_and_are_counted_exactly() {
    static START: Barrier = Barrier::new(8);
    #[memoize(handle)]
    fn f(_key: &str) -> usize {
        thread::yield_now();
        run!()
    }
    let race = || {
        START.wait();
        Vec::from_iter((0..500).map(|n| f(&n.to_string())))
    };
    for caller in [(); 8].map(|()| spawn(race)) {
        assert_eq!(caller.join(), Vec::from_iter(1..=500));
    }
    let stats = f::stats();
    assert_eq!((stats.misses, stats.hits + stats.waits), (500, 3500));
}

#[test]
fn waiting_tasks_share_a_run_and_leave_their_thread_free() {
    static GATE: Gate = Gate::new();
    #[memoize(handle)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let calls = [(); 100].map(|()| start(f()));
    GATE.open(1);
    assert_eq!(calls.map(finish), [1; 100]);
    let stats = f::stats();
    assert_eq!((stats.misses, stats.waits, stats.hits), (1, 99, 0));
}

#[test]
fn a_waiting_task_is_woken_through_its_latest_waker() {
    static GATE: Gate = Gate::new();
    #[memoize]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let (runner, waiter) = (start(f()), start(f()));
    let finish_run = async {
        GATE.open(1);
        elsewhere(|| finish(runner))
    };
    assert_eq!(finish(futures::future::join(waiter, finish_run)), (1, 1));
}

#[test]
fn different_keys_never_wait_for_each_other() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(capacity = 2)]
    fn f(n: usize) -> usize {
        if n == 0 { GATE.hold() } else { n }
    }
    let slow = spawn(|| f(0));
    GATE.reached(1);
    assert!(elsewhere(|| (1..2000).all(|n| f(n) == n)));
    GATE.open(1);
    assert_eq!([slow.join(), f(0)], [1, 1]);
}

#[test]
fn callers_share_a_run_even_when_its_result_is_not_kept() {
    macro_rules! check {
        ($($options:tt)*) => {{
            static GATE: Gate = Gate::holding(1, 1);
            #[memoize($($options)*)]
            async fn f() -> usize {
                GATE.hold_async().await
            }
            let calls = [start(f()), start(f())];
            GATE.open(1);
            assert_eq!((calls.map(finish), finish(f())), ([1, 1], 2), stringify!($($options)*));
        }};
    }
    check!(capacity = 0);
    check!(ttl = 0);
    check!(cache_if = |_| false);
    check!(capacity = 1, weight = |_| 2);
}

#[test]
fn a_run_in_flight_outlasts_any_number_of_evictions() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(capacity = 1)]
    async fn f(n: usize) -> usize {
        if n == 0 { GATE.hold_async().await } else { n }
    }
    let runner = start(f(0));
    assert!((1..100).all(|n| finish(f(n)) == n));
    let waiter = start(f(0));
    GATE.open(1);
    assert_eq!([runner, waiter].map(finish), [1, 1]);
}

#[test]
fn after_wait_a_thread_runs_the_body_itself_and_stores_the_result() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(wait = "20ms")]
    fn f() -> usize {
        GATE.hold()
    }
    let stuck = spawn(f);
    GATE.reached(1);
    let began = std::time::Instant::now();
    assert_eq!([elsewhere(f), elsewhere(f)], [2, 2]);
    assert!(began.elapsed().as_millis() >= 20);
    GATE.open(1);
    assert_eq!(stuck.join(), 1);
}

#[test]
fn wait_frees_a_task_from_a_future_that_is_never_polled() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(wait = "5ms")]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let _forgotten = start(f());
    assert_eq!([finish(f()), finish(f())], [2, 2]);
}

#[test]
fn a_zero_wait_never_waits_and_a_long_one_shares() {
    static EAGER: Gate = Gate::new();
    static PATIENT: Gate = Gate::new();
    #[memoize(wait = 0)]
    async fn eager() -> usize {
        EAGER.hold_async().await
    }
    #[memoize(wait = std::time::Duration::MAX)]
    async fn patient() -> usize {
        PATIENT.hold_async().await
    }
    let _running = [start(eager()), start(eager())];
    assert_eq!(EAGER.runs(), 2);
    let calls = [start(patient()), start(patient())];
    PATIENT.open(1);
    assert_eq!(calls.map(finish), [1, 1]);
}
