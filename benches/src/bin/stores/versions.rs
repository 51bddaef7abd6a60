//! An invalidation of a name that has had 500 text versions, against one that has had 16.

use std::sync::Arc;

use anyhow::{Result, ensure};
use memo_benches::table::Row;
use memo_runtime::Cache;
use memo_runtime::store::{Redis, Sqlite, Store, StoredCache};

use crate::folder::FOLDER;
use crate::server::{Server, URL};
use crate::workload::{PATIENCE, millis, row_in};

/// How many invalidations are timed together.
const INVALIDATIONS: u64 = 20;
/// The two should cost the same. This leaves room for noise.
const MAX_FACTOR: f64 = 1.2;

/// Stores a record under each of `count` text versions of one name. Returns the last one's cache.
fn after_versions<S: Store>(store: &Arc<S>, count: usize) -> Result<StoredCache<u64, u64>> {
    let name = format!("{count} versions");
    let build = |number: usize| -> StoredCache<u64, u64> {
        Cache::builder().build_stored(Arc::clone(store), &name, format!("1.{number}.0"))
    };
    let newest = build(count);
    for number in 1..count {
        build(number).insert(0, 0)?;
    }
    newest.insert(0, 0)?;
    Ok(newest)
}

fn row(back_end: &str, store: impl Store) -> Result<Row> {
    let store = Arc::new(store);
    let many = after_versions(&store, 500)?;
    let few = after_versions(&store, 16)?;
    let micros = |cache: &StoredCache<u64, u64>| {
        let total = millis(|| {
            for key in 0..INVALIDATIONS {
                cache.invalidate(&key).expect("the store is up");
            }
        });
        total * 1000.0 / INVALIDATIONS as f64
    };
    let name = format!("{back_end}, an `invalidate` after 500 text versions, against 16");
    let row = row_in("µs", &name, Some(MAX_FACTOR), [&|| micros(&many), &|| micros(&few)])?;
    ensure!(many.stats().store_errors + few.stats().store_errors == 0, "the store failed");
    Ok(row)
}

pub fn rows() -> Result<Vec<Row>> {
    let _server = Server::start()?;
    Ok(vec![
        row("SQLite", Sqlite::new(FOLDER.join("versions.db")).timeout(PATIENCE))?,
        row("Redis", Redis::new(&*URL).timeout(PATIENCE))?,
    ])
}
