//! When a `Last` or a `Slot` clones and drops its value, and what may happen to it during a call.

use std::cell::Cell;
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use memo_runtime::{Identity, Last, Slot, memoize};

use crate::support::*;

#[test]
fn a_value_cleared_while_it_is_being_cloned_is_dropped_after_that() {
    static GATE: Gate = Gate::holding(2, 3);
    static SLOT: Slot<Slow> = Slot::new();
    struct Slow(Token);
    impl Clone for Slow {
        fn clone(&self) -> Self {
            GATE.hold();
            Self(self.0.clone())
        }
    }
    #[memoize(cache = SLOT, skip(token))]
    fn f(token: &Token) -> Slow {
        Slow(token.clone())
    }
    let token = Token::default();
    drop(f(&token));
    let [first, second] = [2, 3].map(|clone| {
        let reader = spawn(|| drop(f(&Token::default())));
        GATE.reached(clone);
        reader
    });
    elsewhere(|| SLOT.clear());
    assert_eq!(token.copies(), 1);
    GATE.open(2);
    first.join();
    assert_eq!(token.copies(), 1);
    GATE.open(3);
    second.join();
    assert_eq!(token.copies(), 0);
}

#[test]
fn a_value_may_clear_its_slot_while_it_is_cloned_or_dropped() {
    static SLOT: Slot<Clearing> = Slot::new();
    struct Clearing(Token);
    impl Clone for Clearing {
        fn clone(&self) -> Self {
            // The first clone is the one that is stored.
            if run!() > 1 {
                SLOT.clear();
            }
            Self(self.0.clone())
        }
    }
    impl Drop for Clearing {
        fn drop(&mut self) {
            SLOT.clear();
        }
    }
    #[memoize(cache = SLOT, skip(token))]
    fn f(token: &Token) -> Clearing {
        Clearing(token.clone())
    }
    elsewhere(|| {
        let token = Token::default();
        let values = [f(&token), f(&Token::default())];
        assert_eq!(token.copies(), 2);
        drop(values);
        assert_eq!(token.copies(), 0);
    });
}

#[test]
fn the_waiters_have_their_result_before_the_replaced_value_is_dropped() {
    static BODY: Gate = Gate::holding(2, 2);
    static DROP: Gate = Gate::new();
    static LAST: Last<usize, Arc<Slow>> = Last::new();
    struct Slow(usize);
    impl Drop for Slow {
        fn drop(&mut self) {
            DROP.hold();
        }
    }
    #[memoize(cache = LAST)]
    async fn f(_n: usize) -> Arc<Slow> {
        Arc::new(Slow(BODY.hold_async().await))
    }
    assert_eq!(finish(f(1)).0, 1);
    let runner = spawn(|| finish(f(2)).0);
    BODY.reached(2);
    let waiter = start(f(2));
    BODY.open(2);
    DROP.reached(1);
    assert_eq!(finish(waiter).0, 2);
    DROP.open(1);
    assert_eq!(runner.join(), 2);
}

#[test]
fn a_miss_that_is_alone_clones_its_value_once() {
    static CLONES: Log<()> = Log::new();
    struct Counted;
    impl Clone for Counted {
        fn clone(&self) -> Self {
            CLONES.push(());
            Self
        }
    }
    #[memoize(cache = slot)]
    fn f(slot: &Slot<Counted>) -> Counted {
        Counted
    }
    f(&Slot::new());
    assert_eq!(CLONES.take().len(), 1);
}

#[test]
fn only_the_latest_key_and_value_outlive_a_miss() {
    type Key = (u8, Arc<()>);
    #[memoize(cache = last, key = key.clone())]
    fn f(
        last: &Last<Key, Token>,
        key: &Key,
        body: &dyn Fn() -> Option<Token>,
    ) -> Result<Token, ()> {
        body().ok_or(())
    }
    let (last, in_keys, token) = (Last::new(), Arc::new(()), Token::default());
    let call = |n, body: &dyn Fn() -> Option<Token>| f(&last, &(n, in_keys.clone()), body).ok();
    let succeed = || Some(token.clone());
    let bodies: [&dyn Fn() -> Option<Token>; 4] =
        [&succeed, &|| None, &|| panic!("in the body"), &|| call(0, &succeed)];
    call(0, &succeed);
    for (n, body) in (1..).zip(bodies.repeat(3)) {
        drop(catch_unwind(AssertUnwindSafe(|| call(n, body))));
        assert_eq!((Arc::strong_count(&in_keys) - 1, token.copies()), (1, 1), "after key {n}");
    }
}

#[test]
fn a_replaced_value_is_dropped_even_if_another_call_misses_as_the_run_ends() {
    type Run = Pin<Box<dyn Future<Output = Token>>>;
    static LAST: Last<Key, Token> = Last::new();
    thread_local! {
        static START_ON_DROP: Cell<bool> = const { Cell::new(false) };
        static STARTED: Cell<Option<Run>> = const { Cell::new(None) };
    }
    #[derive(Clone, PartialEq)]
    struct Key(u8);
    impl Drop for Key {
        fn drop(&mut self) {
            if START_ON_DROP.take() {
                STARTED.set(Some(start(endless())));
            }
        }
    }
    #[memoize(cache = LAST, key = Key(0))]
    async fn endless() -> Token {
        pending().await
    }
    #[memoize(cache = LAST, key = Key(n))]
    fn f(n: u8, body: &dyn Fn() -> Token) -> Token {
        body()
    }
    let inner = Token::default();
    f(1, &|| {
        f(2, &|| inner.clone());
        START_ON_DROP.set(true);
        Token::default()
    });
    let started = STARTED.take();
    assert!(started.is_some());
    assert_eq!(inner.copies(), 0);
}

#[test]
fn a_slot_may_be_moved_or_dropped_during_its_run() {
    #[memoize(cache = slots[0], skip(slots, token))]
    fn f(slots: &mut Vec<Slot<Token>>, token: &Token) -> Token {
        slots.insert(0, Slot::new());
        slots.truncate(2);
        token.clone()
    }
    let (mut slots, token) = (vec![Slot::new()], Token::default());
    drop(f(&mut slots, &token));
    slots.swap(0, 1);
    let hit = f(&mut slots, &Token::default());
    assert_eq!(token.copies(), 2);
    drop((hit, slots));
    assert_eq!(token.copies(), 0);

    #[memoize(cache = slot.as_ref().unwrap(), skip(slot, token))]
    fn dropping(slot: &mut Option<Slot<Token>>, token: &Token) -> Token {
        *slot = None;
        token.clone()
    }
    drop(dropping(&mut Some(Slot::new()), &token));
    assert_eq!(token.copies(), 0);
}

#[test]
fn a_value_need_be_neither_static_nor_send() {
    #[memoize(cache = slot, skip(value))]
    fn first<T: Clone>(slot: &Slot<T>, value: T) -> T {
        value
    }
    let text = String::from("tea");
    let slot = Slot::new();
    assert_eq!([&*text, "other"].map(|text| *first(&slot, Rc::new(text))), ["tea"; 2]);
}

#[test]
fn a_miss_frees_the_entry_of_a_dropped_object_even_if_it_fails() {
    #[memoize(cache = last, key = Identity::of(object))]
    fn f(
        last: &Last<Identity<u8>, Token>,
        object: &Arc<u8>,
        new: Option<&Token>,
    ) -> Result<Token, ()> {
        new.cloned().ok_or(())
    }
    let (last, token, object) = (Last::new(), Token::default(), Arc::new(1));
    drop(f(&last, &object, Some(&token)));
    assert!(f(&last, &Arc::new(2), None).is_err());
    assert_eq!(token.copies(), 1);
    drop(object);
    assert!(f(&last, &Arc::new(2), None).is_err());
    assert_eq!(token.copies(), 0);
}

#[test]
fn a_batch_answers_each_id_and_keeps_the_latest() {
    static RUNS: Log<Vec<u8>> = Log::new();
    #[memoize(cache = last, batch = ids, in_order)]
    fn f(last: &Last<u8, u8>, ids: &[u8]) -> Vec<u8> {
        RUNS.push(ids.to_vec());
        ids.iter().map(|id| id * 10).collect()
    }
    let last = Last::new();
    assert_eq!([f(&last, &[1, 2]), f(&last, &[1, 2])], [[10, 20]; 2]);
    assert_eq!(RUNS.take(), [vec![1, 2], vec![1]]);
}

#[test]
fn slots_of_numbers_keep_their_own_values() {
    #[memoize(cache = slot, skip(n))]
    fn f(slot: &Slot<usize>, n: usize) -> usize {
        n
    }
    // There are more of them than the front cache has room for.
    let slots = vec![Slot::new(); 10_000];
    for round in 0..4 {
        for (n, slot) in slots.iter().enumerate() {
            assert_eq!(f(slot, n + round), n);
        }
    }
}
