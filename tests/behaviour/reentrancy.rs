//! User code runs outside our locks, and no call waits for itself. Promises 3 and 4.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, LazyLock};
use std::time::Duration;

use futures::future::{BoxFuture, join};
use memo_runtime::{Cache, memoize};

use crate::run;
use crate::support::*;

/// Calls `f` and clears its cache from this thread and from another, once for each `armed`.
fn reenter(armed: &AtomicBool, f: fn(u8) -> u8, clear: fn()) {
    if armed.swap(false, SeqCst) {
        let use_all = move || {
            assert!((0..20).all(|n| n == 1 || f(n) == n));
            clear();
        };
        use_all();
        elsewhere(use_all);
    }
}

/// A test for each place where user code runs. `hook` stands for that code.
macro_rules! may_call_the_function {
    ($($name:ident: $hook:ident => ($($options:tt)*) $body:block)*) => {$(
        #[test]
        fn $name() {
            static ARMED: AtomicBool = AtomicBool::new(false);
            fn $hook<T>(result: T) -> T {
                reenter(&ARMED, f, f::clear);
                result
            }
            #[memoize(handle, capacity = 1, $($options)*)]
            fn f(n: u8) -> u8 {
                $body;
                n
            }
            f(0);
            ARMED.store(true, SeqCst);
            assert_eq!(elsewhere(|| f(1)), 1);
            assert!(!ARMED.load(SeqCst));
        }
    )*};
}

mod may_call_the_function_from {
    use super::*;

    may_call_the_function! {
        the_body: hook => () { hook(()) }
        cache_if: hook => (cache_if = |_| hook(true)) {}
        expires: hook => (expires = |_| hook(Duration::MAX)) {}
        weight: hook => (weight = |_| hook(1)) {}
        importance: hook => (importance = |_| hook(1)) {}
        on_evict: hook => (on_evict = |_, _, _| hook(())) {}
        refresh_if: hook => (refresh_if = hook(false)) {}
        tags: hook => (tags = [hook("reentrant")]) {}
    }
}

#[test]
fn the_drop_of_a_key_or_a_value_may_call_the_function() {
    static DROPS: Log<()> = Log::new();
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Calls(u8);
    impl Drop for Calls {
        fn drop(&mut self) {
            if self.0 == 1 {
                DROPS.push(());
                elsewhere(|| (2..20).for_each(|n| drop(f(&Calls(n)))));
            }
        }
    }
    #[memoize(capacity = 30, policy = lru, handle)]
    fn f(key: &Calls) -> Calls {
        key.clone()
    }
    static KEY: Calls = Calls(1);
    let removals: [fn(); 4] = [
        || assert!(f::invalidate(&KEY)),
        f::clear,
        || f::prime(&KEY, Calls(0)),
        || (100..200).for_each(|n| drop(f(&Calls(n)))),
    ];
    for remove in removals {
        f::clear();
        drop(f(&KEY));
        DROPS.take();
        elsewhere(remove);
        assert!(!DROPS.take().is_empty());
    }
}

#[test]
fn eq_and_the_predicate_of_invalidate_if_may_use_the_cache() {
    static ARMED: AtomicBool = AtomicBool::new(false);
    #[memoize(last, handle, eq = |old, new| { reenter(&ARMED, f, f::clear); old == new })]
    fn f(n: u8) -> u8 {
        n
    }
    f(0);
    ARMED.store(true, SeqCst);
    assert_eq!((elsewhere(|| f(1)), ARMED.load(SeqCst)), (1, false));

    static CACHE: LazyLock<Cache<u8, u8>> = LazyLock::new(Cache::new);
    CACHE.insert(0, 0);
    elsewhere(|| {
        CACHE.invalidate_if(|&key, _| {
            CACHE.insert(1, 1);
            key == 0 && CACHE.get(&0).is_some()
        })
    });
    assert_eq!([CACHE.get(&0), CACHE.get(&1)], [None, Some(1)]);
}

#[test]
fn a_setting_may_call_another_memoized_function() {
    #[memoize]
    fn configured() -> usize {
        memo_runtime::caches().len().min(1)
    }
    #[memoize(capacity = configured())]
    fn f(_n: u8) -> usize {
        run!()
    }
    assert_eq!(elsewhere(|| [0, 0, 1, 0].map(f)), [1, 1, 2, 3]);
}

#[test]
fn a_call_that_would_wait_for_itself_runs_the_body() {
    macro_rules! check {
        ($($options:tt)*) => {{
            #[memoize($($options)*)]
            fn f() -> usize {
                let run = run!();
                if run < 3 { 10 * f() + run } else { run }
            }
            assert_eq!(elsewhere(|| [f(), f()]), [321, 321], stringify!($($options)*));
        }};
    }
    static SLOT: memo_runtime::Slot<usize> = memo_runtime::Slot::new();
    check!(capacity = 1);
    check!(last);
    check!(local);
    check!(cache = SLOT);
}

#[test]
fn a_task_that_would_wait_for_itself_runs_the_body() {
    #[memoize]
    async fn f() -> usize {
        let run = run!();
        pause().await;
        if run < 3 { 10 * Box::pin(f()).await + run } else { run }
    }
    assert_eq!([finish(f()), finish(f())], [321, 321]);
}

#[test]
fn a_cycle_of_threads_is_broken() {
    static ALL_RUNNING: Barrier = Barrier::new(3);
    #[memoize(skip(outermost))]
    fn f(n: u8, outermost: bool) -> u8 {
        if !outermost {
            return 0;
        }
        ALL_RUNNING.wait();
        f((n + 1) % 3, false) + 1
    }
    let mut depths = [0, 1, 2].map(|n| spawn(move || f(n, true))).map(Caller::join);
    depths.sort_unstable();
    assert_eq!(depths[0], 1);
}

#[test]
fn a_cycle_of_tasks_through_two_functions_is_broken() {
    #[memoize(skip(outermost))]
    async fn left(outermost: bool) -> u8 {
        pause().await;
        if outermost { right(false).await + 1 } else { 0 }
    }
    #[memoize(skip(outermost))]
    async fn right(outermost: bool) -> u8 {
        pause().await;
        if outermost { inner_left().await + 1 } else { 0 }
    }
    fn inner_left() -> BoxFuture<'static, u8> {
        Box::pin(left(false))
    }
    let (a, b) = finish(join(left(true), right(true)));
    assert_eq!(a.min(b), 1);
}

#[test]
fn a_cycle_through_a_thread_and_a_task_is_broken() {
    static BOTH_RUNNING: Barrier = Barrier::new(2);
    #[memoize(skip(outermost))]
    fn blocking(outermost: bool) -> u8 {
        if !outermost {
            return 0;
        }
        BOTH_RUNNING.wait();
        finish(task(false)) + 1
    }
    #[memoize(skip(outermost))]
    async fn task(outermost: bool) -> u8 {
        if !outermost {
            return 0;
        }
        BOTH_RUNNING.wait();
        blocking(false) + 1
    }
    let callers = [spawn(|| blocking(true)), spawn(|| finish(task(true)))];
    assert_eq!(callers.map(Caller::join).iter().min(), Some(&1));
}

#[test]
fn a_cycle_of_callbacks_is_broken() {
    static BOTH_RUNNING: Barrier = Barrier::new(2);
    static DEPTHS: Log<u8> = Log::new();
    #[memoize(callback = done, skip(outermost))]
    fn f(n: u8, outermost: bool, done: Box<dyn FnOnce(u8) + Send>) {
        if !outermost {
            return done(0);
        }
        BOTH_RUNNING.wait();
        f(1 - n, false, Box::new(|depth| done(depth + 1)));
    }
    let call = |n| spawn(move || f(n, true, Box::new(|depth| DEPTHS.push(depth))));
    [0, 1].map(call).into_iter().for_each(Caller::join);
    let depths = DEPTHS.take();
    assert!(depths.len() == 2 && depths.contains(&1), "{depths:?}");
}

#[test]
fn what_a_cancelled_body_drops_may_call_the_function() {
    static SEEN: Log<usize> = Log::new();
    struct Calls;
    impl Drop for Calls {
        fn drop(&mut self) {
            SEEN.push(finish(f()));
        }
    }
    #[memoize]
    async fn f() -> usize {
        let run = run!();
        let _calls = (run == 1).then(|| Calls);
        pause().await;
        run
    }
    elsewhere(|| drop(start(f())));
    assert_eq!((SEEN.take(), finish(f())), (vec![2], 3));
}

#[test]
fn siblings_within_one_run_are_no_cycle_and_still_share() {
    #[memoize]
    async fn leaf() -> usize {
        let run = run!();
        pause().await;
        run
    }
    #[memoize]
    async fn parent() -> (usize, usize) {
        join(leaf(), leaf()).await
    }
    assert_eq!(finish(join(parent(), leaf())), ((1, 1), 1));
}

#[test]
fn a_thread_local_destructor_may_call_a_memoized_function() {
    static SEEN: Log<[usize; 2]> = Log::new();
    #[memoize]
    fn shared() -> usize {
        run!()
    }
    #[memoize(local)]
    fn local() -> usize {
        7
    }
    struct Calls;
    impl Drop for Calls {
        fn drop(&mut self) {
            SEEN.push([shared(), local()]);
        }
    }
    thread_local!(static BEFORE: Calls = const { Calls });
    thread_local!(static AFTER: Calls = const { Calls });
    let thread = std::thread::spawn(|| {
        BEFORE.with(|_| drop([Calls, Calls]));
        AFTER.with(|_| ());
    });
    thread.join().unwrap();
    assert_eq!(SEEN.take(), [[1, 7]; 4]);
}

#[test]
fn a_tracked_recursion_in_a_thread_local_destructor_is_cached_and_invalidated() {
    static RUNS: Log<u64> = Log::new();
    static SEEN: Log<(u64, usize)> = Log::new();
    #[memoize(handle)]
    fn base() -> u64 {
        1
    }
    #[memoize(track)]
    fn fib(n: u64) -> u64 {
        RUNS.push(n);
        if n < 2 { n * base() } else { fib(n - 1) + fib(n - 2) }
    }
    struct Calls;
    impl Drop for Calls {
        fn drop(&mut self) {
            for factor in [1, 2] {
                base::prime(factor);
                SEEN.push((fib(20), RUNS.take().len()));
            }
        }
    }
    // One of the two is destroyed after the runtime's own thread-locals, whatever the order.
    thread_local!(static BEFORE: Calls = const { Calls });
    thread_local!(static AFTER: Calls = const { Calls });
    let thread = std::thread::spawn(|| {
        BEFORE.with(|_| base());
        AFTER.with(|_| ());
    });
    thread.join().unwrap();
    assert_eq!(SEEN.take(), [(6765, 21), (13530, 21)].repeat(2));
}

#[test]
fn an_entry_stays_whole_while_a_predicate_that_is_looking_at_it_evicts_it() {
    let cache = memo_runtime::Cache::builder().capacity(1).build();
    cache.insert(0, "old".to_owned());
    let mut seen = Vec::new();
    cache.invalidate_if(|&key, value| {
        if key == 0 {
            cache.get_or_insert_with(&1, || "new".to_owned());
            seen.push(value.clone());
        }
        false
    });
    assert_eq!(
        (seen, cache.get(&0), cache.get(&1)),
        (vec!["old".into()], None, Some("new".into()))
    );
}

/// `first` waits twice for `second`, and gives up some of those waits. Then `second` calls it.
#[test]
fn a_cycle_lasts_just_as_long_as_one_of_its_waits() {
    static GATE: Gate = Gate::new();
    #[memoize(skip(outermost))]
    async fn first(kept: usize, outermost: bool) -> bool {
        if outermost {
            let mut waits = vec![start(second(kept)), start(second(kept))];
            waits.truncate(kept);
            GATE.hold_async().await;
            futures::future::join_all(waits).await;
        }
        outermost
    }
    #[memoize]
    async fn second(kept: usize) -> bool {
        pause().await;
        again(kept).await
    }
    fn again(kept: usize) -> BoxFuture<'static, bool> {
        Box::pin(first(kept, false))
    }
    for kept in [0, 1] {
        let both = join(start(second(kept)), start(first(kept, true)));
        GATE.open(kept + 1);
        let shared = kept == 0;
        assert_eq!(finish(both), (shared, true));
    }
}

#[test]
fn the_cache_if_of_a_function_with_an_own_cache_may_call_it() {
    static KEPT: memo_runtime::Cache<u32, u32> = memo_runtime::Cache::new();
    #[memoize(cache = KEPT, cache_if = |value| *value >= choosy(0))]
    fn choosy(n: u32) -> u32 {
        n + 1
    }
    assert_eq!((elsewhere(|| choosy(0)), KEPT.get(&0)), (1, Some(1)));
}
