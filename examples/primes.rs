//! A tool whose second run is instant: it counts primes slowly, and keeps its answers in SQLite.
//!
//! `cargo run --release --example primes --features sqlite -- [LIMIT [DATABASE]]`

use std::env;
use std::process::ExitCode;
use std::sync::LazyLock;
use std::time::Instant;

use memo_runtime::memoize;
use memo_runtime::store::Sqlite;

static DISK: LazyLock<Sqlite> =
    LazyLock::new(|| Sqlite::new(env::args().nth(2).unwrap_or("target/primes.db".into())));

#[memoize(store = DISK, name = "primes-below", ttl = "7d", handle)]
fn primes_below(limit: u32) -> usize {
    (2..limit).filter(|n| (2..=n.isqrt()).all(|divisor| n % divisor != 0)).count()
}

fn main() -> ExitCode {
    let Ok(limit) = env::args().nth(1).map_or(Ok(10_000_000), |limit| limit.parse()) else {
        eprintln!("usage: primes [LIMIT [DATABASE]]");
        return ExitCode::FAILURE;
    };
    if let Err(error) = DISK.check() {
        eprintln!("the answer will not be kept: {error}");
    }
    let start = Instant::now();
    let count = primes_below(limit);
    let how = if primes_below::stats().misses == 0 { "remembered" } else { "computed" };
    println!("{count} primes below {limit}, {how} in {:.1?}", start.elapsed());
    ExitCode::SUCCESS
}
