//! `batch` and `in_order`.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::rc::Rc;
use std::sync::Arc;

use memo_runtime::{Cache, ManualClock, invalidate_tag, memoize};

use crate::run;
use crate::support::*;

/// Each id, with the number of the run.
fn stamped(ids: &[u32], run: usize) -> BTreeMap<u32, usize> {
    ids.iter().map(|&id| (id, run)).collect()
}

fn values<K, V>(map: BTreeMap<K, V>) -> Vec<V> {
    map.into_values().collect()
}

#[test]
fn the_body_gets_the_missing_ids_once_each_in_their_order() {
    static ASKED: Log<Vec<u32>> = Log::new();
    #[memoize(batch = ids, handle)]
    fn f(scale: u32, ids: &[u32]) -> HashMap<u32, u32> {
        ASKED.push(ids.to_vec());
        ids.iter().filter(|&&id| id != 0).chain(&[99]).map(|&id| (id, id * scale)).collect()
    }
    assert_eq!(f(10, &[]), HashMap::new());
    assert_eq!(f(10, &[2, 0, 1, 2, 0]), HashMap::from([(1, 10), (2, 20)]));
    assert_eq!(f(10, &[4, 2, 0, 3, 2]), HashMap::from([(2, 20), (3, 30), (4, 40)]));
    assert_eq!((f(10, &[3, 1]).len(), f(7, &[1])[&1]), (2, 7));
    assert_eq!(ASKED.take(), [vec![2, 0, 1], vec![4, 3], vec![1]]);
    assert_eq!((f::stats().hits, f::stats().misses), (4, 6));
    assert_eq!((f(10, &[1, 1, 0, 0, 2, 1, 2]).len(), f::stats().hits), (2, 7));
    assert_eq!([0, 1, 99].map(|id| f::peek(10, id)), [Some(None), Some(Some(10)), None]);
    f::prime(10, 0, Some(5));
    assert!(f::invalidate(10, 1));
    assert_eq!((f(10, &[0, 1, 2])[&0], f::refresh(10, &[2, 3]).len()), (5, 2));
    assert_eq!(ASKED.take(), [vec![1], vec![2, 3]]);
}

#[test]
fn in_order_gives_a_value_for_each_id_and_checks_the_length() {
    #[memoize(batch = words, in_order, handle)]
    async fn f(mut words: Vec<String>) -> Vec<Result<usize, usize>> {
        pause().await;
        words.retain(|word| word != "lost");
        let run = run!();
        words.iter().map(|word| if word.is_empty() { Err(run) } else { Ok(run) }).collect()
    }
    let call = |words: &[&str]| finish(f(words.iter().map(|&word| word.into()).collect()));
    assert_eq!(call(&["a", "", "a"]), [Ok(1), Err(1), Ok(1)]);
    assert_eq!(call(&["b", "", "b", "a", ""]), [Ok(2), Err(1), Ok(2), Ok(1), Err(1)]);
    let panic = std::panic::catch_unwind(|| call(&["c", "lost"])).unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("returned 1 for 2 ids"));
    assert_eq!((f::peek("c".into()), call(&["c"])), (None, vec![Ok(4)]));
}

#[test]
fn ids_take_the_forms_that_keys_do() {
    type Map<K, V> = HashMap<K, V, BuildHasherDefault<DefaultHasher>>;
    type Fallible<T> = Result<T, Rc<()>>;
    #[memoize(batch = names, handle)]
    fn lengths(names: &[&str]) -> Fallible<Map<String, usize>> {
        Ok(names.iter().map(|name| (name.to_string(), name.len() + 10 * run!())).collect())
    }
    #[memoize(batch = xs, in_order, local)]
    fn signs(xs: &[f64]) -> Vec<Rc<bool>> {
        xs.iter().map(|x| Rc::new(x.is_sign_positive())).collect()
    }
    #[memoize(batch = pairs, in_order)]
    fn sums<T: Into<u64> + Copy + Eq + std::hash::Hash + Send + Sync + 'static>(
        pairs: &[(T, u64)],
    ) -> Vec<u64> {
        pairs.iter().map(|&(a, b)| a.into() + b).collect()
    }
    assert_eq!(lengths(&[&String::from("ab")]).unwrap()["ab"], 12);
    assert_eq!((lengths(&["c", "ab"]).unwrap()["ab"], lengths::peek("c")), (12, Some(Some(21))));
    let signs = elsewhere(|| {
        signs(&[0.0, -0.0, f64::NAN, f64::NAN]).iter().map(|s| **s).collect::<Vec<_>>()
    });
    assert_eq!(signs, [true, false, true, true]);
    assert_eq!((sums(&[(1u8, 2), (3, 4)]), sums(&[(1u32, 2)])), (vec![3, 7], vec![3]));
}

#[test]
fn options_are_about_one_entry_but_refresh_if_sees_the_call() {
    #[memoize(batch = ids, cache_if = |v| v.is_some(), refresh_if = ids.len() == 3)]
    fn f(ids: &[u32]) -> BTreeMap<u32, usize> {
        let mut all = stamped(ids, run!());
        all.retain(|&id, &mut run| id != 0 || run > 1);
        all
    }
    #[memoize(batch = ids, tags = [format!("batch:{}", ids + 1)], handle)]
    fn g(ids: &[u32]) -> BTreeMap<u32, usize> {
        stamped(ids, run!())
    }
    let calls: [&[u32]; 4] = [&[0, 1], &[0, 1], &[0, 1, 2], &[1, 2]];
    assert_eq!(calls.map(|ids| values(f(ids))), [vec![1], vec![2, 1], vec![3; 3], vec![3; 2]]);
    g(&[0, 1]);
    g::prime(2, Some(0));
    ["batch:2", "batch:3"].iter().for_each(|tag| invalidate_tag(tag));
    assert_eq!(values(g(&[0, 1, 2])), [1, 2, 2]);
}

#[test]
fn a_batch_and_a_single_function_share_a_cache() {
    static USERS: Cache<u32, Option<usize>> = Cache::new();
    #[memoize(cache = USERS)]
    fn user(id: u32) -> Option<usize> {
        (id != 1).then_some(0)
    }
    // Each id is also asked for while the batch holds its claim.
    #[memoize(cache = USERS, batch = ids)]
    fn users(ids: &[u32]) -> BTreeMap<u32, usize> {
        stamped(ids, 7 + ids.iter().filter_map(|&id| user(id)).sum::<usize>())
    }
    assert_eq!([user(0), user(1)], [Some(0), None]);
    assert_eq!(elsewhere(|| values(users(&[0, 1, 2, 3]))), [0, 7, 7]);
    assert_eq!(user(3), Some(7));
}

#[test]
fn batches_in_opposite_orders_run_their_own_ids_before_they_wait() {
    static GATE: Gate = Gate::new();
    #[memoize(batch = ids, handle)]
    async fn f(ids: &[u32]) -> BTreeMap<u32, usize> {
        stamped(ids, GATE.hold_async().await)
    }
    let (first, second) = (start(f(&[1, 2, 3])), start(f(&[4, 3, 2])));
    let third = start(f(&[1, 4]));
    GATE.open(2);
    let second = start(second);
    assert_eq!(f::peek(4), Some(Some(2)));
    GATE.open(1);
    let all = [finish(first), finish(second), finish(third)].map(values);
    assert_eq!(all, [vec![1, 1, 1], vec![1, 1, 2], vec![1, 2]]);
    assert_eq!((f::stats().misses, f::stats().waits), (4, 4));
}

#[test]
fn threads_with_overlapping_batches_run_each_id_once() {
    static ASKED: Log<u32> = Log::new();
    #[memoize(batch = ids, in_order)]
    fn f(ids: &[u32]) -> Vec<u32> {
        ids.iter().for_each(|&id| ASKED.push(id));
        std::thread::yield_now();
        ids.to_vec()
    }
    let caller = |reversed: bool| {
        spawn(move || {
            for round in 0..200 {
                let mut ids: Vec<u32> = (20 * round..20 * (round + 1)).collect();
                if reversed {
                    ids.reverse();
                }
                assert_eq!(f(&ids), ids);
            }
        })
    };
    for caller in [false, true, false, true].map(caller) {
        caller.join();
    }
    assert_eq!(ASKED.take().len(), 4000);
}

#[test]
fn a_waiter_runs_again_for_the_ids_of_a_cancelled_batch() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(batch = ids, skip(token))]
    async fn f(token: Token, ids: &[u32]) -> BTreeMap<u32, usize> {
        let _held = token;
        stamped(ids, GATE.hold_async().await)
    }
    let token = Token::default();
    let (cancelled, waiter) = (start(f(token.clone(), &[1, 2])), start(f(token.clone(), &[2, 3])));
    drop(cancelled);
    assert_eq!((values(finish(waiter)), token.copies()), (vec![3, 2], 0));
}

#[test]
fn an_error_keeps_nothing_and_reaches_the_waiters() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(batch = ids, handle)]
    async fn f(ids: &[u32]) -> Result<BTreeMap<u32, usize>, usize> {
        Some(GATE.hold_async().await).filter(|&run| run > 1).map(|run| stamped(ids, run)).ok_or(1)
    }
    let (runner, waiter) = (start(f(&[1, 2])), start(f(&[2, 3])));
    GATE.open(1);
    assert_eq!([finish(runner), finish(waiter)], [Err(1), Err(1)]);
    assert_eq!((finish(f(&[1, 2, 3])).map(values), f::stats().failures), (Ok(vec![3, 3, 2]), 2));
}

#[test]
fn stale_values_stand_in_only_if_every_id_of_the_run_has_one() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(batch = ids, ttl = 10, stale = 100, clock = &CLOCK)]
    fn f(ids: &[u32]) -> Result<BTreeMap<u32, usize>, ()> {
        Some(run!()).filter(|&run| run == 1).map(|run| stamped(ids, run)).ok_or(())
    }
    f(&[1, 2]).unwrap();
    CLOCK.advance(secs(10));
    assert_eq!([f(&[1, 2]).map(values), f(&[1, 3]).map(values)], [Ok(vec![1, 1]), Err(())]);
}

#[test]
fn a_batch_stops_waiting_for_all_its_ids_together() {
    static GATE: Gate = Gate::holding(1, 1);
    #[memoize(batch = ids, wait = "1ms")]
    fn f(ids: &[u32]) -> BTreeMap<u32, usize> {
        stamped(ids, GATE.hold())
    }
    let slow = spawn(|| f(&[1, 2]));
    GATE.reached(1);
    assert_eq!(values(elsewhere(|| f(&[1, 2, 3]))), [3, 3, 2]);
    GATE.open(1);
    assert_eq!(values(slow.join()), [1, 1]);
}

#[test]
fn only_the_id_that_is_invalidated_during_the_run_is_not_stored() {
    #[memoize(batch = ids, handle)]
    fn f(ids: &[u32]) -> BTreeMap<u32, usize> {
        f::invalidate(2);
        stamped(ids, run!())
    }
    assert_eq!([f(&[1, 2, 3]), f(&[1, 2, 3])].map(values), [[1, 1, 1], [1, 2, 1]]);
}

#[test]
fn a_body_may_ask_for_any_id_that_it_holds() {
    #[memoize(batch = ids)]
    fn f(ids: &[u32]) -> BTreeMap<u32, usize> {
        stamped(ids, if ids.len() == 3 { 10 * f(&ids[1..]).len() } else { 0 })
    }
    assert_eq!(elsewhere(|| [f(&[1, 2, 3]), f(&[2, 3])].map(values)), [vec![20; 3], vec![20; 2]]);
}

#[test]
fn a_batch_larger_than_the_capacity_returns_every_value() {
    #[memoize(batch = ids, in_order, capacity = 10, handle)]
    async fn f(ids: &[u32]) -> Vec<u32> {
        for _ in ids {
            pause().await;
        }
        ids.to_vec()
    }
    let ids: Vec<u32> = (0..50_000).collect();
    assert!(finish(f(&ids)) == ids && f::stats().entries == 10);
}

#[test]
fn methods_take_batches_whatever_their_receiver() {
    #[derive(Debug, Default)]
    struct Table(usize);
    #[async_trait::async_trait]
    trait Load {
        async fn load(&self, ids: &[u32]) -> BTreeMap<u32, usize>;
    }
    #[async_trait::async_trait]
    impl Load for Table {
        #[memoize(batch = ids, skip(self))]
        async fn load(&self, ids: &[u32]) -> BTreeMap<u32, usize> {
            pause().await;
            stamped(ids, self.0 + run!())
        }
    }
    impl Table {
        #[memoize(batch = ids, skip(self, log))]
        async fn counted(&mut self, log: &mut Vec<u32>, mut ids: &[u32]) -> BTreeMap<u32, usize> {
            self.0 += 1;
            log.extend(ids);
            ids = &ids[..ids.len()];
            stamped(ids, self.0)
        }

        #[memoize(batch = ids, skip(self))]
        fn shared(self: Arc<Self>, ids: Vec<u32>) -> BTreeMap<u32, usize> {
            stamped(&ids, self.0 + run!())
        }
    }
    fn sendable<F: Future + Send>(future: F) -> F::Output {
        finish(future)
    }
    let (mut table, mut log, calls) = (Table::default(), Vec::new(), [[1, 2], [2, 3]]);
    assert_eq!(calls.map(|ids| values(sendable(table.load(&ids)))), [[1, 1], [1, 2]]);
    assert_eq!(calls.map(|ids| values(sendable(table.counted(&mut log, &ids)))), [[1, 1], [1, 2]]);
    let table = Arc::new(table);
    assert_eq!(calls.map(|ids| values(table.clone().shared(ids.to_vec()))), [[3, 3], [3, 4]]);
    assert_eq!(log, [1, 2, 3]);
}
