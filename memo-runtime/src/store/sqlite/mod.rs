//! The SQLite back end.

mod file;
mod pool;

use std::fmt;
use std::path::{self, Path};
use std::time::Duration;

use rusqlite::types::FromSql;
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

use self::pool::Pool;
use super::backend::{self, DEFAULT_TIMEOUT, Record, Store};
use super::error::{Result, StoreError};
use super::unix_time;

/// A store in one SQLite file, which any number of processes on one machine may share.
///
/// ```
/// use memo_runtime::store::Sqlite;
///
/// let path = std::env::temp_dir().join("memo-runtime-example/cache.db");
/// let disk = Sqlite::new(path).max_bytes(100 << 20);
/// disk.check()?;
/// # Ok::<(), memo_runtime::store::StoreError>(())
/// ```
pub struct Sqlite {
    pool: Pool,
    max_bytes: Option<i64>,
}

impl Sqlite {
    /// A store at `path`. The file and its folder are created on first use.
    pub fn new(path: impl AsRef<Path>) -> Self {
        // Connections are opened later, when the working directory may be another.
        let path = path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned());
        Self { pool: Pool::new(path, DEFAULT_TIMEOUT), max_bytes: None }
    }

    /// Keeps the file near this size by removing the oldest records. The default is no limit.
    #[must_use]
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.max_bytes = i64::try_from(bytes).ok();
        self.pool.log_bytes = (bytes / 4).clamp(64 << 10, 4 << 20);
        self
    }

    /// How long a call waits for the file before it does without. The default is 500 ms.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.pool.timeout = timeout;
        self
    }

    /// Opens the file now, and blocks until it has been written to.
    ///
    /// # Errors
    /// If the file cannot be created or written, stays locked, or is not a database.
    pub fn check(&self) -> std::result::Result<(), StoreError> {
        backend::check(self)
    }

    /// Stores `record`, and makes room for it first.
    fn insert(&self, db: &Connection, key: &[u8], record: &Record) -> rusqlite::Result<()> {
        // Each write frees more rows than it adds, and never so many that it holds others up.
        let expired = "DELETE FROM memo_v1_records WHERE id IN
            (SELECT id FROM memo_v1_records WHERE until <= ? LIMIT 16)";
        run(db, expired, [after(Duration::ZERO)])?;
        run(db, "DELETE FROM memo_v1_records WHERE key = ?", [key])?;
        if let Some(max_bytes) = self.max_bytes {
            let room = max_bytes - size(key, record);
            let oldest =
                "DELETE FROM memo_v1_records WHERE id = (SELECT min(id) FROM memo_v1_records)";
            // A file far over a new limit shrinks over many writes.
            for _ in 0..256 + size(key, record) / 32 {
                if room < 0 || bytes_used(db)? <= room || run(db, oldest, [])? == 0 {
                    break;
                }
            }
            if room < 0 {
                return Ok(());
            }
        }
        let insert = "INSERT INTO memo_v1_records (key, until, record) VALUES (?, ?, ?)";
        run(db, insert, params![key, record.keep.map(after), record.bytes]).map(drop)
    }
}

impl Store for Sqlite {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.pool.read(|db| record(db, key))
    }

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        self.pool.try_read(|db| record(db, key)).map(Ok)
    }

    fn lease(
        &self,
        key: &[u8],
        expected: Option<u64>,
        owner: u64,
        period: Duration,
    ) -> Result<Option<u64>> {
        self.pool.write(|db| {
            let now = after(Duration::ZERO);
            // A lease that ends too far ahead was taken before the clock was set back.
            let live = "SELECT owner FROM memo_v1_leases WHERE key = ? AND until BETWEEN ? AND ?";
            let latest = after(period.saturating_mul(2));
            let holder = one(db, live, params![key, now + 1, latest])?.map(i64::cast_unsigned);
            if holder != expected {
                return Ok(holder);
            }
            // Collects the leases of dead processes now and then: it reads the whole table.
            if owner.is_multiple_of(64) {
                run(db, "DELETE FROM memo_v1_leases WHERE until <= ?", [now])?;
            }
            let take = "REPLACE INTO memo_v1_leases (key, owner, until) VALUES (?, ?, ?)";
            run(db, take, params![key, owner.cast_signed(), after(period)])?;
            Ok(Some(owner))
        })
    }

    fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
        self.pool.write(|db| {
            let end = "DELETE FROM memo_v1_leases WHERE key = ? AND owner = ?";
            let held = run(db, end, params![key, owner.cast_signed()])? > 0;
            if let (true, Some(record)) = (held, record) {
                self.insert(db, key, record)?;
            }
            Ok(held)
        })
    }

    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
        self.pool.write(|db| {
            run(db, "DELETE FROM memo_v1_leases WHERE key = ?", [key])?;
            let remove =
                "DELETE FROM memo_v1_records WHERE key = ? RETURNING until IS NULL OR until > ?";
            let was_live = one(db, remove, params![key, after(Duration::ZERO)])?;
            if let Some(record) = record {
                self.insert(db, key, record)?;
            }
            Ok(was_live == Some(true))
        })
    }

    fn clear(&self, prefix: &[u8], cursor: Option<&str>) -> Result<Option<String>> {
        const PAGE: usize = 500;
        // No encoded key starts with this byte.
        let end = [prefix, &[0xFF]].concat();
        self.pool.write(|db| {
            if cursor.is_none() {
                run(db, "DELETE FROM memo_v1_leases WHERE key >= ? AND key < ?", [prefix, &end])?;
            }
            let page = "DELETE FROM memo_v1_records WHERE id IN
                (SELECT id FROM memo_v1_records WHERE key >= ? AND key < ? LIMIT ?)";
            Ok((run(db, page, params![prefix, end, PAGE as i64])? == PAGE).then(String::new))
        })
    }

    fn announce(&self, notice: &[u8]) -> Result<()> {
        let keep = self.max_bytes.map_or(4096, |max| (max / 512).clamp(16, 4096));
        self.pool.write(|db| {
            run(db, "INSERT INTO memo_v1_log (notice) VALUES (?)", [notice])?;
            run(db, "DELETE FROM memo_v1_log WHERE id <= ?", [db.last_insert_rowid() - keep])
                .map(drop)
        })
    }

    fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
        let tail = "SELECT CAST(notice AS BLOB) FROM memo_v1_log WHERE id >= coalesce(
            (SELECT id FROM memo_v1_log WHERE notice = ? ORDER BY id DESC LIMIT 1),
            (SELECT max(id) FROM memo_v1_log)) ORDER BY id";
        self.pool
            .read(|db| db.prepare_cached(tail)?.query_map([since], |row| row.get(0))?.collect())
    }

    fn timeout(&self) -> Duration {
        self.pool.timeout
    }
}

impl fmt::Debug for Sqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqlite").field("path", &self.pool.path).finish_non_exhaustive()
    }
}

fn record(db: &Connection, key: &[u8]) -> rusqlite::Result<Option<Vec<u8>>> {
    let mut select = db.prepare_cached("SELECT record FROM memo_v1_records WHERE key=?")?;
    // A number in its place reads as a damaged record, which the next write mends.
    let bytes = |row: &Row<'_>| Ok(row.get_ref(0)?.as_bytes().unwrap_or_default().to_vec());
    select.query_row([key], bytes).optional()
}

/// What a record takes: its key is in the table and in the index.
fn size(key: &[u8], record: &Record) -> i64 {
    (2 * key.len() + record.bytes.len()) as i64
}

fn bytes_used(db: &Connection) -> rusqlite::Result<i64> {
    let pragma = |sql| one::<i64>(db, sql, []).map(Option::unwrap_or_default);
    Ok((pragma("PRAGMA page_count")? - pragma("PRAGMA freelist_count")?)
        * pragma("PRAGMA page_size")?)
}

/// The Unix time in milliseconds when `period` has passed.
fn after(period: Duration) -> i64 {
    i64::try_from(unix_time().saturating_add(period).as_millis()).unwrap_or(i64::MAX)
}

fn run(db: &Connection, sql: &str, params: impl Params) -> rusqlite::Result<usize> {
    db.prepare_cached(sql)?.execute(params)
}

fn one<T: FromSql>(db: &Connection, sql: &str, params: impl Params) -> rusqlite::Result<Option<T>> {
    db.prepare_cached(sql)?.query_row(params, |row| row.get(0)).optional()
}
