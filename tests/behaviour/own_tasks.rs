//! A thread never blocks on a run that needs one of its own tasks, through however many waits.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use memo_runtime::{Cache, memoize};

use crate::support::*;

/// Gives another thread time to block, which nothing shows. The tests pass in any order of events,
/// so a pause that is too short only makes them try another.
fn let_it_block() {
    thread::sleep(Duration::from_millis(50));
}

/// Runs that each need the one below, the lowest of which needs a task's.
struct Chain {
    shared: Cache<(), usize>,
    links: Cache<usize, usize>,
    task_gate: Gate,
    /// Run `n + 1` is the first of link `n`. The run after the last link's is the task's thread.
    gate: Gate,
    /// How the lowest link asks for the task's result.
    bottom: fn(&Self) -> usize,
}

impl Chain {
    #[memoize(cache = self.shared)]
    async fn task(&self) -> usize {
        self.task_gate.hold_async().await;
        100
    }

    #[memoize(cache = self.shared)]
    fn blocking(&self) -> usize {
        100
    }

    fn block_on_task(&self) -> usize {
        finish(self.task())
    }

    #[memoize(cache = self.links)]
    fn link(&self, n: usize) -> usize {
        self.gate.hold();
        1 + if n == 0 { (self.bottom)(self) } else { self.link(n - 1) }
    }
}

/// One thread starts the task and then calls the top link, while others run a link each.
///
/// `order` is that of the waits: `n` for link `n`'s, and the number of links for the first thread's.
fn wait_in_order(bottom: fn(&Chain) -> usize, order: &[usize]) {
    let links = order.len() - 1;
    let chain = Arc::new(Chain {
        shared: Cache::new(),
        links: Cache::new(),
        task_gate: Gate::holding(1, 1),
        gate: Gate::holding(1, links + 1),
        bottom,
    });
    let others = Vec::from_iter((0..links).map(|n| {
        let own = Arc::clone(&chain);
        let caller = spawn(move || own.link(n));
        chain.gate.reached(n + 1);
        caller
    }));
    let own = Arc::clone(&chain);
    let owner = spawn(move || {
        let task = start(own.task());
        own.gate.hold();
        let top = own.link(links - 1);
        own.task_gate.open(1);
        [top, finish(task)]
    });
    chain.gate.reached(links + 1);
    for wait in order {
        chain.gate.open(wait + 1);
        let_it_block();
    }
    assert_eq!(owner.join(), [100 + links, 100]);
    assert!(others.into_iter().map(Caller::join).eq(101..=100 + links));
}

macro_rules! orders {
    ($($name:ident: $order:expr;)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn a_sync_call_for_the_tasks_key_does_not_starve_it() {
                wait_in_order(Chain::blocking, &$order);
            }

            #[test]
            fn a_body_that_blocks_on_the_async_function_does_not_starve_it() {
                wait_in_order(Chain::block_on_task, &$order);
            }
        }
    )*};
}

orders! {
    two_waits_and_its_own_is_last: [0, 1];
    two_waits_and_its_own_is_first: [1, 0];
    four_waits_and_its_own_is_last: [0, 1, 2, 3];
    four_waits_and_its_own_is_first: [3, 2, 1, 0];
    four_waits_and_one_in_the_middle_is_last: [0, 3, 2, 1];
}

#[test]
fn a_thread_with_a_task_still_shares_a_run_that_does_not_need_it() {
    static GATE: Gate = Gate::holding(1, 2);
    #[memoize]
    async fn task() {
        std::future::pending::<()>().await;
    }
    #[memoize]
    fn f() -> usize {
        GATE.hold()
    }
    let runner = spawn(f);
    GATE.reached(1);
    let owner = spawn(|| {
        let _task = start(task());
        GATE.hold();
        f()
    });
    GATE.reached(2);
    GATE.open(2);
    let_it_block();
    GATE.open(1);
    assert_eq!([runner.join(), owner.join()], [1, 1]);
}

#[test]
fn a_thread_shares_a_run_that_waited_for_its_task_once_that_has_finished() {
    static TASK: Gate = Gate::holding(1, 1);
    static GATE: Gate = Gate::holding(1, 2);
    #[memoize]
    async fn task() {
        TASK.hold_async().await;
    }
    #[memoize]
    fn f() -> usize {
        let (run, mut waiting) = (crate::run!(), None);
        if run == 1 {
            waiting = Some(start(task()));
            GATE.hold();
        }
        waiting.map(finish);
        run
    }
    let owner = spawn(|| {
        finish(task());
        GATE.hold();
        f()
    });
    TASK.reached(1);
    let runner = spawn(f);
    GATE.reached(1);
    TASK.open(1);
    GATE.reached(2);
    GATE.open(2);
    let_it_block();
    GATE.open(1);
    assert_eq!([runner.join(), owner.join()], [1, 1]);
}
