//! The `testing` feature. Every test here uses the same functions, side by side.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Barrier, LazyLock};
use std::thread;

use memo_runtime::store::Store;
use memo_runtime::testing::isolate;
use memo_runtime::{Cache, Slot, caches, clear_all, invalidate_tag, memoize, report};
use support::{Gate, Log, Token, elsewhere, eventually, finish, panics, run, spawn};

/// Each returns the first `answer` that its cache was given.
#[memoize(handle, key = (), tags = ["shared"], name = "shared")]
fn shared(answer: u32) -> u32 {
    answer
}

#[memoize(handle, key = (), local)]
fn per_thread(answer: u32) -> u32 {
    answer
}

#[memoize(key = (), last, name = "generic")]
async fn generic<T: Clone + Send + Sync + 'static>(answer: T) -> T {
    answer
}

fn all(answer: u32) -> [u32; 3] {
    [shared(answer), per_thread(answer), finish(generic(answer))]
}

#[test]
fn threads_that_are_isolated_side_by_side_share_nothing() {
    let barrier = Barrier::new(8);
    let test = |answer| {
        barrier.wait();
        for _ in 0..20 {
            let _caches = isolate();
            assert_eq!([all(answer), all(100)], [[answer; 3]; 2]);
            assert_eq!((shared::stats().misses, shared::stats().hits), (1, 1));
            clear_all();
            assert_eq!(all(100), [100, answer, 100]);
        }
    };
    thread::scope(|scope| (0..8).for_each(|answer| _ = scope.spawn(move || test(answer))));
}

#[test]
fn the_earlier_caches_come_back_as_they_were_even_after_a_panic() {
    assert_eq!(all(1), [1; 3]);
    let outer = isolate();
    assert_eq!(all(2), [2; 3]);
    assert!(panics(|| {
        let _inner = isolate();
        shared::cache().set_enabled(false);
        panic!("{:?}", all(3));
    }));
    assert_eq!(all(4), [2; 3]);
    drop(outer);
    assert_eq!(all(5), [1; 3]);
}

#[test]
fn guards_may_be_dropped_in_any_order_and_on_any_thread() {
    let (_first, second) = (isolate(), (all(1), isolate()).1);
    let third = (all(2), isolate()).1;
    all(3);
    drop(second);
    assert_eq!(all(0), [3; 3]);
    elsewhere(move || drop(third));
    assert_eq!(all(0), [1; 3]);
}

#[test]
fn a_thread_that_enters_shares_entries_and_runs() {
    static GATE: Gate = Gate::new();
    #[memoize(handle)]
    fn slow() -> usize {
        GATE.hold()
    }
    let caches = isolate();
    all(1);
    let clone = caches.clone();
    let runner = spawn(move || {
        let _in = clone.enter();
        (all(2), slow())
    });
    GATE.reached(1);
    assert_eq!(slow::stats().misses, 1);
    GATE.open(1);
    assert_eq!((runner.join(), slow()), (([1, 2, 1], 1), 1));
    drop(caches.enter());
    assert_eq!(all(3), [1; 3]);
}

#[test]
fn control_of_all_caches_reaches_the_isolated_ones_alone() {
    static OWNED: LazyLock<Cache<(), u32>> =
        LazyLock::new(|| Cache::builder().name("owned").build());
    static SLOT: Slot<u32> = Slot::new();
    #[memoize(cache = OWNED, key = (), tags = ["shared"])]
    fn owned(answer: u32) -> u32 {
        answer
    }
    #[memoize(cache = SLOT, key = ())]
    fn in_slot(answer: u32) -> u32 {
        answer
    }
    let _outer = isolate();
    assert_eq!([shared(1), owned(1), in_slot(1)], [1; 3]);
    let inner = isolate();
    assert!(caches().is_empty());
    for (answer, forget) in [(2, clear_all as fn()), (3, || invalidate_tag("shared"))] {
        assert_eq!([shared(answer), owned(answer), in_slot(answer)], [answer, 1, 1]);
        assert_eq!(caches().iter().map(|cache| cache.name()).collect::<Vec<_>>(), ["shared"]);
        assert!(report().to_string().contains("shared") && !report().to_string().contains("owned"));
        forget();
    }
    assert_eq!(shared(4), 4);
    drop(inner);
    assert_eq!(shared(5), 1);
}

#[test]
fn another_tests_invalidations_keep_no_result_from_being_stored() {
    let done = std::sync::atomic::AtomicBool::new(false);
    let lost = thread::scope(|scope| {
        scope.spawn(|| {
            let _caches = isolate();
            while !done.load(std::sync::atomic::Ordering::SeqCst) {
                shared(0);
                clear_all();
                invalidate_tag("shared");
            }
        });
        let _caches = isolate();
        let lost = (0..20_000)
            .filter(|&n| (shared::invalidate(0), shared(n), shared::peek(0)).2.is_none());
        let lost = lost.count();
        done.store(true, std::sync::atomic::Ordering::SeqCst);
        lost
    });
    assert_eq!(lost, 0);
}

#[test]
fn values_are_dropped_at_the_end_and_on_evict_does_not_hear_of_that() {
    static EVICTED: Log<u8> = Log::new();
    #[memoize(key = n, capacity = 1, on_evict = |key, _, _| EVICTED.push(*key))]
    fn keep(n: u8, token: &Token) -> Token {
        token.clone()
    }
    #[memoize(key = (), local)]
    fn keep_here(cell: &Rc<Cell<u8>>) -> Rc<Cell<u8>> {
        Rc::clone(cell)
    }
    let (token, cell, caches) = (Token::default(), Rc::default(), isolate());
    drop((keep(1, &token), keep(2, &token), keep_here(&cell)));
    assert_eq!((token.copies(), Rc::strong_count(&cell)), (1, 2));
    drop(caches);
    assert_eq!((token.copies(), Rc::strong_count(&cell), EVICTED.take()), (0, 1, vec![1]));
}

#[test]
fn an_isolated_cache_is_swept() {
    #[memoize(ttl = "1ms", sweep = "1ms", handle)]
    fn brief() {}
    let _caches = isolate();
    brief();
    eventually(|| brief::stats().expirations == 1);
}

#[test]
fn a_store_is_not_touched() {
    static STORE: LazyLock<Box<dyn Store>> = LazyLock::new(|| panic!("the store was opened"));
    #[memoize(store = STORE, name = "now", handle)]
    fn now(_n: u8) -> usize {
        run!()
    }
    #[memoize(store = STORE, name = "later", handle)]
    async fn later(_n: u8) -> usize {
        run!()
    }
    for run in 1..=2 {
        let _caches = isolate();
        assert_eq!([now(0), now(0), finish(later(0)), finish(later(0))], [run; 4]);
        now::prime(1, 7).unwrap();
        assert_eq!([now::peek(1), now::peek(2)], [Some(7), None]);
        assert!(now::invalidate(1).unwrap() && !now::invalidate(1).unwrap());
        finish(later::clear()).unwrap();
        assert_eq!(
            (later::stats().entries, now::stats().misses, now::stats().store_errors),
            (0, 1, 0)
        );
    }
}

#[test]
fn a_tracked_entry_follows_the_inputs_of_its_own_test() {
    static OWN: Cache<(), u32> = Cache::new();
    #[memoize(track, handle, key = ())]
    fn tracked(answer: u32) -> u32 {
        shared(answer)
    }
    #[memoize(track, cache = OWN, key = ())]
    fn owned(answer: u32) -> u32 {
        tracked(answer)
    }
    let _outer = isolate();
    assert_eq!(tracked(1), 1);
    {
        let _inner = isolate();
        assert_eq!([owned(2), owned(3)], [2, 2]);
        shared::invalidate(0);
        assert_eq!([owned(4), owned(5)], [4, 4]);
    }
    // The user's own cache is not isolated, but its entry goes with the caches that it came from.
    assert_eq!((OWN.len(), tracked::peek(0)), (0, Some(1)));
}

#[test]
fn a_background_job_stays_in_its_callers_caches() {
    static CLOCK: memo_runtime::ManualClock = memo_runtime::ManualClock::new();
    #[memoize(handle)]
    fn inner() -> u32 {
        0
    }
    #[memoize(ttl = 1, stale = 9, clock = &CLOCK, background = |job| std::thread::spawn(job).join())]
    fn outer() -> u32 {
        inner()
    }
    let _caches = memo_runtime::testing::isolate();
    outer();
    inner::prime(7);
    CLOCK.advance(std::time::Duration::from_secs(1));
    assert_eq!([outer(), outer()], [0, 7]);
}

#[test]
fn flush_waits_only_for_the_jobs_of_its_own_isolation() {
    use std::time::Duration;

    use memo_runtime::{ManualClock, flush};

    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(ttl = 10, stale = 100, background = |job| JOBS.push(job), clock = &CLOCK)]
    fn refreshed() {}

    let _caches = isolate();
    refreshed();
    CLOCK.advance(Duration::from_secs(10));
    refreshed();
    assert!(!flush(Duration::ZERO));
    assert!(elsewhere(|| flush(Duration::ZERO)));
    let inner = isolate();
    assert!(flush(Duration::ZERO));
    drop(inner);
    elsewhere(JOBS.take().remove(0));
    assert!(flush(Duration::ZERO));
}

#[test]
fn configure_reaches_only_the_caches_of_its_own_isolation() {
    use memo_runtime::configure;

    static NAMES: Log<String> = Log::new();
    let caches = isolate();
    shared(1);
    configure(|cache| {
        NAMES.push(cache.name().into());
        cache.set_enabled(false);
    });
    assert_eq!([all(2), all(3)], [[2; 3], [3, 2, 3]]);
    assert_eq!(NAMES.take(), ["shared", "generic"]);
    drop(caches);
    let _caches = isolate();
    assert_eq!(([all(4), all(5)], NAMES.take()), ([[4; 3]; 2], vec![]));
}
