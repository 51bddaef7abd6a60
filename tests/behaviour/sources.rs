//! `with_source` says where each answer came from.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use memo_runtime::Source::{Hit, Ran, Stale, Waited};
use memo_runtime::{ManualClock, memoize};

use crate::run;
use crate::support::{Gate, finish, pause, secs, spawn, start};

#[test]
fn a_run_and_then_a_hit_in_every_kind_of_cache() {
    macro_rules! check {
        ($([$($options:tt)*])*) => {$({
            #[memoize(handle, skip(_log), $($options)*)]
            fn small(_log: &mut Vec<u8>, _n: u8) -> usize {
                run!()
            }
            #[memoize(handle, $($options)*)]
            fn large(_text: &str, (_, _b): (String, String)) -> String {
                run!().to_string()
            }
            for source in [Ran].into_iter().chain([Hit; 100]) {
                assert_eq!(small::with_source(&mut Vec::new(), 0), (1, source));
                assert_eq!(large::with_source("a", Default::default()), ("1".into(), source));
            }
            assert_eq!((small(&mut Vec::new(), 0), small::stats().hits), (1, 101));
        })*};
    }
    check!([] [local] [last] [capacity = 9, policy = lru] [ttl = "1h", tags = ["sources"]]);
}

#[test]
fn an_error_a_refused_value_and_a_refresh_are_runs() {
    #[memoize(handle, cache_if = |v| *v > 0, refresh_if = force, skip(force))]
    fn f(n: i8, force: bool) -> Result<i8, ()> {
        if n < 0 { Err(()) } else { Ok(n) }
    }
    #[memoize(handle, cache_errors)]
    async fn remembered() -> Result<(), u8> {
        Err(1)
    }
    let sources = [-1, -1, 0, 0, 1, 1].map(|n| f::with_source(n, false).1);
    assert_eq!(sources, [Ran, Ran, Ran, Ran, Ran, Hit]);
    assert_eq!(f::with_source(1, true), (Ok(1), Ran));
    assert_eq!([(); 2].map(|()| finish(remembered::with_source())), [(Err(1), Ran), (Err(1), Hit)]);
}

#[test]
fn a_task_that_shares_a_run_or_its_error_has_waited() {
    #[memoize(handle)]
    async fn f(fails: bool) -> Result<usize, usize> {
        pause().await;
        if fails { Err(run!()) } else { Ok(run!()) }
    }
    for (fails, answer) in [(false, Ok(1)), (true, Err(1))] {
        let tasks = [start(f::with_source(fails)), start(f::with_source(fails))];
        assert_eq!(tasks.map(finish), [(answer, Ran), (answer, Waited)]);
    }
}

#[test]
fn the_sources_of_racing_threads_agree_with_the_statistics() {
    #[memoize(handle)]
    fn f(n: u32) -> u32 {
        std::thread::yield_now();
        n
    }
    let callers = [(); 4].map(|()| spawn(|| (0..2000).map(f::with_source).collect::<Vec<_>>()));
    let answers = callers.map(|caller| caller.join()).concat();
    let count = |source| answers.iter().filter(|answer| answer.1 == source).count() as u64;
    assert_eq!([Ran, Hit, Waited].map(count), [2000, f::stats().hits, f::stats().waits]);
}

#[test]
fn a_waiter_that_takes_over_has_run() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(handle)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let (first, second) = (start(f::with_source()), start(f::with_source()));
    drop(first);
    assert_eq!(finish(second), (2, Ran));
}

#[test]
fn an_old_value_is_stale_during_a_refresh_and_after_one_that_failed() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::holding(2, 2);
    static FAILS: AtomicBool = AtomicBool::new(false);
    #[memoize(handle, ttl = 10, stale = 10, clock = &CLOCK)]
    async fn f() -> Result<usize, ()> {
        let run = GATE.hold_async().await;
        if FAILS.swap(false, SeqCst) { Err(()) } else { Ok(run) }
    }
    assert_eq!(finish(f::with_source()), (Ok(1), Ran));
    CLOCK.advance(secs(10));
    let refresh = start(f::with_source());
    assert_eq!(finish(f::with_source()), (Ok(1), Stale));
    FAILS.store(true, SeqCst);
    GATE.open(2);
    assert_eq!(finish(refresh), (Ok(1), Stale));
    assert_eq!([(); 2].map(|()| finish(f::with_source())), [(Ok(3), Ran), (Ok(3), Hit)]);
}
