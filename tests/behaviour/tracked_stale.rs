//! `track` with `stale`: an input's expiry leaves its dependants their stale values.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use memo_runtime::{ManualClock, Source, memoize};

use crate::run;
use crate::support::{Log, finish, pause, secs, start};

/// A service that answers with the number of its answer, unless it is down.
struct Upstream {
    is_down: AtomicBool,
    requests: AtomicU32,
    answers: AtomicU32,
}

impl Upstream {
    const fn new() -> Self {
        let (requests, answers) = (AtomicU32::new(0), AtomicU32::new(0));
        Self { is_down: AtomicBool::new(false), requests, answers }
    }

    fn fetch(&self) -> Result<u32, ()> {
        self.requests.fetch_add(1, SeqCst);
        if self.is_down.load(SeqCst) { Err(()) } else { Ok(self.answers.fetch_add(1, SeqCst) + 1) }
    }
}

/// Takes a page over a rate through ten expiries and an outage. Both have a `retry_after` of 5 s.
/// `call` calls the page, and then runs every job that this has started.
fn check_that_nobody_waits(
    clock: &ManualClock,
    upstream: &Upstream,
    call: impl Fn() -> (Result<u32, ()>, Source),
) {
    assert_eq!(call(), (Ok(10), Source::Ran));
    for rate in 1..=10 {
        clock.advance(secs(60));
        // The first job refreshes the rate, and the second makes the page from that.
        let (old, new) = ((Ok(10 * rate), Source::Stale), (Ok(10 * rate + 10), Source::Hit));
        assert_eq!([call(), call(), call()], [old, old, new]);
    }
    upstream.is_down.store(true, SeqCst);
    clock.advance(secs(60));
    for _ in 0..100 {
        assert_eq!(call(), (Ok(110), Source::Stale));
        clock.advance(secs(1));
    }
    assert_eq!(upstream.requests.load(SeqCst), 11 + 100 / 5);
    upstream.is_down.store(false, SeqCst);
    let old = (Ok(110), Source::Stale);
    assert_eq!([call(), call(), call()], [old, old, (Ok(120), Source::Hit)]);
}

#[test]
fn with_background_no_call_waits_after_the_first() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(ttl = 60, stale = "1h", retry_after = 5, clock = &CLOCK, background = |job| JOBS.push(job))]
    fn rate() -> Result<u32, ()> {
        UPSTREAM.fetch()
    }
    #[memoize(track, handle, stale = "1h", retry_after = 5, clock = &CLOCK, background = |job| JOBS.push(job))]
    fn page() -> Result<u32, ()> {
        Ok(10 * rate()?)
    }
    check_that_nobody_waits(&CLOCK, &UPSTREAM, || {
        let answer = page::with_source();
        while let Some(job) = JOBS.take().pop() {
            job();
        }
        answer
    });
    assert_eq!(page::stats().misses, 1 + 2 * 10 + 100 / 5 + 2);
}

#[test]
fn with_background_no_async_call_waits_after_the_first() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    static JOBS: Log<Pin<Box<dyn Future<Output = ()> + Send>>> = Log::new();
    #[memoize(ttl = 60, stale = "1h", retry_after = 5, clock = &CLOCK, background = |job| JOBS.push(job))]
    async fn rate() -> Result<u32, ()> {
        pause().await;
        UPSTREAM.fetch()
    }
    #[memoize(track, handle, stale = "1h", retry_after = 5, clock = &CLOCK, background = |job| JOBS.push(job))]
    async fn page() -> Result<u32, ()> {
        Ok(10 * rate().await?)
    }
    check_that_nobody_waits(&CLOCK, &UPSTREAM, || {
        let answer = finish(page::with_source());
        while let Some(job) = JOBS.take().pop() {
            finish(job);
        }
        answer
    });
}

#[test]
fn an_inputs_refresh_leaves_a_dependant_the_rest_of_its_own_stale_period() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    #[memoize(ttl = 10, stale = 1000, clock = &CLOCK)]
    fn config() {}
    #[memoize(track, stale = 100, clock = &CLOCK)]
    fn page() -> Result<u32, ()> {
        config();
        UPSTREAM.fetch()
    }
    assert_eq!(page(), Ok(1));
    UPSTREAM.is_down.store(true, SeqCst);
    CLOCK.advance(secs(60));
    assert_eq!(page(), Ok(1));
    CLOCK.advance(secs(49));
    assert_eq!(page(), Ok(1));
    CLOCK.advance(secs(1));
    assert_eq!(page(), Err(()));
}

#[test]
fn the_refresh_of_an_idle_input_expires_a_fresh_dependant() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    #[memoize(idle = 10, stale = 1000, clock = &CLOCK)]
    fn config() {}
    #[memoize(track, handle, stale = 100, clock = &CLOCK)]
    fn page() -> Result<u32, ()> {
        config();
        UPSTREAM.fetch()
    }
    assert_eq!(page(), Ok(1));
    UPSTREAM.is_down.store(true, SeqCst);
    CLOCK.advance(secs(500));
    config();
    assert_eq!(page::with_source(), (Ok(1), Source::Stale));
}

#[test]
fn any_other_change_removes_a_stale_dependant_even_after_refreshes_of_the_input() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(handle, ttl = 10, stale = 100, clock = &CLOCK, tags = ["stale input"])]
    fn input() {}
    #[memoize(track, handle, stale = 100, clock = &CLOCK)]
    fn top() {
        input();
    }
    let changes: [fn(); 5] = [
        || _ = input::invalidate(),
        || input::prime(()),
        input::refresh,
        input::clear,
        || memo_runtime::invalidate_tag("stale input"),
    ];
    for change in changes {
        top();
        for _ in 0..2 {
            CLOCK.advance(secs(10));
            input();
        }
        assert_eq!(top::cache().len(), 1);
        change();
        assert_eq!(top::cache().len(), 0);
    }
}

#[test]
fn a_result_made_from_a_stale_value_at_any_depth_leaves_the_stale_entry_and_holds_back_runs() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    #[memoize(ttl = 10, stale = 1000, clock = &CLOCK)]
    fn input() -> Result<u32, ()> {
        UPSTREAM.fetch()
    }
    #[memoize(track, clock = &CLOCK)]
    fn middle() -> Result<u32, ()> {
        input()
    }
    #[memoize(track, handle, stale = 100, retry_after = 5, clock = &CLOCK)]
    fn top() -> usize {
        middle().unwrap();
        run!()
    }
    assert_eq!(top(), 1);
    UPSTREAM.is_down.store(true, SeqCst);
    CLOCK.advance(secs(10));
    assert_eq!([top(), top(), top()], [2, 1, 1]);
    CLOCK.advance(secs(5));
    assert_eq!([top(), top()], [3, 1]);
    CLOCK.advance(secs(95));
    assert_eq!([top(), top()], [4, 5], "the stale period has ended");
    assert_eq!((top::peek(), top::stats().failures), (None, 0));
}

#[test]
fn a_forced_refresh_or_a_result_made_from_an_error_still_removes_the_stale_entry() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    #[memoize(ttl = 10, stale = 100, clock = &CLOCK)]
    fn lenient() -> Result<u32, ()> {
        UPSTREAM.fetch()
    }
    #[memoize(ttl = 10, clock = &CLOCK)]
    fn strict() -> Result<u32, ()> {
        UPSTREAM.fetch()
    }
    #[memoize(track, handle, stale = 100, clock = &CLOCK)]
    fn top(is_strict: bool) -> bool {
        if is_strict { strict().is_ok() } else { lenient().is_ok() }
    }
    assert!(top(true) && top(false));
    UPSTREAM.is_down.store(true, SeqCst);
    CLOCK.advance(secs(10));
    assert_eq!((top(true), top(false), top::cache().len()), (false, true, 1));
    assert_eq!((top::refresh(false), top::cache().len()), (true, 0));
}

#[test]
fn a_run_whose_input_expires_meanwhile_leaves_the_stale_entry() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, clock = &CLOCK)]
    fn input() {}
    #[memoize(track, handle, stale = 100, retry_after = 5, clock = &CLOCK)]
    async fn top() -> usize {
        input();
        pause().await;
        run!()
    }
    assert_eq!(finish(top()), 1);
    CLOCK.advance(secs(10));
    let slow = start(top());
    CLOCK.advance(secs(10));
    assert_eq!(finish(slow), 2);
    assert_eq!(finish(top::with_source()), (1, Source::Stale));
}

#[test]
fn a_failed_run_returns_the_stale_value_though_its_input_was_refreshed_meanwhile() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    #[memoize(ttl = 10, stale = 100, clock = &CLOCK)]
    fn config() {}
    #[memoize(track, stale = 100, clock = &CLOCK)]
    async fn page() -> Result<u32, ()> {
        config();
        pause().await;
        UPSTREAM.fetch()
    }
    assert_eq!(finish(page()), Ok(1));
    UPSTREAM.is_down.store(true, SeqCst);
    CLOCK.advance(secs(10));
    let slow = start(page());
    CLOCK.advance(secs(10));
    config();
    assert_eq!(finish(slow), Ok(1));
}

#[test]
fn each_id_of_a_tracked_batch_keeps_its_stale_entry() {
    static CLOCK: ManualClock = ManualClock::new();
    static UPSTREAM: Upstream = Upstream::new();
    #[memoize(ttl = 10, stale = 100, clock = &CLOCK)]
    fn input() -> Result<u32, ()> {
        UPSTREAM.fetch()
    }
    #[memoize(track, batch = ids, in_order, stale = 100, clock = &CLOCK)]
    fn pages(ids: &[u32]) -> Result<Vec<usize>, ()> {
        input()?;
        let run = run!();
        if run <= 2 { Ok(vec![run; ids.len()]) } else { Err(()) }
    }
    assert_eq!(pages(&[1, 2]), Ok(vec![1, 1]));
    UPSTREAM.is_down.store(true, SeqCst);
    CLOCK.advance(secs(10));
    assert_eq!(pages(&[1, 2, 3]), Ok(vec![2, 2, 2]));
    assert_eq!((pages(&[1, 2]), pages(&[3])), (Ok(vec![1, 1]), Err(())));
}
