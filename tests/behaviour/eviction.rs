//! What each policy lets go, and what `on_evict` is told.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use memo_runtime::{Cause, ManualClock, invalidate_tag, memoize};

use crate::run;
use crate::support::*;

#[test]
fn serving_a_stale_entry_does_not_help_it_outlast_a_fresh_one() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(capacity = 3, ttl = 10, stale = 60, clock = &CLOCK, skip(works), handle)]
    fn f(n: u32, works: bool) -> Result<u32, ()> {
        if works { Ok(n) } else { Err(()) }
    }
    assert_eq!(f(0, true), Ok(0));
    CLOCK.advance(Duration::from_secs(10));
    assert_eq!([f(1, true), f(2, true)], [Ok(1), Ok(2)]);
    assert_eq!([f(0, false), f(0, false), f(0, false)], [Ok(0); 3]);
    assert_eq!(f(3, true), Ok(3));
    assert_eq!([f::peek(1), f::peek(2), f::peek(3)], [Some(1), Some(2), Some(3)]);
}

#[test]
fn the_default_policy_keeps_a_working_set_through_a_scan() {
    #[memoize(capacity = 100, handle)]
    fn f(n: u32) -> u32 {
        n
    }
    let (working_set, scan) = (0..50, 1000..2000);
    for n in working_set.clone().cycle().take(500).chain(scan) {
        f(n);
    }
    let kept = working_set.filter_map(f::peek).count();
    assert!(kept >= 45, "{kept} of 50 were kept");
}

#[test]
fn the_default_policy_follows_a_working_set_that_moves() {
    #[memoize(capacity = 100, handle)]
    fn f(n: u32) -> u32 {
        n
    }
    for working_set in [0..80, 100..180, 200..280] {
        for n in working_set.clone().cycle().take(4000) {
            f(n);
        }
        let kept = working_set.filter_map(f::peek).count();
        assert!(kept >= 72, "{kept} of 80 were kept");
    }
}

#[test]
fn lru_misses_exactly_when_a_textbook_lru_does() {
    #[memoize(capacity = 16, policy = lru, skip(ran))]
    fn f(key: u64, ran: &mut bool) -> u64 {
        *ran = true;
        key
    }
    let (mut oldest_first, mut random) = (Vec::new(), 1_u64);
    for step in 0..20_000 {
        random = random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        // Long stretches of hits alternate with stretches of misses.
        let key = (random >> 33) % if step / 1000 % 2 == 0 { 16 } else { 30 };
        let mut ran = false;
        f(key, &mut ran);
        assert_eq!(ran, !oldest_first.contains(&key), "at step {step}");
        oldest_first.retain(|&other| other != key);
        oldest_first.push(key);
        oldest_first.drain(..oldest_first.len().saturating_sub(16));
    }
}

#[test]
fn cost_keeps_what_took_longest_to_compute() {
    #[memoize(capacity = 8, policy = cost, handle)]
    fn f(n: u32) -> u32 {
        if n == 3 {
            std::thread::sleep(Duration::from_millis(100));
        }
        n
    }
    assert!((0..50).all(|n| f(n) == n));
    assert_eq!(f::peek(3), Some(3));
}

#[test]
fn importance_keeps_the_most_important_but_not_for_ever() {
    #[memoize(capacity = 4, importance = |v| if *v == 0 { 100 } else { 1 }, handle)]
    fn f(n: u32) -> u32 {
        n
    }
    assert!((0..50).all(|n| f(n) == n));
    assert_eq!(f::peek(0), Some(0));
    assert!((50..5000).all(|n| f(n) == n));
    assert_eq!(f::peek(0), None);
}

#[test]
fn the_greatest_importance_does_not_overflow() {
    #[memoize(capacity = 2, policy = cost, importance = |_| u64::MAX, handle)]
    fn f(n: u32) -> u32 {
        n
    }
    assert!((0..50).all(|n| f(n) == n && f(n) == n));
    assert_eq!((f::stats().misses, f::stats().entries), (50, 2));
}

#[test]
fn on_evict_is_told_once_of_each_entry_that_leaves_and_why() {
    static CLOCK: ManualClock = ManualClock::new();
    static LEFT: Log<(String, usize, Cause)> = Log::new();
    #[memoize(
        capacity = 1, ttl = 10, clock = &CLOCK, handle, tags = ["on_evict"],
        on_evict = |key, v, cause| LEFT.push((key.clone(), *v, cause)),
    )]
    fn f(_name: &str) -> usize {
        run!()
    }
    let expire = || CLOCK.advance(secs(10));
    let ways: [(Cause, &dyn Fn()); 10] = [
        (Cause::Capacity, &|| _ = f("b")),
        (Cause::Replaced, &|| f::prime("a", 0)),
        (Cause::Replaced, &|| _ = f::refresh("a")),
        (Cause::Invalidated, &|| _ = f::invalidate("a")),
        (Cause::Invalidated, &f::clear),
        (Cause::Invalidated, &|| invalidate_tag("on_evict")),
        (Cause::Expired, &|| _ = (expire(), f("a"))),
        (Cause::Expired, &|| _ = (expire(), f("b"))),
        (Cause::Expired, &|| _ = (expire(), f::cache().sweep())),
        (Cause::Capacity, &|| f::cache().set_capacity(0)),
    ];
    for (way, (cause, remove)) in ways.into_iter().enumerate() {
        f::clear();
        LEFT.take();
        let value = f("a");
        remove();
        assert_eq!(LEFT.take(), [("a".to_owned(), value, cause)], "way {way}");
    }
}

#[test]
fn on_evict_is_not_told_of_a_value_that_never_entered() {
    static LEFT: Log<usize> = Log::new();
    #[memoize(
        capacity = 5, weight = |v| *v, cache_if = |v| *v != 1, handle,
        on_evict = |_, v, _| LEFT.push(*v),
    )]
    fn f(n: usize) -> Result<usize, ()> {
        if n == 0 { Err(()) } else { Ok(n) }
    }
    assert_eq!([0, 1, 2, 6].map(f), [Err(()), Ok(1), Ok(2), Ok(6)]);
    f::clear();
    assert_eq!(LEFT.take(), [2]);
}

/// Its hits are on a copy, of which the policy hears nothing.
#[test]
fn the_default_policy_keeps_the_hottest_number_among_other_hot_ones() {
    #[memoize(capacity = 50)]
    fn f(_n: u32) -> usize {
        run!()
    }
    for n in 0..2000 {
        (0..5).for_each(|_| _ = f(n));
        assert_eq!(f(0), 1);
    }
}

#[test]
fn of_entries_that_are_used_equally_often_the_lighter_are_kept() {
    #[memoize(capacity = 40_000, weight = |n| if n % 2 == 0 { 100 } else { 2000 }, handle)]
    fn f(n: u32) -> u32 {
        n
    }
    let mut random = 1_u64;
    for _ in 0..20_000 {
        random = random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        f((random >> 33) as u32 % 200);
    }
    // A policy that ignored weights would keep about 19 of each kind.
    let light = (0..200).step_by(2).filter_map(f::peek).count();
    assert!(light >= 45, "{light} of 100 were kept");
}

#[test]
fn a_heavy_entry_in_steady_use_outlasts_light_ones_that_are_used_once() {
    static HEAVY_RUNS: AtomicUsize = AtomicUsize::new(0);
    #[memoize(capacity = 10_000, weight = |n| if *n == 0 { 800 } else { 100 })]
    fn f(n: u32) -> u32 {
        HEAVY_RUNS.fetch_add(usize::from(n == 0), Relaxed);
        n
    }
    for n in 1..5000 {
        [0, 0, 0, n].into_iter().for_each(|n| _ = f(n));
    }
    assert!(HEAVY_RUNS.load(Relaxed) <= 5, "{HEAVY_RUNS:?} runs");
}
