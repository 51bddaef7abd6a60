//! Refreshing a stale value that only the store has, or that another process is refreshing.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{LazyLock, Mutex};
use std::thread;

use memo_runtime::store::Sqlite;
use memo_runtime::{ManualClock, Source, memoize};
use support::secs;

use crate::scratch;
use crate::shared::eventually;

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("refresh.db"));

/// Background jobs that run only when the test says so.
struct Jobs(Mutex<Vec<Box<dyn FnOnce() + Send>>>);

impl Jobs {
    const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    fn push(&self, job: Box<dyn FnOnce() + Send>) {
        self.0.lock().unwrap().push(job);
    }

    /// Runs the jobs, and returns how many there were.
    fn run(&self) -> usize {
        let jobs = std::mem::take(&mut *self.0.lock().unwrap());
        let count = jobs.len();
        for job in jobs {
            job();
        }
        count
    }
}

#[test]
fn a_stale_record_is_served_only_until_its_stale_period_ends() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        store = STORE, name = "hanging", ttl = 10, stale = 10, wait = "50ms", clock = &CLOCK,
        skip(body), handle,
    )]
    fn f(body: fn() -> u32) -> u32 {
        body()
    }

    f(|| 1);
    f::cache().clear();
    CLOCK.advance(secs(15));
    f(|| {
        CLOCK.advance(secs(4));
        assert_eq!(support::elsewhere(|| f(|| 2)), 1);
        CLOCK.advance(secs(1));
        assert_eq!(support::elsewhere(|| f(|| 2)), 2);
        3
    });
}

/// Declares the tests for a value that memory does not keep because of the `$limit` options.
macro_rules! without_memory {
    ($module:ident, $($limit:tt)*) => {
        mod $module {
            use super::*;

            #[test]
            fn background_serves_the_record_and_starts_one_job() {
                static CLOCK: ManualClock = ManualClock::new();
                static JOBS: Jobs = Jobs::new();
                #[memoize(
                    store = STORE, name = concat!(module_path!(), " job"), ttl = 10, stale = 100,
                    retry_after = 5, background = |job| JOBS.push(job), clock = &CLOCK,
                    skip(result), handle, $($limit)*
                )]
                fn f(result: Result<u32, u32>) -> Result<u32, u32> {
                    result
                }

                assert_eq!(f(Ok(1)), Ok(1));
                CLOCK.advance(secs(10));
                for _ in 0..3 {
                    assert_eq!(f::with_source(Err(0)), (Ok(1), Source::Stale));
                }
                assert_eq!(JOBS.run(), 1);
                assert_eq!((f(Ok(2)), JOBS.run()), (Ok(1), 0));
                CLOCK.advance(secs(5));
                assert_eq!((f(Ok(2)), JOBS.run(), f(Ok(3))), (Ok(1), 1, Ok(2)));
                assert_eq!((f::stats().misses, f::stats().entries), (3, 0));

                // A job that has not started serves nothing that is invalidated or too old.
                CLOCK.advance(secs(10));
                assert_eq!(f(Ok(4)), Ok(2));
                f::invalidate().unwrap();
                assert_eq!((f(Ok(5)), JOBS.run(), f(Ok(6))), (Ok(5), 1, Ok(5)));
                CLOCK.advance(secs(10));
                assert_eq!(f(Ok(7)), Ok(5));
                CLOCK.advance(secs(100));
                assert_eq!((f(Ok(8)), JOBS.run(), f(Ok(9))), (Ok(8), 1, Ok(8)));
            }

            #[test]
            fn retry_after_holds_back_the_refresh_and_repeats_errors() {
                static CLOCK: ManualClock = ManualClock::new();
                #[memoize(
                    store = STORE, name = concat!(module_path!(), " retry"), ttl = 10, stale = 100,
                    retry_after = 5, clock = &CLOCK, skip(result), $($limit)*
                )]
                fn f(result: Result<u32, u32>) -> Result<u32, u32> {
                    result
                }

                assert_eq!([f(Err(1)), f(Ok(2))], [Err(1); 2]);
                CLOCK.advance(secs(5));
                assert_eq!(f(Ok(2)), Ok(2));
                CLOCK.advance(secs(10));
                assert_eq!([f(Err(3)), f(Ok(4))], [Ok(2); 2]);
                CLOCK.advance(secs(5));
                assert_eq!(f(Ok(4)), Ok(4));
            }
        }
    };
}

without_memory!(no_capacity, capacity = 0);
without_memory!(overweight, capacity = 10, weight = |_| 11);

#[test]
fn a_job_waits_for_the_refresh_of_another_process() {
    static CLOCK: ManualClock = ManualClock::new();
    static OTHER: LazyLock<Sqlite> = LazyLock::new(|| scratch("refresh.db"));
    static STARTED: AtomicU32 = AtomicU32::new(0);
    fn spawn(job: Box<dyn FnOnce() + Send>) {
        STARTED.fetch_add(1, SeqCst);
        thread::spawn(job);
    }
    #[memoize(
        store = STORE, name = "shared", ttl = 10, stale = 100, clock = &CLOCK, background = spawn,
    )]
    fn here() -> u32 {
        1
    }
    #[memoize(store = OTHER, name = "shared", ttl = 10, stale = 100, clock = &CLOCK, key = ())]
    fn there(running: Sender<()>, result: Receiver<u32>) -> u32 {
        running.send(()).unwrap();
        result.recv().unwrap()
    }

    here();
    CLOCK.advance(secs(10));
    let (running, is_running) = channel();
    let (finish, result) = channel();
    let refresh = thread::spawn(|| there(running, result));
    is_running.recv().unwrap();
    let start = std::time::Instant::now();
    eventually(|| here() == 1 && STARTED.load(SeqCst) == 3);
    // Load can only lengthen this. Each job that has ended has waited for a quarter of a second.
    assert!(start.elapsed().as_millis() >= 500);
    finish.send(2).unwrap();
    assert_eq!(refresh.join().unwrap(), 2);
    eventually(|| here() == 2);
}
