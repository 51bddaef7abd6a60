//! Shared runs: who runs, who waits, and what happens when a run fails or is overtaken.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use shuttle::future::{block_on, yield_now};
use shuttle::sync::Barrier;

use super::{Count, Value, explore, pause, together};
use crate::{Cache, Last, ManualClock, invalidate_tag, memoize};

type Table = Cache<u32, Value>;

/// Makes a value after a pause, as a slow body would.
fn slowly(number: u32) -> Value {
    pause();
    Value::new(number)
}

/// Makes a sync call, and returns the number in its value.
pub(super) fn on_thread(cache: &Table, key: u32, body: impl FnOnce() -> u32) -> u32 {
    cache.get_or_insert_with(&key, || slowly(body())).number()
}

/// Makes an async call whose body yields once, and returns the number in its value.
pub(super) async fn on_task(cache: &Table, key: u32, body: impl FnOnce() -> u32) -> u32 {
    let body = || async {
        let number = body();
        yield_now().await;
        slowly(number)
    };
    cache.get_or_insert_with_async(&key, body).await.number()
}

/// Polls a future once, and then lets other threads run.
pub(super) fn poll_once<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    let poll = future.poll(&mut Context::from_waker(Waker::noop()));
    pause();
    poll
}

fn assert_counts(cache: &Table, runs: u64, others: u64) {
    let stats = cache.stats();
    assert_eq!((stats.misses, stats.hits + stats.waits), (runs, others));
}

#[test]
fn threads_and_tasks_share_one_run() {
    explore(|| {
        let (cache, runs) = (Table::new(), Count::default());
        let thread = || assert_eq!(on_thread(&cache, 1, || runs.add()), 0);
        let task = || assert_eq!(block_on(on_task(&cache, 1, || runs.add())), 0);
        together(&[&thread, &thread, &task, &task]);
        assert_counts(&cache, 1, 3);
        assert_eq!(Value::alive(), [0]);
    });
}

#[test]
fn a_waiting_task_is_woken_through_its_latest_waker() {
    explore(|| {
        let (cache, runs) = (Table::new(), Count::default());
        let moved = || {
            let mut call = pin!(on_task(&cache, 1, || runs.add()));
            if poll_once(call.as_mut()).is_pending() {
                assert_eq!(block_on(call), 0);
            }
        };
        together(&[&moved, &|| assert_eq!(on_thread(&cache, 1, || runs.add()), 0)]);
    });
}

#[test]
fn different_keys_run_at_the_same_time() {
    explore(|| {
        let (cache, both_running) = (Table::builder().capacity(1).build(), Barrier::new(2));
        let body = |key| {
            both_running.wait();
            key
        };
        let call = |key| assert_eq!(on_thread(&cache, key, || body(key)), key);
        together(&[&|| call(1), &|| call(2)]);
    });
}

#[test]
fn keys_share_a_run_just_if_the_users_eq_matches_them() {
    #[memoize(crate = crate, cache = cache, key = key)]
    fn call(cache: &Table, key: u32, runs: &Count) -> Value {
        slowly(runs.add())
    }
    explore(|| {
        let cache = Table::builder().capacity(1).__eq(|a, b| a / 10 == b / 10).build();
        let runs = Count::default();
        let call = |key| assert_eq!(call(&cache, key, &runs).number(), 0);
        together(&[&|| call(11), &|| call(12), &|| call(13)]);
    });
    explore(|| {
        let cache = Table::builder().capacity(1).__eq(|a, b| a == b).build();
        let runs = Count::default();
        together(&[&|| drop(call(&cache, 1, &runs)), &|| drop(call(&cache, 2, &runs))]);
        assert_eq!(runs.get(), 2);
    });
}

/// Two callers race a writer that changes the source and then calls `invalidate`. No call that
/// begins after that may get the old number.
fn race_invalidation<C: Default + Sync + 'static>(call: fn(&C, &Count) -> u32, invalidate: fn(&C)) {
    explore(move || {
        let (cache, source, settled) = (C::default(), Count::default(), Count::default());
        let read = || {
            let least = settled.get();
            assert!(call(&cache, &source) >= least, "an invalidated value was served");
        };
        let write = || {
            source.add();
            invalidate(&cache);
            settled.add();
            read();
        };
        together(&[&read, &read, &write]);
        read();
        assert!(Value::alive().iter().all(|&number| number == 1), "an old value was stored");
    });
}

#[test]
fn invalidation_beats_a_run_in_flight() {
    let ways: [fn(&Table); 5] = [
        |cache| _ = cache.invalidate(&1),
        |cache| cache.clear(),
        |cache| cache.insert(1, Value::new(1)),
        |cache| cache.invalidate_if(|_, value| value.number() == 0),
        |cache| cache.set_enabled(false),
    ];
    for way in ways {
        race_invalidation(|cache, source| on_thread(cache, 1, || source.get()), way);
    }
}

#[test]
fn invalidating_a_tag_beats_a_run_in_flight() {
    #[memoize(crate = crate, cache = cache, key = 1_u32, tags = ["tag"])]
    fn call(cache: &Table, source: &Count) -> Value {
        slowly(source.get())
    }
    race_invalidation(|cache, source| call(cache, source).number(), |_| invalidate_tag("tag"));
}

#[test]
fn a_refresh_beats_an_older_run() {
    #[memoize(crate = crate, cache = cache, key = 1_u32, refresh_if = refresh)]
    fn call(cache: &Table, number: &dyn Fn() -> u32, refresh: bool) -> Value {
        slowly(number())
    }
    race_invalidation(
        |cache, source| call(cache, &|| source.get(), false).number(),
        |cache| drop(call(cache, &|| 1, true)),
    );
}

#[memoize(crate = crate, cache = last, key = key)]
fn in_last(last: &Last<u32, Value>, key: u32, body: &dyn Fn() -> u32) -> Value {
    slowly(body())
}

#[test]
fn clearing_a_last_beats_a_run_in_flight() {
    race_invalidation(|last, source| in_last(last, 1, &|| source.get()).number(), Last::clear);
}

#[test]
fn a_last_shares_one_run() {
    explore(|| {
        let (last, runs) = (Last::new(), Count::default());
        let call = || assert_eq!(in_last(&last, 1, &|| runs.add()).number(), 0);
        together(&[&call, &call, &call]);
        assert_eq!(Value::alive(), [0]);
    });
}

#[test]
fn a_last_keeps_keys_apart_and_holds_one_value() {
    explore(|| {
        let last = Last::new();
        let call = |key| assert_eq!(in_last(&last, key, &|| key).number(), key);
        together(&[&|| call(1), &|| call(2), &|| [2, 1].into_iter().for_each(call)]);
        assert_eq!(Value::alive().len(), 1);
    });
}

/// Races `failing` with a thread and a task, which must share one good run between them.
fn race_failure(failing: fn(&Table)) {
    explore(move || {
        let (cache, runs) = (Table::new(), Count::default());
        let thread = || assert_eq!(on_thread(&cache, 1, || runs.add()), 0);
        let task = || assert_eq!(block_on(on_task(&cache, 1, || runs.add())), 0);
        together(&[&|| failing(&cache), &thread, &task]);
        assert_eq!(Value::alive(), [0]);
    });
}

#[test]
fn a_panic_reaches_only_its_own_caller() {
    race_failure(|cache| {
        let ran = Count::default();
        let body = || {
            ran.add();
            pause();
            resume_unwind(Box::new("on purpose"))
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| on_thread(cache, 1, body)));
        assert_eq!(outcome.is_err(), ran.get() == 1);
    });
}

fn begin_and_cancel(cache: &Table) {
    _ = poll_once(pin!(cache.get_or_insert_with_async(&1, std::future::pending)));
}

#[test]
fn a_dropped_future_hands_its_run_to_a_waiter() {
    race_failure(begin_and_cancel);
}

fn fail_with_an_unshared_error(cache: &Table) {
    _ = cache.try_get_or_insert_with(&1, || {
        pause();
        Err(())
    });
}

#[test]
fn an_unshared_error_makes_one_waiter_run_again() {
    race_failure(fail_with_an_unshared_error);
}

#[test]
fn a_shared_error_reaches_all_who_waited_and_is_not_kept() {
    #[memoize(crate = crate, cache = cache, key = 1_u32)]
    fn call(cache: &Table, runs: &Count) -> Result<Value, u32> {
        pause();
        Err(runs.add())
    }
    explore(|| {
        let (cache, runs) = (Table::new(), Count::default());
        let call = || assert!(call(&cache, &runs).is_err_and(|run| run < runs.get()));
        together(&[&call, &call, &call]);
        assert_counts(&cache, runs.get().into(), (3 - runs.get()).into());
        assert!(cache.is_empty());
    });
}

#[test]
fn every_queued_callback_is_called_once() {
    #[memoize(crate = crate, cache = cache, key = 1_u32, callback = done)]
    fn call(cache: &Table, runs: &Count, done: impl FnOnce(Value) + Send + 'static) {
        done(slowly(runs.add()));
    }
    explore(|| {
        let (cache, runs, answers) = (Table::new(), Count::default(), Arc::new(Count::default()));
        let call = || {
            let answers = Arc::clone(&answers);
            call(&cache, &runs, move |_| _ = answers.add());
        };
        together(&[&call, &call, &call]);
        assert_eq!((runs.get(), answers.get()), (1, 3));
        assert_counts(&cache, 1, 2);
    });
}

/// The other function fails with an error that the callbacks cannot take, or is cancelled. `kept` can
/// queue on its run, and `borrowing` cannot.
#[test]
fn every_callback_is_called_after_another_function_fails() {
    type Done = Box<dyn FnOnce(Value) + Send>;
    #[memoize(crate = crate, cache = *cache, key = 1_u32, callback = done)]
    fn kept(cache: Arc<Table>, runs: Arc<Count>, done: Done) {
        done(slowly(runs.add()));
    }
    #[memoize(crate = crate, cache = cache, key = 1_u32, callback = done)]
    fn borrowing(cache: &Table, runs: &Count, done: Done) {
        done(slowly(runs.add()));
    }
    type Caller = fn(&Arc<Table>, &Arc<Count>, Done);
    let calls: [Caller; 2] = [
        |cache, runs, done| kept(Arc::clone(cache), Arc::clone(runs), done),
        |cache, runs, done| borrowing(cache, runs, done),
    ];
    let failures: [fn(&Table); 2] = [fail_with_an_unshared_error, begin_and_cancel];
    for (call, failure) in calls.into_iter().flat_map(|call| failures.map(|each| (call, each))) {
        explore(move || {
            let cache = Arc::new(Table::new());
            let runs = Arc::new(Count::default());
            let answers = Arc::new(Count::default());
            let call = || {
                let answers = Arc::clone(&answers);
                call(&cache, &runs, Box::new(move |_| _ = answers.add()));
            };
            together(&[&|| failure(&cache), &call, &call]);
            assert_eq!((runs.get(), answers.get()), (1, 2));
        });
    }
}

#[test]
fn one_caller_refreshes_a_stale_value_and_none_waits() {
    explore(|| {
        let (clock, second) = (Box::leak(Box::new(ManualClock::new())), Duration::from_secs(1));
        let cache = Table::builder().ttl(second).stale(second).clock(clock).build();
        let runs = Count::default();
        let call = || assert!(on_thread(&cache, 1, || runs.add()) <= 1);
        call();
        clock.advance(second);
        together(&[&call, &call, &call]);
        assert_eq!((runs.get(), cache.stats().waits), (2, 0));
        assert_eq!(Value::alive(), [1]);
    });
}
