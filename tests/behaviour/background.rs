//! `background`. The jobs go into a queue, from which each test runs or drops them.

use std::cell::RefCell;
use std::fmt::Display;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use memo_runtime::{Cache, ManualClock, Source, memoize};

use crate::run;
use crate::support::*;

type Job = Box<dyn FnOnce() + Send>;
type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

thread_local!(static JOBS: RefCell<Vec<Job>> = const { RefCell::new(Vec::new()) });

fn queue(job: Job) {
    JOBS.with(|jobs| jobs.borrow_mut().push(job));
}

fn queue_task(task: Task) {
    queue(Box::new(|| finish(task)));
}

/// The one job that this thread has queued.
#[track_caller]
fn job() -> Job {
    let mut jobs = JOBS.with(RefCell::take);
    assert_eq!(jobs.len(), 1);
    jobs.remove(0)
}

/// Checks that `call` gives the stale value until its job has run on another thread.
#[track_caller]
fn refreshes<T: PartialEq + std::fmt::Debug>(clock: &ManualClock, call: impl Fn() -> T) -> T {
    let old = call();
    clock.advance(secs(10));
    assert_eq!((&call(), &call()), (&old, &old));
    elsewhere(job());
    let new = call();
    assert!(new != old && call() == new && JOBS.with(RefCell::take).is_empty());
    new
}

#[test]
fn the_caller_is_a_hit_and_the_refresh_a_miss_once_it_starts() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, background = queue, clock = &CLOCK, handle)]
    fn f() -> usize {
        run!()
    }
    let counts = || (f::stats().hits, f::stats().misses);
    assert_eq!(f::with_source(), (1, Source::Ran));
    CLOCK.advance(secs(10));
    assert_eq!((f::with_source(), f(), counts()), ((1, Source::Stale), 1, (2, 1)));
    job()();
    assert_eq!((counts(), f::with_source()), ((2, 2), (2, Source::Hit)));
    CLOCK.advance(secs(10));
    assert_eq!((f::refresh(), JOBS.with(RefCell::take).len()), (3, 0));
}

#[test]
fn a_job_that_fails_panics_or_is_dropped_leaves_the_value_for_a_later_try() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, background = queue_task, clock = &CLOCK, handle)]
    async fn f() -> Result<usize, Rc<()>> {
        pause().await;
        match run!() {
            2 => Err(Rc::new(())),
            3 => panic!("the refresh panics"),
            run => Ok(run),
        }
    }
    finish(f()).unwrap();
    CLOCK.advance(secs(10));
    let ends: [fn(Job); 4] = [drop, elsewhere, elsewhere, elsewhere];
    for end in ends {
        assert_eq!(finish(f()), Ok(1));
        end(job());
    }
    assert_eq!((finish(f()), f::stats().misses, f::stats().failures), (Ok(4), 4, 2));
}

#[test]
fn a_spawn_that_panics_is_no_failure_and_one_may_run_the_job_at_once() {
    static CLOCK: ManualClock = ManualClock::new();
    fn spawn(job: Job) {
        assert_ne!(run!(), 1);
        job();
    }
    #[memoize(ttl = 10, stale = 100, retry_after = 5, background = spawn, clock = &CLOCK, handle)]
    fn f() -> usize {
        run!()
    }
    f();
    CLOCK.advance(secs(10));
    assert!(panics(f));
    assert_eq!(([f(), f()], f::stats().failures), ([1, 2], 0));
}

#[test]
fn a_job_that_has_not_started_by_the_end_of_the_stale_period_runs_nothing() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 5, background = queue, clock = &CLOCK, handle)]
    fn f() -> usize {
        run!()
    }
    f();
    for (old, overtaken) in [(1, true), (2, false)] {
        CLOCK.advance(secs(10));
        assert_eq!(f(), old);
        CLOCK.advance(secs(5));
        if overtaken {
            assert_eq!(elsewhere(f), old + 1);
        }
        job()();
        assert_eq!((f(), f::stats().misses), (old + 1, old as u64 + 1));
    }
}

#[test]
fn after_the_stale_period_callers_wait_for_a_job_that_has_started() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::holding(2, 2);
    #[memoize(ttl = 10, stale = 5, background = queue_task, clock = &CLOCK, handle)]
    async fn f() -> usize {
        GATE.hold_async().await
    }
    finish(f());
    CLOCK.advance(secs(10));
    assert_eq!(finish(f()), 1);
    let job = spawn(job());
    GATE.reached(2);
    CLOCK.advance(secs(5));
    let waiter = start(f::with_source());
    GATE.open(2);
    assert_eq!((finish(waiter), job.join()), ((2, Source::Waited), ()));
}

#[test]
fn a_refresh_that_is_invalidated_is_not_stored() {
    static CLOCK: ManualClock = ManualClock::new();
    static GATE: Gate = Gate::holding(2, 2);
    #[memoize(ttl = 10, stale = 100, background = queue, clock = &CLOCK, handle)]
    fn f() -> usize {
        GATE.hold()
    }
    f();
    CLOCK.advance(secs(10));
    f();
    let running = spawn(job());
    GATE.reached(2);
    f::invalidate();
    GATE.open(2);
    running.join();
    assert_eq!((f::peek(), f()), (None, 3));
    CLOCK.advance(secs(10));
    f();
    f::prime(0);
    job()();
    assert_eq!((f(), GATE.runs()), (0, 3));
}

#[test]
fn a_failed_job_holds_back_the_next_under_retry_after() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, retry_after = 5, background = queue, clock = &CLOCK)]
    fn f() -> Result<usize, ()> {
        Some(run!()).filter(|&run| run != 2).ok_or(())
    }
    f().unwrap();
    CLOCK.advance(secs(10));
    f().unwrap();
    job()();
    assert_eq!((f(), JOBS.with(RefCell::take).len()), (Ok(1), 0));
    CLOCK.advance(secs(5));
    f().unwrap();
    job()();
    assert_eq!(f(), Ok(3));
}

#[test]
fn references_are_copied_only_for_a_refresh_and_the_job_drops_them() {
    static CLOCK: ManualClock = ManualClock::new();
    struct Unique;
    #[memoize(ttl = 10, stale = 100, background = queue, clock = &CLOCK, skip(lent, given, _one))]
    fn f(
        name: &str,
        (a, b): (u8, u8),
        lent: &Token,
        given: Token,
        _one: &'static Unique,
    ) -> String {
        format!("{} {} {} {}", name, a + b, lent.copies(), given.copies())
    }
    let (lent, given) = (Token::default(), Token::default());
    let call = || f(&String::from("x"), (1, 2), &lent, given.clone(), &Unique);
    assert_eq!(refreshes(&CLOCK, call), "x 3 1 1");
    assert_eq!((lent.copies(), given.copies()), (0, 0));
}

#[test]
fn generic_functions_and_opaque_results_are_refreshed() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, background = queue, clock = &CLOCK, key = ())]
    fn generic<T: Display + Clone + Send + 'static>(item: &T, mut n: usize) -> String {
        n += run!();
        format!("{}{}", item, n)
    }
    #[memoize(ttl = 10, stale = 100, background = queue_task, clock = &CLOCK, key = ())]
    async fn opaque(word: impl Display + Send + 'static) -> impl Display + Clone {
        word.to_string().repeat(run!())
    }
    #[memoize(ttl = 10, stale = 100, background = queue_task, clock = &CLOCK)]
    fn boxed(word: &str) -> Pin<Box<dyn Future<Output = String> + Send + '_>> {
        Box::pin(async move { word.repeat(run!()) })
    }
    assert_eq!(refreshes(&CLOCK, || generic(&'a', 10)), "a12");
    assert_eq!(refreshes(&CLOCK, || finish(opaque('a')).to_string()), "aa");
    assert_eq!(refreshes(&CLOCK, || finish(boxed("b"))), "bb");
}

#[test]
fn methods_are_refreshed_whatever_their_receiver() {
    static CLOCK: ManualClock = ManualClock::new();
    #[derive(Clone)]
    struct Service {
        name: String,
        spawn: fn(Job),
        cache: Arc<Cache<(), usize>>,
    }
    #[async_trait::async_trait]
    trait Named {
        async fn get(&self, separator: &str) -> String;
    }
    impl Service {
        #[memoize(ttl = 10, stale = 100, background = queue_task, clock = &CLOCK, skip(self))]
        async fn get(&self, separator: &str) -> String {
            struct Inner(usize);
            impl Inner {
                fn get(&self) -> usize {
                    self.0
                }
            }
            self::pause().await;
            format!("{}{}{}", self.name, separator, Inner(run!()).get())
        }

        #[memoize(cache = self.cache, background = |job| (self.spawn)(job))]
        fn shared(self: Arc<Self>) -> usize {
            self.name.len() + run!()
        }

        #[memoize(ttl = 10, stale = 100, background = queue, clock = &CLOCK, key = self.name)]
        fn consumed(mut self) -> String {
            self.name += &run!().to_string();
            self.name
        }
    }
    #[async_trait::async_trait]
    impl Named for Service {
        #[memoize(ttl = 10, stale = 100, background = queue_task, clock = &CLOCK, skip(self))]
        async fn get(&self, separator: &str) -> String {
            pause().await;
            format!("{}{}{}", run!(), separator, self.name)
        }
    }
    fn sendable<F: Future + Send>(future: F) -> F::Output {
        finish(future)
    }
    let cache = Arc::new(Cache::builder().ttl(secs(10)).stale(secs(100)).clock(&CLOCK).build());
    let service = Arc::new(Service { name: "tea".into(), spawn: queue, cache });
    assert_eq!(refreshes(&CLOCK, || sendable(Service::get(&service, "-"))), "tea-2");
    assert_eq!(refreshes(&CLOCK, || sendable(Named::get(&*service, "-"))), "2-tea");
    assert_eq!(refreshes(&CLOCK, || service.clone().shared()), 5);
    assert_eq!(refreshes(&CLOCK, || Service::clone(&service).consumed()), "tea2");
}

#[test]
fn real_executors_run_the_job() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, background = tokio::spawn, clock = &CLOCK)]
    async fn task() -> usize {
        run!()
    }
    #[memoize(ttl = 10, stale = 100, background = std::thread::spawn, clock = &CLOCK)]
    fn thread() -> usize {
        run!()
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let both = || (runtime.block_on(task()), thread());
    both();
    CLOCK.advance(secs(10));
    assert_eq!(both(), (1, 1));
    eventually(|| both() == (2, 2));
}
