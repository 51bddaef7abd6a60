//! The loads that are sent through a memoized function, and the bodies of those functions.
//!
//! A load makes its keys and warms the cache before the count begins. The counted loop only takes
//! the next key, calls the function through a pointer, and checks the answer.

use std::cell::Cell;
use std::fmt;
use std::hint::black_box;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::Context;
use memo_benches::keys::{pick, scatter};

use crate::callgrind::counted_region;

/// The capacity of every bounded cache.
pub const CAPACITY: usize = 10_000;
/// The number of keys in [`Load::Hits`].
const LIVE_KEYS: usize = 1024;
/// The number of keys in a skewed load.
const SKEWED_KEYS: usize = 100_000;
/// The length of each of the solver's two texts.
const TEXT_LENGTH: usize = 200;

/// What happened while instructions were counted. It passes between processes as a line of text.
pub struct Work {
    pub operations: usize,
    pub body_runs: usize,
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.operations, self.body_runs)
    }
}

impl FromStr for Work {
    type Err = anyhow::Error;

    fn from_str(line: &str) -> anyhow::Result<Self> {
        let (operations, body_runs) =
            line.trim().split_once(' ').context("expected two numbers")?;
        Ok(Self { operations: operations.parse()?, body_runs: body_runs.parse()? })
    }
}

thread_local! {
    static BODY_RUNS: Cell<usize> = const { Cell::new(0) };
}

/// Never inlined, or the compiler would inline it for some contestants and not for others.
#[inline(never)]
fn count_body_run() {
    BODY_RUNS.set(BODY_RUNS.get() + 1);
}

/// The body of a function on numbers. It does next to nothing, so a miss shows the cache's own cost.
pub fn number_body(key: u64) -> u64 {
    count_body_run();
    !key
}

/// The body of a function on text.
pub fn text_body(key: &str) -> Arc<String> {
    count_body_run();
    Arc::new(key.to_owned())
}

/// The order in which keys are asked for.
#[derive(Clone, Copy)]
pub enum Load {
    /// An even choice among [`LIVE_KEYS`] keys, so every counted call hits.
    Hits,
    /// One key again and again. Use this for hits on numbers: with many keys, the hash seed decides
    /// how many collide in the front cache, and that moves the count by 3% from run to run.
    OneKey,
    /// No key twice, so every counted call misses, and evicts from a full cache.
    Misses,
    /// [`SKEWED_KEYS`] keys by Zipf's law with exponent 1.
    Skewed,
}

impl Load {
    /// Sends the load through a function whose body is [`number_body`].
    pub fn on_numbers(self, function: fn(u64) -> u64) -> Work {
        let function = black_box(function);
        let keys: Vec<u64> = self.key_indices().into_iter().map(|i| scatter(i as u64)).collect();
        self.run(&keys, |key| assert!(function(key) == !key, "wrong value"))
    }

    /// Sends the load through a function whose body is [`text_body`]. Each key has 25 bytes.
    pub fn on_text(self, function: fn(&str) -> Arc<String>) -> Work {
        let function = black_box(function);
        let indices = self.key_indices();
        let highest = indices.iter().copied().max().unwrap_or(0);
        let texts: Vec<String> =
            (0..=highest).map(|index| format!("/catalogue/items/{index:08}")).collect();
        let keys: Vec<&str> = indices.into_iter().map(|index| texts[index].as_str()).collect();
        // A comparison of the whole text would add too much to the count of a hit.
        self.run(&keys, |key| {
            assert!(function(key).as_bytes().last() == key.as_bytes().last(), "wrong value");
        })
    }

    /// Says which key each call asks for. The first half of the calls are the warm-up.
    fn key_indices(self) -> Vec<usize> {
        match self {
            Self::Hits => (0..100_000).map(|call| pick(call, LIVE_KEYS)).collect(),
            Self::OneKey => vec![1; 100_000],
            Self::Misses => (0..8 * CAPACITY).collect(),
            Self::Skewed => zipf_ranks(200_000),
        }
    }

    /// Warms the cache with the first half of `keys`, and counts the calls for the second half.
    fn run<K: Copy>(self, keys: &[K], call: impl Fn(K)) -> Work {
        let (warm_up, counted) = keys.split_at(keys.len() / 2);
        for &key in warm_up {
            call(key);
        }
        BODY_RUNS.set(0);
        counted_region(&mut || {
            for &key in counted {
                call(key);
            }
        });
        let work = Work { operations: counted.len(), body_runs: BODY_RUNS.get() };
        match self {
            Self::Hits | Self::OneKey => assert_eq!(work.body_runs, 0, "some calls missed"),
            Self::Misses => assert_eq!(work.body_runs, work.operations, "some calls hit"),
            Self::Skewed => {}
        }
        work
    }
}

/// Draws ranks below [`SKEWED_KEYS`]. The chance of rank `r` is in proportion to `1 / (r + 1)`.
fn zipf_ranks(calls: u64) -> Vec<usize> {
    let mut total = 0.0;
    let mut running_totals = Vec::with_capacity(SKEWED_KEYS);
    for rank in 0..SKEWED_KEYS {
        total += 1.0 / (rank + 1) as f64;
        running_totals.push(total);
    }
    let draw = |call| {
        let point = total * (scatter(call) as f64 / u64::MAX as f64);
        running_totals.partition_point(|&sum| sum < point)
    };
    (0..calls).map(draw).collect()
}

/// The body of a solver: the edit distance between `i` letters of one text and `j` of another.
/// The texts repeat after 7 and 5 letters.
#[inline(always)]
pub fn distance_body(i: usize, j: usize, recurse: impl Fn(usize, usize) -> usize) -> usize {
    count_body_run();
    if i == 0 || j == 0 {
        return i + j;
    }
    let replace = recurse(i - 1, j - 1) + usize::from(LEFT_TEXT[i - 1] != RIGHT_TEXT[j - 1]);
    replace.min(recurse(i - 1, j) + 1).min(recurse(i, j - 1) + 1)
}

static LEFT_TEXT: [u8; TEXT_LENGTH] = repeated(b"GATTACA");
static RIGHT_TEXT: [u8; TEXT_LENGTH] = repeated(b"CTGAT");

const fn repeated(letters: &[u8]) -> [u8; TEXT_LENGTH] {
    let mut text = [0; TEXT_LENGTH];
    let mut place = 0;
    while place < TEXT_LENGTH {
        text[place] = letters[place % letters.len()];
        place += 1;
    }
    text
}

/// Solves one grid as a warm-up, and counts a second grid together with the `clear` before it.
/// An operation is one cell, which is one miss and about two hits.
pub fn solve_grid(solver: fn(usize, usize) -> usize, clear: fn()) -> Work {
    let solver = black_box(solver);
    let expected = solver(TEXT_LENGTH, TEXT_LENGTH);
    BODY_RUNS.set(0);
    counted_region(&mut || {
        clear();
        assert_eq!(solver(TEXT_LENGTH, TEXT_LENGTH), expected, "wrong value");
    });
    let work = Work { operations: (TEXT_LENGTH + 1).pow(2), body_runs: BODY_RUNS.get() };
    assert_eq!(work.body_runs, work.operations, "the body did not run once for each cell");
    work
}
