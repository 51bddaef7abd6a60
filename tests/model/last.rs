//! A `Last` against a `Cache` of one entry, with calls that overlap, fail and are cancelled.
//!
//! Both take the same random steps. After each step they must have begun the same runs, returned
//! the same results and kept the same values.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use memo_runtime::{Cache, Last, memoize};
use support::effort;

/// `cache_if` refuses the values whose number is a multiple of this.
const REFUSED_EVERY: u64 = 5;

/// A value that knows the number of the step whose call made it.
trait Numbered: Clone + 'static {
    fn new(number: u64, made: &RefCell<Vec<Weak<u64>>>) -> Self;
    fn number(&self) -> u64;
}

impl Numbered for u64 {
    fn new(number: u64, _: &RefCell<Vec<Weak<u64>>>) -> Self {
        number
    }

    fn number(&self) -> u64 {
        *self
    }
}

impl Numbered for Rc<u64> {
    fn new(number: u64, made: &RefCell<Vec<Weak<u64>>>) -> Self {
        let value = Rc::new(number);
        made.borrow_mut().push(Rc::downgrade(&value));
        value
    }

    fn number(&self) -> u64 {
        **self
    }
}

#[derive(Clone, Copy)]
struct Request {
    step: u64,
    key: u8,
    refresh: bool,
    oldest_valid: u64,
    fails: bool,
}

/// One call, and the state of its body.
struct Call {
    request: Request,
    has_run: Cell<bool>,
    may_end: Cell<bool>,
    made: Rc<RefCell<Vec<Weak<u64>>>>,
}

impl Call {
    async fn body<V: Numbered>(&self) -> Result<V, u64> {
        self.has_run.set(true);
        poll_fn(|_| if self.may_end.get() { Poll::Ready(()) } else { Poll::Pending }).await;
        let Request { step, fails, .. } = self.request;
        if fails { Err(step) } else { Ok(V::new(step, &self.made)) }
    }
}

type Answer = Result<u64, u64>;
type CallFuture<'a> = Pin<Box<dyn Future<Output = Answer> + 'a>>;

/// Expands to a closure that makes a call through `$cache`.
macro_rules! caller {
    ($cache:ident: $type:ty, $value:ty) => {{
        #[memoize(
                        cache = cache, key = call.request.key, refresh_if = call.request.refresh,
                        valid_if = |v| v.number() >= call.request.oldest_valid,
                        cache_if = |v| v.number() % REFUSED_EVERY != 0,
                    )]
        async fn memoized(cache: &$type, call: &Call) -> Result<$value, u64> {
            call.body().await
        }
        let cache = &$cache;
        move |call: Rc<Call>| -> CallFuture<'_> {
            Box::pin(async move { memoized(cache, &call).await.map(|value| value.number()) })
        }
    }};
}

/// What can be seen after one step.
#[derive(Debug, PartialEq)]
struct Observation {
    /// The calls that have returned, each with whether it ran the body.
    answered: Vec<(u64, bool, Answer)>,
    /// The other calls, each with whether it is running the body.
    unanswered: Vec<(u64, bool)>,
    /// The values that have not been dropped.
    alive: Vec<u64>,
}

fn observe<'a>(
    seed: u64,
    begin: impl Fn(Rc<Call>) -> CallFuture<'a>,
    clear: impl Fn(),
) -> Vec<Observation> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (key_count, most_calls) = (rng.u8(1..=3), rng.usize(1..=6));
    let made = Rc::new(RefCell::new(Vec::new()));
    let mut calls: Vec<(Rc<Call>, CallFuture<'a>)> = Vec::new();
    let mut observations = Vec::new();
    for step in 1..500_u64 {
        match rng.u8(..20) {
            0 => clear(),
            1 if !calls.is_empty() => drop(calls.remove(rng.usize(..calls.len()))),
            2..8 if !calls.is_empty() => calls[rng.usize(..calls.len())].0.may_end.set(true),
            _ if calls.len() < most_calls => {
                let request = Request {
                    step,
                    key: rng.u8(..key_count),
                    refresh: rng.u8(..8) == 0,
                    oldest_valid: if rng.u8(..6) == 0 { step.saturating_sub(10) } else { 0 },
                    fails: rng.u8(..5) == 0,
                };
                let (has_run, may_end) = (Cell::new(false), Cell::new(rng.bool()));
                let call = Rc::new(Call { request, has_run, may_end, made: Rc::clone(&made) });
                calls.push((Rc::clone(&call), begin(call)));
            }
            _ => {}
        }
        // Only some of the calls are polled, so that a waiter can wake long after its run has ended.
        let mut answered = Vec::new();
        calls.retain_mut(|(call, future)| {
            if rng.bool() {
                return true;
            }
            let polled = future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            let Poll::Ready(answer) = polled else { return true };
            answered.push((call.request.step, call.has_run.get(), answer));
            false
        });
        made.borrow_mut().retain(|value| value.strong_count() > 0);
        let alive = made.borrow().iter().flat_map(Weak::upgrade).map(|value| *value).collect();
        let unanswered = calls.iter().map(|(call, _)| (call.request.step, call.has_run.get()));
        observations.push(Observation { answered, unanswered: unanswered.collect(), alive });
    }
    observations
}

macro_rules! compare {
    ($value:ty) => {
        for seed in 0..100 * effort() {
            let (last, cache) = (Last::new(), Cache::builder().capacity(1).build());
            let seen = observe(seed, caller!(last: Last<u8, $value>, $value), || last.clear());
            let expected = observe(seed, caller!(cache: Cache<u8, $value>, $value), || cache.clear());
            for (step, (seen, expected)) in (1..).zip(seen.iter().zip(&expected)) {
                assert_eq!(seen, expected, "seed {seed}, step {step}");
            }
        }
    };
}

#[test]
fn a_last_of_numbers_acts_as_a_cache_of_one_entry() {
    compare!(u64);
}

#[test]
fn a_last_of_shared_values_acts_as_a_cache_of_one_entry() {
    compare!(Rc<u64>);
}
