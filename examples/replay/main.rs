//! Sizes a cache from a log: sends each line through a memoized function and prints the hit ratio.
//!
//! ```text
//! cargo run --release --example replay -- keys.txt --capacity 3000
//! cargo run --release --example replay -- access.log --key 7 --time 4 --ttl 90s --capacity 100,1000
//! ```
//!
//! `--help` describes the options. The log is read once, as a stream, so it may be larger than
//! memory. Each capacity has a cache of its own, and every cache gets every call.

mod columns;
mod format;
mod lines;
mod log;
mod settings;
mod time;
mod warnings;

use std::error::Error;
use std::hint::black_box;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use memo_runtime::{Cache, ManualClock, memoize};

use log::{Log, Request};
use settings::Settings;

type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// The cache for one of the capacities.
struct Trial {
    capacity: usize,
    cache: Cache<String, usize>,
    /// The cache's clock under `--time`.
    clock: &'static ManualClock,
    /// The time that all threads have spent in this cache's calls.
    spent: Mutex<Duration>,
}

impl Trial {
    fn new(capacity: usize, settings: &Settings) -> Self {
        let clock = Box::leak(Box::new(ManualClock::new()));
        let mut builder = Cache::builder().capacity(capacity);
        if let Some(ttl) = settings.ttl {
            builder = builder.ttl(ttl);
        }
        if settings.time_column.is_some() {
            builder = builder.clock(clock);
        }
        Self { capacity, cache: builder.build(), clock, spent: Mutex::default() }
    }

    #[memoize(cache = self.cache, key = key)]
    fn look_up(&self, key: &str) -> usize {
        key.len()
    }

    fn replay(&self, requests: &[Request]) {
        let start = Instant::now();
        for request in requests {
            if !request.pause.is_zero() {
                self.clock.advance(request.pause);
            }
            black_box(self.look_up(&request.key));
        }
        let elapsed = start.elapsed();
        *self.spent.lock().expect("adding does not panic") += elapsed;
    }

    fn hit_percent(&self, calls: u64) -> f64 {
        100.0 * (calls - self.cache.stats().misses) as f64 / calls as f64
    }

    fn nanos_per_call(&self, calls: u64) -> f64 {
        self.spent.lock().expect("adding does not panic").as_nanos() as f64 / calls as f64
    }
}

/// Gives batches of requests to each of the `trials` until the log ends.
fn replay_batches(log: &Mutex<Log>, trials: &[Trial]) -> io::Result<()> {
    loop {
        let requests = log.lock().expect("reading does not panic").next_batch()?;
        if requests.is_empty() {
            return Ok(());
        }
        for trial in trials {
            trial.replay(&requests);
        }
    }
}

fn report(trials: &[Trial], calls: u64) -> String {
    let mut report = format!("calls: {calls}\n");
    if let [only] = trials {
        let (percent, nanos) = (only.hit_percent(calls), only.nanos_per_call(calls));
        return report + &format!("hit ratio: {percent:.1}%\ntime per call: {nanos:.0} ns\n");
    }
    report += "  capacity  hit ratio  time per call\n";
    for trial in trials {
        let (percent, nanos) = (trial.hit_percent(calls), trial.nanos_per_call(calls));
        report += &format!("{:10} {percent:9.1}% {nanos:11.0} ns\n", trial.capacity);
    }
    report
}

fn run() -> Fallible<()> {
    let Some(settings) = Settings::from_arguments()? else {
        return Ok(write!(io::stdout(), "{}\n\n{}", settings::USAGE, settings::HELP)?);
    };
    let trials: Vec<Trial> =
        settings.capacities.iter().map(|&capacity| Trial::new(capacity, &settings)).collect();

    let unreadable = |error| format!("cannot read {:?}: {error}", settings.file);
    let log = Mutex::new(Log::open(&settings).map_err(unreadable)?);
    thread::scope(|scope| -> Fallible<()> {
        let mut workers = Vec::new();
        for _ in 0..settings.usable_threads() {
            let worker =
                thread::Builder::new().spawn_scoped(scope, || replay_batches(&log, &trials));
            workers.push(worker.map_err(|error| format!("cannot start a thread: {error}"))?);
        }
        for worker in workers {
            worker.join().expect("replaying does not panic").map_err(unreadable)?;
        }
        Ok(())
    })?;

    let summary = log.into_inner().expect("reading does not panic").summary;
    if summary.requests == 0 {
        return Err(format!("{:?} has no keys; give one on each line", settings.file).into());
    }
    for warning in warnings::warnings(&settings, &summary) {
        eprintln!("replay: warning: {warning}");
    }
    // In one write, so that a reader such as `head` cannot close the pipe midway.
    Ok(io::stdout().write_all(report(&trials, summary.requests).as_bytes())?)
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("replay: {error}");
            ExitCode::FAILURE
        }
    }
}
