//! `expire`: ending an entry's fresh period by hand.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use memo_runtime::{Cache, Cause, ManualClock, Source, memoize};

use crate::run;
use crate::support::{Log, NANOSECOND, finish, pause, secs, start};

#[test]
fn the_stale_period_begins_at_the_first_expire_and_no_longer_ttl_undoes_that() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle, ttl = 1000, jitter = 400, stale = 100, clock = &CLOCK)]
    fn value(_id: u32) -> Result<usize, ()> {
        Some(run!()).filter(|&run| run <= 2).ok_or(())
    }
    assert!(!value::expire(1));
    assert_eq!([value(1), value(2)], [Ok(1), Ok(2)]);
    CLOCK.advance(secs(300));
    assert!(value::expire(1));
    value::cache().set_ttl(secs(5000));
    assert_eq!([value::peek(1), value::peek(2)], [None, Some(2)]);
    CLOCK.advance(secs(100) - NANOSECOND);
    assert!(!value::expire(1));
    assert_eq!(value::with_source(1), (Ok(1), Source::Stale));
    CLOCK.advance(NANOSECOND);
    assert_eq!(value(1), Err(()));
}

#[test]
fn without_stale_the_entry_is_removed_as_expired() {
    static LEFT: Log<Cause> = Log::new();
    let cache = Cache::builder().on_evict(|_, _, cause| LEFT.push(cause)).build();
    assert!(!cache.expire("a"));
    cache.insert("a".to_owned(), 1);
    assert_eq!([cache.expire("a"), cache.expire("a")], [true, false]);
    assert_eq!((cache.len(), cache.stats().expirations), (0, 1));
    assert_eq!(LEFT.take(), [Cause::Expired]);
}

#[test]
fn it_reaches_a_hot_entry_of_a_cache_that_has_no_ttl() {
    #[memoize(handle, stale = "1h")]
    fn value(_id: u32) -> usize {
        run!()
    }
    for run in 1..=3 {
        (0..10_000).for_each(|_| assert_eq!(value(1), run));
        assert!(value::expire(1));
    }
}

#[test]
fn it_works_for_local_last_and_batch_functions() {
    #[memoize(handle, local)]
    fn local() -> usize {
        run!()
    }
    #[memoize(handle, last, stale = 60, eq = |old, new| old / 10 == new / 10)]
    fn last(_id: u32) -> usize {
        run!()
    }
    #[memoize(handle, batch = ids, in_order)]
    fn batch(ids: &[u32]) -> Vec<usize> {
        vec![run!(); ids.len()]
    }
    assert_eq!((local(), local::expire(), local()), (1, true, 2));
    assert_eq!((last(11), last::expire(21), last::expire(12), last(11)), (1, false, true, 2));
    assert_eq!((batch(&[1, 2]), batch::expire(2), batch(&[1, 2])), (vec![1, 1], true, vec![1, 2]));
}

#[test]
fn a_run_that_began_earlier_is_neither_joined_nor_stored() {
    #[memoize(handle, stale = "1h")]
    async fn value() -> usize {
        let run = run!();
        pause().await;
        run
    }
    let early = start(value());
    assert!(!value::expire());
    let late = start(value());
    assert_eq!((finish(early), value::peek(), finish(late)), (1, None, 2));

    assert!(value::expire());
    let refresh = start(value());
    assert!(!value::expire());
    assert_eq!((finish(refresh), value::peek(), finish(value())), (3, None, 4));
}

#[test]
fn a_refresh_that_began_earlier_still_falls_back_to_the_stale_value() {
    #[memoize(handle, stale = "1h")]
    async fn value() -> Result<u32, ()> {
        pause().await;
        Err(())
    }
    value::prime(1);
    value::expire();
    let refresh = start(value());
    value::expire();
    assert_eq!(finish(refresh), Ok(1));
}

#[test]
fn dependants_expire_with_it_at_any_depth_whether_it_stays_goes_or_was_evicted() {
    static CLOCK: ManualClock = ManualClock::new();
    static DOWN: AtomicBool = AtomicBool::new(false);
    #[memoize(cache = *inputs, key = id)]
    fn input(inputs: &Cache<u32, ()>, id: u32) {}
    #[memoize(track, handle, skip(inputs))]
    fn middle(inputs: &Cache<u32, ()>, id: u32) {
        input(inputs, id);
    }
    #[memoize(track, handle, skip(inputs), stale = 100, clock = &CLOCK)]
    fn top(inputs: &Cache<u32, ()>, id: u32) -> Result<(), ()> {
        if DOWN.load(SeqCst) {
            return Err(());
        }
        middle(inputs, id);
        Ok(())
    }
    let builders =
        [Cache::builder().stale(secs(5)), Cache::builder(), Cache::builder().capacity(0)];
    for builder in builders {
        let inputs = builder.build();
        DOWN.store(false, SeqCst);
        assert_eq!([1, 2, 3].map(|id| top(&inputs, id)), [Ok(()); 3]);
        DOWN.store(true, SeqCst);
        CLOCK.advance(secs(1000));
        inputs.expire(&1);
        inputs.expire(&2);
        assert_eq!([1, 2, 3].map(middle::peek), [None, None, Some(())]);
        assert_eq!(top::with_source(&inputs, 1), (Ok(()), Source::Stale));
        inputs.invalidate(&1);
        assert_eq!(top(&inputs, 1), Err(()));
        CLOCK.advance(secs(100) - NANOSECOND);
        assert_eq!(top(&inputs, 2), Ok(()));
        CLOCK.advance(NANOSECOND);
        assert_eq!([top(&inputs, 2), top(&inputs, 3)], [Err(()), Ok(())]);
        inputs.clear();
    }
}

#[test]
fn a_dependants_run_that_began_earlier_is_neither_joined_nor_stored() {
    #[memoize(handle, stale = "1h")]
    fn input() -> usize {
        run!()
    }
    #[memoize(track, handle)]
    async fn top() -> usize {
        let value = input();
        pause().await;
        value
    }
    let early = start(top());
    input::expire();
    let late = start(top());
    assert_eq!((finish(early), top::peek()), (1, None));
    assert_eq!((finish(late), top::peek()), (2, Some(2)));
}
