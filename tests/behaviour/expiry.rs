//! `ttl`, `idle`, `expires`, `stale` and `sweep`. Promise 7.

use std::time::{Duration, Instant};

use memo_runtime::{Cache, ManualClock, memoize};

use crate::run;
use crate::support::*;

/// Advances the clock by each number of seconds in turn, and calls `f` after each.
fn after<T, const N: usize>(clock: &ManualClock, steps: [u64; N], f: impl Fn() -> T) -> [T; N] {
    steps.map(|seconds| {
        clock.advance(secs(seconds));
        f()
    })
}

#[test]
fn ttl_counts_from_the_end_of_the_body_and_use_does_not_extend_it() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, clock = &CLOCK)]
    fn f() -> usize {
        CLOCK.advance(secs(100));
        run!()
    }
    assert_eq!(after(&CLOCK, [0, 4, 4, 1, 1, 9, 1], f), [1, 1, 1, 1, 2, 2, 3]);
}

#[test]
fn a_slow_clone_does_not_lengthen_a_life() {
    static CLOCK: ManualClock = ManualClock::new();
    struct Bulky;
    impl Clone for Bulky {
        fn clone(&self) -> Self {
            CLOCK.advance(secs(6));
            Self
        }
    }
    #[memoize(ttl = 10, clock = &CLOCK, handle)]
    fn f() -> Bulky {
        Bulky
    }
    f();
    CLOCK.advance(secs(4));
    assert!(f::peek().is_none());
}

#[test]
fn a_slow_on_evict_does_not_lengthen_a_life() {
    static CLOCK: ManualClock = ManualClock::new();
    let slow = |_: &u8, _: &(), _| CLOCK.advance(secs(6));
    let cache = Cache::builder().ttl(secs(10)).clock(&CLOCK).capacity(1).on_evict(slow).build();
    cache.insert(0, ());
    // The waiter takes the run off its short path, after it has freed the expired entry.
    let mut _waiter = None;
    cache.get_or_insert_with(&1, || {
        let join = || _waiter = Some(start(cache.get_or_insert_with_async(&1, || async {})));
        std::thread::scope(|scope| _ = scope.spawn(join));
        CLOCK.advance(secs(10));
    });
    CLOCK.advance(secs(4));
    assert_eq!(cache.get(&1), None);
}

#[test]
fn each_entry_has_its_own_deadline_on_every_thread() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, clock = &CLOCK)]
    async fn f(_n: u8) -> usize {
        run!()
    }
    let both = || [0, 1].map(|n| finish(f(n)));
    assert_eq!(elsewhere(|| finish(f(0))), 1);
    assert_eq!(after(&CLOCK, [5, 4, 1, 4, 1], both), [[1, 2], [1, 2], [3, 2], [3, 2], [3, 4]]);
}

#[test]
fn a_zero_lifetime_keeps_nothing() {
    #[memoize(ttl = 0)]
    fn ttl(_token: u8) -> usize {
        run!()
    }
    #[memoize(ttl = "0s", skip(token), handle)]
    fn held(token: &Token) -> Token {
        token.clone()
    }
    #[memoize(expires = |_| Duration::ZERO)]
    fn expires() -> usize {
        run!()
    }
    assert_eq!([ttl(0), ttl(0), expires(), expires()], [1, 2, 1, 2]);
    let token = Token::default();
    held(&token);
    assert_eq!((token.copies(), held::stats().entries), (0, 0));
}

#[test]
fn the_longest_durations_do_not_overflow() {
    static CLOCK: ManualClock = ManualClock::new();
    const MAX: Duration = Duration::MAX;
    #[memoize(ttl = MAX, idle = MAX, expires = |_| MAX, stale = MAX, wait = MAX, sweep = MAX)]
    fn real() -> usize {
        run!()
    }
    #[memoize(ttl = MAX, idle = MAX, clock = &CLOCK)]
    fn manual() -> usize {
        run!()
    }
    let century = 100 * 365 * 86_400;
    assert_eq!([real(), real()], [1, 1]);
    assert_eq!(after(&CLOCK, [century; 3], manual), [1; 3]);
}

/// Brackets each event between two readings of the clock, so a slow machine cannot fail it.
#[test]
fn on_the_real_clock_an_entry_is_neither_served_late_nor_dropped_early() {
    const TTL: Duration = Duration::from_millis(7);
    #[memoize(ttl = TTL)]
    fn f() -> Instant {
        Instant::now()
    }
    let (mut finished, mut returned) = (f(), Instant::now());
    let mut renewals = 0;
    while renewals < 10 {
        let (before, value, after) = (Instant::now(), f(), Instant::now());
        if value == finished {
            assert!(before - returned < TTL, "served late");
        } else {
            assert!(value - finished >= TTL, "dropped early");
            (finished, returned, renewals) = (value, after, renewals + 1);
        }
    }
}

#[test]
fn idle_counts_from_the_last_use() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(idle = 10, clock = &CLOCK)]
    fn f() -> usize {
        run!()
    }
    assert_eq!(after(&CLOCK, [0, 9, 9, 1, 9, 10], f), [1, 1, 1, 1, 1, 2]);
    assert_eq!(elsewhere(|| after(&CLOCK, [9], f)), [2]);
    assert_eq!(after(&CLOCK, [9], f), [2]);
}

#[test]
fn the_earliest_of_ttl_idle_and_expires_wins() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 20, idle = 10, expires = |v| secs(v.0), clock = &CLOCK)]
    fn f(lifetime: u64) -> Result<(u64, usize), ()> {
        Ok((lifetime, run!()))
    }
    let run = |lifetime| move || f(lifetime).unwrap().1;
    assert_eq!(after(&CLOCK, [0, 4, 1], run(5)), [1, 1, 2]);
    assert_eq!(after(&CLOCK, [0, 9, 9, 1, 1], run(99)), [3, 3, 3, 3, 4]);
    assert_eq!(after(&CLOCK, [10], run(99)), [5]);
}

#[test]
fn while_one_thread_refreshes_a_stale_entry_others_get_it_at_once() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::holding(2, 2);
    #[memoize(ttl = 10, stale = 5, clock = &CLOCK)]
    fn f() -> usize {
        GATE.hold()
    }
    f();
    CLOCK.advance(secs(10));
    let refresher = spawn(f);
    GATE.reached(2);
    assert_eq!([f(), f()], [1, 1]);
    GATE.open(2);
    assert_eq!([refresher.join(), f()], [2, 2]);
}

#[test]
fn past_the_stale_period_callers_wait_for_the_refresh() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::holding(2, 2);
    #[memoize(ttl = 10, stale = 5, clock = &CLOCK)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    finish(f());
    CLOCK.advance(secs(15) - NANOSECOND);
    let refresher = start(f());
    assert_eq!(finish(f()), 1);
    CLOCK.advance(NANOSECOND);
    let waiter = start(f());
    GATE.open(2);
    assert_eq!([finish(refresher), finish(waiter)], [2, 2]);
}

#[test]
fn a_failed_refresh_gives_the_old_value_until_the_stale_period_ends() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 5, clock = &CLOCK)]
    fn f() -> Result<usize, usize> {
        match run!() {
            1 => Ok(1),
            run => Err(run),
        }
    }
    assert_eq!(after(&CLOCK, [0, 10, 4, 1], f), [Ok(1), Ok(1), Ok(1), Err(4)]);
}

#[test]
fn a_dropped_refresh_leaves_the_next_caller_to_refresh() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::holding(2, 2);
    #[memoize(ttl = 10, stale = 5, clock = &CLOCK)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    finish(f());
    CLOCK.advance(secs(10));
    drop(start(f()));
    assert_eq!([finish(f()), finish(f())], [3, 3]);
}

#[test]
fn sweeping_spares_an_entry_that_may_still_be_served_stale() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 5, clock = &CLOCK, handle)]
    fn f() -> u8 {
        0
    }
    f();
    let entries = after(&CLOCK, [14, 1], || {
        f::cache().sweep();
        f::cache().len()
    });
    assert_eq!(entries, [1, 0]);
}

#[test]
fn the_sweep_timer_frees_expired_entries_though_nothing_calls() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(expires = |v| secs(v.0), sweep = "5ms", clock = &CLOCK, skip(token))]
    fn manual(lifetime: u64, token: &Token) -> (u64, Token) {
        (lifetime, token.clone())
    }
    #[memoize(ttl = "5ms", sweep = "5ms", skip(token))]
    fn real(token: &Token) -> Token {
        token.clone()
    }
    let (brief, lasting) = (Token::default(), Token::default());
    manual(10, &brief);
    manual(11, &lasting);
    real(&brief);
    CLOCK.advance(secs(10));
    eventually(|| brief.copies() == 0);
    assert_eq!(lasting.copies(), 1);
}
