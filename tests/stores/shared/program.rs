//! The process that the store tests start, kill and restart. Its arguments name the store.
//!
//! It answers each line of its input with one line. A body prints `run`, and returns the next line
//! of input, so a test sees every run and decides when it ends.

mod program_options;
mod program_tags;

use std::io::stdin;
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Waker};
use std::time::Duration;
use std::{env, thread};

#[cfg(feature = "with-redis")]
use memo_runtime::store::Redis;
use memo_runtime::store::{Sqlite, Store};
use memo_runtime::{ManualClock, memoize};

static STORE: LazyLock<Box<dyn Store>> = LazyLock::new(|| {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    // A loaded machine must not look like an outage.
    let timeout = Duration::from_millis(setting("TIMEOUT_MS", 10_000));
    let grace = Duration::from_millis(setting("GRACE_MS", 1000));
    match &arguments[..] {
        [path] if !path.contains("://") => {
            let max_bytes = setting("MAX_BYTES", u64::MAX);
            Box::new(Sqlite::new(path).timeout(timeout).grace(grace).max_bytes(max_bytes))
        }
        #[cfg(feature = "with-redis")]
        urls => {
            let redis = match urls {
                [service, urls @ ..] if !service.contains("://") => Redis::sentinel(urls, service),
                [url] => Redis::new(url),
                urls => Redis::cluster(urls),
            };
            Box::new(redis.timeout(timeout).grace(grace))
        }
        #[cfg(not(feature = "with-redis"))]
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

#[memoize(store = STORE, name = "a*{b}:'c", version = 2, handle)]
fn newer(_key: &str) -> Result<String, String> {
    body()
}

macro_rules! build_id {
    () => {
        env::var("BUILD").unwrap()
    };
}

#[memoize(store = STORE, name = "a*{b}:'c", version = build_id!(), handle)]
fn built(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(track, handle)]
fn loud(key: &str) -> Result<String, String> {
    Ok(get(key)?.to_uppercase())
}

/// Its hits come from the front cache.
#[memoize(store = STORE, name = "number", handle)]
fn hot_number(n: usize) -> usize {
    n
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

#[memoize(store = STORE, name = "lenient", ttl = "100s", stale = "100s", clock = &CLOCK, handle)]
fn lenient(_key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "bulk", capacity = 0, handle)]
fn bulk(n: usize) -> String {
    bulk_value(n)
}

#[memoize(store = STORE, name = "burst", capacity = 0, handle)]
async fn square(n: usize) -> usize {
    n * n
}

/// The body's value for an id is the id and its result.
#[memoize(store = STORE, name = "many", batch = ids, in_order, handle)]
fn many(ids: &[&str]) -> Result<Vec<String>, String> {
    body().map(|result| ids.iter().map(|id| format!("{id}={result}")).collect())
}

#[memoize(store = STORE, name = "cubes", batch = ids, in_order, capacity = 0, handle)]
fn cubes(ids: Vec<usize>) -> Vec<usize> {
    ids.iter().map(|n| n.pow(3)).collect()
}

/// Asks for the same ids in rounds, each time in an order that depends on `stride`.
fn overlap(stride: usize) -> String {
    for round in 0..30 {
        let ids: Vec<usize> = (0..11).map(|n| round * 11 + n * stride % 11).collect();
        assert!(cubes(ids.clone()).into_iter().eq(ids.iter().map(|n| n.pow(3))));
    }
    cubes::stats().misses.to_string()
}

/// Makes this many calls at once.
fn burst(size: usize) -> String {
    let mut calls: Vec<_> =
        (0..size).map(|n| Box::pin(async move { assert_eq!(square(n).await, n * n) })).collect();
    while !calls.is_empty() {
        calls.retain_mut(|call| {
            call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
        });
        thread::sleep(Duration::from_millis(5));
    }
    let stats = square::stats();
    format!("{} hits, {} misses, {} errors", stats.hits, stats.misses, stats.store_errors)
}

#[memoize(store = STORE, name = "blob", capacity = 0, handle)]
fn blob(length: usize) -> Vec<u8> {
    blob_value(length)
}

fn blob_value(length: usize) -> Vec<u8> {
    let mut bytes = (0..=250).collect::<Vec<u8>>().repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

/// Never returns if it has someone to tell that it runs.
fn hang(running: Option<Sender<()>>) -> String {
    running.inspect(|running| {
        running.send(()).unwrap();
        loop {
            thread::park();
        }
    });
    "own".into()
}

#[memoize(skip(running))]
fn hangs_in_memory(running: Option<Sender<()>>) -> String {
    hang(running)
}

#[memoize(store = STORE, name = "hangs", skip(running))]
fn hangs_in_store(running: Option<Sender<()>>) -> String {
    hang(running)
}

#[memoize(ttl = "10ms", sweep = "10ms", handle)]
fn swept(_n: usize) {}

/// The child goes on, while the parent waits for it, or ends.
#[cfg(unix)]
fn fork_and(wait_for_it: bool) -> String {
    unsafe extern "C" {
        fn fork() -> i32;
        fn wait(status: &mut i32) -> i32;
    }
    // SAFETY: the only other threads are the crate's own, and those parked in `hang`.
    match unsafe { fork() } {
        0 => "child".into(),
        _ if !wait_for_it => std::process::exit(0),
        _ => {
            let mut status = 0;
            // SAFETY: the pointer is valid.
            unsafe { wait(&mut status) };
            format!("parent {status}")
        }
    }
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
        "tags" => program_tags::answer(rest)?,
        "newer" => newer(rest)?,
        "built" => built(rest)?,
        "built-peek" => built::peek(rest).unwrap_or("nothing".into()),
        "built-invalidate" => built::invalidate(rest).map_err(shown)?.to_string(),
        "built-entries" => built::stats().entries.to_string(),
        "listed" => {
            let list = STORE.get(b"a%2A%7Bb%7D%3A%27c/versions").map_err(shown)?.unwrap();
            let words = list.split(|byte| *byte == b' ');
            words.take_while(|word| word[0].is_ascii_digit()).count().to_string()
        }
        "threads" => std::fs::read_dir("/proc/self/task").unwrap().count().to_string(),
        "number" => hot_number(1).to_string(),
        "number-prime" => hot_number::prime(1, number()).map(|()| "done".into()).map_err(shown)?,
        "loud" => loud(rest)?,
        "loud-peek" => loud::peek(rest).unwrap_or("nothing".into()),
        "evict" => {
            get::cache().set_capacity(0);
            "done".into()
        }
        "neighbour" => neighbour(rest)?,
        "timed" => timed(rest)?,
        "brief" => brief(rest)?,
        "impatient" => impatient(rest)?,
        "lenient" => lenient(rest)?,
        "lenient-expire" => lenient::expire(rest).map_err(shown)?.to_string(),
        "refresh" => get::refresh(rest)?,
        "peek" => get::peek(rest).unwrap_or("nothing".into()),
        "prime" => get::prime(rest, "primed".into()).map(|()| "done".into()).map_err(shown)?,
        "invalidate" => get::invalidate(rest).map_err(shown)?.to_string(),
        "forget" => impatient::invalidate(rest).map_err(shown)?.to_string(),
        "clear" => get::clear().map(|()| "done".into()).map_err(shown)?,
        "newer-peek" => newer::peek(rest).unwrap_or("nothing".into()),
        "newer-invalidate" => newer::invalidate(rest).map_err(shown)?.to_string(),
        "newer-refresh" => newer::refresh(rest)?,
        "many" => many(&rest.split(' ').collect::<Vec<&str>>())?.join(" "),
        "many-invalidate" => many::invalidate(rest).map_err(shown)?.to_string(),
        "overlap" => overlap(number()),
        "cubes" => {
            assert_eq!(cubes((0..number()).collect()).len(), number());
            let stats = cubes::stats();
            format!("{} hits, {} misses, {} errors", stats.hits, stats.misses, stats.store_errors)
        }
        "burst" => burst(number()),
        "blob" => {
            assert!(blob(number()) == blob_value(number()));
            let stats = blob::stats();
            format!("{} hits, {} errors", stats.hits, stats.store_errors)
        }
        "hang" => {
            for function in [hangs_in_memory, hangs_in_store] {
                let (running, runs) = channel();
                thread::spawn(move || function(Some(running)));
                runs.recv().unwrap();
            }
            "hanging".into()
        }
        "abandon" => {
            let waker = &mut Context::from_waker(Waker::noop());
            _ = Box::pin(square::invalidate(number())).as_mut().poll(waker);
            "abandoned".into()
        }
        "join" => format!("{} {}", hangs_in_memory(None), hangs_in_store(None)),
        "litter" => (0..number()).map(swept).count().to_string(),
        "unswept" => swept::stats().entries.to_string(),
        #[cfg(unix)]
        "fork" | "detach" => fork_and(command == "fork"),
        "exit" => std::process::exit(0),
        "entries" => get::stats().entries.to_string(),
        "errors" => get::stats().store_errors.to_string(),
        "impatient-errors" => impatient::stats().store_errors.to_string(),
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
        _ => program_options::answer(command, rest)?,
    })
}

fn main() {
    while let Some(line) = next_line() {
        let (command, rest) = line.split_once(' ').unwrap_or((&line, ""));
        let (Ok(answer) | Err(answer)) = answer(command, rest);
        println!("{answer}");
    }
}
