//! A call that breaks a cycle of waits lends its result to later calls that meet the same cycle.
//! `reentrancy.rs` checks that cycles are broken at all.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures::future::BoxFuture;
use memo_runtime::{Cache, Last, Slot, invalidate_tag, memoize};

use crate::run;
use crate::support::*;

const DEPTH: u64 = 20;
const FIBONACCI: u64 = 6765;

/// Each key may run twice: once to hold it, and once to break the cycle.
#[track_caller]
fn assert_linear(runs: &AtomicU64) {
    let runs = runs.load(SeqCst);
    assert!(runs <= 2 * (DEPTH + 1), "{runs} runs for {DEPTH} levels");
}

/// A descending call holds every key and then asks for the highest again, as a thread of a
/// work-stealing pool does when it picks up another job deep in one call.
macro_rules! within_one_thread {
    ($($name:ident: ($($options:tt)*);)*) => {$(
        #[test]
        fn $name() {
            static RUNS: AtomicU64 = AtomicU64::new(0);
            #[allow(dead_code)]
            static OWN: Cache<u64, u64> = Cache::new();
            #[memoize(skip(descending), $($options)*)]
            fn fib(n: u64, descending: bool) -> u64 {
                RUNS.fetch_add(1, SeqCst);
                if descending {
                    fib(n.checked_sub(1).unwrap_or(DEPTH), n > 0);
                }
                if n < 2 { n } else { fib(n - 1, false) + fib(n - 2, false) }
            }
            assert_eq!(elsewhere(|| fib(DEPTH, true)), FIBONACCI);
            assert_linear(&RUNS);
        }
    )*};
}

mod the_work_stays_linear {
    use super::*;

    within_one_thread! {
        on_a_thread: ();
        with_a_bound_and_expiry: (capacity = 100, ttl = "1h");
        under_local: (local);
        in_an_own_cache: (cache = OWN);
    }

    #[test]
    fn in_a_task() {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        #[memoize(skip(descending))]
        async fn fib(n: u64, descending: bool) -> u64 {
            RUNS.fetch_add(1, SeqCst);
            pause().await;
            if descending {
                boxed(n.checked_sub(1).unwrap_or(DEPTH), n > 0).await;
            }
            if n < 2 { n } else { boxed(n - 1, false).await + boxed(n - 2, false).await }
        }
        fn boxed(n: u64, descending: bool) -> BoxFuture<'static, u64> {
            Box::pin(fib(n, descending))
        }
        assert_eq!(finish(fib(DEPTH, true)), FIBONACCI);
        assert_linear(&RUNS);
    }

    /// One thread holds every key and waits for `top`, whose run on another then needs them all.
    #[test]
    fn across_threads() {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        static GATE: Gate = Gate::holding(1, 1);
        #[memoize]
        async fn top() -> u64 {
            GATE.hold_async().await;
            fib(DEPTH, false)
        }
        #[memoize(skip(descending))]
        fn fib(n: u64, descending: bool) -> u64 {
            RUNS.fetch_add(1, SeqCst);
            if descending && n > 0 {
                fib(n - 1, true);
            } else if descending {
                let waiting = start(top());
                GATE.open(1);
                finish(waiting);
            }
            if n < 2 { n } else { fib(n - 1, false) + fib(n - 2, false) }
        }
        let other = spawn(|| finish(top()));
        GATE.reached(1);
        assert_eq!([elsewhere(|| fib(DEPTH, true)), other.join()], [FIBONACCI; 2]);
        assert_linear(&RUNS);
    }

    #[test]
    fn across_tasks() {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        static GATE: Gate = Gate::holding(1, 1);
        #[memoize]
        async fn top() -> u64 {
            GATE.hold_async().await;
            boxed(DEPTH, false).await
        }
        #[memoize(skip(descending))]
        async fn fib(n: u64, descending: bool) -> u64 {
            RUNS.fetch_add(1, SeqCst);
            if descending && n > 0 {
                boxed(n - 1, true).await;
            } else if descending {
                top().await;
            }
            if n < 2 { n } else { boxed(n - 1, false).await + boxed(n - 2, false).await }
        }
        fn boxed(n: u64, descending: bool) -> BoxFuture<'static, u64> {
            Box::pin(fib(n, descending))
        }
        let (other, holder) = (start(top()), start(fib(DEPTH, true)));
        GATE.open(1);
        assert_eq!([finish(other), finish(holder)], [FIBONACCI; 2]);
        assert_linear(&RUNS);
    }
}

/// For each kind of cache, and a way to remove the entry of `f(7, _)`, how long a provisional value lasts.
macro_rules! loans {
    ($($name:ident: ($($options:tt)*) $remove:expr;)*) => {$(
        mod $name {
            use super::*;

            /// The body of `f` calls its second argument, and returns the number of its run.
            macro_rules! subject {
                () => {
                    #[allow(dead_code)]
                    static SLOT: Slot<usize> = Slot::new();
                    #[allow(dead_code)]
                    static LAST: Last<u8, usize> = Last::new();
                    #[allow(dead_code)]
                    static OWN: Cache<u8, usize> = Cache::new();
                    #[allow(dead_code)]
                    fn tag() -> String {
                        format!("{:p}", &OWN)
                    }
                    #[memoize($($options)*)]
                    fn f(_n: u8, inside: fn()) -> usize {
                        let run = run!();
                        inside();
                        run
                    }
                    fn call() -> usize {
                        f(7, || ())
                    }
                    #[allow(dead_code)]
                    fn remove() {
                        $remove;
                    }
                };
            }

            #[test]
            fn a_loan_ends_when_the_holder_completes() {
                subject!();
                elsewhere(|| {
                    assert_eq!(f(7, || assert_eq!([call(), call(), call()], [2; 3])), 1);
                    assert_eq!(call(), 1);
                    remove();
                    assert_eq!(f(7, || assert_eq!([call(), call()], [4; 2])), 3);
                });
            }

            #[test]
            fn a_loan_ends_when_the_holder_panics() {
                subject!();
                static SEEN: Log<[usize; 2]> = Log::new();
                fn fail() {
                    SEEN.push([call(), call()]);
                    panic!("the holder fails");
                }
                elsewhere(|| {
                    assert!(panics(|| f(7, fail)) && panics(|| f(7, fail)));
                    assert_eq!((SEEN.take(), call()), (vec![[2; 2], [4; 2]], 5));
                });
            }

            #[test]
            fn a_loan_ends_when_the_key_is_invalidated() {
                subject!();
                fn hold() {
                    assert_eq!([call(), call()], [2; 2]);
                    remove();
                    assert_eq!([call(), call()], [3; 2]);
                }
                assert_eq!(elsewhere(|| [f(7, hold), call()]), [1, 3]);
            }

            #[test]
            fn a_run_that_was_invalidated_is_not_lent() {
                subject!();
                let hold = || assert_eq!([f(7, remove), call(), call()], [2, 3, 3]);
                assert_eq!(elsewhere(move || [f(7, hold), call()]), [1, 3]);
            }
        }
    )*};
}

loans! {
    invalidate: (skip(inside), handle) f::invalidate(7);
    clear: (skip(inside), handle, capacity = 8, ttl = "1h") f::clear();
    tag: (skip(inside), tags = [tag()]) invalidate_tag(&tag());
    predicate: (skip(inside), cache = OWN) OWN.invalidate_if(|_, _| true);
    local: (skip(inside), handle, local) f::invalidate(7);
    last: (skip(inside), handle, last) f::invalidate(7);
    own_last: (skip(inside), cache = LAST) LAST.clear();
    slot: (skip(_n, inside), cache = SLOT) SLOT.clear();
}

#[test]
fn a_loan_ends_when_the_key_is_primed() {
    #[memoize(handle, skip(outermost))]
    fn f(outermost: bool) -> usize {
        let run = run!();
        if outermost {
            assert_eq!([f(false), f(false)], [2; 2]);
            f::prime(100);
            assert_eq!(f(false), 100);
        }
        run
    }
    assert_eq!(elsewhere(|| [f(true), f(false)]), [1, 100]);
}

#[test]
fn a_lent_value_is_dropped_when_its_loan_ends() {
    #[memoize(handle, skip(token, inside))]
    fn f(token: &Token, inside: &dyn Fn()) -> Token {
        inside();
        token.clone()
    }
    let (held, lent) = (Token::default(), Token::default());
    f(&held, &|| drop(f(&lent, &|| ())));
    assert_eq!([held.copies(), lent.copies()], [1, 0]);

    f::clear();
    f(&held, &|| {
        f(&lent, &|| ());
        assert_eq!(lent.copies(), 1);
        f::invalidate();
    });
    assert_eq!([held.copies(), lent.copies()], [0, 0]);
}

#[test]
fn callers_outside_the_cycle_still_wait_for_the_holder() {
    macro_rules! check {
        ($($options:tt)*) => {{
            static GATE: Gate = Gate::new();
            #[memoize(skip(outermost), $($options)*)]
            async fn f(outermost: bool) -> usize {
                let run = run!();
                if outermost {
                    assert_eq!([again().await, again().await], [2; 2]);
                    GATE.hold_async().await;
                    assert_eq!(again().await, 2);
                }
                run
            }
            fn again() -> BoxFuture<'static, usize> {
                Box::pin(f(false))
            }
            #[memoize]
            async fn unrelated() -> usize {
                f(false).await
            }
            let (holder, plain, nested) = (start(f(true)), start(f(false)), start(unrelated()));
            GATE.open(1);
            let results = [finish(holder), finish(plain), finish(nested), finish(f(false))];
            assert_eq!(results, [1; 4], stringify!($($options)*));
        }};
    }
    static SLOT: Slot<usize> = Slot::new();
    check!(capacity = 1);
    check!(last);
    check!(cache = SLOT);
}

#[test]
fn a_lent_value_is_no_entry_and_goes_with_a_cancelled_holder() {
    #[memoize(handle, skip(outermost))]
    async fn f(outermost: bool) -> usize {
        let run = run!();
        if outermost {
            assert_eq!([again().await, again().await], [2; 2]);
            std::future::pending::<()>().await;
        }
        run
    }
    fn again() -> BoxFuture<'static, usize> {
        Box::pin(f(false))
    }
    let (holder, waiter) = (start(f(true)), start(f(false)));
    assert_eq!((f::peek(), f::stats().entries), (None, 0));
    drop(holder);
    assert_eq!([finish(waiter), finish(f(false))], [3; 2]);
}
