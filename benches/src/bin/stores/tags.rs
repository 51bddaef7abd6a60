//! Tags in Redis: a hit on a tagged record, and the invalidation of a tag on few and on many records.

use anyhow::{Result, ensure};
use memo_benches::table::{Row, Target};
use memo_runtime::{memoize, store};

use crate::server::{STORE, Server, info};
use crate::workload::{KEYS, User, Value, all_hit, figure, millis, row, row_in, sample, verify};

/// The rows for a hit on a `$value` with two tags: its time against a hit without tags, and how often
/// the server reads from its sockets for it. That count includes the store's polls of its log.
macro_rules! hit_rows {
    ($name:literal, $value:ty) => {{
        #[memoize(
            store = STORE, name = concat!("tagged ", $name), ttl = "1h", capacity = 0, handle,
            tags = ["users", format!("user:{key}")],
        )]
        fn tagged(key: u64) -> $value {
            Value::of(key)
        }
        #[memoize(store = STORE, name = concat!("untagged ", $name), ttl = "1h", capacity = 0, handle)]
        fn untagged(key: u64) -> $value {
            Value::of(key)
        }

        verify(tagged)?;
        verify(untagged)?;
        let samplers: [&dyn Fn() -> f64; 2] = [&|| sample(1, || tagged), &|| sample(1, || untagged)];
        let time = row(concat!("Redis, two tags against none, ", $name), Some(1.3), samplers)?;

        const PASSES: u64 = 10;
        let before = info("total_reads_processed")?;
        for _ in 0..PASSES {
            verify(tagged)?;
        }
        let reads = (info("total_reads_processed")? - before) as f64 / (PASSES * KEYS) as f64;
        all_hit(tagged::stats()).and(all_hit(untagged::stats()))?;
        let name = concat!("Redis, round trips with two tags, ", $name);
        [time, figure(name, "a hit", Target::AtMost(1.01), reads)]
    }};
}

#[memoize(
    store = STORE, name = "groups", batch = ids, in_order, ttl = "1h", capacity = 0, handle,
    tags = [group],
)]
fn members(group: &str, ids: &[u64]) -> Vec<u64> {
    ids.to_vec()
}

/// Stores so many records with the tag `group`.
fn fill(group: &str, records: u64) {
    let ids: Vec<u64> = (0..records).collect();
    for page in ids.chunks(1000) {
        members(group, page);
    }
}

/// Times one invalidation of `group`, in microseconds. The tag gets a generation first, so that there
/// is one to remove. The records that earlier invalidations have hidden are still in the store.
fn invalidate(group: &str) -> f64 {
    const REPEATS: u32 = 10;
    let mut total = 0.0;
    for _ in 0..REPEATS {
        fill(group, 1);
        total += millis(|| store::invalidate_tag(&STORE, group).expect("the server is up"));
    }
    total * 1e3 / f64::from(REPEATS)
}

fn invalidation_row() -> Result<Row> {
    fill("many", 100_000);
    fill("few", 100);
    let last_records = || [members::peek("many", 99_999), members::peek("few", 99)];
    ensure!(last_records() == [Some(99_999), Some(99)], "the records were not stored");
    let samplers: [&dyn Fn() -> f64; 2] = [&|| invalidate("many"), &|| invalidate("few")];
    // The times should be equal. The factor leaves room for the noise of a round trip.
    let name = "Redis, invalidating a tag on 100,000 records against 100";
    let row = row_in("µs", name, Some(1.2), samplers)?;
    ensure!(last_records() == [None, None], "a record outlived its tag");
    ensure!(members::stats().store_errors == 0, "the store failed");
    Ok(row)
}

pub fn rows() -> Result<Vec<Row>> {
    let _server = Server::start()?;
    let mut rows = Vec::from(hit_rows!("u64", u64));
    rows.extend(hit_rows!("struct", User));
    rows.push(invalidation_row()?);
    Ok(rows)
}
