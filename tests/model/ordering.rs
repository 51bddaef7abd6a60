//! A race that only real processors show, and seldom unless the build is optimized.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use memo_runtime::memoize;

use support::effort;

#[memoize(handle, skip(version))]
fn versioned(_key: u64, version: u64) -> u64 {
    version
}

/// Two threads each invalidate a hot key and then call with the other's. One of the invalidations
/// returned before the other thread's call began, so the two cannot both get an old value.
#[test]
fn an_invalidation_shows_on_other_threads_when_it_returns() {
    // In a small cache each removal is followed by a reclaim, which hides the race.
    (32..8000).for_each(|key| versioned::prime(key, 0));
    let arrivals = AtomicU64::new(0);
    let meet = || {
        let both = (arrivals.fetch_add(1, SeqCst) | 1) + 1;
        for _ in (0..).take_while(|_| arrivals.load(SeqCst) < both).skip(2000) {
            thread::yield_now();
        }
    };
    let side = |side: u64| {
        let mut rng = fastrand::Rng::with_seed(side);
        let round = |round: u64| {
            let own = round % 16 * 2 + side;
            versioned::prime(own, round);
            (0..40).for_each(|_| _ = versioned(own, 0));
            meet();
            versioned(own ^ 1, 0);
            meet();
            (0..rng.u8(..)).for_each(|step| _ = std::hint::black_box(step));
            versioned::invalidate(own);
            let old = versioned(own ^ 1, 0) == round;
            meet();
            old
        };
        (1..=2000 * effort()).map(round).collect::<Vec<_>>()
    };
    let olds = thread::scope(|scope| {
        [0, 1].map(|which| scope.spawn(move || side(which))).map(|it| it.join().unwrap())
    });
    assert_eq!(olds[0].iter().zip(&olds[1]).filter(|&(&a, &b)| a && b).count(), 0);
}
