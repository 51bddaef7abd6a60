//! A sync call never blocks the thread that has to poll the run for which it would wait, even if the
//! run's task began on another thread.

use std::future::pending;
use std::sync::mpsc;
use std::thread;

use memo_runtime::{Cache, memoize};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use crate::support::*;

type Users = Cache<u32, u32>;

#[memoize(cache = users, skip(users))]
async fn never(users: &Users, _id: u32) -> u32 {
    pending().await
}

#[memoize(cache = users, skip(users), batch = _ids, in_order)]
async fn never_many(users: &Users, _ids: &[u32]) -> Vec<u32> {
    pending().await
}

#[test]
fn a_run_follows_its_task_to_another_thread_and_back() {
    static USERS: Users = Cache::new();
    elsewhere(|| {
        let task = start(never(&USERS, 1));
        let task = elsewhere(|| {
            let task = start(task);
            assert_eq!(USERS.get_or_insert_with(&1, || 7), 7);
            task
        });
        let _task = start(task);
        assert_eq!(USERS.get_or_insert_with(&1, || 8), 7, "the provisional value");
    });
}

#[test]
fn every_id_of_a_batch_follows_its_task() {
    static USERS: Users = Cache::new();
    let task = start(never_many(&USERS, &[1, 2, 3]));
    elsewhere(|| {
        let _task = start(task);
        assert_eq!([1, 2, 3].map(|id| USERS.get_or_insert_with(&id, || id)), [1, 2, 3]);
    });
}

#[test]
fn a_wait_that_began_before_the_move_follows_it() {
    static USERS: Users = Cache::new();
    let task = start(never(&USERS, 1));
    let (send, waiting) = mpsc::channel();
    let outer = spawn(move || {
        USERS.get_or_insert_with(&2, || {
            let inner = start(USERS.get_or_insert_with_async(&1, || async { 100 }));
            send.send(()).unwrap();
            finish(inner)
        })
    });
    waiting.recv_timeout(PATIENCE).unwrap();
    elsewhere(|| {
        let _task = start(task);
        assert_eq!(USERS.get_or_insert_with(&2, || 7), 7);
    });
    assert_eq!(outer.join(), 100);
}

#[test]
fn the_thread_that_a_task_has_left_waits_for_its_run() {
    static USERS: Users = Cache::new();
    static GATE: Gate = Gate::new();
    let (send, moving) = mpsc::channel();
    let (confirm, moved) = mpsc::channel();
    let first = spawn(move || {
        let task =
            start(USERS.get_or_insert_with_async(&1, || async { GATE.hold_async().await as u32 }));
        send.send(task).unwrap();
        moved.recv_timeout(PATIENCE).unwrap();
        USERS.get_or_insert_with(&1, || 100)
    });
    let task = start(moving.recv_timeout(PATIENCE).unwrap());
    confirm.send(()).unwrap();
    // This only gives a wrong refusal the time to happen. The test passes however long it takes.
    thread::sleep(secs(1) / 20);
    GATE.open(1);
    assert_eq!([finish(task), first.join()], [1, 1]);
}

#[test]
fn a_run_follows_its_task_into_an_executor_inside_a_sync_body() {
    static USERS: Users = Cache::new();
    elsewhere(|| {
        let task = start(never(&USERS, 1));
        USERS.get_or_insert_with(&2, || {
            let _task = start(task);
            USERS.get_or_insert_with(&3, || {
                finish(USERS.get_or_insert_with_async(&1, || async { 7 }))
            })
        });
    });
    assert_eq!(USERS.get(&3), Some(7));
}

fn two_workers() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).build().unwrap()
}

/// Runs `test` on tokio. If it hangs, the runtime is left behind, since its workers cannot end.
fn on_tokio(test: impl Future<Output = ()> + Send + 'static) {
    elsewhere(|| two_workers().block_on(test));
}

/// Occupies a worker until the result is dropped, so that the next task goes to the other one.
async fn occupy_a_worker() -> mpsc::Sender<()> {
    let (release, released) = mpsc::channel();
    let (began, has_begun) = oneshot::channel();
    tokio::spawn(async move {
        began.send(()).unwrap();
        released.recv()
    });
    has_begun.await.unwrap();
    release
}

#[test]
fn a_tokio_worker_does_not_wait_for_a_task_that_it_has_taken_over() {
    static USERS: Users = Cache::new();
    on_tokio(async {
        let (report, mut polled_on) = tokio::sync::mpsc::unbounded_channel();
        let (step, mut steps) = tokio::sync::mpsc::unbounded_channel();
        let second_worker = occupy_a_worker().await;
        let task = tokio::spawn(USERS.get_or_insert_with_async(&1, || async move {
            report.send(thread::current().id()).unwrap();
            while steps.recv().await.is_some() {
                report.send(thread::current().id()).unwrap();
            }
            1
        }));
        let began_on = polled_on.recv().await.unwrap();
        let first_worker = occupy_a_worker().await;
        drop(second_worker);
        step.send(()).unwrap();
        assert_ne!(polled_on.recv().await.unwrap(), began_on);

        let sync_call = tokio::spawn(async { USERS.get_or_insert_with(&1, || 7) });
        assert_eq!(sync_call.await.unwrap(), 7);
        drop((step, first_worker));
        assert_eq!(task.await.unwrap(), 1);
    });
}

/// The caller wakes the run's task, which tokio then reserves for the caller's own worker.
#[test]
fn a_task_in_the_lifo_slot_is_freed_by_block_in_place_or_outlasted_by_wait() {
    for in_place in [true, false] {
        on_tokio(async move {
            let builder =
                if in_place { Users::builder() } else { Users::builder().wait(secs(1) / 20) };
            let users = std::sync::Arc::new(builder.build());
            let (began, has_begun) = oneshot::channel();
            let (wake, woken) = oneshot::channel();
            let second_worker = occupy_a_worker().await;
            let theirs = users.clone();
            let task = tokio::spawn(async move {
                let body = || async {
                    began.send(()).unwrap();
                    woken.await.unwrap()
                };
                theirs.get_or_insert_with_async(&1, body).await
            });
            has_begun.await.unwrap();
            let _first_worker = occupy_a_worker().await;
            drop(second_worker);

            let sync_call = tokio::spawn(async move {
                wake.send(1).unwrap();
                let call = || users.get_or_insert_with(&1, || 7);
                if in_place { tokio::task::block_in_place(call) } else { call() }
            });
            assert_eq!(sync_call.await.unwrap(), if in_place { 1 } else { 7 });
            assert_eq!(task.await.unwrap(), 1);
        });
    }
}
