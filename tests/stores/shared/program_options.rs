//! The functions of `program.rs` that have `stale_if` or `valid_if`, or that are expired.

use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use memo_runtime::memoize;

use crate::{CLOCK, STORE, body};

/// The error `revoked` is not answered with the stale value.
#[memoize(
    store = STORE, name = "account", ttl = age, skip(age), stale = "100s", clock = &CLOCK, handle,
    stale_if = |e| e != "revoked",
)]
fn account(_key: &str, age: u64) -> Result<String, String> {
    match body()? {
        line if line == "revoked" => Err(line),
        line => Ok(line),
    }
}

/// How often the test of `token` has been applied.
static TESTS: AtomicUsize = AtomicUsize::new(0);

fn is_not_among(rejected: &str, token: &str) -> bool {
    TESTS.fetch_add(1, SeqCst);
    // A scenario uses this token to learn that the process has seen it.
    if token == "announced" {
        static ANNOUNCE: Once = Once::new();
        ANNOUNCE.call_once(|| println!("tested"));
    }
    !rejected.split(' ').any(|rejected| rejected == token)
}

/// `rejected` is a list of tokens between spaces.
#[memoize(store = STORE, name = "token", key = (), handle, valid_if = |v| is_not_among(rejected, v))]
fn token(rejected: &str) -> Result<String, String> {
    body()
}

/// Calls `token` on 25 threads, which must all get one result.
fn token_for_many(rejected: &str) -> Result<String, String> {
    let mut results = thread::scope(|scope| {
        let callers = [(); 25].map(|()| scope.spawn(|| token(rejected)));
        Vec::from(callers.map(|caller| caller.join().unwrap()))
    });
    results.dedup();
    assert_eq!(results.len(), 1);
    results.remove(0)
}

/// Calls `token`, and prints `waiting` once the call has polled the store several times.
fn token_after_waiting(rejected: &str) -> Result<String, String> {
    let before = TESTS.load(SeqCst);
    thread::scope(|scope| {
        let caller = scope.spawn(|| token(rejected));
        while TESTS.load(SeqCst) < before + 8 && !caller.is_finished() {
            thread::sleep(std::time::Duration::from_millis(1));
        }
        println!("waiting");
        caller.join().unwrap()
    })
}

pub fn answer(command: &str, rest: &str) -> Result<String, String> {
    Ok(match command {
        "account" => account(rest, 100)?,
        "account-entries" => account::stats().entries.to_string(),
        "token" => token(rest)?,
        "token-many" => token_for_many(rest)?,
        "token-waiting" => token_after_waiting(rest)?,
        "token-errors" => token::stats().store_errors.to_string(),
        "account-peek" => account::peek(rest).unwrap_or("nothing".into()),
        "account-expire" => account::expire(rest).unwrap().to_string(),
        "account-errors" => account::stats().store_errors.to_string(),
        _ => panic!("unknown command {command}"),
    })
}
