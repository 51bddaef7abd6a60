//! `retry_after`, and `Stats::failures`.

use std::sync::mpsc;

use memo_runtime::{Cache, ManualClock, Source, invalidate_tag, memoize};

use crate::run;
use crate::support::*;

/// Cannot be cloned.
#[derive(Debug, PartialEq)]
struct Down(usize);

fn only_the_first<E>(run: usize, error: fn(usize) -> E) -> Result<usize, E> {
    if run == 1 { Ok(run) } else { Err(error(run)) }
}

#[test]
fn an_error_is_repeated_for_its_key_until_the_nanosecond() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(retry_after = 5, clock = &CLOCK, handle)]
    async fn f(_n: u8) -> Result<(), usize> {
        Err(run!())
    }
    assert_eq!([0, 1, 0, 1].map(|n| finish(f(n))), [Err(1), Err(2), Err(1), Err(2)]);
    CLOCK.advance(secs(5) - NANOSECOND);
    assert_eq!(finish(f::with_source(0)), (Err(1), Source::Hit));
    CLOCK.advance(NANOSECOND);
    assert_eq!(finish(f::with_source(0)), (Err(3), Source::Ran));
    let stats = f::stats();
    assert_eq!((stats.hits, stats.misses, stats.failures, stats.entries), (3, 3, 3, 0));
    assert_eq!(f::peek(0), None);
}

#[test]
fn a_stale_value_comes_before_the_error() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 7, retry_after = 5, clock = &CLOCK, handle)]
    fn f() -> Result<usize, usize> {
        only_the_first(run!(), |run| run)
    }
    let calls = [0, 10, 4, 1, 1, 1, 3].map(|seconds| {
        CLOCK.advance(secs(seconds));
        (f(), f::stats().misses)
    });
    let stale = |runs| (Ok(1), runs);
    assert_eq!(
        calls,
        [(Ok(1), 1), stale(2), stale(2), stale(3), stale(3), (Err(3), 3), (Err(4), 4)]
    );
}

#[test]
fn an_error_that_cannot_be_cloned_holds_back_only_refreshes() {
    static CLOCK: ManualClock = ManualClock::new();
    let builder = Cache::builder().ttl(secs(10)).stale(secs(3)).retry_after(secs(5));
    let cache = builder.clock(&CLOCK).build();
    let calls = [0, 10, 2, 1, 0].map(|seconds| {
        CLOCK.advance(secs(seconds));
        cache.try_get_or_insert_with(&(), || only_the_first(run!(), Down))
    });
    assert_eq!(calls, [Ok(1), Ok(1), Ok(1), Err(Down(3)), Err(Down(4))]);
}

#[test]
fn a_panic_holds_back_refreshes_and_a_cancellation_does_not() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, retry_after = 5, clock = &CLOCK, handle)]
    async fn f() -> usize {
        let run = run!();
        pause().await;
        assert_ne!(run, 3);
        run
    }
    finish(f());
    CLOCK.advance(secs(10));
    drop(start(f()));
    assert!(panics(|| finish(f())));
    assert_eq!((finish(f::with_source()), f::stats().failures), ((1, Source::Stale), 1));
    CLOCK.advance(secs(5));
    assert_eq!(finish(f()), 4);
}

#[test]
fn every_invalidation_forgets_the_error_and_drops_it() {
    #[memoize(retry_after = "1h", handle, tags = ["backoff"], skip(token))]
    fn f(token: &Token) -> Result<(), Token> {
        Err(token.clone())
    }
    let ways: [fn(); 6] = [
        || assert!(!f::invalidate()),
        f::clear,
        || invalidate_tag("backoff"),
        || f::prime(()),
        || drop(f::refresh(&Token::default())),
        || f::cache().set_capacity(0),
    ];
    for forget in ways {
        let token = Token::default();
        f::clear();
        drop((f(&token), f(&token)));
        assert_eq!(token.copies(), 1);
        forget();
        assert_eq!(token.copies(), 0);
    }
}

#[test]
fn the_error_of_an_invalidated_run_is_not_remembered() {
    #[memoize(retry_after = "1h", handle)]
    fn f() -> Result<(), usize> {
        let run = run!();
        if run == 1 {
            f::invalidate();
        }
        Err(run)
    }
    assert_eq!([f(), f(), f()], [Err(1), Err(2), Err(2)]);
}

#[test]
fn errors_are_bounded_evict_nothing_and_are_freed_by_other_calls() {
    static CLOCK: ManualClock = ManualClock::new();
    static LEFT: Log<u32> = Log::new();
    #[memoize(retry_after = 5, capacity = 3, clock = &CLOCK, skip(token), handle)]
    fn f(n: u32, token: &Token) -> Result<u32, Token> {
        if n < 3 { Ok(n) } else { Err(token.clone()) }
    }
    #[memoize(retry_after = 5, capacity = 1, on_evict = |key, _, _| LEFT.push(*key))]
    fn g(_n: u32) -> Result<(), ()> {
        Err(())
    }
    let token = Token::default();
    (0..100).for_each(|n| drop((f(n, &token), g(n))));
    assert_eq!((token.copies(), f::stats().entries, f::stats().evictions), (3, 3, 0));
    CLOCK.advance(secs(5));
    assert!(f(0, &token).is_ok());
    assert_eq!((token.copies(), f::stats().expirations, LEFT.take()), (0, 0, Vec::new()));
}

#[test]
fn an_error_may_call_the_function_as_it_is_dropped() {
    #[derive(Clone)]
    struct Calls;
    impl Drop for Calls {
        fn drop(&mut self) {
            f::peek();
        }
    }
    #[memoize(retry_after = "1h", handle)]
    fn f() -> Result<(), Calls> {
        Err(Calls)
    }
    assert!(elsewhere(|| f().is_err() && f::refresh().is_err() && !f::invalidate()));
}

#[test]
fn waiters_and_callbacks_get_the_error_too() {
    static GATE: Gate = Gate::new();
    #[memoize(retry_after = "1h")]
    async fn f() -> Result<(), usize> {
        Err(GATE.hold_async().await)
    }
    let (runner, waiter) = (start(f()), start(f()));
    GATE.open(1);
    assert_eq!([finish(runner), finish(waiter), finish(f())], [Err(1); 3]);

    #[memoize(retry_after = "1h", callback = done)]
    fn g(done: impl FnOnce(Result<(), usize>) + Send + 'static) {
        done(Err(run!()));
    }
    let (sender, results) = mpsc::channel();
    for sender in [sender.clone(), sender] {
        g(move |result| sender.send(result).unwrap());
    }
    assert_eq!(results.iter().collect::<Vec<_>>(), [Err(1); 2]);
}

#[test]
fn failures_count_errors_and_panics_whatever_the_options() {
    #[memoize(handle)]
    fn plain(n: u8) -> Result<u8, ()> {
        (10 / n).checked_sub(5).ok_or(())
    }
    #[memoize(handle, cache_errors)]
    fn kept(n: u8) -> Result<u8, ()> {
        n.checked_sub(5).ok_or(())
    }
    assert!(panics(|| plain(0)));
    let _ = ([1, 9, 9].map(plain), [1, 1, 9].map(kept));
    assert_eq!((plain::stats().failures, kept::stats().failures), (3, 1));
}
