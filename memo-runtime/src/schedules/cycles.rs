//! Waits that would never end, waits that only look like that, and the provisional values that break
//! a cycle.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use shuttle::future::{block_on, yield_now};
use shuttle::sync::{Mutex, mpsc};

use super::runs::{on_task, on_thread, poll_once};
use super::{Count, Value, explore, pause, together};
use crate::Cache;

type Table = Cache<u32, Value>;

/// Each body calls the next key round a ring of three.
fn ring(cache: &Table, key: u32, depth: u32) -> u32 {
    on_thread(cache, key, || {
        if depth > 0 {
            assert_eq!(ring(cache, (key + 1) % 3, depth - 1), (key + 1) % 3);
        }
        key
    })
}

async fn async_ring(cache: &Table, key: u32, depth: u32) -> u32 {
    let body = || async {
        yield_now().await;
        if depth > 0 {
            assert_eq!(Box::pin(async_ring(cache, (key + 1) % 3, depth - 1)).await, (key + 1) % 3);
        }
        Value::new(key)
    };
    cache.get_or_insert_with_async(&key, body).await.number()
}

#[test]
fn a_cycle_of_threads_ends() {
    explore(|| {
        let cache = Table::new();
        let call = |key| assert_eq!(ring(&cache, key, 2), key);
        together(&[&|| call(0), &|| call(1), &|| call(2)]);
    });
}

#[test]
fn a_cycle_of_tasks_ends_even_where_two_share_a_thread() {
    explore(|| {
        let cache = Table::new();
        let two = || {
            let mut tasks =
                vec![Box::pin(async_ring(&cache, 0, 2)), Box::pin(async_ring(&cache, 1, 2))];
            block_on(poll_fn(|context| {
                tasks.retain_mut(|task| task.as_mut().poll(context).is_pending());
                if tasks.is_empty() { Poll::Ready(()) } else { Poll::Pending }
            }));
        };
        together(&[&two, &|| assert_eq!(block_on(async_ring(&cache, 2, 2)), 2)]);
    });
}

#[test]
fn a_cycle_of_threads_and_tasks_ends() {
    explore(|| {
        let cache = Table::new();
        let task = |key| assert_eq!(block_on(async_ring(&cache, key, 2)), key);
        together(&[&|| task(0), &|| task(1), &|| assert_eq!(ring(&cache, 2, 2), 2)]);
    });
}

#[test]
fn a_blocking_call_does_not_wait_for_a_task_of_its_own_thread() {
    explore(|| {
        let cache = Table::new();
        let both = || {
            let mut task = pin!(on_task(&cache, 1, || 1));
            if poll_once(task.as_mut()).is_pending() {
                assert_eq!(on_thread(&cache, 1, || 1), 1);
                assert_eq!(block_on(task), 1);
            }
        };
        together(&[&both, &|| assert_eq!(on_thread(&cache, 1, || 1), 1)]);
    });
}

#[test]
fn a_blocking_call_does_not_wait_for_a_run_that_waits_for_a_task_of_its_own_thread() {
    explore(|| {
        let cache = Table::new();
        let outer = || assert_eq!(on_thread(&cache, 2, || on_thread(&cache, 1, || 1)), 1);
        let both = || {
            let mut task = pin!(on_task(&cache, 1, || 1));
            if poll_once(task.as_mut()).is_pending() {
                outer();
                assert_eq!(block_on(task), 1);
            }
        };
        together(&[&both, &outer]);
    });
}

/// The first thread polls the task once and hands it over. The third may join the task's run before or
/// after the move, from inside a run that the second thread then needs.
#[test]
fn a_blocking_call_does_not_wait_for_a_task_that_has_moved_to_its_thread() {
    for key in [1, 2] {
        explore(move || {
            let cache = Table::new();
            let (send, receive) = mpsc::channel();
            let receive = Mutex::new(receive);
            let body = || async {
                yield_now().await;
                yield_now().await;
                Value::new(1)
            };
            let first = || {
                let mut task = Box::pin(cache.get_or_insert_with_async(&1, body));
                let is_pending = poll_once(task.as_mut()).is_pending();
                assert!(send.send(is_pending.then_some(task)).is_ok());
            };
            let second = || {
                let Some(mut task) = receive.lock().unwrap().recv().unwrap() else { return };
                if poll_once(task.as_mut()).is_pending() {
                    assert_eq!(on_thread(&cache, key, || 1), 1);
                    assert_eq!(block_on(task).number(), 1);
                }
            };
            let third = || assert_eq!(on_thread(&cache, 2, || on_thread(&cache, 1, || 1)), 1);
            together(&[&first, &second, &third]);
        });
    }
}

/// Each key waits for the one below, so the waits form a chain in any order, and never a cycle.
#[test]
fn no_wait_in_a_chain_is_refused() {
    fn chain(cache: &Table, key: u32, runs: &Count) -> u32 {
        on_thread(cache, key, || {
            runs.add();
            pause();
            if key == 0 { 0 } else { chain(cache, key - 1, runs) + 1 }
        })
    }
    explore(|| {
        let (cache, runs) = (Table::new(), Count::default());
        let call = |key| assert_eq!(chain(&cache, key, &runs), key);
        together(&[&|| call(0), &|| call(1), &|| call(2), &|| call(3)]);
        assert_eq!(runs.get(), 4);
    });
}

/// A wait stays in the graph until its waiter wakes, which may be after the awaited task has ended.
#[test]
fn a_task_that_has_finished_is_no_part_of_a_cycle() {
    explore(|| {
        let (cache, runs) = (Table::new(), Count::default());
        let task = || block_on(on_task(&cache, 1, || 1));
        let outer = || assert_eq!(on_thread(&cache, 2, || task() + runs.add()), 1);
        together(&[&outer, &|| _ = (task(), outer())]);
    });
}

#[test]
fn a_provisional_value_reaches_nobody_outside_its_cycle() {
    explore(|| {
        let (cache, inner_runs) = (Table::new(), Count::default());
        let inner = || assert_eq!(on_thread(&cache, 1, || inner_runs.add()), 0);
        let body = || {
            inner();
            inner();
            100
        };
        let outer = || assert_eq!(on_thread(&cache, 1, body), 100);
        together(&[&outer, &outer, &|| {
            assert_eq!(
                on_thread(&cache, 2, || {
                    outer();
                    2
                }),
                2
            )
        }]);
        assert_eq!(Value::alive(), [2, 100]);
    });
}

#[test]
fn an_invalidation_on_another_thread_ends_a_provisional_value() {
    let ways: [fn(&Table); 2] = [|cache| _ = cache.invalidate(&1), |cache| cache.clear()];
    for invalidate in ways {
        explore(move || {
            let (cache, source, settled) = (Table::new(), Count::default(), Count::default());
            let read = || {
                let least = settled.get();
                let number = on_thread(&cache, 1, || source.get());
                assert!(number >= least, "an invalidated provisional value was served");
                number
            };
            let write = || {
                source.add();
                invalidate(&cache);
                settled.add();
            };
            together(&[&|| _ = on_thread(&cache, 1, || read().min(read())), &write]);
            read();
        });
    }
}
