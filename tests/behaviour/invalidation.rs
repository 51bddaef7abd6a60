//! Invalidation wins, on every thread and against runs in flight. Promise 6.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;

use memo_runtime::{Cache, ManualClock, Slot, invalidate_tag, memoize};

use crate::run;
use crate::support::*;

/// For each way to remove the entry of `f(7)`, the three things that removal must beat.
macro_rules! removals {
    ($($name:ident: ($($options:tt)*) $remove:expr;)*) => {$(
        mod $name {
            use super::*;

            macro_rules! subject {
                ($gate:expr) => {
                    static GATE: Gate = $gate;
                    #[allow(dead_code)]
                    static OWN: Cache<u8, usize> = Cache::new();
                    #[allow(dead_code)]
                    static SLOT: Slot<usize> = Slot::new();
                    #[allow(dead_code)]
                    fn tag() -> String {
                        format!("{:p}", &GATE)
                    }
                    #[memoize($($options)*)]
                    async fn f(_n: u8) -> usize {
                        GATE.hold_async().await
                    }
                    fn remove() {
                        $remove;
                    }
                };
            }

            #[test]
            fn a_later_call_joins_the_later_run_and_the_earlier_is_not_stored() {
                subject!(Gate::new());
                let a = start(f(7));
                remove();
                let b = start(f(7));
                GATE.open(1);
                assert_eq!(finish(a), 1);
                let third = start(f(7));
                GATE.open(2);
                assert_eq!([finish(b), finish(third), finish(f(7))], [2; 3]);
            }

            #[test]
            fn an_earlier_run_that_ends_last_replaces_nothing() {
                subject!(Gate::holding(1, 1));
                let a = start(f(7));
                remove();
                assert_eq!(finish(f(7)), 2);
                GATE.open(1);
                assert_eq!([finish(a), finish(f(7))], [1, 2]);
            }

            #[test]
            fn a_thread_that_was_hitting_sees_it_at_once() {
                subject!(Gate::holding(0, 0));
                for run in 1..=3 {
                    assert!((0..50).all(|_| finish(f(7)) == run));
                    elsewhere(remove);
                }
            }
        }
    )*};
}

removals! {
    invalidate: (handle) assert!(f::invalidate(7) || GATE.runs() == 1);
    invalidate_in_a_bounded_cache: (handle, capacity = 2, ttl = "1h") f::invalidate(7);
    invalidate_the_last_call: (handle, last) f::invalidate(7);
    clear: (handle) f::clear();
    by_tag: (tags = [tag()]) invalidate_tag(&tag());
    disable_and_enable: (handle) [false, true].into_iter().for_each(|on| f::cache().set_enabled(on));
    invalidate_in_an_own_cache: (cache = OWN) OWN.invalidate(&7);
    invalidate_if_in_an_own_cache: (cache = OWN) OWN.invalidate_if(|&key, _| key == 7);
    tag_in_an_own_cache: (cache = OWN, tags = [tag()]) invalidate_tag(&tag());
    clear_a_slot: (cache = SLOT, key = ()) SLOT.clear();
}

#[test]
fn among_threads_too_a_later_call_joins_the_later_run() {
    static GATE: Gate = Gate::new();
    #[memoize(handle)]
    fn f(_name: &str) -> usize {
        GATE.hold()
    }
    let a = spawn(|| f("k"));
    GATE.reached(1);
    f::invalidate("k");
    let b = spawn(|| f("k"));
    GATE.reached(2);
    GATE.open(1);
    assert_eq!((a.join(), f::peek("k")), (1, None));
    let third = spawn(|| f("k"));
    GATE.open(2);
    assert_eq!([b.join(), third.join(), f("k")], [2; 3]);
}

#[test]
fn prime_and_refresh_beat_a_run_in_flight() {
    static GATE: Gate = Gate::holding(1, 2);
    #[memoize(handle)]
    async fn f(_n: u8) -> usize {
        GATE.hold_async().await
    }
    let calls = [start(f(1)), start(f(2))];
    f::prime(1, 99);
    assert_eq!([finish(f::refresh(2)), finish(f(1))], [3, 99]);
    GATE.open(1);
    GATE.open(2);
    assert_eq!(calls.map(finish), [1, 2]);
    assert_eq!([finish(f(1)), finish(f(2))], [99, 3]);
}

#[test]
fn invalidating_another_key_or_tag_leaves_a_run_alone() {
    static GATE: Gate = Gate::new();
    #[memoize(handle, tags = [format!("bystander:{n}")])]
    async fn f(n: u8) -> usize {
        GATE.hold_async().await
    }
    let runner = start(f(1));
    f::invalidate(2);
    invalidate_tag("bystander:2");
    let waiter = start(f(1));
    GATE.open(1);
    assert_eq!(([runner, waiter].map(finish), f::peek(1)), ([1, 1], Some(1)));
}

#[test]
fn an_invalidated_value_is_not_served_stale() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::new();
    #[memoize(ttl = 10, stale = 10, clock = &CLOCK, handle)]
    async fn f() -> Result<usize, usize> {
        Err(GATE.hold_async().await)
    }
    f::prime(99);
    CLOCK.advance(secs(10));
    let _refresher = start(f());
    assert_eq!(finish(f()), Ok(99));
    f::invalidate();
    GATE.open(2);
    assert_eq!(finish(f()), Err(2));
}

#[test]
fn a_run_begun_out_of_impatience_is_invalidated_too() {
    static GATE: Gate = Gate::holding(1, 2);
    #[memoize(wait = 0, handle)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let calls = [start(f()), start(f())];
    f::invalidate();
    GATE.open(1);
    GATE.open(2);
    assert_eq!((calls.map(finish), f::peek()), ([1, 2], None));
}

#[test]
fn a_body_that_invalidates_its_own_key_is_not_stored() {
    #[memoize(handle)]
    fn f() -> usize {
        f::invalidate();
        run!()
    }
    assert_eq!(elsewhere(|| [f(), f()]), [1, 2]);
}

#[test]
fn racing_readers_never_see_a_value_from_before_an_invalidation() {
    static SOURCE: AtomicUsize = AtomicUsize::new(0);
    static INVALIDATED: AtomicUsize = AtomicUsize::new(0);
    #[memoize(handle)]
    fn read() -> usize {
        SOURCE.load(SeqCst)
    }
    let (started, readers_ready) = mpsc::channel();
    let readers = [started.clone(), started].map(|started| {
        spawn(move || {
            started.send(()).unwrap();
            let mut floor = 0;
            while floor < 20_000 {
                floor = INVALIDATED.load(SeqCst);
                assert!(read() >= floor);
            }
        })
    });
    assert_eq!(readers_ready.iter().take(2).count(), 2);
    for version in 1..=20_000 {
        SOURCE.store(version, SeqCst);
        read::invalidate();
        INVALIDATED.store(version, SeqCst);
    }
    readers.into_iter().for_each(Caller::join);
}

#[test]
fn a_tag_removes_exactly_its_entries_from_every_cache() {
    static LABELLED: Log<u8> = Log::new();
    fn label(id: u8) -> String {
        LABELLED.push(id);
        format!("user:{id}")
    }
    #[memoize(tags = ["users", label(id)])]
    fn user(id: u8) -> usize {
        run!()
    }
    #[memoize(tags = [format!("user:{id}")], last)]
    fn orders(id: u8) -> usize {
        run!()
    }
    let all = || [user(1), user(12), orders(1)];
    assert_eq!([all(), all()], [[1, 2, 1]; 2]);
    assert_eq!(LABELLED.take(), [1, 12], "tags are made only on a miss");
    invalidate_tag("user:1");
    assert_eq!(all(), [3, 2, 2]);
    invalidate_tag("users");
    assert_eq!(all(), [4, 5, 2]);
}

#[test]
fn an_entry_has_the_tags_of_the_call_that_stored_it() {
    #[memoize(key = (), tags = [tag], handle)]
    fn f(tag: &str) -> usize {
        run!()
    }
    assert_eq!([f("retagged:old"), f::refresh("retagged:new")], [1, 2]);
    invalidate_tag("retagged:old");
    assert_eq!(f::peek(""), Some(2));
    invalidate_tag("retagged:new");
    assert_eq!(f::peek(""), None);
}

#[test]
fn a_primed_entry_has_its_tags() {
    #[memoize(tags = [format!("primed:{id}")], handle)]
    fn f(id: u8) -> u8 {
        id
    }
    f::prime(1, 99);
    invalidate_tag("primed:1");
    assert_eq!(f(1), 1);
}

#[test]
fn a_refresh_is_joined_and_stored_though_an_older_run_ends_first() {
    static GATE: Gate = Gate::new();
    #[memoize(handle)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    let (older, refresh, later) = (start(f::refresh()), start(f::refresh()), start(f()));
    GATE.open(1);
    assert_eq!(finish(older), 1);
    GATE.open(2);
    assert_eq!([finish(refresh), finish(later), finish(f())], [2; 3]);
}

#[test]
fn under_eq_an_invalidation_beats_every_run_whose_key_it_matches() {
    static GATE: Gate = Gate::holding(1, 2);
    #[memoize(handle, last, eq = |old, new| old.abs_diff(*new) <= 1)]
    async fn f(_n: u8) -> usize {
        GATE.hold_async().await
    }
    let (low, high) = (start(f(1)), start(f(3)));
    f::invalidate(2);
    (1..=2).for_each(|run| GATE.open(run));
    assert_eq!([finish(low), finish(high)], [1, 2]);
    assert_eq!(f::peek(2), None);
}
