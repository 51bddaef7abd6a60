//! Once, once per period, only the last call, and once per thread.

use std::cell::Cell;
use std::rc::Rc;

use memo_runtime::{ManualClock, memoize};

use crate::run;
use crate::support::*;

#[test]
fn a_unit_key_runs_once_or_once_per_period_whatever_the_arguments() {
    static CLOCK: ManualClock = ManualClock::new();
    struct NoTraits(u8);
    #[memoize(key = (), ttl = 10, clock = &CLOCK)]
    fn f(argument: NoTraits) -> u8 {
        argument.0
    }
    assert_eq!([f(NoTraits(1)), f(NoTraits(2))], [1, 1]);
    CLOCK.advance(secs(10));
    assert_eq!([f(NoTraits(3)), f(NoTraits(4))], [3, 3]);
}

#[test]
fn last_keeps_only_the_latest_call_and_needs_no_hash() {
    #[derive(Clone, PartialEq)]
    struct Viewport(f32);
    #[memoize(last)]
    fn f(_viewport: &Viewport, _title: &str) -> usize {
        run!()
    }
    let calls = [(1.0, "a"), (1.0, "a"), (2.0, "a"), (2.0, "b"), (1.0, "a")];
    assert_eq!(calls.map(|(zoom, title)| f(&Viewport(zoom), title)), [1, 1, 2, 3, 4]);
}

#[test]
fn last_shares_a_run_among_equal_keys_only() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(last)]
    async fn f(_n: u8) -> usize {
        GATE.hold_async().await
    }
    let runner = start(f(1));
    assert_eq!(finish(f(2)), 2);
    let waiter = start(f(1));
    GATE.open(1);
    assert_eq!([runner, waiter].map(finish), [1, 1]);
}

#[test]
fn eq_compares_the_stored_key_with_the_new_one() {
    #[memoize(last, eq = |old, new| new.starts_with(old.as_str()))]
    fn search(_query: &str) -> usize {
        run!()
    }
    #[derive(Clone)]
    struct NoEq(f64);
    #[memoize(last, eq = |old, new| (old.0 - new.0).abs() < 1.0)]
    fn near(_position: NoEq) -> usize {
        run!()
    }
    assert_eq!(["ab", "abc", "abd", "a", "ab"].map(search), [1, 1, 1, 2, 2]);
    assert_eq!([0.0, 0.6, 1.2].map(NoEq).map(near), [1, 1, 2]);
}

#[test]
fn local_is_one_cache_per_thread_of_types_that_are_not_send() {
    #[memoize(local, handle)]
    fn f(_name: Rc<str>) -> Rc<Cell<usize>> {
        Rc::new(Cell::new(run!()))
    }
    let twice = || [f("a".into()).get(), f("a".into()).get()];
    assert_eq!([twice(), elsewhere(twice), twice()], [[1; 2], [2; 2], [1; 2]]);
    elsewhere(f::clear);
    assert!(f::invalidate("a".into()));
    assert_eq!(twice(), [3; 2]);
}

#[test]
fn a_local_cache_is_per_instantiation_and_goes_with_its_thread() {
    #[memoize(local, skip(token))]
    fn f<T>(token: &Token) -> Rc<(usize, Token)> {
        Rc::new((size_of::<T>(), token.clone()))
    }
    let token = Token::default();
    let lent = token.clone();
    let thread = std::thread::spawn(move || [f::<u8>(&lent).0, f::<u16>(&lent).0, lent.copies()]);
    assert_eq!((thread.join().unwrap(), token.copies()), ([1, 2, 3], 0));
}
