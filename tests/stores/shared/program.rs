//! The process that the store tests start, kill and restart. Its arguments name the store.
//!
//! It answers each line of its input with one line. A body prints `run`, and returns the next line
//! of input, so a test sees every run and decides when it ends.

use std::io::stdin;
use std::sync::LazyLock;
use std::time::Duration;

use memo_runtime::store::{Sqlite, Store};
use memo_runtime::{ManualClock, memoize};

static STORE: LazyLock<Box<dyn Store>> = LazyLock::new(|| {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // A loaded machine must not look like an outage.
    let millis = std::env::var("TIMEOUT_MS").map_or(10_000, |ms| ms.parse().unwrap());
    let timeout = Duration::from_millis(millis);
    match &arguments[..] {
        [path] if !path.contains("://") => Box::new(Sqlite::new(path).timeout(timeout)),
        #[cfg(feature = "redis")]
        [url] => Box::new(memo_runtime::store::Redis::new(url).timeout(timeout)),
        #[cfg(feature = "redis")]
        urls => Box::new(memo_runtime::store::Redis::cluster(urls).timeout(timeout)),
        #[cfg(not(feature = "redis"))]
        _ => panic!("expected the path of a database"),
    }
});
static CLOCK: ManualClock = ManualClock::new();

fn body() -> Result<String, String> {
    println!("run");
    match next_line().expect("the body's result") {
        line if line == "fail" => Err(line),
        line if line == "panic" => std::panic::resume_unwind(Box::new(line)),
        line => Ok(line),
    }
}

#[memoize(store = STORE, name = "a*{b}:'c", handle)]
fn get(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "a*{b}:'c", version = 2)]
fn newer(_key: &str) -> Result<String, String> {
    body()
}

/// Its name would match the name above as a pattern.
#[memoize(store = STORE, name = "axx{b}:'c", capacity = 0)]
fn neighbour(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "timed", ttl = "100s", clock = &CLOCK)]
fn timed(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "brief", ttl = "50ms")]
fn brief(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "impatient", wait = "50ms", handle)]
fn impatient(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "lenient", ttl = "100s", stale = "100s", clock = &CLOCK)]
fn lenient(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "bulk", capacity = 0, handle)]
fn bulk(n: usize) -> String {
    bulk_value(n)
}

fn bulk_value(n: usize) -> String {
    format!("{n},").repeat(n % 50 * 40 + 1)
}

fn next_line() -> Option<String> {
    stdin().lines().next().map(Result::unwrap)
}

fn answer(command: &str, rest: &str) -> Result<String, String> {
    let number = || rest.parse::<usize>().unwrap();
    let shown = |error: memo_runtime::store::StoreError| format!("error: {error}");
    Ok(match command {
        "get" => get(rest)?,
        "newer" => newer(rest)?,
        "neighbour" => neighbour(rest)?,
        "timed" => timed(rest)?,
        "brief" => brief(rest)?,
        "impatient" => impatient(rest)?,
        "lenient" => lenient(rest)?,
        "refresh" => get::refresh(rest)?,
        "peek" => get::peek(rest).unwrap_or("nothing".into()),
        "prime" => get::prime(rest, "primed".into()).map(|()| "done".into()).map_err(shown)?,
        "invalidate" => get::invalidate(rest).map_err(shown)?.to_string(),
        "forget" => impatient::invalidate(rest).map_err(shown)?.to_string(),
        "clear" => get::clear().map(|()| "done".into()).map_err(shown)?,
        "entries" => get::stats().entries.to_string(),
        "errors" => get::stats().store_errors.to_string(),
        "counts" => {
            let stats = get::stats();
            format!("{} hits, {} misses, {} waits", stats.hits, stats.misses, stats.waits)
        }
        "advance" => {
            CLOCK.advance(Duration::from_secs(number() as u64));
            "done".into()
        }
        "fill" => (0..number()).filter(|&n| bulk(n) == bulk_value(n)).count().to_string(),
        "empty" => bulk::clear().map(|()| "done".into()).map_err(shown)?,
        "audit" => {
            let kept = (0..number()).filter_map(|n| Some((n, bulk::peek(n)?)));
            let kept = kept.inspect(|(n, value)| assert_eq!(*value, bulk_value(*n))).count();
            format!("{kept} kept, {} errors", bulk::stats().store_errors)
        }
        "churn" => {
            bulk::prime(0, bulk_value(0)).unwrap();
            println!("writing");
            loop {
                (0..number()).for_each(|n| drop(bulk::refresh(n)));
            }
        }
        _ => panic!("unknown command {command}"),
    })
}

fn main() {
    while let Some(line) = next_line() {
        let (command, rest) = line.split_once(' ').unwrap_or((&line, ""));
        let (Ok(answer) | Err(answer)) = answer(command, rest);
        println!("{answer}");
    }
}
