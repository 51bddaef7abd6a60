//! Values are dropped on time, and futures stay small. Promises 9 and 10; `tests/process` has
//! the parts that count allocations and threads.

use memo_runtime::{Cache, ManualClock, invalidate_tag, memoize};

use crate::support::*;

#[test]
fn a_value_is_dropped_by_the_time_the_call_that_removed_it_returns() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(capacity = 1, ttl = 10, clock = &CLOCK, skip(token), tags = ["dropped"], handle)]
    fn f(_n: u8, token: &Token) -> Token {
        token.clone()
    }
    let removals: [fn(); 8] = [
        || drop(f(1, &Token::default())),
        || f::prime(0, Token::default()),
        || drop(f::refresh(0, &Token::default())),
        || _ = f::invalidate(0),
        f::clear,
        || invalidate_tag("dropped"),
        || drop((CLOCK.advance(secs(10)), f(0, &Token::default()))),
        || f::cache().set_enabled(false),
    ];
    for (way, remove) in removals.into_iter().enumerate() {
        f::clear();
        let token = Token::default();
        (0..20).for_each(|_| drop(f(0, &token)));
        assert_eq!(token.copies(), 1);
        elsewhere(remove);
        assert_eq!(token.copies(), 0, "way {way}");
    }
}

#[test]
fn a_value_removed_while_it_is_being_cloned_is_dropped_after_that() {
    static GATE: Gate = Gate::holding(1, 1);
    static CACHE: Cache<u8, Slow> = Cache::new();
    struct Slow(Token);
    impl Clone for Slow {
        fn clone(&self) -> Self {
            GATE.hold();
            Self(self.0.clone())
        }
    }
    let token = Token::default();
    CACHE.insert(0, Slow(token.clone()));
    let reader = spawn(|| CACHE.get(&0).is_some());
    GATE.reached(1);
    let remover = spawn(|| CACHE.invalidate(&0));
    assert_eq!(token.copies(), 1);
    GATE.open(1);
    assert!(reader.join() && remover.join());
    assert_eq!(token.copies(), 0);
}

#[test]
fn ordinary_calls_free_expired_entries() {
    macro_rules! check {
        ($($options:tt)*) => {{
            static CLOCK: ManualClock = ManualClock::new();
            #[memoize(clock = &CLOCK, skip(token), $($options)*)]
            fn f(_n: u32, token: &Token) -> Token {
                token.clone()
            }
            let token = Token::default();
            for n in 0..20_000 {
                f(n, &token);
                CLOCK.advance(secs(1));
                assert!(token.copies() <= 1000, "{}", stringify!($($options)*));
            }
        }};
    }
    check!(ttl = 100);
    check!(ttl = 100, capacity = 1_000_000);
    check!(idle = 100);
    check!(ttl = 50, stale = 50);
    check!(ttl = 100, local);
    check!(expires = |_| secs(if crate::run!() % 1000 == 1 { 100_000 } else { 100 }));
}

#[test]
fn a_cache_and_its_values_go_with_their_owner() {
    let token = Token::default();
    let builder = || Cache::builder().ttl(secs(3600));
    for cache in [builder().build(), builder().name("owned").sweep(secs(3600)).build()] {
        cache.insert(0, token.clone());
        assert!(cache.get(&0).is_some());
    }
    // Another test that lists the caches may hold the named one for a moment.
    eventually(|| token.copies() == 0);
}

#[test]
fn an_async_wrapper_holds_the_future_of_the_body_once() {
    const SIZE: usize = 16 * 1024;
    async fn large() -> usize {
        let buffer = [0_u8; SIZE];
        pause().await;
        std::hint::black_box(&buffer).len()
    }
    #[memoize(ttl = "1h", handle)]
    async fn free(_text: &str) -> usize {
        large().await
    }
    struct Owner;
    impl Owner {
        #[memoize(skip(self))]
        async fn method(&self) -> Result<usize, String> {
            Ok(large().await)
        }
    }
    let sizes =
        [size_of_val(&free("")), size_of_val(&free::refresh("")), size_of_val(&Owner.method())];
    assert!(sizes.iter().all(|&size| size < SIZE + 2048), "{sizes:?}");
}

#[test]
fn a_local_value_that_its_own_clone_removes_is_dropped_after_that() {
    struct Value(Token, bool);
    impl Clone for Value {
        fn clone(&self) -> Self {
            let token = self.0.clone();
            if self.1 {
                f::clear();
                assert_eq!(token.copies(), 2, "the entry went while it was in use");
            }
            Self(token, false)
        }
    }
    #[memoize(local, handle)]
    fn f() -> Value {
        Value(Token::default(), false)
    }
    let token = Token::default();
    f::prime(Value(token.clone(), true));
    drop(f());
    assert_eq!(token.copies(), 0);
}

#[test]
fn the_value_for_those_who_waited_goes_with_the_last_of_them() {
    static GATE: Gate = Gate::new();
    static HEARD: Log<u8> = Log::new();
    let token = Token::default();
    let cache = Cache::builder().on_evict(|&key, _, _| HEARD.push(key)).build();
    let call = || {
        cache.get_or_insert_with_async(&7, || async {
            GATE.hold_async().await;
            token.clone()
        })
    };
    let [runner, early, served, late] = [(); 4].map(|()| start(call()));
    drop(early);
    GATE.open(1);
    drop(finish(runner));
    assert_eq!((token.copies(), cache.len()), (2, 1));

    cache.clear();
    drop(finish(served));
    assert_eq!((token.copies(), cache.len(), GATE.runs()), (1, 0, 1));
    drop(late);
    assert_eq!((token.copies(), HEARD.take()), (0, vec![7]));
}

#[test]
fn values_that_were_offered_to_a_cycle_go_with_its_run() {
    #[memoize(skip(token, depth), handle)]
    fn nested(token: &Token, depth: u8) -> Token {
        if depth == 0 { token.clone() } else { nested(token, depth - 1) }
    }
    let token = Token::default();
    drop(nested(&token, 3));
    assert_eq!(token.copies(), 1);
    nested::clear();
    assert_eq!(token.copies(), 0);
}

#[test]
fn a_lent_value_goes_when_its_run_is_cancelled_and_its_waiters_move_on() {
    let (cache, token, gate) = (Cache::new(), Token::default(), Gate::new());
    let call = || {
        cache.get_or_insert_with_async(&0, || async {
            drop(cache.get_or_insert_with(&0, || token.clone()));
            gate.hold_async().await;
            Token::default()
        })
    };
    let [runner, first, second] = [(); 3].map(|()| start(call()));
    assert_eq!(token.copies(), 1);
    drop(runner);
    let (first, second) = (start(first), start(second));
    gate.open(2);
    drop((finish(first), finish(second)));
    assert_eq!((token.copies(), gate.runs()), (0, 2));
}

#[test]
fn a_cache_drops_its_other_values_when_one_panics() {
    struct Fragile(bool, #[expect(dead_code)] Token);
    impl Drop for Fragile {
        fn drop(&mut self) {
            assert!(!self.0, "on purpose");
        }
    }
    let (cache, token) = (Cache::new(), Token::default());
    (0..200).for_each(|key| cache.insert(key, Fragile(key == 20, token.clone())));
    assert!(panics(|| drop(cache)));
    assert_eq!(token.copies(), 0);
}
