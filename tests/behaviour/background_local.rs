//! `background_local`. The jobs go into this thread's queue, from which each test runs or drops them.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;

use memo_runtime::{Cache, ManualClock, Source, memoize};

use crate::run;
use crate::support::*;

type Task = Pin<Box<dyn Future<Output = ()>>>;

thread_local!(static TASKS: RefCell<Vec<Task>> = const { RefCell::new(Vec::new()) });

fn queue(task: Task) {
    TASKS.with(|tasks| tasks.borrow_mut().push(task));
}

/// The one task that this thread has queued.
#[track_caller]
fn task() -> Task {
    let mut tasks = TASKS.with(RefCell::take);
    assert_eq!(tasks.len(), 1);
    tasks.remove(0)
}

#[test]
fn neither_the_future_nor_the_arguments_nor_the_error_need_be_send() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, background_local = queue, clock = &CLOCK, handle)]
    async fn plain(_name: &str) -> usize {
        run!()
    }
    #[memoize(ttl = 10, stale = 100, background_local = queue, clock = &CLOCK, key = ())]
    async fn sum(owned: Rc<u8>, borrowed: &Rc<Cell<u8>>) -> Result<u8, Rc<()>> {
        pause().await;
        Ok(*owned + borrowed.get())
    }
    let cell = Rc::new(Cell::new(1));
    let call = || finish(sum(Rc::new(10), &cell));
    assert_eq!((call(), finish(plain("a"))), (Ok(11), 1));
    cell.set(2);
    CLOCK.advance(secs(10));
    assert_eq!([call(), call()], [Ok(11), Ok(11)]);
    finish(task());
    assert_eq!((call(), Rc::strong_count(&cell)), (Ok(12), 1));

    assert_eq!(finish(plain::with_source("a")), (1, Source::Stale));
    finish(task());
    assert_eq!(finish(plain::with_source("a")), (2, Source::Hit));
}

#[test]
fn a_job_that_fails_panics_or_is_dropped_leaves_the_value_for_a_later_try() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(ttl = 10, stale = 100, background_local = queue, clock = &CLOCK, handle)]
    async fn f() -> Result<usize, ()> {
        pause().await;
        match run!() {
            2 => Err(()),
            3 => panic!("the refresh panics"),
            run => Ok(run),
        }
    }
    finish(f()).unwrap();
    CLOCK.advance(secs(10));
    let ends: [fn(Task); 5] = [drop, |task| drop(start(task)), finish, finish, finish];
    for end in ends {
        assert_eq!(finish(f()), Ok(1));
        end(task());
    }
    assert_eq!((finish(f()), f::stats().failures), (Ok(4), 2));
}

#[test]
fn a_method_refreshes_its_own_cache_of_values_that_are_not_send() {
    static CLOCK: ManualClock = ManualClock::new();
    #[derive(Clone)]
    struct Page {
        texts: Rc<Cache<u8, Rc<usize>>>,
        spawn: Rc<dyn Fn(Task)>,
    }
    impl Page {
        #[memoize(cache = self.texts, background_local = |job| (self.spawn)(job))]
        async fn text(&self, _id: u8) -> Rc<usize> {
            Rc::new(run!())
        }
    }
    let texts = Rc::new(Cache::builder().ttl(secs(10)).stale(secs(100)).clock(&CLOCK).build());
    let page = Page { texts, spawn: Rc::new(queue) };
    assert_eq!(*finish(page.text(0)), 1);
    CLOCK.advance(secs(10));
    assert_eq!(*finish(page.text(0)), 1);
    finish(task());
    assert_eq!(*finish(page.text(0)), 2);
}

#[test]
fn a_function_that_returns_a_future_takes_an_executors_own_spawn() {
    use futures::executor::LocalPool;
    use futures::task::{LocalSpawn, LocalSpawnExt};

    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(
        ttl = 10, stale = 100, clock = &CLOCK, key = (),
        background_local = |job| _spawner.spawn_local(job)
    )]
    fn f(_spawner: Rc<dyn LocalSpawn>) -> Pin<Box<dyn Future<Output = usize>>> {
        Box::pin(async move { run!() })
    }
    let mut pool = LocalPool::new();
    let spawner = Rc::new(pool.spawner());
    let call = || finish(f(spawner.clone()));
    assert_eq!(call(), 1);
    CLOCK.advance(secs(10));
    assert_eq!(call(), 1);
    pool.run();
    assert_eq!(call(), 2);
}
