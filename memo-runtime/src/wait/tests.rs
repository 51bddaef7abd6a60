//! Checks the graph against a plain search, and counts its steps on long chains of tasks.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};

use super::graph::{AcyclicGraph, SEARCH_STEPS};
use crate::Cache;

/// A repeatable source of numbers below `limit`.
fn random_below(state: &mut u64, limit: usize) -> usize {
    *state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
    (*state >> 33) as usize % limit
}

fn leads_to(edges: &[(usize, usize)], start: usize, goal: usize) -> bool {
    let mut found = vec![start];
    while let Some(&(_, next)) =
        edges.iter().find(|(from, to)| found.contains(from) && !found.contains(to))
    {
        found.push(next);
    }
    found.contains(&goal)
}

#[test]
fn an_edge_is_refused_just_if_it_closes_a_cycle() {
    let mut state = 1;
    for node_count in [3, 8, 20] {
        let mut graph = AcyclicGraph::new();
        let mut edges = Vec::new();
        for _ in 0..5000 {
            if random_below(&mut state, 4 * node_count) < edges.len() {
                let (from, to) = edges.swap_remove(random_below(&mut state, edges.len()));
                graph.remove_edge(from, to);
                continue;
            }
            let from = random_below(&mut state, node_count);
            let to = random_below(&mut state, node_count);
            let is_added = graph.add_edge(from, to);
            assert_eq!(is_added, !leads_to(&edges, to, from), "{from} to {to} in {edges:?}");
            if is_added {
                edges.push((from, to));
            }
        }
    }
}

const TASKS: usize = 2048;
/// One search along the whole chain for each task would take over a thousand steps for each.
const STEPS_PER_TASK: usize = 40;

type Task<'a> = Pin<Box<dyn Future<Output = usize> + 'a>>;

/// A function in which `f(n)` waits for `f(n - 1)`, and `f(0)` waits until the chain `may_end`.
#[derive(Default)]
struct Chain {
    cache: Cache<usize, usize>,
    may_link: AtomicBool,
    may_end: AtomicBool,
}

async fn until(flag: &AtomicBool) {
    poll_fn(|_| if flag.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }).await;
}

fn poll(task: &mut Task<'_>) -> Poll<usize> {
    task.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

impl Chain {
    fn call(&self, n: usize) -> Task<'_> {
        let body = move || async move {
            if n == 0 {
                until(&self.may_end).await;
                return 0;
            }
            until(&self.may_link).await;
            self.call(n - 1).await + 1
        };
        Box::pin(async move { self.cache.get_or_insert_with_async(&n, body).await })
    }

    /// Begins every task's run, and then lets each wait for the one below it, in `order`.
    fn link(&self, order: &[usize]) -> Vec<Task<'_>> {
        let mut tasks: Vec<Task<'_>> = (0..TASKS).map(|n| self.call(n)).collect();
        for task in &mut tasks {
            assert!(poll(task).is_pending());
        }
        self.may_link.store(true, SeqCst);
        for &n in order {
            assert!(poll(&mut tasks[n]).is_pending());
        }
        tasks
    }
}

fn orders() -> [Vec<usize>; 4] {
    let rising: Vec<usize> = (0..TASKS).collect();
    let falling = (0..TASKS).rev().collect();
    // Each wait joins two chains of equal length, which is the worst case.
    let mut doubling = rising.clone();
    doubling.sort_by_key(|n| n.trailing_zeros());
    let mut shuffled = rising.clone();
    let mut state = 1;
    shuffled.sort_by_cached_key(|_| random_below(&mut state, TASKS));
    [rising, falling, doubling, shuffled]
}

#[track_caller]
fn assert_few_steps() {
    let steps = SEARCH_STEPS.take();
    assert!(steps <= STEPS_PER_TASK * TASKS, "{steps} steps for {TASKS} tasks");
}

#[test]
fn a_chain_of_tasks_forms_and_resolves_in_few_steps() {
    for order in orders() {
        let chain = Chain::default();
        let mut tasks = chain.link(&order);
        chain.may_end.store(true, SeqCst);
        for (n, task) in tasks.iter_mut().enumerate() {
            assert_eq!(poll(task), Poll::Ready(n));
        }
        assert_eq!(chain.cache.stats().misses, TASKS as u64);
        assert_few_steps();
    }
}

/// The task above a cancelled one takes over its run, and so joins two long chains again.
#[test]
fn a_chain_of_tasks_survives_cancellations_in_few_steps() {
    for order in orders() {
        let chain = Chain::default();
        let mut tasks: Vec<Option<Task<'_>>> = chain.link(&order).into_iter().map(Some).collect();
        for &n in order.iter().filter(|&n| n % 2 == 0) {
            tasks[n] = None;
            assert!(poll(tasks[n + 1].as_mut().unwrap()).is_pending());
        }
        chain.may_end.store(true, SeqCst);
        for (n, task) in tasks.iter_mut().enumerate().skip(1).step_by(2) {
            assert_eq!(poll(task.as_mut().unwrap()), Poll::Ready(n));
        }
        assert_few_steps();
    }
}

#[test]
fn a_chain_of_tasks_is_dropped_in_few_steps() {
    for order in orders() {
        let chain = Chain::default();
        let mut tasks: Vec<Option<Task<'_>>> = chain.link(&order).into_iter().map(Some).collect();
        for &n in &order {
            tasks[n] = None;
        }
        assert!(chain.cache.is_empty());
        assert_few_steps();
    }
}
