//! `track`: an entry lives no longer than any memoized result that it was made from.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{LazyLock, mpsc};

use memo_runtime::{
    Cache, Cause, ManualClock, Slot, invalidate_tag, memoize, untracked, untracked_async,
};

use crate::run;
use crate::support::{
    Gate, Log, NANOSECOND, Token, elsewhere, finish, panics, pause, secs, spawn, start,
};

/// Defines `input`, which has these options, and `middle` and `top`, each made from the one before.
/// All return the number of their run.
macro_rules! chain {
    (tagged $prefix:literal, $($option:tt)*) => {
        chain!(@ id, tags = [format!("{}:{}", $prefix, id)], $($option)*);
    };
    (@ $id:ident, $($option:tt)*) => {
        #[memoize(handle, $($option)*)]
        fn input($id: u32) -> usize {
            run!()
        }
        #[allow(dead_code, reason = "some tests need only the input")]
        #[memoize(track, handle)]
        fn middle(id: u32) -> usize {
            input(id);
            run!()
        }
        #[allow(dead_code, reason = "some tests need only the input")]
        #[memoize(track, handle)]
        fn top(id: u32) -> usize {
            middle(id);
            run!()
        }
    };
    ($($option:tt)*) => {
        chain!(@ _id, $($option)*);
    };
}

#[test]
fn each_way_to_change_a_key_removes_what_was_made_from_it_and_nothing_else() {
    chain!(tagged "tracked",);
    let changes: [fn(); 4] = [
        || assert!(input::invalidate(1)),
        || input::prime(1, 0),
        || _ = input::refresh(1),
        || invalidate_tag("tracked:1"),
    ];
    let other = top(2);
    for change in changes {
        assert_eq!(top(1), top(1));
        change();
        assert_eq!((middle::peek(1), top::peek(1), top::peek(2)), (None, None, Some(other)));
    }
}

#[test]
fn each_way_to_empty_a_cache_removes_what_was_made_from_it() {
    chain!();
    let changes: [fn(); 2] = [input::clear, || input::cache().set_enabled(false)];
    for change in changes {
        assert_eq!(top(1), top(1));
        change();
        assert_eq!(top::peek(1), None);
    }
    assert_ne!(top(1), top(1), "it was made from a cache that keeps nothing");
}

#[test]
fn a_change_to_an_evicted_key_still_reaches_what_was_made_from_it() {
    chain!(tagged "evicted", capacity = 1);
    let changes: [fn(); 5] = [
        || assert!(!input::invalidate(1)),
        || input::prime(1, 0),
        || _ = input::refresh(1),
        || invalidate_tag("evicted:1"),
        input::clear,
    ];
    middle::cache().set_capacity(1);
    for change in changes {
        let made = top(1);
        top::refresh(2);
        assert_eq!((input::peek(1), middle::peek(1), top::peek(1)), (None, None, Some(made)));
        // Running again is no change.
        middle(1);
        middle(2);
        assert_eq!((input::peek(1), top::peek(1)), (None, Some(made)));
        change();
        assert_eq!(top::peek(1), None);
        input::clear();
    }
}

#[test]
fn a_result_that_had_no_room_is_followed_all_the_same() {
    chain!(capacity = 0);
    assert_eq!(top(1), top(1));
    input::invalidate(2);
    assert!(top::peek(1).is_some());
    input::invalidate(1);
    assert_eq!(top::peek(1), None);
}

#[test]
fn a_hit_is_a_use_however_hot_the_entry() {
    chain!();
    for _ in 0..10_000 {
        input(1);
    }
    top(1);
    assert_eq!(input::stats().hits, 10_000);
    input::invalidate(1);
    assert_eq!(top::peek(1), None);
}

#[test]
fn keys_with_one_hash_or_an_equality_of_their_own_are_followed() {
    {
        chain!(last);
        let made = [top(1), top(2)];
        assert_eq!([top(1), top(2)], made);
        input::invalidate(1);
        assert_eq!(top::peek(1), None);
    }
    chain!(last, eq = |old, new| old / 10 == new / 10);
    for key in [10, 20, 30] {
        top(11);
        top(21);
        top(31);
        input::invalidate(key);
        assert_eq!(top::peek(key + 1), None);
    }
}

#[test]
fn a_cache_that_the_user_owns_is_followed_and_follows() {
    static INPUTS: LazyLock<Cache<u32, u32>> = LazyLock::new(Cache::new);
    #[memoize(cache = INPUTS)]
    fn input(id: u32) -> u32 {
        id
    }
    struct Doubler(Cache<u32, u32>);
    impl Doubler {
        #[memoize(track, cache = self.0)]
        fn double(&self, id: u32) -> u32 {
            2 * input(id)
        }
    }
    let (doubler, dropped) = (Doubler(Cache::new()), Doubler(Cache::new()));
    assert_eq!([1, 2, 3, 4].map(|id| doubler.double(id) + dropped.double(id)), [4, 8, 12, 16]);
    drop(dropped);
    INPUTS.insert(1, 10);
    INPUTS.invalidate(&2);
    INPUTS.invalidate_if(|_, value| *value == 3);
    assert_eq!([1, 2, 3, 4].map(|id| doubler.0.get(&id)), [None, None, None, Some(8)]);

    // A predicate cannot be asked about a value that is gone.
    INPUTS.set_capacity(0);
    assert_eq!(doubler.0.get(&4), Some(8));
    INPUTS.invalidate_if(|_, _| false);
    assert_eq!(doubler.0.get(&4), None);
}

#[test]
fn a_predicate_reaches_a_stale_entry_through_an_expired_one() {
    static CLOCK: ManualClock = ManualClock::new();
    static INPUTS: LazyLock<Cache<(), ()>> =
        LazyLock::new(|| Cache::builder().ttl(secs(1)).clock(&CLOCK).build());
    #[memoize(cache = INPUTS)]
    fn input() {}
    #[memoize(track, handle, stale = 60, clock = &CLOCK)]
    fn top() {
        input();
    }
    top();
    CLOCK.advance(secs(1));
    assert_eq!(top::cache().len(), 1);
    INPUTS.invalidate_if(|_, _| true);
    assert_eq!(top::cache().len(), 0);
}

#[test]
fn a_cache_that_is_dropped_breaks_no_chain() {
    chain!();
    #[memoize(track, cache = cache)]
    fn through(cache: &Cache<(), usize>) -> usize {
        top(1)
    }
    #[memoize(track, handle)]
    fn outer() -> usize {
        through(&Cache::new())
    }
    assert_eq!(Some(outer()), outer::peek());
    input::invalidate(1);
    assert_eq!(outer::peek(), None);
}

#[test]
fn dependants_leave_as_invalidated_before_the_call_returns_even_if_a_listener_panics() {
    static LEFT: Log<(u32, Cause)> = Log::new();
    #[memoize(handle)]
    fn input() {}
    #[memoize(track, handle, skip(token), on_evict = |id, _, cause| {
        LEFT.push((*id, cause));
        assert_eq!((0..50).find_map(top::peek).map(drop), None);
        assert_ne!(id % 10, 0, "on purpose");
    })]
    fn top(_id: u32, token: &Token) -> Token {
        input();
        token.clone()
    }
    let token = Token::default();
    (0..50).for_each(|id| _ = top(id, &token));
    assert!(panics(input::invalidate));
    let mut left = LEFT.take();
    left.sort_by_key(|left| left.0);
    assert_eq!(left, (0..50).map(|id| (id, Cause::Invalidated)).collect::<Vec<_>>());
    assert_eq!(token.copies(), 0);
}

#[test]
fn the_uses_are_those_of_the_latest_run() {
    static LEFT: AtomicBool = AtomicBool::new(true);
    #[memoize(handle)]
    fn side(_left: bool) {}
    #[memoize(track, handle)]
    fn top() {
        side(LEFT.load(SeqCst));
    }
    top();
    LEFT.store(false, SeqCst);
    top::refresh();
    side::invalidate(true);
    assert_eq!(top::peek(), Some(()));
    side::invalidate(false);
    assert_eq!(top::peek(), None);
}

#[test]
fn a_run_keeps_what_it_refreshed_itself_unless_it_also_used_the_old_value() {
    chain!();
    #[memoize(track)]
    fn refresher(uses_old: bool) -> usize {
        uses_old.then(|| input(1));
        input::refresh(1);
        run!()
    }
    top(1);
    assert_eq!(refresher(false), refresher(false));
    assert_eq!(top::peek(1), None);
    assert_ne!(refresher(true), refresher(true));
}

#[test]
fn calls_that_are_hidden_or_belong_to_another_are_not_uses() {
    static SLOT: Slot<usize> = Slot::new();
    static OWN: Cache<u32, usize> = Cache::new();
    chain!();
    #[memoize]
    fn plain() -> usize {
        input(1)
    }
    #[memoize(local, handle)]
    fn local() -> usize {
        input(2)
    }
    #[memoize(cache = SLOT)]
    fn slot() -> usize {
        input(3)
    }
    #[memoize(track, handle)]
    fn outer() {
        plain();
        local();
        slot();
        OWN.get_or_insert_with(&0, || 0);
        OWN.get(&0);
        untracked(|| middle(4));
        finish(untracked_async(async { input(5) }));
        elsewhere(|| input(6));
        input::peek(7);
        input(8);
    }
    input(7);
    outer();
    (1..8).for_each(|id| assert!(input::invalidate(id)));
    local::clear();
    SLOT.clear();
    OWN.clear();
    assert_eq!((outer::peek(), middle::peek(4)), (Some(()), None));
    input::invalidate(8);
    assert_eq!(outer::peek(), None);
}

#[test]
fn a_scoped_function_passes_its_uses_on_to_each_run_that_calls_it() {
    chain!();
    #[memoize(scoped)]
    fn solve(step: u32) -> usize {
        if step == 0 { untracked(|| solve(1)) + solve(1) + inner() } else { input(1) }
    }
    #[memoize(track, handle)]
    fn inner() -> usize {
        solve(1)
    }
    #[memoize(scoped)]
    fn hidden_first(step: u32) -> usize {
        if step == 0 { untracked(|| hidden_first(1)) + hidden_first(1) } else { input(1) }
    }
    #[memoize(track, handle)]
    fn outer() -> usize {
        hidden_first(0)
    }
    assert_eq!((solve(0), outer()), (3, 2));
    input::invalidate(1);
    assert_eq!((inner::peek(), outer::peek()), (None, None));
}

#[test]
fn an_entry_expires_with_the_first_of_its_inputs() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 60, expires = |life| secs(*life), clock = &CLOCK)]
    fn input(life: u64) -> u64 {
        life
    }
    #[memoize(track, clock = &CLOCK)]
    fn middle(life: u64) -> u64 {
        input(life) + input(1000)
    }
    #[memoize(track, handle, clock = &CLOCK)]
    fn top(life: u64) -> u64 {
        middle(life)
    }
    input(1000);
    CLOCK.advance(secs(10));
    top(0);
    top(20);
    top(500);
    assert_eq!(top::peek(0), None);
    for (life, left) in [(20, 20), (500, 30)] {
        CLOCK.advance(secs(left) - NANOSECOND);
        assert!(top::peek(life).is_some());
        CLOCK.advance(NANOSECOND);
        assert_eq!(top::peek(life), None);
    }
}

#[test]
fn an_entry_expires_with_an_input_on_another_clock() {
    static CLOCK: ManualClock = ManualClock::new();
    {
        chain!(ttl = 60, clock = &CLOCK);
        top(1);
        CLOCK.advance(secs(60) - NANOSECOND);
        assert!(top::peek(1).is_some());
        CLOCK.advance(NANOSECOND);
        assert_eq!(top::peek(1), None);
    }
    chain!(ttl = "1h");
    #[memoize(track, handle, clock = &CLOCK)]
    fn manual() {
        top(1);
    }
    manual();
    assert_eq!(manual::peek(), Some(()));
    CLOCK.advance(secs(3600));
    assert_eq!(manual::peek(), None);
}

#[test]
fn an_entry_expires_with_its_input_in_real_time() {
    chain!(ttl = "20ms");
    let made = top(1);
    std::thread::sleep(secs(1) / 50);
    assert_ne!(top(1), made);
}

#[test]
fn a_shorter_ttl_reaches_what_was_made_under_the_longer() {
    static CLOCK: ManualClock = ManualClock::new();
    chain!(ttl = 60, capacity = 1, clock = &CLOCK);
    let made = [top(1), top(2)];
    input::cache().set_ttl(secs(90));
    assert_eq!([top(1), top(2)], made);
    input::cache().set_ttl(secs(10));
    CLOCK.advance(secs(10));
    assert_eq!((top::peek(1), top::peek(2)), (None, None));
}

#[test]
fn an_idle_input_removes_nothing_and_breaks_no_chain() {
    static CLOCK: ManualClock = ManualClock::new();
    chain!(idle = 10, clock = &CLOCK);
    let made = top(1);
    CLOCK.advance(secs(1000));
    input::cache().sweep();
    assert_eq!((input::cache().len(), top::peek(1)), (0, Some(made)));
    input::invalidate(1);
    assert_eq!(top::peek(1), None);
}

#[test]
fn a_stale_period_follows_an_expiry_and_never_an_invalidation() {
    static CLOCK: ManualClock = ManualClock::new();
    static DOWN: AtomicBool = AtomicBool::new(false);
    #[memoize(handle, ttl = 10, clock = &CLOCK)]
    fn input() -> Result<usize, ()> {
        if DOWN.load(SeqCst) { Err(()) } else { Ok(run!()) }
    }
    #[memoize(track, stale = 100, clock = &CLOCK)]
    fn top() -> Result<usize, ()> {
        input()
    }
    assert_eq!(top(), Ok(1));
    CLOCK.advance(secs(10));
    DOWN.store(true, SeqCst);
    assert_eq!(top(), Ok(1));
    input::invalidate();
    assert_eq!(top(), Err(()));
}

#[test]
fn a_run_that_refreshes_its_stale_input_is_kept() {
    static CLOCK: ManualClock = ManualClock::new();
    chain!(idle = 10, stale = 100, clock = &CLOCK);
    #[memoize(track)]
    fn later() -> usize {
        input(1) + 100 * run!()
    }
    top(1);
    CLOCK.advance(secs(10));
    assert_eq!([later(), later()], [102, 102]);
    assert_eq!(top::peek(1), None);
}

#[test]
fn what_is_made_from_an_error_a_panic_or_a_refused_or_stale_value_is_not_kept_at_any_depth() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(cache_if = |v| *v != "refused", idle = 10, stale = 100, clock = &CLOCK)]
    fn input(kind: &'static str) -> Result<&'static str, ()> {
        assert_ne!(kind, "panic", "on purpose");
        if kind == "error" || kind == "stale" && run!() > 1 { Err(()) } else { Ok(kind) }
    }
    #[memoize(track)]
    fn middle(kind: &'static str) {
        panics(|| input(kind));
    }
    #[memoize(track)]
    fn top(kind: &'static str) -> usize {
        middle(kind);
        run!()
    }
    input("stale").unwrap();
    CLOCK.advance(secs(10));
    for kind in ["error", "panic", "refused", "stale", "fine"] {
        assert_eq!(top(kind) == top(kind), kind == "fine", "{kind}");
    }
}

#[test]
fn what_is_made_from_a_stale_value_during_anothers_refresh_is_not_kept() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::holding(2, 2);
    #[memoize(idle = 10, stale = 100, clock = &CLOCK)]
    fn input() -> usize {
        GATE.hold()
    }
    #[memoize(track, handle)]
    fn top() -> usize {
        input()
    }
    input();
    CLOCK.advance(secs(10));
    let refresh = spawn(input);
    GATE.reached(2);
    assert_eq!((top(), top::peek()), (1, None));
    GATE.open(2);
    assert_eq!((refresh.join(), top(), top::peek()), (2, 2, Some(2)));
}

#[test]
fn a_run_that_has_used_a_changed_key_is_neither_joined_nor_stored() {
    static GATE: Gate = Gate::holding(1, 1);
    chain!();
    #[memoize(track)]
    fn slow() -> usize {
        top(1);
        GATE.hold()
    }
    #[memoize(track)]
    fn outer() -> usize {
        slow()
    }
    let early = spawn(outer);
    GATE.reached(1);
    input::invalidate(1);
    assert_eq!(elsewhere(outer), 2);
    GATE.open(1);
    assert_eq!((early.join(), outer(), slow()), (1, 2, 2));
}

#[test]
fn the_use_begins_before_the_input_has_a_value_whether_the_call_runs_or_waits() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(handle)]
    async fn input() -> usize {
        GATE.hold_async().await
    }
    #[memoize(track)]
    async fn top(_id: u32) -> usize {
        input().await
    }
    let (runs, waits) = (start(top(1)), start(top(2)));
    input::invalidate();
    assert_eq!([finish(top(1)), finish(top(2))], [2, 2]);
    GATE.open(1);
    assert_eq!([finish(runs), finish(waits), finish(top(1)), finish(top(2))], [1, 1, 2, 2]);
}

#[test]
fn a_waiter_keeps_its_result_and_takes_the_deadline_of_the_run_that_it_joined() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, clock = &CLOCK)]
    async fn input() {
        pause().await;
    }
    #[memoize(track, handle, clock = &CLOCK)]
    async fn top() {
        input().await;
    }
    let (runs, waits) = (start(input()), start(top()));
    finish(runs);
    finish(waits);
    assert_eq!(top::peek(), Some(()));
    CLOCK.advance(secs(10));
    assert_eq!(top::peek(), None);
}

#[test]
fn tasks_that_interleave_on_one_thread_keep_their_own_uses() {
    chain!();
    #[memoize(track, handle)]
    async fn task(first: u32) {
        input(first);
        pause().await;
        futures::future::join(pause(), async { input(first + 1) }).await;
    }
    let (a, b) = (start(task(10)), start(task(20)));
    input(30);
    finish(a);
    finish(b);
    input::invalidate(30);
    input::invalidate(21);
    assert_eq!((task::peek(10), task::peek(20)), (Some(()), None));
    input::invalidate(10);
    assert_eq!(task::peek(10), None);
}

#[test]
fn a_run_that_gave_up_on_a_call_is_not_kept() {
    #[memoize]
    async fn input() {
        pause().await;
    }
    #[memoize(track)]
    fn impatient() -> usize {
        drop(start(input()));
        run!()
    }
    assert_ne!(impatient(), impatient());
}

#[test]
fn a_call_that_answers_through_a_callback_is_a_use() {
    #[memoize(handle, callback = done)]
    fn input(done: impl FnOnce(usize) + Send + 'static) {
        std::thread::spawn(|| done(run!()));
    }
    #[memoize(track)]
    fn top() -> usize {
        let (sender, receiver) = mpsc::channel();
        input(move |value| sender.send(value).unwrap());
        10 * run!() + receiver.recv().unwrap()
    }
    assert_eq!([top(), top()], [11, 11]);
    input::invalidate();
    assert_eq!(top(), 22);
}

#[test]
fn runs_in_a_cycle_end_and_are_not_kept() {
    #[memoize(track, handle, skip(depth))]
    fn ring(node: u32, depth: u32) -> u32 {
        if depth == 0 { 0 } else { 1 + ring((node + 1) % 3, depth - 1) }
    }
    assert_eq!(elsewhere(|| ring(0, 10)), 10);
    assert_eq!(ring::cache().len(), 0);
}

#[test]
fn a_run_that_repeats_its_uses_misses_none() {
    chain!();
    #[memoize(track, handle)]
    fn busy() {
        (0..5000).for_each(|turn| _ = input(turn % 50));
    }
    for id in 0..50 {
        busy();
        input::invalidate(id);
        assert_eq!(busy::peek(), None);
    }
}

#[test]
fn entries_are_followed_after_their_cache_has_shrunk() {
    chain!();
    (0..20_000).for_each(|id| _ = middle(id));
    (20..20_000).for_each(|id| _ = input::invalidate(id));
    input::cache().sweep();
    middle::cache().sweep();
    for id in 0..20 {
        assert_eq!(middle::cache().len(), 20 - id as usize);
        input::invalidate(id);
        assert_eq!(middle::peek(id), None);
    }
}

#[test]
fn a_long_chain_overflows_no_stack_when_it_is_invalidated_or_dropped() {
    #[memoize(track, handle)]
    fn link(n: u32) -> u32 {
        if n == 0 { 0 } else { link(n - 1) + 1 }
    }
    const LINKS: u32 = if support::EMULATED { 10_000 } else { 100_000 };
    let fill = || (0..LINKS).for_each(|n| assert_eq!(link(n), n));
    elsewhere(move || {
        fill();
        link::invalidate(0);
        assert_eq!(link::cache().len(), 0);
    });
    link::cache().set_capacity(10);
    elsewhere(move || {
        fill();
        link::invalidate(0);
        assert_eq!(link::cache().len(), 0);
    });
    elsewhere(move || {
        fill();
        link::cache().set_capacity(0);
    });
}

#[test]
fn each_id_of_a_batch_is_a_use_whether_it_hits_or_runs() {
    #[memoize(batch = ids, in_order, handle)]
    fn inputs(ids: &[u32]) -> Vec<u32> {
        ids.to_vec()
    }
    #[memoize(track, handle)]
    fn total() -> u32 {
        inputs(&[1, 2, 3, 4]).iter().sum()
    }
    for changed in 1..=4 {
        inputs::clear();
        inputs(&[2, 5]);
        total();
        inputs::invalidate(5);
        assert_eq!(total::peek(), Some(10));
        inputs::invalidate(changed);
        assert_eq!(total::peek(), None);
    }
}

#[test]
fn each_entry_of_a_tracked_batch_is_made_from_all_that_its_run_used() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle, ttl = 10, clock = &CLOCK)]
    fn input(id: u32) -> Result<u32, ()> {
        if id == 0 { Err(()) } else { Ok(id) }
    }
    #[memoize(track, batch = ids, in_order, handle, clock = &CLOCK)]
    async fn doubles(ids: &[u32]) -> Vec<u32> {
        pause().await;
        ids.iter().map(|&id| 2 * input(id).unwrap_or(0)).collect()
    }
    #[memoize(track, handle)]
    fn top() -> u32 {
        finish(doubles(&[2, 3])).iter().sum()
    }
    let kept = || (0..6).filter(|&id| doubles::peek(id).is_some()).collect::<Vec<u32>>();
    let fill = || [&[1, 2, 3][..], &[3, 4]].map(|ids| finish(doubles(ids)));
    fill();
    assert_eq!((top(), kept()), (10, vec![1, 2, 3, 4]));
    doubles::invalidate(1);
    assert_eq!((top::peek(), kept()), (Some(10), vec![2, 3, 4]));
    input::invalidate(1);
    assert_eq!((top::peek(), kept()), (None, vec![4]));

    // An id that is invalidated during the run takes no other with it.
    let running = start(doubles(&[1, 2, 3]));
    doubles::invalidate(1);
    finish(running);
    finish(doubles(&[5, 0]));
    assert_eq!(kept(), [2, 3, 4]);
    CLOCK.advance(secs(10));
    assert_eq!(kept(), []);

    drop(start(doubles(&[1, 2])));
    top();
    input::invalidate(3);
    assert_eq!((top::peek(), kept()), (None, vec![]));
}

#[test]
fn a_batch_that_is_given_a_stale_value_spoils_its_caller_and_not_its_other_ids() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(track, batch = ids, in_order, handle, idle = 10, stale = 100, clock = &CLOCK)]
    async fn inputs(ids: &[u32]) -> Vec<u32> {
        pause().await;
        ids.to_vec()
    }
    #[memoize(track, handle)]
    fn top() {
        finish(inputs(&[1, 2]));
    }
    finish(inputs(&[2]));
    CLOCK.advance(secs(10));
    let _refresh = start(inputs(&[2]));
    top();
    assert_eq!((top::peek(), inputs::peek(1)), (None, Some(1)));
}

#[test]
fn a_background_job_records_its_own_uses_and_its_caller_is_not_kept() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(handle)]
    fn input(run: usize) -> usize {
        run
    }
    #[memoize(track, handle, idle = 10, stale = 100, clock = &CLOCK, background = |job| JOBS.push(job))]
    fn middle() -> usize {
        input(run!())
    }
    #[memoize(track, handle)]
    fn top() -> usize {
        let value = middle();
        JOBS.take().into_iter().for_each(elsewhere);
        value
    }
    middle();
    CLOCK.advance(secs(10));
    assert_eq!((top(), top::peek(), top()), (1, None, 2));
    input::invalidate(1);
    assert_eq!(top::peek(), Some(2));
    input::invalidate(2);
    assert_eq!((middle::peek(), top::peek()), (None, None));
}

#[test]
fn what_is_made_from_a_remembered_error_is_not_kept_and_a_change_forgets_the_error() {
    #[memoize(handle)]
    fn input() {}
    #[memoize(track, retry_after = "1h")]
    fn middle() -> Result<(), usize> {
        input();
        Err(run!())
    }
    #[memoize(track)]
    fn top() -> (usize, usize) {
        (middle().unwrap_err(), run!())
    }
    assert_eq!([top(), top(), top()], [(1, 1), (1, 2), (1, 3)]);
    input::invalidate();
    assert_eq!(top(), (2, 4));
}

#[test]
fn an_entry_expires_with_an_input_that_has_jitter() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle, ttl = 100, jitter = 50, clock = &CLOCK)]
    fn input(_id: u32) {}
    #[memoize(track, handle, clock = &CLOCK)]
    fn top(id: u32) {
        input(id);
    }
    (0..10).for_each(input);
    (0..20).for_each(top);
    for _ in 0..100 {
        CLOCK.advance(secs(1));
        (0..20).for_each(|id| assert_eq!(top::peek(id), input::peek(id)));
    }
}

#[test]
fn a_run_that_holds_a_stale_value_is_not_joined_once_that_values_input_has_changed() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle)]
    fn input() {}
    #[memoize(track, ttl = 10, stale = 100, clock = &CLOCK)]
    fn middle() -> Result<(), ()> {
        (run!() == 1).then(input).ok_or(())
    }
    #[memoize(track)]
    async fn top() -> Result<(), ()> {
        let result = middle();
        pause().await;
        result
    }
    assert_eq!(middle(), Ok(()));
    CLOCK.advance(secs(10));
    let early = start(top());
    input::invalidate();
    let late = start(top());
    assert_eq!((finish(early), finish(late)), (Ok(()), Err(())));
}

#[test]
fn whoever_outdates_an_entry_drops_it_though_another_thread_visits_its_shard_meanwhile() {
    static THREADS: Log<std::thread::ThreadId> = Log::new();
    static VISITED: AtomicBool = AtomicBool::new(false);
    #[memoize(handle)]
    fn input() {}
    #[memoize(track, handle, on_evict = |_, (), _| {
        THREADS.push(std::thread::current().id());
        if !VISITED.swap(true, SeqCst) {
            std::thread::spawn(|| top::cache().sweep()).join().unwrap();
        }
    })]
    fn top(_id: u32) {
        input();
    }
    (0..50).for_each(top);
    input::invalidate();
    assert_eq!(THREADS.take(), [std::thread::current().id(); 50]);
}
