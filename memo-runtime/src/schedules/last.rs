//! `Last` and `Slot`, whose entry is outside the core in which their runs are shared.
//! [`runs`](super::runs) has the checks that a `Last` has in common with a `Cache`.

use super::{Count, Value, explore_times, pause, together};
use crate::{Last, Slot, memoize};

#[memoize(crate = crate, cache = last, key = key, refresh_if = refresh)]
fn call(last: &Last<u32, Value>, key: u32, refresh: bool, body: &dyn Fn() -> u32) -> Value {
    let number = body();
    pause();
    Value::new(number)
}

#[memoize(crate = crate, cache = slot, key = (), refresh_if = refresh)]
fn number(slot: &Slot<u32>, refresh: bool, source: &Count) -> u32 {
    source.get()
}

#[test]
fn calls_that_begin_as_a_core_is_freed_share_one_run() {
    #[memoize(crate = crate, cache = last)]
    fn unpolled(last: &Last<u32, Value>, _key: u32) -> impl Future<Output = Value> {
        std::future::pending()
    }
    explore_times(5, || {
        let (last, runs) = (Last::new(), Count::default());
        let caller = || assert_eq!(call(&last, 1, false, &|| runs.add()).number(), 0);
        // This call has missed, so it has a core, which it frees when it is dropped.
        let future = std::sync::Mutex::new(Some(unpolled(&last, 2)));
        together(&[&|| drop(future.lock().unwrap().take()), &caller, &caller]);
    });
}

#[test]
fn calls_that_enter_a_kept_core_share_one_run() {
    explore_times(3, || {
        let (last, runs) = (Last::new(), Count::default());
        for key in [1, 2] {
            call(&last, key, false, &|| key);
        }
        let caller = || assert_eq!(call(&last, 3, false, &|| runs.add()).number(), 0);
        together(&[&caller, &caller, &caller]);
        assert_eq!(Value::alive(), [0]);
    });
}

#[test]
fn a_value_lives_until_its_last_reader_has_left() {
    explore_times(3, || {
        let last = Last::new();
        let read = || assert_eq!(call(&last, 1, false, &|| 1).number(), 1);
        read();
        together(&[&read, &read, &read, &|| last.clear()]);
        assert!(Value::alive().len() <= 1);
    });
    explore_times(3, || {
        let last = Last::new();
        let caller = |key| assert_eq!(call(&last, key, false, &|| key).number(), key);
        caller(1);
        together(&[&|| caller(1), &|| caller(1), &|| [2, 3].into_iter().for_each(caller)]);
        assert_eq!(Value::alive().len(), 1);
    });
}

#[test]
fn an_older_run_never_overwrites_a_refresh() {
    explore_times(3, || {
        let (last, source) = (Last::new(), Count::default());
        let get = |refresh| call(&last, 1, refresh, &|| source.get()).number();
        let refresh = || {
            source.add();
            assert_eq!([get(true), get(false)], [1, 1]);
        };
        together(&[&|| _ = get(false), &|| _ = get(false), &refresh]);
        assert_eq!((get(false), Value::alive()), (1, vec![1]));
    });
}

#[test]
fn callers_that_reject_one_value_share_one_run() {
    #[memoize(crate = crate, cache = slot, key = (), valid_if = |v| v.number() >= oldest)]
    fn token(slot: &Slot<Value>, oldest: u32, runs: &Count) -> Value {
        Value::new(runs.add())
    }
    explore_times(3, || {
        let (slot, runs) = (Slot::new(), Count::default());
        token(&slot, 0, &runs);
        let reject = || assert_eq!(token(&slot, 1, &runs).number(), 1);
        together(&[&reject, &reject, &reject]);
        assert_eq!(Value::alive(), [1]);
    });
}

#[test]
fn a_recursion_carries_no_old_value_past_a_clear() {
    explore_times(10, || {
        let (last, source) = (Last::new(), Count::default());
        let inner = || call(&last, 1, false, &|| source.get()).number();
        let outer = || call(&last, 2, false, &inner).number();
        inner();
        let clear = || {
            source.add();
            last.clear();
        };
        together(&[&|| _ = outer(), &clear]);
        assert_eq!(outer(), 1);
    });
}

#[test]
fn no_copy_in_the_front_cache_outlives_its_entry() {
    let removals: [fn(&Slot<u32>, &Count); 2] =
        [|slot, _| slot.clear(), |slot, source| _ = number(slot, true, source)];
    for remove in removals {
        explore_times(3, move || {
            let (slot, source) = (Slot::new(), Count::default());
            let get = || number(&slot, false, &source);
            get();
            let read = || (0..2).for_each(|_| _ = get());
            let change = || {
                source.add();
                remove(&slot, &source);
                assert_eq!(get(), 1);
            };
            together(&[&read, &read, &change]);
            assert_eq!(get(), 1);
        });
    }
}
