//! The keys and values that every tier is asked for, and the comparison of two ways to get them.

use std::hint::black_box;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use memo_benches::table::{Cell, Role, Row, Target};
use memo_benches::timing::{Budget, interleave, time};
use memo_runtime::Stats;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const KEYS: u64 = 1024;
/// A time-out that a busy machine or a profiler does not reach.
pub const PATIENCE: Duration = Duration::from_secs(10);
const ROUNDS: usize = 21;
const SAMPLE: Budget = Budget::Time(Duration::from_millis(15));

/// What a function returns.
pub trait Value: Serialize + DeserializeOwned + PartialEq {
    const NAME: &'static str;

    fn of(key: u64) -> Self;
}

impl Value for u64 {
    const NAME: &'static str = "u64";

    fn of(key: u64) -> Self {
        key * key
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct User {
    id: u64,
    name: String,
    email: String,
    roles: Vec<String>,
    active: bool,
}

impl Value for User {
    const NAME: &'static str = "struct";

    fn of(id: u64) -> Self {
        let (name, email) = (format!("User number {id}"), format!("user-{id}@example.com"));
        Self { id, name, email, roles: vec!["reader".into(), "editor".into()], active: true }
    }
}

impl Value for Vec<User> {
    const NAME: &'static str = "50 structs";

    fn of(key: u64) -> Self {
        (key..key + 50).map(User::of).collect()
    }
}

/// Times the closure that `open` returns, over all keys in turn, and returns nanoseconds a call.
pub fn sample<V, F: FnMut(u64) -> V>(threads: usize, open: impl Fn() -> F + Sync) -> f64 {
    let timing = time(threads, SAMPLE, |_| {
        let mut get = open();
        move |call| drop(black_box(get(black_box(call % KEYS))))
    });
    timing.nanos
}

/// Compares two samplers. `factor` is how many times the baseline's figure ours may be.
pub fn row(name: &str, factor: Option<f64>, samplers: [&dyn Fn() -> f64; 2]) -> Result<Row> {
    row_in("ns", name, factor, samplers)
}

/// As [`row`], for samplers of another unit.
pub fn row_in(
    unit: &'static str,
    name: &str,
    factor: Option<f64>,
    samplers: [&dyn Fn() -> f64; 2],
) -> Result<Row> {
    let cells = interleave(ROUNDS, 2, |which| {
        let (column, role) = [("store", Role::Ours), ("baseline", Role::Peer)][which];
        anyhow::Ok(Cell { column, role, figure: samplers[which](), hits: None })
    })?;
    let target = factor.map_or(Target::None, |factor| Target::Ratio(1.0 / factor));
    Ok(Row::of_rounds(name, unit, target, &cells))
}

/// A row with our figure alone.
pub fn figure(name: &str, unit: &'static str, target: Target, figure: f64) -> Row {
    Row::new(
        name,
        unit,
        target,
        vec![Cell { column: "store", role: Role::Ours, figure, hits: None }],
    )
}

pub fn millis(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}

/// Asks for every key once, which fills a cache, and checks the answers.
pub fn verify<V: Value>(mut get: impl FnMut(u64) -> V) -> Result<()> {
    ensure!((0..KEYS).all(|key| get(key) == V::of(key)), "a wrong {} came back", V::NAME);
    Ok(())
}

/// Checks that only the filling ran the body, so that all timed calls were hits.
pub fn all_hit(stats: Stats) -> Result<()> {
    ensure!((stats.misses, stats.store_errors) == (KEYS, 0), "not every call hit: {stats:?}");
    Ok(())
}

/// Makes the row for hits in `$store`. The baseline is the reader that `$bare::<$value>()` opens.
/// `$run` turns what the function returns into the value: for an async function, it blocks on the
/// future.
macro_rules! store_row {
    (
        ($label:literal, $store:ident, $bare:ident, $factor:expr),
        $name:literal, $capacity:literal, $($async:ident)? ($value:ty), $run:expr
    ) => {{
        #[memo_runtime::memoize(
            store = $store, name = $name, ttl = "1h", capacity = $capacity, policy = lru, handle,
        )]
        $($async)? fn stored(key: u64) -> $value {
            Value::of(key)
        }

        let (ours, bare) = (|key| $run(stored(key)), $bare::<$value>()?);
        verify(ours)?;
        verify(ours)?;
        verify(bare.open())?;
        let samplers: [&dyn Fn() -> f64; 2] =
            [&|| sample(1, || ours), &|| sample(1, || bare.open())];
        let row = row(concat!($label, ", ", $name), $factor, samplers)?;
        all_hit(stored::stats())?;
        row
    }};
}
pub(crate) use store_row;

/// The rows of one back end, in which every call reads the store.
///
/// With `capacity = 0`, a call does nothing else. The "kept" rows have an exact LRU that is smaller
/// than the cycle of keys. It never hits either, but each value is also cloned into it, and evicts
/// another.
macro_rules! store_rows {
    ($label:literal, $store:ident, $bare:ident, $factor:literal) => {
        $crate::workload::store_rows!(
            ($label, $store, $bare, Some($factor)),
            ($label, $store, $bare, None)
        )
    };
    ($judged:tt, $unjudged:tt) => {{
        use std::convert::identity;
        use $crate::workload::{User, Value, all_hit, block_on, row, sample, store_row, verify};

        vec![
            store_row!($judged, "u64", 0, (u64), identity),
            store_row!($judged, "struct", 0, (User), identity),
            store_row!($judged, "50 structs", 0, (Vec<User>), identity),
            store_row!($judged, "u64, kept", 100, (u64), identity),
            store_row!($judged, "struct, kept", 100, (User), identity),
            store_row!($judged, "50 structs, kept", 100, (Vec<User>), identity),
            // This row has no target, because an async call goes to a worker thread and back, and
            // the blocking baseline does not.
            store_row!($unjudged, "struct, async", 0, async(User), block_on),
        ]
    }};
}
pub(crate) use store_rows;

/// Runs a future on this thread. One that is ready at once costs a single poll.
#[inline]
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => futures_executor::block_on(future),
    }
}
