//! Functions whose result arrives through an argument.

use std::sync::mpsc::{self, Receiver, TryRecvError};

use memo_runtime::memoize;

use crate::run;
use crate::support::*;

type Done<V> = Box<dyn FnOnce(V) + Send>;

/// Defines `f`, whose body leaves `done` in `PENDING` for the test to call or drop.
macro_rules! deferred {
    ($value:ty) => {
        static PENDING: Log<Done<$value>> = Log::new();
        #[memoize(callback = done, handle)]
        fn f(_name: &str, done: impl FnOnce($value) + Send + 'static) {
            PENDING.push(Box::new(done));
        }
        fn call(name: &str) -> Receiver<$value> {
            let (sender, receiver) = mpsc::channel();
            f(name, move |value| sender.send(value).unwrap());
            receiver
        }
    };
}

#[track_caller]
fn only<T>(log: &Log<T>) -> T {
    let mut items = log.take();
    assert_eq!(items.len(), 1, "the number of runs");
    items.remove(0)
}

#[test]
fn callers_queue_behind_one_run_and_all_are_called_back() {
    deferred!(u8);
    let calls = ["a"; 3].map(call);
    assert!(calls.iter().all(|call| call.try_recv() == Err(TryRecvError::Empty)));
    elsewhere(|| only(&PENDING)(7));
    assert_eq!(calls.map(|call| call.try_recv()), [Ok(7); 3]);
    assert_eq!(call("a").try_recv(), Ok(7));
    let stats = f::stats();
    assert_eq!((stats.misses, stats.waits, stats.hits), (1, 2, 1));
}

#[test]
fn if_the_body_drops_done_so_are_the_others_and_nothing_is_kept() {
    deferred!(u8);
    let calls = ["a"; 3].map(call);
    drop(only(&PENDING));
    assert_eq!(calls.map(|call| call.try_recv()), [Err(TryRecvError::Disconnected); 3]);
    let retry = call("a");
    only(&PENDING)(7);
    assert_eq!(retry.try_recv(), Ok(7));
}

#[test]
fn an_error_reaches_the_queue_and_is_not_kept() {
    deferred!(Result<u8, u8>);
    let calls = ["a"; 2].map(call);
    only(&PENDING)(Err(1));
    assert_eq!(calls.map(|call| call.try_recv()), [Ok(Err(1)); 2]);
    let retry = call("a");
    only(&PENDING)(Ok(2));
    assert_eq!([retry, call("a")].map(|call| call.try_recv()), [Ok(Ok(2)); 2]);
}

#[test]
fn invalidation_beats_a_pending_callback() {
    deferred!(u8);
    let (early, a) = (call("a"), only(&PENDING));
    f::invalidate("a");
    let (late, b) = (call("a"), only(&PENDING));
    a(1);
    let third = call("a");
    b(2);
    assert_eq!([early, late, third].map(|call| call.try_recv()), [Ok(1), Ok(2), Ok(2)]);
    assert_eq!(f::peek("a"), Some(2));
}

#[test]
fn a_callback_that_panics_does_not_starve_the_rest() {
    deferred!(u8);
    f("a", |_| panic!("the first caller's own fault"));
    let other = call("a");
    assert!(panics(|| only(&PENDING)(7)));
    assert_eq!((other.try_recv(), f::peek("a")), (Ok(7), Some(7)));
}

#[test]
fn a_boxed_callback_may_be_called_at_once_and_call_the_function() {
    static SEEN: Log<[usize; 2]> = Log::new();
    struct Client;
    impl Client {
        #[memoize(callback = reply, skip(self))]
        fn get(&self, reply: Box<dyn FnOnce(usize) + Send>, _n: u8) {
            reply(run!());
        }
    }
    let again = |outer| Client.get(Box::new(move |inner| SEEN.push([outer, inner])), 0);
    elsewhere(move || Client.get(Box::new(again), 0));
    assert_eq!(SEEN.take(), [[1, 1]]);
}

#[test]
fn the_value_of_a_callback_may_end_in_a_comma() {
    #[memoize(callback = done, handle)]
    #[rustfmt::skip]
    fn double(n: u8, done: impl FnOnce(u8,) + Send + 'static) {
        done(2 * n);
    }
    double(2, |_| ());
    assert_eq!(double::peek(2), Some(4));
}

#[test]
fn a_value_that_panics_as_it_is_dropped_costs_no_callback_its_call() {
    static STARTED: Log<Box<dyn FnOnce(Fragile) + Send>> = Log::new();
    static CALLED: Log<u8> = Log::new();
    #[derive(Clone)]
    struct Fragile;
    impl Drop for Fragile {
        fn drop(&mut self) {
            assert!(std::thread::panicking(), "on purpose");
        }
    }
    #[memoize(callback = done)]
    fn f(done: impl FnOnce(Fragile) + Send + 'static) {
        STARTED.push(Box::new(done));
    }
    for number in 0..3 {
        f(move |value| {
            std::mem::forget(value);
            CALLED.push(number);
        });
    }
    assert!(panics(|| STARTED.take().remove(0)(Fragile)));
    assert_eq!(CALLED.take(), [0, 1, 2]);
}
