//! A slow back end under a steady load of calls, in real time.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use memo_benches::table::{Cell, Role, Row, Target};
use memo_runtime::memoize;

const BODY: Duration = Duration::from_millis(50);
const TTL: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_secs(1);
const KEYS: u64 = 10;
/// The number of calls in a load. One call is due each millisecond.
const CALLS: u64 = 5000;
/// The number of calling threads. There are enough that one is free for each call, even while every
/// key is being refreshed.
const CALLERS: usize = 32;

/// Makes the calls on time, and returns how long each took, the quickest first.
fn under_load(call: impl Fn(u64) + Sync) -> Vec<Duration> {
    let (start, next, times) = (Instant::now(), AtomicU64::new(0), Mutex::new(Vec::new()));
    let caller = || {
        while let number @ 0..CALLS = next.fetch_add(1, SeqCst) {
            thread::sleep(Duration::from_millis(number).saturating_sub(start.elapsed()));
            let began = Instant::now();
            call(number % KEYS);
            let took = began.elapsed();
            times.lock().expect("no caller panics").push(took);
        }
    };
    thread::scope(|scope| (0..CALLERS).for_each(|_| _ = scope.spawn(caller)));
    let mut times = times.into_inner().expect("no caller panics");
    times.sort_unstable();
    times
}

fn row(
    name: &str,
    unit: &'static str,
    target: Target,
    columns: [&'static str; 2],
    figures: [f64; 2],
) -> Row {
    let cell =
        |at: usize, role| Cell { column: columns[at], role, figure: figures[at], hits: None };
    Row::new(name, unit, target, vec![cell(0, Role::Ours), cell(1, Role::Reference)])
}

pub fn refresh() -> Result<Vec<Row>> {
    #[memoize(ttl = TTL, stale = "1h", background = thread::spawn, handle)]
    fn behind(_key: u64) {
        thread::sleep(BODY);
    }
    #[memoize(ttl = TTL, stale = "1h", handle)]
    fn plain(_key: u64) {
        thread::sleep(BODY);
    }

    let times = [behind, plain].map(|function| {
        thread::scope(|scope| (0..KEYS).for_each(|key| _ = scope.spawn(move || function(key))));
        under_load(function)
    });
    let refreshes = [behind::stats(), plain::stats()].map(|stats| (stats.misses - KEYS) as f64);
    ensure!(refreshes.iter().all(|&count| count >= 5.0 * KEYS as f64), "too few entries expired");
    let row = |name, unit, target, figures| {
        row(name, unit, target, ["background", "stale alone"], figures)
    };
    let percentile = |(name, thousandths): (&'static str, u64)| {
        let at = ((CALLS - 1) * thousandths / 1000) as usize;
        row(name, "µs", Target::None, times.each_ref().map(|all| all[at].as_secs_f64() * 1e6))
    };
    let percentiles =
        [("median", 500), ("99th percentile", 990), ("99.9th percentile", 999), ("longest", 1000)];
    let waited =
        times.each_ref().map(|all| all.iter().filter(|&&time| time >= BODY).count() as f64);
    let mut rows = Vec::from(percentiles.map(percentile));
    rows.push(row("refreshes", "runs", Target::None, refreshes));
    rows.push(row("calls that waited for the body", "calls", Target::AtMost(0.0), waited));
    Ok(rows)
}

pub fn outage() -> Result<Vec<Row>> {
    static DOWN: AtomicBool = AtomicBool::new(false);
    static ATTEMPTS: AtomicU64 = AtomicU64::new(0);
    fn request() -> Result<(), ()> {
        ATTEMPTS.fetch_add(1, SeqCst);
        if DOWN.load(SeqCst) { Err(()) } else { Ok(()) }
    }
    #[memoize(ttl = "1ms", stale = "1h", retry_after = PAUSE)]
    fn held_back(_key: u64) -> Result<(), ()> {
        request()
    }
    #[memoize(ttl = "1ms", stale = "1h")]
    fn plain(_key: u64) -> Result<(), ()> {
        request()
    }

    // Half of the keys have a stale value, and the others get the error.
    let attempts = [held_back, plain].map(|function| {
        DOWN.store(false, SeqCst);
        (0..KEYS / 2).for_each(|key| _ = function(key));
        thread::sleep(Duration::from_millis(1));
        DOWN.store(true, SeqCst);
        ATTEMPTS.store(0, SeqCst);
        under_load(|key| assert_eq!(function(key).is_ok(), key < KEYS / 2));
        let periods = Duration::from_millis(CALLS).div_duration_f64(PAUSE);
        ATTEMPTS.load(SeqCst) as f64 / KEYS as f64 / periods
    });
    let (name, columns) = ("for each key and second", ["retry_after = 1s", "stale alone"]);
    Ok(vec![row(name, "attempts", Target::AtMost(1.0), columns, attempts)])
}
