//! A hit in SQLite, against a prepared `SELECT` and a decoding of JSON.

use std::marker::PhantomData;
use std::sync::LazyLock;

use anyhow::Result;
use memo_benches::table::Row;
use memo_runtime::store::Sqlite;
use rusqlite::{Connection, params};

use crate::folder::FOLDER;
use crate::workload::{KEYS, PATIENCE, Value, store_rows};

static STORE: LazyLock<Sqlite> =
    LazyLock::new(|| Sqlite::new(FOLDER.join("store.db")).timeout(PATIENCE));

/// A table of JSON values under text keys, in a database in WAL mode like the store's.
struct Bare<V>(PhantomData<fn() -> V>);

fn connect() -> rusqlite::Result<Connection> {
    Connection::open(FOLDER.join("bare.db"))
}

fn bare<V: Value>() -> Result<Bare<V>> {
    let db = connect()?;
    db.execute_batch(
        "PRAGMA journal_mode = WAL; BEGIN;
        CREATE TABLE IF NOT EXISTS cache (key TEXT PRIMARY KEY, value BLOB NOT NULL)",
    )?;
    for key in 0..KEYS {
        let row = params![format!("{}:{key}", V::NAME), serde_json::to_vec(&V::of(key))?];
        db.execute("REPLACE INTO cache VALUES (?, ?)", row)?;
    }
    db.execute_batch("COMMIT")?;
    Ok(Bare(PhantomData))
}

impl<V: Value> Bare<V> {
    fn open(&self) -> impl FnMut(u64) -> V {
        // The connection is leaked, because a statement cannot be returned together with the
        // connection that it borrows.
        let db: &Connection = Box::leak(Box::new(connect().expect("it was opened before")));
        let mut select = db.prepare("SELECT value FROM cache WHERE key = ?").expect("valid SQL");
        let mut get = move |key| {
            let value = select.query_row([format!("{}:{key}", V::NAME)], |row| {
                Ok(serde_json::from_slice(row.get_ref(0)?.as_blob()?))
            });
            value.expect("the row is there").expect("valid JSON")
        };
        // Reads every key once, because the store's connection has a warm page cache too.
        (0..KEYS).for_each(|key| drop::<V>(get(key)));
        get
    }
}

pub fn rows() -> Result<Vec<Row>> {
    STORE.check()?;
    Ok(store_rows!("SQLite", STORE, bare, 1.5))
}
