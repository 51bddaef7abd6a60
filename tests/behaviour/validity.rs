//! `valid_if`: a call that rejects the stored value.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use memo_runtime::{Cache, Last, ManualClock, Slot, Source, memoize};

use crate::run;
use crate::support::*;

#[test]
fn callers_that_reject_one_value_share_one_run() {
    #[memoize(key = (), handle, valid_if = |v| Some(v.as_str()) != rejected)]
    async fn token(rejected: Option<&str>) -> String {
        let run = run!();
        pause().await;
        format!("token {run}")
    }
    assert_eq!(finish(token(None)), "token 1");
    let tokens = finish(join_all((0..100).map(|_| token(Some("token 1")))));
    assert_eq!(tokens, ["token 2"; 100]);
    assert_eq!(finish(token(Some("token 1"))), "token 2");
    let stats = token::stats();
    assert_eq!((stats.misses, stats.waits, stats.hits), (2, 99, 1));
}

#[test]
fn threads_that_reject_one_value_cause_one_run() {
    #[memoize(key = (), handle, valid_if = |v| *v > rejected)]
    fn token(rejected: usize) -> usize {
        run!()
    }
    for rejected in 0..200 {
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(token(rejected), rejected + 1));
            }
        });
    }
    let stats = token::stats();
    assert_eq!((stats.misses, stats.hits + stats.waits), (200, 600));
}

#[test]
fn a_value_that_is_replaced_during_the_test_is_tested_in_its_turn() {
    fn is_wanted(value: usize, replace_at: usize) -> bool {
        if run!() == replace_at {
            token::prime(7);
        }
        value == 7
    }
    #[memoize(key = (), skip(replace_at), handle, valid_if = |v| is_wanted(*v, replace_at))]
    fn token(replace_at: usize) -> usize {
        replace_at
    }
    // The look-up tests the old value first, and the claim tests it again.
    token::prime(1);
    assert_eq!(token::with_source(2), (7, Source::Hit));
    assert_eq!((token::stats().misses, token::stats().hits), (0, 1));
}

#[test]
fn a_rejected_value_is_no_hit_however_hot_it_is() {
    #[memoize(key = (), handle, valid_if = |v| *v >= least)]
    fn version(least: usize) -> usize {
        run!()
    }
    for least in 1..=3 {
        assert!((0..1000).all(|_| version(least) == least));
    }
    assert_eq!((version::stats().misses, version::stats().hits), (3, 2997));
}

#[test]
fn other_callers_hit_the_old_value_during_the_run() {
    #[memoize(key = (), handle, valid_if = |v| *v >= least)]
    async fn version(least: usize) -> usize {
        let run = run!();
        pause().await;
        run
    }
    finish(version(0));
    let refresh = start(version(2));
    assert_eq!(finish(version::with_source(1)), (1, Source::Hit));
    assert_eq!((finish(refresh), finish(version(1))), (2, 2));
}

#[test]
fn only_the_first_result_that_a_caller_waits_for_is_tested() {
    #[memoize(key = (), handle, valid_if = |v| *v >= least)]
    async fn version(least: usize) -> usize {
        let run = run!();
        pause().await;
        run
    }
    let results = finish(join_all([100, 100, 100, 1].map(version::with_source)));
    let expected = [(1, Source::Ran), (2, Source::Ran), (2, Source::Waited), (1, Source::Waited)];
    assert_eq!(results, expected);
    assert_eq!((version::stats().misses, version::stats().waits), (2, 2));
}

#[test]
fn a_failed_run_returns_its_error_and_leaves_the_entry() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        key = (), ttl = 10, stale = 100, retry_after = 5, clock = &CLOCK, handle,
        valid_if = |v| *v >= least,
    )]
    fn version(least: usize) -> Result<usize, usize> {
        match run!() {
            run @ (2 | 3) => Err(run),
            run => Ok(run),
        }
    }
    assert_eq!([version(1), version(2), version(2), version(1)], [Ok(1), Err(2), Err(2), Ok(1)]);
    CLOCK.advance(secs(10));
    assert_eq!([version(2), version(2)], [Err(3), Err(3)]);
    assert_eq!(version::with_source(1), (Ok(1), Source::Stale));
    CLOCK.advance(secs(5));
    assert_eq!(version(2), Ok(4));
}

#[test]
fn under_background_a_rejected_value_is_replaced_in_the_caller() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(
        key = (), ttl = 10, stale = 100, clock = &CLOCK, background = |job| JOBS.push(job),
        valid_if = |v| *v >= least,
    )]
    fn version(least: usize) -> usize {
        run!()
    }
    version(0);
    CLOCK.advance(secs(10));
    assert_eq!(version(1), 1);
    let jobs = JOBS.take();
    assert_eq!((jobs.len(), version(2)), (1, 2));
    jobs.into_iter().for_each(|job| job());
    assert_eq!(version(0), 2);
}

#[test]
fn it_works_with_each_kind_of_cache_and_leaves_the_arguments_to_the_body() {
    #[derive(Default)]
    struct Keys {
        cache: Cache<(), Vec<String>>,
        last: Last<u8, Vec<String>>,
        slot: Slot<Vec<String>>,
    }
    impl Keys {
        #[memoize(cache = self.cache, key = (), valid_if = |v| v.contains(&id))]
        fn in_cache(&self, id: String) -> Vec<String> {
            vec![id, "old".into()]
        }
        #[memoize(cache = self.last, key = 0_u8, valid_if = |v| v.contains(&id))]
        fn in_last(&self, id: String) -> Vec<String> {
            vec![id, "old".into()]
        }
        #[memoize(cache = self.slot, key = (), valid_if = |v| v.contains(&id))]
        fn in_slot(&self, id: String) -> Vec<String> {
            vec![id, "old".into()]
        }
        #[memoize(local, key = (), valid_if = |v| v.contains(&id))]
        fn in_thread(&self, id: String) -> Vec<String> {
            vec![id, "old".into()]
        }
        #[memoize(last, eq = |_, _| true, key = (), valid_if = |v| v.contains(&id))]
        fn by_eq(&self, id: String) -> Vec<String> {
            vec![id, "old".into()]
        }
    }
    let keys = Keys::default();
    for get in [Keys::in_cache, Keys::in_last, Keys::in_slot, Keys::in_thread, Keys::by_eq] {
        let newest = ["a", "old", "b", "old"].map(|id| get(&keys, id.into()).remove(0));
        assert_eq!(newest, ["a", "a", "b", "b"]);
    }
}

#[test]
fn it_works_on_patterns_opaque_results_and_returned_futures() {
    #[memoize(key = (), valid_if = |v| v.to_string().len() >= width)]
    fn text((width, fill): (usize, &str)) -> impl std::fmt::Display + Clone + use<> {
        fill.repeat(width)
    }
    #[memoize(key = (), valid_if = |v| *v >= least, refresh_if = force)]
    fn version(least: usize, force: bool) -> impl Future<Output = usize> + Send {
        async move { run!() }
    }
    assert_eq!([(2, "a"), (1, "b"), (3, "c")].map(|it| text(it).to_string()), ["aa", "aa", "ccc"]);
    let calls = [(1, false), (1, false), (2, false), (1, true)];
    assert_eq!(calls.map(|(least, force)| finish(version(least, force))), [1, 1, 2, 3]);
}

#[test]
fn a_test_that_panics_leaves_the_cache_usable() {
    #[memoize(key = (), valid_if = |v| *v / divisor > 0)]
    fn value(divisor: usize) -> usize {
        run!()
    }
    assert_eq!(value(1), 1);
    assert!(panics(|| value(0)));
    assert_eq!((value(1), value(2)), (1, 2));
}

#[test]
fn a_tracked_run_depends_on_the_new_value_and_not_on_the_rejected_one() {
    #[memoize(key = (), skip(least), handle, valid_if = |v| *v >= least)]
    fn version(least: usize) -> usize {
        run!()
    }
    #[memoize(track, handle)]
    fn page(least: usize) -> usize {
        version(least)
    }
    version(0);
    assert_eq!((page(1), page::peek(1)), (1, Some(1)));
    assert_eq!((page(2), page::peek(1), page::peek(2)), (2, None, Some(2)));
    version::invalidate();
    assert_eq!(page::peek(2), None);
}

#[test]
fn an_entry_that_is_removed_during_its_test_may_call_the_function_as_it_goes() {
    fn reject_and_remove(value: &usize) -> bool {
        // The look-up tests the value first, and the claim tests it again.
        if *value == 0 && run!() == 2 {
            token::invalidate();
        }
        *value != 0
    }
    #[memoize(handle, valid_if = reject_and_remove, on_evict = |_, _, _| _ = token())]
    fn token() -> usize {
        run!()
    }
    token::prime(0);
    assert_eq!((elsewhere(token), token::peek()), (2, Some(2)));
}

#[test]
fn a_rejected_shared_value_may_call_the_function_when_it_is_dropped() {
    static IS_ARMED: AtomicBool = AtomicBool::new(false);
    #[derive(Clone)]
    struct Version(usize);
    impl Drop for Version {
        fn drop(&mut self) {
            if IS_ARMED.swap(false, SeqCst) {
                finish(version(2));
            }
        }
    }
    fn is_recent(version: &Version, least: usize) -> bool {
        if version.0 < least && run!() == 1 {
            IS_ARMED.store(true, SeqCst);
        }
        version.0 >= least
    }
    #[memoize(key = (), valid_if = |v| is_recent(v, least))]
    async fn version(least: usize) -> Version {
        let run = run!();
        pause().await;
        Version(run)
    }
    let (runner, waiter) = (start(version(1)), start(version(2)));
    assert_eq!((finish(runner).0, finish(waiter).0), (1, 2));
}

#[test]
fn a_rejected_result_does_not_count_as_a_failed_run() {
    struct Unshared;
    #[memoize(key = (), handle, valid_if = |v| *v >= least)]
    async fn version(least: usize) -> Result<usize, Unshared> {
        let run = run!();
        pause().await;
        if run == 2 { Err(Unshared) } else { Ok(run) }
    }
    finish(join_all([2; 10].map(version)));
    assert_eq!(version::stats().misses, 3);
}

#[test]
fn a_call_ends_even_if_the_entry_is_replaced_during_every_test() {
    fn replace_and_reject(_: &usize) -> bool {
        token::prime(0);
        false
    }
    #[memoize(handle, valid_if = replace_and_reject)]
    fn token() -> usize {
        run!()
    }
    token::prime(0);
    assert_eq!(elsewhere(token), 1);
}
