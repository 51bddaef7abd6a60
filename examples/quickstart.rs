//! Three uses of `#[memoize]`, with timings and counts.
//!
//! `cargo run --release --example quickstart`

use std::thread;
use std::time::{Duration, Instant};

use memo_runtime::memoize;

/// The number of ways to pay `amount` with `coins`.
#[memoize(handle)]
fn ways_to_pay(amount: u32, coins: &[u32]) -> u64 {
    match coins {
        _ if amount == 0 => 1,
        [] => 0,
        [coin, rest @ ..] if *coin > amount => ways_to_pay(amount, rest),
        [coin, rest @ ..] => ways_to_pay(amount - coin, coins) + ways_to_pay(amount, rest),
    }
}

/// Stands for a query to a database.
#[memoize(ttl = "500ms", capacity = 2, handle)]
fn capital(country: &str) -> Result<&'static str, String> {
    thread::sleep(Duration::from_millis(20));
    match country {
        "Ghana" => Ok("Accra"),
        "Norway" => Ok("Oslo"),
        "Peru" => Ok("Lima"),
        _ => Err(format!("no such country: {country}")),
    }
}

/// Stands for a request to a slow service.
#[memoize(handle)]
async fn forecast(city: &str) -> String {
    tokio::time::sleep(Duration::from_millis(100)).await;
    format!("sunny in {city}")
}

fn solve() {
    println!("A recursive solver");
    for call in ["first", "second"] {
        let start = Instant::now();
        let ways = ways_to_pay(1000, &[200, 100, 50, 20, 10, 5, 2, 1]);
        let (time, runs) = (start.elapsed(), ways_to_pay::stats().misses);
        println!("  {call:6} call: {ways} ways to pay 1000, in {time:.1?}; {runs} runs so far");
    }
}

fn look_up() -> Result<(), String> {
    println!("A look-up with room for 2 entries, each kept for 500 ms");
    let show = |country| -> Result<(), String> {
        let start = Instant::now();
        let city = capital(country)?;
        let (time, stats) = (start.elapsed(), capital::stats());
        let (runs, entries) = (stats.misses, stats.entries);
        println!("  {country:6} -> {city:5} in {time:>7.1?}; runs: {runs}, entries: {entries}");
        Ok(())
    };
    for country in ["Ghana", "Ghana", "Norway", "Peru", "Peru"] {
        show(country)?;
    }
    thread::sleep(Duration::from_millis(500));
    println!("  500 ms later");
    show("Peru")
}

async fn share() {
    println!("Concurrent async callers");
    let start = Instant::now();
    let callers: tokio::task::JoinSet<_> = (0..100).map(|_| forecast("Lima")).collect();
    let answers = callers.join_all().await;
    let (time, runs) = (start.elapsed(), forecast::stats().misses);
    let (count, answer) = (answers.len(), &answers[0]);
    println!("  {count} callers shared {runs} run and got {answer:?}, in {time:.1?}");
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    solve();
    look_up()?;
    tokio::runtime::Runtime::new()?.block_on(share());
    Ok(())
}
