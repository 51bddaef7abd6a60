//! A tracked page over an input that expires, through ten expiries and an outage.
//!
//! It counts the calls that waited for a body, and takes no times. The clock is manual, and the jobs
//! run between the calls, so the counts are the same on every machine.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, ensure};
use memo_benches::table::{Cell, Role, Row, Target};
use memo_runtime::{ManualClock, Source, memoize};

const TTL: Duration = Duration::from_secs(60);
/// The time between two calls.
const INTERVAL: Duration = Duration::from_secs(1);
const EXPIRIES: u32 = 10;
const CALLS_IN_OUTAGE: u32 = 1000;

type Job = Box<dyn FnOnce() + Send>;
type Page = fn() -> (Result<u64, ()>, Source);

static CLOCK: ManualClock = ManualClock::new();
static IS_DOWN: AtomicBool = AtomicBool::new(false);
static JOBS: Mutex<Vec<Job>> = Mutex::new(Vec::new());

fn spawn(job: Job) {
    JOBS.lock().expect("no job panics").push(job);
}

fn take_job() -> Option<Job> {
    JOBS.lock().expect("no job panics").pop()
}

fn fetch_rate() -> Result<u64, ()> {
    if IS_DOWN.load(SeqCst) { Err(()) } else { Ok(7) }
}

#[memoize(ttl = TTL, stale = "1h", clock = &CLOCK, background = spawn)]
fn rate_in_background() -> Result<u64, ()> {
    fetch_rate()
}

#[memoize(track, handle, stale = "1h", clock = &CLOCK, background = spawn)]
fn page_in_background() -> Result<u64, ()> {
    Ok(100 * rate_in_background()?)
}

#[memoize(ttl = TTL, stale = "1h", clock = &CLOCK)]
fn rate() -> Result<u64, ()> {
    fetch_rate()
}

#[memoize(track, handle, stale = "1h", clock = &CLOCK)]
fn page() -> Result<u64, ()> {
    Ok(100 * rate()?)
}

/// Makes `calls` calls, and returns how many of them ran the page's body or waited for it.
fn count_waits(page: Page, calls: u32) -> Result<f64> {
    let mut waits = 0;
    for _ in 0..calls {
        CLOCK.advance(INTERVAL);
        let (answer, source) = page();
        ensure!(answer == Ok(700), "the page was {answer:?}");
        waits += u32::from(!matches!(source, Source::Hit | Source::Stale));
        while let Some(job) = take_job() {
            job();
        }
    }
    Ok(waits.into())
}

/// The waits after the first call: while the input expires again and again, and then in an outage.
fn waits_of(page: Page) -> Result<[f64; 2]> {
    IS_DOWN.store(false, SeqCst);
    count_waits(page, 1)?;
    let across_expiries = count_waits(page, EXPIRIES * TTL.div_duration_f64(INTERVAL) as u32)?;
    IS_DOWN.store(true, SeqCst);
    CLOCK.advance(TTL);
    Ok([across_expiries, count_waits(page, CALLS_IN_OUTAGE)?])
}

pub fn waits() -> Result<Vec<Row>> {
    let in_background = waits_of(page_in_background::with_source)?;
    let stale_alone = waits_of(page::with_source)?;
    let row = |name: &str, at: usize| {
        let cell = |column, role, figure| Cell { column, role, figure, hits: None };
        let cells = vec![
            cell("background", Role::Ours, in_background[at]),
            cell("stale alone", Role::Reference, stale_alone[at]),
        ];
        Row::new(name, "calls", Target::AtMost(0.0), cells)
    };
    Ok(vec![row("waited, across ten expiries", 0), row("waited, of 1,000 in an outage", 1)])
}
