//! What can only be seen with a process to oneself: allocations, threads, `clear_all`, `configure` and
//! `flush`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::borrow::Cow;
use std::cell::Cell;
use std::process::Command;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;

use futures::FutureExt;
use memo_runtime::{Cache, Identity, Last, ManualClock, Policy, Slot, clear_all, memoize};
use support::{Gate, Setting, run, secs};

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static LIVE_BYTES: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

// SAFETY: every request is passed to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        LIVE_BYTES.fetch_add(layout.size().cast_signed(), Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size().cast_signed(), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn allocations<T>(work: impl FnOnce() -> T) -> usize {
    let before = ALLOCATIONS.get();
    std::hint::black_box(work());
    ALLOCATIONS.get() - before
}

#[track_caller]
fn keeps_at_most(kib: isize, work: impl FnOnce()) {
    let before = LIVE_BYTES.load(Relaxed);
    work();
    let kept = LIVE_BYTES.load(Relaxed) - before;
    assert!(kept <= kib * 1024, "{kept} bytes were kept");
}

/// Defines tests that each start this binary again, to run only themselves.
macro_rules! alone {
    ($($(#[$attribute:meta])* fn $name:ident() $body:block)*) => {$(
        #[test]
        $(#[$attribute])*
        fn $name() {
            $crate::run_alone(|| $body);
        }
    )*};
}

// These come after the macro, so that they can use it.
mod configure;
mod flush;

fn run_alone(test: fn()) {
    const MARK: &str = "MEMO_TEST_IS_ALONE";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    // The harness gives each test's thread the full name of that test.
    let thread = thread::current();
    let name = thread.name().unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command.args([name, "--exact"]).env(MARK, "1").output();
    let printed = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(printed.contains("ok. 1 passed"), "{printed}");
}

/// Checks that only the first call allocates, for a value with `Drop` and for one without.
macro_rules! hits_are_free {
    ($([$($options:tt)*] ($($name:ident: $type:ty = $value:expr),*);)*) => {$({
        #[memoize($($options)*)]
        fn shared($($name: $type),*) -> Result<Arc<usize>, String> {
            Ok(Arc::new(run!()))
        }
        #[memoize($($options)*)]
        fn plain($($name: $type),*) -> usize {
            run!()
        }
        let call = || assert_eq!([*shared($($value),*).unwrap(), plain($($value),*)], [1, 1]);
        only_the_first_allocates(stringify!($($options)* $($type)*), call);
    })*};
}

fn only_the_first_allocates(case: &str, call: impl Fn()) {
    call();
    assert_eq!(allocations(|| (0..1000).for_each(|_| call())), 0, "{case}");
}

#[cfg(target_os = "linux")]
fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

#[test]
fn a_hit_allocates_nothing() {
    let (object, map) = (Arc::new(0), [(1, 0.5)].into());
    hits_are_free! {
        [] ();
        [] (_n: u64 = 1);
        [] (_text: &str = "a", _path: &std::path::Path = "b".as_ref());
        [] (_a: Option<&str> = Some("a"), _b: &[&str] = &["b"], _c: Cow<str> = "c".into());
        [] (_map: &std::collections::HashMap<u8, f64> = &map);
        [] (_floats: &[f64] = &[f64::NAN]);
        [key = (text.trim(), 1)] (text: &str = "a");
        [key = Identity::of(object)] (object: &Arc<u8> = &object);
        [capacity = 8, ttl = "1h", stale = "1h"] (_text: &str = "a");
        [tags = [format!("{text}!")]] (text: &str = "a");
        [capacity = 8, policy = lru] (_text: &str = "a");
        [capacity = 8, policy = cost] (_text: &str = "a");
        [idle = "1h"] (_text: &str = "a");
        [hasher = std::hash::RandomState::new()] (_text: &str = "a");
        [last] (_text: &str = "a");
        [local] (_text: &str = "a");
    }
}

#[test]
fn an_async_a_callback_or_an_own_cache_hit_allocates_nothing() {
    #[memoize(ttl = "1h", wait = "1h")]
    async fn later(_text: &str) -> usize {
        run!()
    }
    #[memoize(callback = done)]
    fn calling(_text: &str, done: impl FnOnce(usize) + Send + 'static) {
        done(run!());
    }
    #[memoize(cache = last, skip(last))]
    fn latest(last: &Last<String, usize>, _text: &str) -> usize {
        run!()
    }
    let (cache, last, one) = (Cache::<String, u8>::new(), Last::new(), 1);
    only_the_first_allocates("async", || assert_eq!(later("a").now_or_never(), Some(1)));
    only_the_first_allocates("callback", || calling("a", move |run| assert_eq!(run, one)));
    only_the_first_allocates("Last", || assert_eq!(latest(&last, "a"), 1));
    only_the_first_allocates("Cache", || assert_eq!(cache.get_or_insert_with("a", || 1), 1));
}

#[test]
fn an_unused_cache_allocates_nothing() {
    assert_eq!(allocations(Cache::<String, String>::new), 0);
    assert_eq!(allocations(Cache::<String, String>::default), 0);
    assert_eq!(allocations(|| Cache::<String, String>::new().get("a")), 0);
    assert_eq!(allocations(|| Slot::<String>::new().clone()), 0);
}

/// Holds the thread that sweeps inside a user's code.
struct Stall {
    entered: Gate,
    resume: Barrier,
}

impl Stall {
    const fn new() -> Self {
        Self { entered: Gate::holding(127, 127), resume: Barrier::new(2) }
    }

    fn enter(&self) {
        self.entered.hold();
        self.resume.wait();
    }

    /// Checks that the `wait` of an async function runs out while the stall lasts.
    fn delays_no_wait(&self) {
        #[memoize(wait = "5ms", skip(stuck))]
        async fn answer(stuck: bool) -> u8 {
            if stuck { std::future::pending().await } else { 7 }
        }
        self.entered.reached(1);
        let _forgotten = support::start(answer(true));
        assert_eq!(support::finish(answer(false)), 7);
        self.resume.wait();
    }
}

alone! {
    fn a_used_slot_of_a_number_takes_at_most_128_bytes() {
        #[memoize(cache = slot, key = (), refresh_if = refresh)]
        fn number(slot: &Slot<u64>, refresh: bool) -> u64 {
            7
        }
        // The vector counts, and so does all that the slots share.
        const SLOTS: usize = 8 * 1024;
        let before = LIVE_BYTES.load(Relaxed);
        let slots = vec![Slot::new(); SLOTS];
        for slot in &slots {
            for refresh in [false, false, false, true, false] {
                assert_eq!(number(slot, refresh), 7);
            }
            slot.clear();
            assert_eq!(number(slot, false), 7);
        }
        let each = (LIVE_BYTES.load(Relaxed) - before).cast_unsigned().div_ceil(SLOTS);
        assert!(each <= 128, "a slot takes {each} bytes");
        drop(slots);
        assert!(LIVE_BYTES.load(Relaxed) - before <= 16 * 1024);
    }

    fn a_last_whose_key_changes_keeps_its_core_until_it_is_cleared() {
        #[memoize(cache = last)]
        fn double(last: &Last<u64, u64>, n: u64) -> u64 {
            2 * n
        }
        let last = Last::new();
        double(&last, 0);
        let before = LIVE_BYTES.load(Relaxed);
        let with_new_core = allocations(|| double(&last, 1));
        for n in 2..100 {
            let with_kept_core = allocations(|| assert_eq!(double(&last, n), 2 * n));
            assert!(with_kept_core < with_new_core, "{with_kept_core} of {with_new_core}");
        }
        last.clear();
        double(&last, 0);
        assert!(LIVE_BYTES.load(Relaxed) <= before);
    }

    fn static_text_and_numbers_are_not_copied_into_keys() {
        #[memoize]
        fn whole(_text: &'static str, _rows: &'static [&'static [f64]], _at: (&'static [u8], u32)) {}
        #[memoize(key = (text, at), capacity = 1000, handle)]
        fn chosen(text: &'static str, at: u32) {}
        let text: &'static str = "tea".repeat(10_000).leak();
        keeps_at_most(1000, || {
            for at in 0..1000 {
                whole(text, &[&[0.5; 1000]], (text.as_bytes(), at));
                chosen(text, at);
            }
        });
        assert_eq!(chosen::stats().entries, 1000);
    }

    fn a_huge_capacity_reserves_nothing() {
        for policy in [Policy::Adaptive, Policy::Lru, Policy::Cost] {
            keeps_at_most(64, || {
                let cache = Cache::builder().capacity(1 << 30).policy(policy).build();
                cache.insert(1, 1);
                std::mem::forget(cache);
            });
        }
    }

    fn a_dropped_cache_leaves_nothing_with_the_timer() {
        keeps_at_most(16, || {
            for n in 0..1000 {
                Cache::builder().sweep(secs(3600)).build().insert(n, n);
            }
        });
    }

    fn endless_fresh_keys_use_memory_in_proportion_to_the_live_entries() {
        static CLOCK: ManualClock = ManualClock::new();
        #[memoize(ttl = 100, clock = &CLOCK, tags = [format!("expiring:{n}")])]
        fn expiring(n: u32) {}
        #[memoize(capacity = 100, tags = ["bounded"])]
        fn bounded(_n: u32) {}
        #[memoize]
        fn failing(n: u32) -> Result<(), u32> {
            Err(n)
        }
        #[memoize(capacity = 100, ttl = "1h", handle)]
        fn invalidated(_n: u32) {}
        let call = |n| {
            CLOCK.advance(secs(1));
            expiring(n);
            bounded(n);
            invalidated(n);
            assert!(failing(n).is_err() && invalidated::invalidate(n));
            memo_runtime::invalidate_tag(&format!("unused:{n}"));
        };
        (0..5000).for_each(call);
        keeps_at_most(64, || (5000..50_000).for_each(call));
    }

    fn the_room_of_values_that_are_dropped_comes_back_too() {
        type Table = Cache<u32, Box<u32>>;
        let ways: [fn(&Table); 4] = [
            Table::clear,
            |cache| cache.set_capacity(0),
            |cache| cache.invalidate_if(|_, _| true),
            |cache| (0..5000).for_each(|key| assert!(cache.invalidate(&key))),
        ];
        for empty in ways {
            // A weighted cache without a capacity has one shard, whatever the number of cores.
            let cache = Table::builder().weight(|_| 1).build();
            keeps_at_most(16, || {
                let body = |key| move || support::pause().map(move |()| Box::new(key));
                let keys: Vec<u32> = (0..5000).collect();
                let call = |key| support::start(cache.get_or_insert_with_async(key, body(*key)));
                let runs: Vec<_> = keys.iter().map(call).collect();
                runs.into_iter().for_each(|run| drop(support::finish(run)));
                empty(&cache);
            });
        }
    }

    fn so_does_room_that_was_emptied_during_a_run() {
        // A `local` cache has one shard, which cannot be compacted until the last run has ended.
        #[memoize(local, handle)]
        fn f(n: u32) -> u32 {
            if n == 5000 {
                (0..n).for_each(|key| assert!(f::invalidate(key)));
            }
            n
        }
        keeps_at_most(16, || (0..=5000).for_each(|n| assert_eq!(f(n), n)));
    }

    fn so_does_room_that_is_too_little_or_too_much_for_ordinary_calls() {
        let filled = |keys: u32| {
            let cache = Cache::builder().weight(|_| 1).build();
            (0..keys).for_each(|key| cache.insert(key, (Box::new(key), [0_u8; 200])));
            cache
        };
        let mut kept = Vec::new();
        keeps_at_most(16, || kept.extend([filled(100)].into_iter().inspect(Cache::clear)));
        let shrink = |cache: &Cache<_, _>| cache.set_capacity(600);
        keeps_at_most(256, || kept.extend([filled(10_000)].into_iter().inspect(shrink)));
    }

    fn clear_and_sweep_give_back_the_memory_of_hot_entries() {
        static CLOCK: ManualClock = ManualClock::new();
        #[memoize(handle)]
        fn cleared(n: u64) -> u64 {
            n
        }
        #[memoize(handle, capacity = 4096, ttl = 10, clock = &CLOCK)]
        fn swept(n: u64) -> [u64; 2] {
            [n; 2]
        }
        let check = |call: fn(u64), empty: fn()| {
            let heat = |keys| (0..50).for_each(|_| (0..keys).for_each(call));
            heat(1);
            empty();
            keeps_at_most(32, || {
                heat(2000);
                empty();
            });
        };
        check(|n| assert_eq!(cleared(n), n), cleared::clear);
        check(|n| assert_eq!(swept(n), [n; 2]), || {
            CLOCK.advance(secs(10));
            swept::cache().sweep();
        });
    }

    fn threads_that_come_and_go_leave_nothing_behind() {
        #[memoize(capacity = 8, handle)]
        fn shared(n: u8) -> u8 {
            n
        }
        #[memoize(local)]
        fn local(n: u8) -> String {
            n.to_string()
        }
        let visit = |_| {
            let calls = || (0..4).for_each(|_| assert_eq!(local(shared(1)), "1"));
            thread::spawn(calls).join().unwrap();
        };
        (0..20).for_each(visit);
        keeps_at_most(2, || (20..520).for_each(visit));
        assert_eq!(shared::stats().hits, 4 * 520 - 1);
    }

    fn caches_that_come_and_go_leave_nothing_behind() {
        let visit = |n| {
            let cache = Cache::builder().name(format!("passing {n}")).capacity(8).build();
            (0..4).for_each(|_| assert_eq!(cache.get_or_insert_with(&n, || n), n));
        };
        (0..100).for_each(visit);
        keeps_at_most(8, || (100..5000).for_each(visit));
    }

    fn waiters_that_give_up_leave_nothing_behind() {
        #[memoize]
        async fn stuck() {
            std::future::pending::<()>().await;
        }
        let _runner = support::start(stuck());
        keeps_at_most(8, || (0..5000).for_each(|_| drop(support::start(stuck()))));
    }

    #[cfg(target_os = "linux")]
    fn only_sweep_starts_a_thread_and_one_serves_all_caches() {
        #[memoize(ttl = "1h", idle = "1h", stale = "1h", capacity = 1, wait = "1h")]
        fn blocking(_n: u8) {}
        #[memoize(ttl = "1h")]
        async fn later() {
            support::pause().await;
        }
        #[memoize(ttl = "1h", sweep = "1m")]
        fn swept<const N: u8>() {}

        let before = threads();
        (0..3).for_each(blocking);
        support::finish(futures::future::join(later(), later()));
        assert_eq!(threads(), before);
        swept::<0>();
        swept::<1>();
        let own = Cache::builder().ttl(secs(1)).sweep(secs(1)).build();
        own.insert(0, 0);
        assert_eq!(threads(), before + 1);
    }

    fn a_slow_listener_under_sweep_delays_no_wait() {
        static CLOCK: ManualClock = ManualClock::new();
        static STALL: Stall = Stall::new();
        #[memoize(ttl = 1, clock = &CLOCK, sweep = "1ms", on_evict = |_, _, _| STALL.enter())]
        fn swept() {}
        swept();
        CLOCK.advance(secs(1));
        STALL.delays_no_wait();
    }

    fn a_slow_drop_under_sweep_delays_no_wait() {
        static CLOCK: ManualClock = ManualClock::new();
        static STALL: Stall = Stall::new();
        struct Slow;
        impl Drop for Slow {
            fn drop(&mut self) {
                STALL.enter();
            }
        }
        let period = std::time::Duration::from_millis(1);
        let cache = Cache::builder().ttl(secs(1)).clock(&CLOCK).sweep(period).build();
        cache.insert(0, Arc::new(Slow));
        CLOCK.advance(secs(1));
        STALL.delays_no_wait();
    }

    fn nothing_made_from_a_removed_entry_outlives_clear_all() {
        static SETTING: Setting = Setting::new();
        #[memoize]
        fn ping(n: u64) -> u64 {
            if n == 0 { SETTING.get() } else { pong(n / 2) }
        }
        #[memoize]
        fn pong(n: u64) -> u64 {
            if n == 0 { SETTING.get() } else { ping(n / 2) }
        }
        SETTING.change_beside_a_caller(&[ping, pong], |_| clear_all());
    }

    fn a_listener_that_calls_again_during_clear_all_keeps_nothing_old() {
        static SETTING: Setting = Setting::new();
        #[memoize(on_evict = |&n, _, _| _ = ping(n))]
        fn ping(n: u64) -> u64 {
            if n == 0 { SETTING.get() } else { pong(n / 2) }
        }
        #[memoize(on_evict = |&n, _, _| _ = pong(n))]
        fn pong(n: u64) -> u64 {
            if n == 0 { SETTING.get() } else { ping(n / 2) }
        }
        SETTING.change(&[ping, pong], |_| clear_all());
    }

    fn clear_all_empties_every_listed_cache_and_beats_runs_in_flight() {
        #[memoize]
        fn generic<const N: u8>() -> usize {
            run!()
        }
        #[memoize(last)]
        async fn later() -> usize {
            support::pause().await;
            run!()
        }
        let (named, unnamed) = (Cache::builder().name("named").build(), Cache::new());
        named.insert(0, 0);
        unnamed.insert(0, 0);
        assert_eq!([generic::<0>(), generic::<1>(), generic::<0>()], [1, 2, 1]);
        let in_flight = support::start(later());
        clear_all();
        assert_eq!([generic::<0>(), generic::<1>()], [3, 4]);
        assert_eq!([support::finish(in_flight), support::finish(later())], [1, 2]);
        assert_eq!([named.len(), unnamed.len()], [0, 1]);
    }
}

alone! {
    fn the_records_of_track_follow_the_live_entries() {
        #[memoize(handle, capacity = 10, tags = [n])]
        fn input(n: u32) -> u32 {
            n
        }
        #[memoize(track, handle, capacity = 100)]
        fn derived(n: u32) -> u32 {
            input(0) + input(n)
        }
        #[memoize(track, handle)]
        fn repeats(times: u32) -> u32 {
            (0..times).map(|turn| input(turn % 3)).sum()
        }
        #[memoize(track, skip(depth))]
        fn ring(n: u32, depth: u32) -> u32 {
            if depth == 0 { 0 } else { ring(n ^ 1, depth - 1) }
        }
        (0..2000).for_each(|n| _ = (derived(n), ring(2 * n, 3), repeats(3)));
        keeps_at_most(32, || (2000..30_000).for_each(|n| _ = (derived(n), ring(2 * n, 3))));
        keeps_at_most(32, || _ = repeats(100_000));
        keeps_at_most(64, || {
            derived::cache().set_capacity(30_000);
            (0..30_000).for_each(|n| _ = derived(n));
            derived::clear();
        });
    }
}
