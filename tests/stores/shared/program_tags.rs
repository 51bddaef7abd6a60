//! The tagged functions of `program.rs`, and their commands.

use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use memo_runtime::store::{self, StoreError, StoredCache};
use memo_runtime::{Cache, Stats, memoize};

use super::{STORE, body};

#[memoize(store = STORE, name = "tagged", tags = ["all", key], handle)]
fn tagged(key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "other", version = 2, ttl = "1h", tags = [key])]
async fn other(key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "outer", tags = [key])]
fn outer(key: &str) -> Result<String, String> {
    Ok(format!("({})", tagged(key)?))
}

#[memoize(track, handle)]
fn tracked(key: &str) -> Result<String, String> {
    Ok(tagged(key)?.to_uppercase())
}

#[memoize(store = STORE, name = "tagged many", batch = ids, in_order, tags = ["all", ids])]
fn many(ids: &[&str]) -> Result<Vec<String>, String> {
    body().map(|result| ids.iter().map(|id| format!("{id}={result}")).collect())
}

#[memoize(store = STORE, name = "tagged brief", ttl = "100ms", tags = [key], handle)]
fn brief(key: &str) -> Result<String, String> {
    body()
}

#[memoize(store = STORE, name = "tagged bulk", ttl = "1h", capacity = 0, tags = ["bulk", n], handle)]
fn bulk(n: usize) -> usize {
    n * n
}

#[memoize(
    store = STORE, name = "tagged batch", ttl = "1h", capacity = 0, batch = ids, in_order,
    tags = ["bulk", ids], handle,
)]
fn batch(ids: Vec<usize>) -> Vec<usize> {
    ids.iter().map(|n| n * n).collect()
}

/// The records of `get`, as a later deployment sees them that has added a tag.
static RELABELLED: LazyLock<StoredCache<String, String>> =
    LazyLock::new(|| Cache::builder().build_stored(&STORE, "a*{b}:'c", 0));

#[memoize(cache = RELABELLED, tags = [key])]
fn relabelled(key: &str) -> Result<String, String> {
    body()
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => return output,
            Poll::Pending => std::thread::sleep(Duration::from_millis(1)),
        }
    }
}

fn counts(stats: Stats) -> String {
    format!("{} hits, {} misses, {} errors", stats.hits, stats.misses, stats.store_errors)
}

fn shown(result: Result<(), StoreError>) -> String {
    result.map_or_else(|error| format!("error: {error}"), |()| "done".into())
}

/// Answers a line that begins with `tags`.
pub fn answer(line: &str) -> Result<String, String> {
    let (command, rest) = line.split_once(' ').unwrap_or((line, ""));
    let number = || rest.parse::<usize>().unwrap();
    Ok(match command {
        "get" => tagged(rest)?,
        "other" => block_on(other(rest))?,
        "outer" => outer(rest)?,
        "tracked" => tracked(rest)?,
        "many" => many(&rest.split(' ').collect::<Vec<&str>>())?.join(" "),
        "brief" => brief(rest)?,
        "relabelled" => relabelled(rest)?,
        "relabelled-peek" => RELABELLED.get(rest).unwrap_or("nothing".into()),
        "peek" => tagged::peek(rest).unwrap_or("nothing".into()),
        "tracked-peek" => tracked::peek(rest).unwrap_or("nothing".into()),
        "prime" => shown(tagged::prime(rest, "primed".into())),
        "entries" => tagged::stats().entries.to_string(),
        "errors" => tagged::stats().store_errors.to_string(),
        "bulk" => {
            assert!((0..number()).all(|n| bulk(n) == n * n));
            counts(bulk::stats())
        }
        "batch" => {
            assert!(batch((0..number()).collect()).into_iter().eq((0..number()).map(|n| n * n)));
            counts(batch::stats())
        }
        "invalidate" => shown(store::invalidate_tag(&STORE, rest)),
        "invalidate-async" => shown(block_on(store::invalidate_tag_async(&STORE, rest))),
        "queue" => {
            memo_runtime::invalidate_tag(rest);
            "queued".into()
        }
        "flush" => memo_runtime::flush(Duration::from_millis(number() as u64)).to_string(),
        _ => panic!("unknown command {command}"),
    })
}
