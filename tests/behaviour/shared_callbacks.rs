//! A `callback` function whose cache is also used by other functions, whose runs may leave it nothing.

use std::cell::Cell;
use std::future::pending;
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, TryRecvError};

use memo_runtime::{Cache, memoize};

use crate::run;
use crate::support::*;

type Done = Box<dyn FnOnce(usize) + Send>;
type Prices = Cache<String, usize>;

fn channel() -> (Done, Receiver<usize>) {
    let (sender, receiver) = mpsc::channel();
    (Box::new(move |value| sender.send(value).unwrap()), receiver)
}

#[memoize(cache = prices, skip(prices, meanwhile))]
fn fails(prices: &Prices, _name: &str, meanwhile: &dyn Fn()) -> Result<usize, &'static str> {
    meanwhile();
    Err("no price")
}

#[memoize(cache = prices, skip(prices, meanwhile), callback = _done)]
fn drops_done(prices: &Prices, _name: &str, meanwhile: &dyn Fn(), _done: Done) {
    meanwhile();
}

/// Begins a run for the key "tea", calls its second argument, and ends the run with no value.
type Failure = fn(&Prices, &dyn Fn());

const FAILURES: [Failure; 5] = [
    |prices, meanwhile| assert!(fails(prices, "tea", meanwhile).is_err()),
    |prices, meanwhile| {
        let unshared = || {
            meanwhile();
            Err(Rc::new(()))
        };
        assert!(prices.try_get_or_insert_with("tea", unshared).is_err());
    },
    |prices, meanwhile| {
        let panicking = || {
            meanwhile();
            panic!("on purpose")
        };
        assert!(panics(|| prices.get_or_insert_with("tea", panicking)));
    },
    |prices, meanwhile| {
        let cancelled = start(prices.get_or_insert_with_async("tea", pending));
        meanwhile();
        drop(cancelled);
    },
    |prices, meanwhile| drops_done(prices, "tea", meanwhile, Box::new(drop)),
];

/// Makes three calls during each kind of failure. The first to run leaves its `done` in `started`.
fn check(prices: &Prices, started: &Log<Done>, is_queued: bool, call: fn(Done)) {
    for failure in FAILURES {
        let answers = Log::new();
        failure(prices, &|| {
            for _ in 0..3 {
                let (done, answer) = channel();
                elsewhere(move || call(done));
                answers.push(answer);
            }
            let early = started.take();
            assert_eq!(early.len(), usize::from(!is_queued), "runs beside the other function's");
            for done in early {
                started.push(done);
            }
        });
        let mut runs = started.take();
        assert_eq!(runs.len(), 1, "the number of runs");
        runs.remove(0)(7);
        let answers: Vec<_> = answers.take().iter().map(Receiver::try_recv).collect();
        assert_eq!(answers, [Ok(7); 3]);
        assert!(prices.invalidate("tea"));
    }
}

/// An argument whose type hides that it borrows.
#[allow(dead_code)]
struct Borrowed<'a>(&'a u8);

macro_rules! with_another_argument {
    ($($name:ident: $ty:ty = $value:expr, queued: $queued:expr;)*) => {$(
        #[test]
        #[allow(elided_lifetimes_in_paths)]
        fn $name() {
            static PRICES: Prices = Cache::new();
            static STARTED: Log<Done> = Log::new();
            #[memoize(cache = PRICES, skip(_other), callback = done)]
            fn price(name: &str, _other: $ty, done: impl FnOnce(usize) + Send + 'static) {
                assert_eq!(name, "tea");
                STARTED.push(Box::new(done));
            }
            check(&PRICES, &STARTED, $queued, |done| price(&String::from("tea"), $value, done));
        }
    )*};
}

mod every_callback_is_called_after_another_function_fails {
    use super::*;

    with_another_argument! {
        owned: Vec<u8> = vec![1], queued: true;
        static_reference: &'static u8 = &1, queued: true;
        borrowed: &Cell<u8> = &Cell::new(1), queued: false;
        hidden_borrow: Borrowed = Borrowed(&String::from("a").as_bytes()[0]), queued: false;
        not_send: Rc<u8> = Rc::new(1), queued: false;
        opaque: impl Sized = 1, queued: false;
    }

    #[test]
    fn method() {
        static SHOP: Shop = Shop(Cache::new());
        static STARTED: Log<Done> = Log::new();
        struct Shop(Prices);
        impl Shop {
            #[memoize(cache = self.0, skip(self), callback = done)]
            fn price(&self, _name: &str, done: Done) {
                STARTED.push(done);
            }
        }
        check(&SHOP.0, &STARTED, false, |done| SHOP.price("tea", done));
    }
}

#[test]
fn a_queued_callback_shares_the_value_of_another_function() {
    static PRICES: Prices = Cache::new();
    #[memoize(cache = PRICES, callback = done)]
    fn price(_name: &str, done: Done) {
        done(run!());
    }
    let (done, answer) = channel();
    PRICES.get_or_insert_with("tea", || {
        elsewhere(|| price("tea", done));
        100
    });
    assert_eq!((answer.try_recv(), PRICES.stats().misses), (Ok(100), 1));
}

#[test]
fn a_body_that_drops_done_drops_the_callbacks_of_its_own_function() {
    static PRICES: Prices = Cache::new();
    static STARTED: Log<Done> = Log::new();
    #[memoize(cache = PRICES, callback = done)]
    fn price(_name: &str, done: Done) {
        STARTED.push(done);
    }
    let answers = [channel(), channel()].map(|(done, answer)| {
        price("tea", done);
        answer
    });
    assert_eq!(STARTED.take().len(), 1);
    assert_eq!(answers.map(|answer| answer.try_recv()), [Err(TryRecvError::Disconnected); 2]);
    assert!(STARTED.take().is_empty());
}

#[test]
fn the_panic_of_a_kept_body_does_not_reach_the_function_that_failed() {
    static PRICES: Prices = Cache::new();
    #[memoize(cache = PRICES, skip(breaks), callback = done)]
    fn price(_name: &str, breaks: bool, done: Done) {
        assert!(!breaks, "on purpose");
        done(7);
    }
    for failure in FAILURES {
        let answers = Log::new();
        failure(&PRICES, &|| {
            for breaks in [true, false] {
                let (done, answer) = channel();
                elsewhere(move || price("tea", breaks, done));
                answers.push(answer);
            }
        });
        let answers: Vec<_> = answers.take().iter().map(Receiver::try_recv).collect();
        assert_eq!(answers, [Err(TryRecvError::Disconnected), Ok(7)]);
        PRICES.clear();
    }
}
