//! Many callers that ask for one key at once while its back end is down, with `anyhow` errors.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use memo_benches::table::{Cell, Role, Row, Target};
use memo_runtime::memoize;

const CALLERS: usize = 200;
const ROUNDS: usize = 9;
/// How long the back end takes to fail.
const TIME_TO_FAIL: Duration = Duration::from_millis(100);

static RUNS: AtomicU64 = AtomicU64::new(0);

fn query() -> Result<u64> {
    RUNS.fetch_add(1, SeqCst);
    thread::sleep(TIME_TO_FAIL);
    bail!("the database is down")
}

#[memoize(clone_error = |e| anyhow!("{e:#}"))]
fn shared() -> Result<u64> {
    query()
}

#[memoize]
fn unshared() -> Result<u64> {
    query()
}

/// Returns the number of runs, and the milliseconds until the last caller has its error.
fn burst(fails: &(dyn Fn() -> bool + Sync)) -> [f64; 2] {
    RUNS.store(0, SeqCst);
    let start = Barrier::new(CALLERS);
    let call = || {
        start.wait();
        let began = Instant::now();
        assert!(fails());
        began.elapsed()
    };
    let longest = thread::scope(|scope| {
        let callers: Vec<_> = (0..CALLERS).map(|_| scope.spawn(call)).collect();
        callers.into_iter().map(|caller| caller.join().expect("no caller panics")).max()
    });
    [RUNS.load(SeqCst) as f64, longest.unwrap_or_default().as_secs_f64() * 1e3]
}

pub fn shared_errors() -> Result<Vec<Row>> {
    let moka = moka::sync::Cache::<(), u64>::new(1);
    let contestants: [(&'static str, Role, &(dyn Fn() -> bool + Sync)); 3] = [
        ("clone_error", Role::Ours, &|| shared().is_err()),
        ("moka", Role::Reference, &|| moka.try_get_with((), query).is_err()),
        ("no option", Role::Reference, &|| unshared().is_err()),
    ];
    let rounds: Vec<[[f64; 2]; 3]> =
        (0..ROUNDS).map(|_| contestants.map(|(_, _, fails)| burst(fails))).collect();
    let median_cells = |measure: usize| {
        let mut cells = Vec::new();
        for (at, &(column, role, _)) in contestants.iter().enumerate() {
            let mut figures: Vec<f64> = rounds.iter().map(|round| round[at][measure]).collect();
            figures.sort_by(f64::total_cmp);
            cells.push(Cell { column, role, figure: figures[ROUNDS / 2], hits: None });
        }
        cells
    };
    Ok(vec![
        Row::new("runs of the body", "runs", Target::AtMost(1.0), median_cells(0)),
        Row::new("until the last caller returns", "ms", Target::None, median_cells(1)),
    ])
}
