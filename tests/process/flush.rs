//! `flush`. The jobs go into a queue, from which each test runs or drops them.

use std::pin::Pin;
use std::sync::Mutex;
use std::time::Duration;

use futures::FutureExt;
use memo_runtime::{Cache, ManualClock, flush, flush_async, memoize};
use support::{Gate, Log, PATIENCE, Token, finish, panics, pause, run, secs, spawn, start};

type Job = Box<dyn FnOnce() + Send>;
type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

static CLOCK: ManualClock = ManualClock::new();
static JOBS: Mutex<Vec<Job>> = Mutex::new(Vec::new());

fn queue(job: Job) {
    JOBS.lock().unwrap().push(job);
}

fn last_job() -> Job {
    JOBS.lock().unwrap().pop().unwrap()
}

/// Calls `call` before and after its entry expires, which starts a job.
fn start_job<T>(call: impl Fn() -> T) {
    call();
    CLOCK.advance(secs(10));
    call();
}

fn is_flushed() -> bool {
    flush(Duration::ZERO)
}

#[memoize(ttl = 10, stale = 1000, background = queue, clock = &CLOCK, handle)]
fn plain(_n: u8) -> usize {
    run!()
}

alone! {
    fn with_nothing_to_wait_for_it_succeeds_at_once() {
        for timeout in [Duration::ZERO, secs(1), Duration::MAX] {
            assert!(flush(timeout));
            assert_eq!(flush_async(timeout).now_or_never(), Some(true));
        }
    }

    fn it_times_out_until_the_job_has_run_or_been_dropped() {
        let ends: [fn(Job); 2] = [drop, |job| job()];
        for end in ends {
            start_job(|| plain(0));
            assert!(!is_flushed());
            assert!(!flush(Duration::from_millis(5)));
            assert!(!finish(flush_async(Duration::from_millis(5))));
            let task = start(flush_async(Duration::MAX));
            let threads = [spawn(|| flush(Duration::MAX)), spawn(|| finish(task))];
            end(last_job());
            assert_eq!(threads.map(|thread| thread.join()), [true; 2]);
        }
        assert_eq!(plain::peek(0), Some(2));
    }

    fn a_job_that_panics_and_a_spawn_that_panics_leave_nothing_pending() {
        #[memoize(ttl = 10, stale = 1000, background = queue, clock = &CLOCK)]
        fn failing() {
            assert_eq!(run!(), 1);
        }
        #[memoize(ttl = 10, stale = 1000, background = |_job| panic!("no pool"), clock = &CLOCK)]
        fn unspawned() {}
        start_job(failing);
        last_job()();
        assert!(panics(|| start_job(unspawned)));
        assert!(is_flushed());
    }

    fn a_task_is_pending_until_it_ends_or_is_cancelled_and_then_holds_no_argument() {
        static TASKS: Log<Task> = Log::new();
        struct Service(Cache<(), usize>, Token);
        impl Service {
            #[memoize(cache = self.0, key = (), background = |task| TASKS.push(task))]
            async fn get(&'static self, _token: Token) -> usize {
                pause().await;
                run!()
            }
        }
        let cache = Cache::builder().ttl(secs(10)).stale(secs(1000)).clock(&CLOCK).build();
        let service: &Service = Box::leak(Box::new(Service(cache, Token::default())));
        for is_cancelled in [true, false] {
            start_job(|| finish(service.get(service.1.clone())));
            let mut task = start(TASKS.take().remove(0));
            assert!(!is_flushed());
            if is_cancelled {
                drop(task);
            } else {
                // An executor may keep a finished future for any length of time.
                finish(task.as_mut());
                std::mem::forget(task);
            }
            assert_eq!((is_flushed(), service.1.copies()), (true, 0));
        }
        assert_eq!(service.0.get(&()), Some(2));
    }

    fn it_waits_for_the_jobs_of_its_jobs_but_not_for_later_ones() {
        #[memoize(ttl = 10, stale = 1000, background = queue, clock = &CLOCK)]
        fn outer() -> usize {
            plain(0)
        }
        start_job(outer);
        let parent = last_job();
        let mut flushing = start(flush_async(PATIENCE));
        parent();
        let child = last_job();
        start_job(|| plain(1));
        assert_eq!(flushing.as_mut().now_or_never(), None);
        child();
        assert_eq!((flushing.now_or_never(), is_flushed()), (Some(true), false));
    }

    fn jobs_that_flush_wait_for_other_jobs_but_not_for_each_other() {
        static GATE: Gate = Gate::holding(3, 4);
        static FLUSHED: Log<(bool, Option<usize>)> = Log::new();
        #[memoize(ttl = 10, stale = 1000, background = std::thread::spawn, clock = &CLOCK)]
        fn flushing(_n: u8) {
            if GATE.hold() > 2 {
                FLUSHED.push((flush(Duration::MAX), plain::peek(0)));
            }
        }
        start_job(|| (plain(0), flushing(1), flushing(2)));
        GATE.reached(4);
        GATE.open(3);
        GATE.open(4);
        assert!(!flush(Duration::from_millis(20)));
        last_job()();
        assert!(flush(PATIENCE));
        assert_eq!(FLUSHED.take(), [(true, Some(2)); 2]);
    }

    #[cfg(feature = "with-sqlite")]
    fn it_waits_until_a_failed_invalidation_has_been_sent() {
        use std::sync::LazyLock;

        use memo_runtime::store::Sqlite;

        static FOLDER: LazyLock<String> =
            LazyLock::new(|| format!("{}/flush-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id()));
        static STORE: LazyLock<Sqlite> = LazyLock::new(|| Sqlite::new(format!("{}/a.db", *FOLDER)));
        #[memoize(store = STORE, name = "n", handle)]
        fn stored(_n: u8) {}

        // The store cannot be opened while a file has the name of its folder.
        std::fs::write(&*FOLDER, "").unwrap();
        stored(0);
        assert!(stored::invalidate(0).is_err() && stored::invalidate(1).is_err());
        assert!(!flush(Duration::from_millis(300)));
        std::fs::remove_file(&*FOLDER).unwrap();
        assert!(flush(PATIENCE));
        let log = memo_runtime::store::Store::notices(&*STORE, &[]).unwrap();
        assert!(!log.is_empty());
        std::fs::remove_dir_all(&*FOLDER).unwrap();
    }

    #[cfg(target_os = "linux")]
    fn a_forked_child_waits_only_for_its_own_jobs() {
        unsafe extern "C" {
            fn fork() -> i32;
            fn waitpid(pid: i32, status: &mut i32, options: i32) -> i32;
            fn _exit(code: i32) -> !;
        }
        start_job(|| plain(0));
        // SAFETY: No other thread holds a lock, and the child never returns to the test harness.
        let child = unsafe { fork() };
        if child == 0 {
            let failed = panics(|| {
                assert!(is_flushed());
                start_job(|| plain(1));
                assert!(!is_flushed());
                last_job()();
                assert!(is_flushed());
            });
            // SAFETY: This only ends the process.
            unsafe { _exit(failed.into()) };
        }
        let mut status = -1;
        // SAFETY: `status` is valid for writing.
        unsafe { waitpid(child, &mut status, 0) };
        assert_eq!((status, is_flushed()), (0, false));
    }
}
