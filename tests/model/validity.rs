//! `valid_if`, `stale_if`, `clone_error` and a `ttl` from an argument, against a plain map.

use std::cell::Cell;
use std::collections::HashMap;

use memo_runtime::{Cache, ManualClock, memoize};
use support::{effort, finish, secs};

const TTL: u64 = 8;
const STALE: u64 = 6;
const RETRY_AFTER: u64 = 3;

/// Not `Clone`, so only `clone_error` can repeat it.
#[derive(Debug, PartialEq)]
struct Failure {
    step: u64,
    is_fatal: bool,
}

/// One call, and what its body does if it runs. A value is the number of the step that made it.
#[derive(Debug)]
struct Request {
    key: u8,
    step: u64,
    oldest_valid: u64,
    ttl: u64,
    /// Whether the body fails, and if so whether `stale_if` forbids the stale value.
    fails: Option<bool>,
    has_run: Cell<bool>,
}

impl Request {
    fn result(&self) -> Result<u64, Failure> {
        match self.fails {
            Some(is_fatal) => Err(Failure { step: self.step, is_fatal }),
            None => Ok(self.step),
        }
    }
}

macro_rules! subject {
    ($name:ident $(, $async:ident)?) => {
        #[memoize(
            cache = cache, key = request.key, ttl = request.ttl,
            valid_if = |v| *v >= request.oldest_valid,
            stale_if = |e| !e.is_fatal, clone_error = |e| Failure { ..*e },
        )]
        $($async)? fn $name(cache: &Cache<u8, u64>, request: &Request) -> Result<u64, Failure> {
            request.has_run.set(true);
            request.result()
        }
    };
}

subject!(blocking);
subject!(asynchronous, async);

#[derive(Default)]
struct KeyModel {
    /// The value, and the end of its fresh period.
    entry: Option<(u64, u64)>,
    /// The error, and the end of its `retry_after`.
    failure: Option<(Failure, u64)>,
}

impl KeyModel {
    /// The result of a call, and whether the body runs for it.
    fn call(&mut self, request: &Request, now: u64) -> (Result<u64, Failure>, bool) {
        self.entry = self.entry.filter(|&(_, deadline)| now < deadline + STALE);
        self.failure = self.failure.take().filter(|&(_, until)| now < until);
        let allows_stale = self.failure.as_ref().is_none_or(|(failure, _)| !failure.is_fatal);
        let valid = self.entry.filter(|&(value, deadline)| {
            value >= request.oldest_valid && (allows_stale || now < deadline)
        });
        match (valid, &self.failure) {
            (Some((value, deadline)), _) if now < deadline => return (Ok(value), false),
            (Some((value, _)), Some(_)) => return (Ok(value), false),
            (None, Some((failure, _))) => return (Err(Failure { ..*failure }), false),
            _ => {}
        }
        let failure = match request.result() {
            Ok(value) => {
                self.entry = (request.ttl != 0).then_some((value, now + request.ttl.min(TTL)));
                return (Ok(value), true);
            }
            Err(failure) => failure,
        };
        self.failure = Some((Failure { ..failure }, now + RETRY_AFTER));
        if failure.is_fatal {
            self.entry = self.entry.filter(|&(_, deadline)| now < deadline);
            return (Err(failure), true);
        }
        (valid.map(|(value, _)| value).ok_or(failure), true)
    }
}

#[test]
fn each_result_run_and_count_is_that_of_the_model() {
    static CLOCK: ManualClock = ManualClock::new();
    for seed in 0..20 * effort() {
        let mut rng = fastrand::Rng::with_seed(seed);
        let builder = Cache::builder().ttl(secs(TTL)).stale(secs(STALE)).clock(&CLOCK);
        let cache = builder.retry_after(secs(RETRY_AFTER)).build();
        let mut model: HashMap<u8, KeyModel> = HashMap::new();
        let (mut now, mut hits, mut misses) = (0, 0, 0);
        for step in 1..2000_u64 {
            let key = rng.u8(..3);
            match rng.u8(..30) {
                0..8 => {
                    now += 1;
                    CLOCK.advance(secs(1));
                }
                8 => {
                    cache.invalidate(&key);
                    model.remove(&key);
                }
                _ => {
                    let request = Request {
                        key,
                        step,
                        oldest_valid: if rng.u8(..4) == 0 { step.saturating_sub(20) } else { 0 },
                        ttl: rng.u64(..12),
                        fails: (rng.u8(..3) == 0).then(|| rng.bool()),
                        has_run: Cell::new(false),
                    };
                    let result = match rng.bool() {
                        true => blocking(&cache, &request),
                        false => finish(asynchronous(&cache, &request)),
                    };
                    let expected = model.entry(key).or_default().call(&request, now);
                    assert_eq!((result, request.has_run.get()), expected, "{seed}: {request:?}");
                    *if request.has_run.get() { &mut misses } else { &mut hits } += 1;
                }
            }
        }
        assert_eq!((cache.stats().hits, cache.stats().misses), (hits, misses));
    }
}
