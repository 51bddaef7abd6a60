//! `jitter`.

use memo_runtime::{Cache, ManualClock, memoize};

use crate::support::*;

const KEYS: u32 = 1000;

/// How many of the keys are `fresh` after each of these steps, in seconds.
fn survivors<const N: usize>(
    clock: &ManualClock,
    steps: [u64; N],
    fresh: impl Fn(u32) -> bool,
) -> [usize; N] {
    steps.map(|seconds| {
        clock.advance(secs(seconds));
        (0..KEYS).filter(|&key| fresh(key)).count()
    })
}

/// Within nine standard deviations of an even draw.
#[track_caller]
fn assert_spread([before, quarter, half, after]: [usize; 4]) {
    assert_eq!((before, after), (KEYS as usize, 0));
    assert!(quarter.abs_diff(750) < 125 && half.abs_diff(500) < 145, "{} {}", quarter, half);
}

#[test]
fn entries_made_together_expire_evenly_over_the_jitter() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 100, jitter = 20, clock = &CLOCK, handle)]
    fn f(_n: u32) {}
    (0..KEYS).for_each(|n| if n % 2 == 0 { f(n) } else { f::prime(n, ()) });
    assert_spread(survivors(&CLOCK, [79, 6, 5, 10], |n| f::peek(n).is_some()));
}

#[test]
fn it_takes_at_most_half_of_the_shorter_lifetime() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 1000, expires = |_| secs(40), jitter = "1d", clock = &CLOCK, handle)]
    fn f(_n: u32) {}
    (0..KEYS).for_each(f);
    assert_spread(survivors(&CLOCK, [19, 6, 5, 10], |n| f::peek(n).is_some()));
}

#[test]
fn an_entry_keeps_its_amount_through_hits_compaction_and_set_ttl() {
    static CLOCK: ManualClock = ManualClock::new();
    let cache = Cache::builder().ttl(secs(100)).jitter(secs(20)).clock(&CLOCK).build();
    (0..20 * KEYS).for_each(|n| cache.insert(n, ()));
    cache.invalidate_if(|&n, ()| n >= KEYS);
    cache.set_ttl(secs(10));
    assert_eq!(survivors(&CLOCK, [4], |n| cache.get(&n).is_some()), [KEYS as usize]);
    cache.set_ttl(secs(200));
    assert_spread(survivors(&CLOCK, [175, 6, 5, 10], |n| cache.get(&n).is_some()));
}
