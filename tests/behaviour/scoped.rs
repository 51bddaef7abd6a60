//! `scoped`: a cache for one outermost call.

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::rc::Rc;
use std::time::Duration;

use memo_runtime::memoize;

use crate::run;
use crate::support::{Token, elsewhere, panics};

/// Defines `runs(keys)`, which calls a function with these options on each key within one outermost
/// call, and returns the keys for which the body ran.
macro_rules! scope {
    ($($option:tt)*) => {
        #[memoize(scoped, skip(keys, ran), $($option)*)]
        fn step(key: u32, keys: &[u32], ran: &mut Vec<u32>) -> Result<u32, u32> {
            match key {
                0 => keys.iter().for_each(|&key| {
                    assert_eq!(step(key, keys, ran).unwrap_or_else(|failed| failed), key);
                }),
                SLOW => std::thread::sleep(Duration::from_millis(200)),
                _ => {}
            }
            ran.extend((key != 0).then_some(key));
            if key == FAILS { Err(key) } else { Ok(key) }
        }

        fn runs(keys: &[u32]) -> Vec<u32> {
            let mut ran = Vec::new();
            assert_eq!(step(0, keys, &mut ran), Ok(0));
            ran
        }
    };
}

const FAILS: u32 = 998;
const SLOW: u32 = 999;

#[test]
fn the_next_graph_gets_its_own_answers() {
    #[memoize(scoped, skip(edges, runs))]
    fn paths(edges: &HashMap<u32, [u32; 2]>, from: u32, runs: &mut u32) -> u64 {
        *runs += 1;
        edges.get(&from).map_or(1, |next| next.iter().map(|&to| paths(edges, to, runs)).sum())
    }
    for (rungs, expected) in [(5, 13), (80, 61_305_790_721_611_591), (5, 13)] {
        let (ladder, mut runs) = ((0..rungs).map(|n| (n, [n + 1, n + 2])).collect(), 0);
        assert_eq!((paths(&ladder, 0, &mut runs), runs), (expected, rungs + 2));
    }
}

#[test]
fn an_error_is_kept_only_with_cache_errors() {
    {
        scope!();
        assert_eq!(runs(&[1, FAILS, 1, FAILS]), [1, FAILS, FAILS]);
    }
    scope!(cache_errors);
    assert_eq!(runs(&[1, FAILS, 1, FAILS]), [1, FAILS]);
}

#[test]
fn cache_if_keeps_only_what_passes() {
    scope!(cache_if = |v| v % 2 == 0);
    assert_eq!(runs(&[1, 2, 1, 2]), [1, 2, 1]);
}

#[test]
fn keys_are_told_apart_under_a_hasher_that_cannot() {
    #[derive(Default)]
    struct Constant;
    impl Hasher for Constant {
        fn write(&mut self, _: &[u8]) {}
        fn finish(&self) -> u64 {
            ASKED.set(true);
            0
        }
    }
    thread_local!(static ASKED: Cell<bool> = const { Cell::new(false) });
    scope!(hasher = BuildHasherDefault::<Constant>::default());
    let keys: Vec<u32> = (1..100).collect();
    assert_eq!(runs(&keys.repeat(2)), keys);
    assert!(ASKED.get());
}

#[test]
fn lru_evicts_exactly_the_least_recently_used() {
    scope!(capacity = 3, policy = lru);
    assert_eq!(runs(&[1, 2, 3, 1, 4, 3, 1, 4, 2, 3]), [1, 2, 3, 4, 2, 3]);
}

#[test]
fn the_default_policy_keeps_a_key_in_steady_use_within_the_capacity() {
    scope!(capacity = 20);
    let mut keys: Vec<u32> = (2..900).flat_map(|key| [1, key]).collect();
    keys.extend((2..900).rev());
    let ran = runs(&keys);
    assert_eq!(ran.iter().filter(|&&key| key == 1).count(), 1);
    assert!((1 + 2 * 898 - 19..1 + 2 * 898).contains(&ran.len()), "{}", ran.len());
}

#[test]
fn the_cost_policy_keeps_what_took_longest() {
    scope!(capacity = 2, policy = cost);
    assert_eq!(runs(&[SLOW, 1, 2, 3, SLOW, 1]), [SLOW, 1, 2, 3, 1]);
}

#[test]
fn weights_add_up_to_the_capacity_and_no_capacity_keeps_nothing() {
    {
        scope!(capacity = 10, policy = lru, weight = |v| *v as usize);
        assert_eq!(runs(&[4, 5, 1, 11, 4, 5, 1, 11, 9, 1, 5]), [4, 5, 1, 11, 11, 9, 5]);
    }
    scope!(capacity = 0, weight = |_key, _| 0);
    assert_eq!(runs(&[1, 1]), [1, 1]);
}

#[test]
fn each_instantiation_of_a_method_has_its_own_cache() {
    struct Sizes(Cell<u32>);
    impl Sizes {
        #[memoize(scoped, key = label.len())]
        fn size<T>(&self, label: &str) -> impl Into<usize> + Clone + use<T> {
            self.0.set(self.0.get() + 1);
            if label.is_empty() {
                let ask = |label| [self.size::<u8>(label).into(), self.size::<u64>(label).into()];
                assert_eq!([ask("a"), ask("b")], [[1, 8]; 2]);
            }
            size_of::<T>()
        }
    }
    let sizes = Sizes(Cell::new(0));
    assert_eq!(sizes.size::<u8>("").into(), 1);
    // The outermost call, one run for `u8`, and two outermost calls for `u64`.
    assert_eq!(sizes.0.get(), 4);
}

#[test]
fn mutual_recursion_is_memoized_with_keys_and_values_that_are_not_send() {
    #[memoize(scoped)]
    fn ping(n: Rc<u64>) -> Rc<u64> {
        if *n < 2 { n } else { Rc::new(*pong(Rc::new(*n - 1)) + *pong(Rc::new(*n - 2))) }
    }
    #[memoize(scoped)]
    fn pong(n: Rc<u64>) -> Rc<u64> {
        if *n < 2 { n } else { Rc::new(*ping(Rc::new(*n - 1)) + *ping(Rc::new(*n - 2))) }
    }
    assert_eq!(elsewhere(|| *ping(Rc::new(90))), 2_880_067_194_370_816_120);
}

#[test]
fn threads_share_nothing() {
    #[memoize(scoped)]
    fn number(outer: bool) -> Vec<usize> {
        match outer {
            true => [number(false), elsewhere(|| number(false)), number(false)].concat(),
            false => vec![run!()],
        }
    }
    assert_eq!(number(true), [1, 2, 1]);
}

#[test]
fn the_cache_outlives_a_caught_panic_and_goes_with_one_that_leaves_the_call() {
    #[memoize(scoped, skip(token))]
    fn step(n: u32, token: &Token) -> (usize, Token) {
        assert_ne!(n, 2, "on purpose");
        if n == 0 {
            let first = step(1, token).0;
            assert!(panics(|| step(2, token)));
            assert_eq!((step(1, token).0, token.copies()), (first, 2));
            std::panic::panic_any(first);
        }
        (run!(), token.clone())
    }
    let token = Token::default();
    for expected in [1, 2] {
        let panic = std::panic::catch_unwind(|| step(0, &token)).unwrap_err();
        assert_eq!((panic.downcast_ref::<usize>(), token.copies()), (Some(&expected), 0));
    }
}

#[test]
fn a_run_replaces_what_it_stored_for_its_own_key() {
    #[memoize(scoped, skip(depth), capacity = 1)]
    fn visit(node: u32, depth: u32) -> u32 {
        match (node, depth) {
            (0, _) => visit(1, 0) + visit(1, 9),
            (_, 0) => visit(1, 1) + 10,
            _ => 1,
        }
    }
    assert_eq!(visit(0, 0), 22);
}

#[test]
fn a_value_may_call_the_function_when_it_is_cloned_or_dropped() {
    struct Caller(u32);
    impl Clone for Caller {
        fn clone(&self) -> Self {
            Self(self.0 + if self.0 == 0 { 0 } else { make(0).0 })
        }
    }
    impl Drop for Caller {
        fn drop(&mut self) {
            assert!(self.0 == 0 || make(0).0 == 0);
        }
    }
    #[memoize(scoped, capacity = 2)]
    fn make(n: u32) -> Caller {
        Caller(if n < 2 { n } else { make(n - 1).0 + make(n - 2).0 })
    }
    assert_eq!(make(10).0, 55);
}

#[test]
fn it_works_while_its_thread_is_ending() {
    #[memoize(scoped)]
    fn fibonacci(n: u64) -> u64 {
        if n < 2 { n } else { fibonacci(n - 1) + fibonacci(n - 2) }
    }
    struct Last(std::sync::mpsc::Sender<u64>);
    impl Drop for Last {
        fn drop(&mut self) {
            self.0.send(fibonacci(90)).unwrap();
        }
    }
    thread_local!(static LAST: Cell<Option<Last>> = const { Cell::new(None) });
    let (sender, receiver) = std::sync::mpsc::channel();
    elsewhere(|| (LAST.set(Some(Last(sender))), fibonacci(3)));
    assert_eq!(receiver.recv_timeout(crate::support::PATIENCE), Ok(2_880_067_194_370_816_120));
}
