//! The cases that are counted, and the memoized functions that they call.
//!
//! To add a case, write a function around one of the bodies in `loads.rs`, and add a row to
//! [`CASES`]. Cases may share a function, because each count is taken in a new process.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker};

use cached::Cached;
use cached::macros::cached;
use memo_runtime::{Slot, memoize};
use quick_cache::sync::Cache as QuickCache;

use crate::loads::Load::{Hits, Misses, OneKey, Skewed};
use crate::loads::{CAPACITY, Work, distance_body, number_body, solve_grid, text_body};

pub const OURS: &str = "memo-runtime";
const QUICK_CACHE: &str = "quick_cache";

/// A crate's name, and the function that sends a load through that crate's cache.
pub type Contestant = (&'static str, fn() -> Work);

/// One row of the table.
pub struct Case {
    /// The name in the table and on the command line.
    pub name: &'static str,
    /// What one operation is, for `--help`.
    pub operation: &'static str,
    pub contestants: &'static [Contestant],
}

const CACHED_SOLVER: Contestant =
    ("cached", || solve_grid(cached_distance, || CACHED_DISTANCE.write().cache_clear()));

pub const CASES: &[Case] = &[
    Case {
        name: "miss",
        operation: "a miss that evicts, u64 to u64",
        contestants: &[
            (OURS, || Misses.on_numbers(number)),
            (QUICK_CACHE, || Misses.on_numbers(quick_number)),
        ],
    },
    Case {
        name: "hit-text",
        operation: "a hit, &str to Arc<String>",
        contestants: &[(OURS, || Hits.on_text(text)), (QUICK_CACHE, || Hits.on_text(quick_text))],
    },
    Case {
        name: "solver",
        operation: "one cell of the edit-distance solver, which is three calls",
        contestants: &[(OURS, || solve_grid(distance, distance::clear)), CACHED_SOLVER],
    },
    Case {
        name: "solver-local",
        operation: "one cell of the solver with `local`",
        contestants: &[(OURS, || solve_grid(local_distance, local_distance::clear)), CACHED_SOLVER],
    },
    Case {
        name: "solver-scoped",
        operation: "one cell of the solver with `scoped`",
        contestants: &[(OURS, || solve_grid(scoped_distance, || ())), CACHED_SOLVER],
    },
    Case {
        name: "skewed-numbers",
        operation: "a call of a skewed load, u64 to u64",
        contestants: &[
            (OURS, || Skewed.on_numbers(number)),
            (QUICK_CACHE, || Skewed.on_numbers(quick_number)),
        ],
    },
    Case {
        name: "skewed-text",
        operation: "a call of a skewed load, &str to Arc<String>",
        contestants: &[
            (OURS, || Skewed.on_text(text)),
            (QUICK_CACHE, || Skewed.on_text(quick_text)),
        ],
    },
    Case {
        name: "skewed-weight",
        operation: "`skewed-text` in a cache that is bounded in bytes",
        contestants: &[(OURS, || Skewed.on_text(weighed_text))],
    },
    Case {
        name: "hit-slot",
        operation: "a hit in a `Slot<u64>`",
        contestants: &[(OURS, || OneKey.on_numbers(number_in_slot))],
    },
    Case {
        name: "hit-lru",
        operation: "`hit-text` with `policy = lru`",
        contestants: &[(OURS, || Hits.on_text(lru_text))],
    },
    Case {
        name: "hit-numbers",
        operation: "a hit in the front cache, u64 to u64",
        contestants: &[(OURS, || OneKey.on_numbers(number))],
    },
    Case {
        name: "hit-ttl",
        operation: "a hit with `ttl`, &str to Result<Arc<String>, _>",
        contestants: &[(OURS, || Hits.on_text(|key| expiring_text(key).unwrap()))],
    },
    Case {
        name: "async-hit",
        operation: "a hit of an async function in the front cache, u64 to u64",
        contestants: &[(OURS, || OneKey.on_numbers(|key| poll_once(async_number(key))))],
    },
    Case {
        name: "valid-numbers",
        operation: "`hit-numbers` under a trivial `valid_if`",
        contestants: &[(OURS, || OneKey.on_numbers(valid_number))],
    },
    Case {
        name: "valid-text",
        operation: "`hit-text` under a trivial `valid_if`",
        contestants: &[(OURS, || Hits.on_text(valid_text))],
    },
    Case {
        name: "valid-async",
        operation: "`async-hit` under a trivial `valid_if`",
        contestants: &[(OURS, || OneKey.on_numbers(|key| poll_once(valid_async_number(key))))],
    },
    Case {
        name: "async-miss",
        operation: "a miss of an async function that evicts, u64 to u64",
        contestants: &[(OURS, || Misses.on_numbers(|key| poll_once(async_number(key))))],
    },
    Case {
        name: "tracked-miss",
        operation: "a miss with `track` that uses one input and evicts, u64 to u64",
        contestants: &[(OURS, || Misses.on_numbers(tracked_number))],
    },
];

#[memoize(capacity = CAPACITY)]
fn number(key: u64) -> u64 {
    number_body(key)
}

fn quick_number(key: u64) -> u64 {
    static CACHE: LazyLock<QuickCache<u64, u64>> = LazyLock::new(|| QuickCache::new(CAPACITY));
    let Ok(value) = CACHE.get_or_insert_with(&key, || Ok::<_, Infallible>(number_body(key)));
    value
}

#[memoize(capacity = CAPACITY)]
fn text(key: &str) -> Arc<String> {
    text_body(key)
}

fn quick_text(key: &str) -> Arc<String> {
    static CACHE: LazyLock<QuickCache<String, Arc<String>>> =
        LazyLock::new(|| QuickCache::new(CAPACITY));
    let Ok(value) = CACHE.get_or_insert_with(key, || Ok::<_, Infallible>(text_body(key)));
    value
}

#[memoize(capacity = CAPACITY * 25, weight = |v| v.len())]
fn weighed_text(key: &str) -> Arc<String> {
    text_body(key)
}

#[memoize(capacity = CAPACITY, policy = lru)]
fn lru_text(key: &str) -> Arc<String> {
    text_body(key)
}

static SLOT: Slot<u64> = Slot::new();

#[memoize(cache = SLOT, skip(key))]
fn number_in_slot(key: u64) -> u64 {
    number_body(key)
}

#[memoize(handle)]
fn distance(i: usize, j: usize) -> usize {
    distance_body(i, j, distance)
}

#[memoize(handle, local)]
fn local_distance(i: usize, j: usize) -> usize {
    distance_body(i, j, local_distance)
}

#[memoize(scoped)]
fn scoped_distance(i: usize, j: usize) -> usize {
    distance_body(i, j, scoped_distance)
}

#[cached]
fn cached_distance(i: usize, j: usize) -> usize {
    distance_body(i, j, cached_distance)
}

#[memoize(ttl = "1h")]
fn expiring_text(key: &str) -> Result<Arc<String>, String> {
    Ok(text_body(key))
}

#[memoize(capacity = CAPACITY)]
async fn async_number(key: u64) -> u64 {
    number_body(key)
}

#[memoize(capacity = CAPACITY, valid_if = |v| *v != u64::MAX)]
fn valid_number(key: u64) -> u64 {
    number_body(key)
}

#[memoize(capacity = CAPACITY, valid_if = |v| !v.is_empty())]
fn valid_text(key: &str) -> Arc<String> {
    text_body(key)
}

#[memoize(capacity = CAPACITY, valid_if = |v| *v != u64::MAX)]
async fn valid_async_number(key: u64) -> u64 {
    number_body(key)
}

/// Finishes a future that never waits, so that no executor's instructions are counted.
#[inline(always)]
fn poll_once(future: impl Future<Output = u64>) -> u64 {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("the call waited, though no other caller exists"),
    }
}

#[memoize]
fn zero() -> u64 {
    0
}

#[memoize(track, capacity = CAPACITY)]
fn tracked_number(key: u64) -> u64 {
    number_body(key) ^ zero()
}
