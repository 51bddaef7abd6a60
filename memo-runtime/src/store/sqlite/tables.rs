//! A store's operations in SQL. Those that write expect to be in a transaction.

use std::time::Duration;

use rusqlite::types::FromSql;
use rusqlite::{Connection, OptionalExtension, Params, Result, Row, params};

use crate::store::op::{Answer, Op};
use crate::store::{Record, unix_time};

pub(super) struct Tables<'a> {
    pub db: &'a Connection,
    pub max_bytes: Option<i64>,
}

impl Tables<'_> {
    pub fn apply(&self, op: &Op) -> Result<Answer> {
        match op {
            Op::Get(key) => self.get(key).map(Answer::Record),
            Op::Lease { key, expected, owner, period } => {
                self.lease(key, *expected, *owner, *period).map(Answer::Holder)
            }
            Op::Release { key, owner, record } => {
                self.release(key, *owner, record.as_ref()).map(Answer::Flag)
            }
            Op::Replace { key, record } => self.replace(key, record.as_ref()).map(Answer::Flag),
            Op::Clear { prefix, cursor } => {
                self.clear(prefix, cursor.is_none()).map(Answer::Cursor)
            }
            Op::Announce(notice) => self.announce(notice).map(|()| Answer::Done),
            Op::Notices { since } => self.notices(since).map(Answer::Notices),
        }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut select =
            self.db.prepare_cached("SELECT record FROM memo_v1_records WHERE key=?")?;
        // A number in its place reads as a damaged record, which the next write mends.
        let bytes = |row: &Row<'_>| Ok(row.get_ref(0)?.as_bytes().unwrap_or_default().to_vec());
        select.query_row([key], bytes).optional()
    }

    fn lease(
        &self,
        key: &[u8],
        expected: Option<u64>,
        owner: u64,
        period: Duration,
    ) -> Result<Option<u64>> {
        let now = after(Duration::ZERO);
        // A lease that ends too far ahead was taken before the clock was set back.
        let live = "SELECT owner FROM memo_v1_leases WHERE key = ? AND until BETWEEN ? AND ?";
        let latest = after(period.saturating_mul(2));
        let holder = self.one(live, params![key, now + 1, latest])?.map(i64::cast_unsigned);
        if holder != expected {
            return Ok(holder);
        }
        // Collects the leases of dead processes now and then: it reads the whole table. One that
        // lapsed a moment ago may yet be released.
        if owner.is_multiple_of(1024) {
            self.run("DELETE FROM memo_v1_leases WHERE until <= ?", [now - 60_000])?;
        }
        let take = "REPLACE INTO memo_v1_leases (key, owner, until) VALUES (?, ?, ?)";
        self.run(take, params![key, owner.cast_signed(), after(period)])?;
        Ok(Some(owner))
    }

    fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
        let end = "DELETE FROM memo_v1_leases WHERE key = ? AND owner = ?";
        let held = self.run(end, params![key, owner.cast_signed()])? > 0;
        if let (true, Some(record)) = (held, record) {
            self.insert(key, record)?;
        }
        Ok(held)
    }

    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
        self.run("DELETE FROM memo_v1_leases WHERE key = ?", [key])?;
        let remove =
            "DELETE FROM memo_v1_records WHERE key = ? RETURNING until IS NULL OR until > ?";
        let was_live = self.one(remove, params![key, after(Duration::ZERO)])?;
        if let Some(record) = record {
            self.insert(key, record)?;
        }
        Ok(was_live == Some(true))
    }

    /// Stores `record`, and makes room for it first.
    fn insert(&self, key: &[u8], record: &Record) -> Result<()> {
        // Each write frees more rows than it adds, and never so many that it holds others up.
        let expired = "DELETE FROM memo_v1_records WHERE id IN
            (SELECT id FROM memo_v1_records WHERE until <= ? LIMIT 16)";
        // A process that only reads writes its list of versions, and must leave the records alone.
        if key.contains(&b':') {
            self.run(expired, [after(Duration::ZERO)])?;
        }
        self.run("DELETE FROM memo_v1_records WHERE key = ?", [key])?;
        if let Some(max_bytes) = self.max_bytes {
            // Its key is in the table and in the index.
            let size = (2 * key.len() + record.bytes.len()) as i64;
            if size > max_bytes {
                let message = "the record is larger than `max_bytes`";
                return Err(rusqlite::Error::ToSqlConversionFailure(message.into()));
            }
            self.evict(max_bytes - size, 256 + size / 32)?;
        }
        let insert = "INSERT INTO memo_v1_records (key, until, record) VALUES (?, ?, ?)";
        self.run(insert, params![key, record.keep.map(after), record.bytes]).map(drop)
    }

    /// Removes up to `rows` of the oldest records until `bytes` are in use. Returns whether there
    /// is more to remove.
    pub fn evict(&self, bytes: i64, rows: i64) -> Result<bool> {
        // A key without a colon is no entry's, but that of a list of versions.
        let oldest = "DELETE FROM memo_v1_records WHERE id =
            (SELECT id FROM memo_v1_records WHERE instr(key, x'3A') ORDER BY id LIMIT 1)";
        for _ in 0..rows {
            if self.size()?.used <= bytes || self.run(oldest, [])? == 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn size(&self) -> Result<Size> {
        let pragma = |sql| self.one::<i64>(sql, []).map(Option::unwrap_or_default);
        let (pages, free) = (pragma("PRAGMA page_count")?, pragma("PRAGMA freelist_count")?);
        let page = pragma("PRAGMA page_size")?;
        Ok(Size { used: (pages - free) * page, free: free * page })
    }

    /// Whether the database holds nothing but a store.
    pub fn are_alone(&self) -> Result<bool> {
        let alone = "SELECT count(*) = 0 FROM sqlite_schema WHERE tbl_name NOT GLOB 'memo_v1_*'";
        self.one(alone, []).map(Option::unwrap_or_default)
    }

    fn clear(&self, prefix: &[u8], first_page: bool) -> Result<Option<String>> {
        const PAGE: usize = 500;
        // No key goes on with this byte.
        let end = [prefix, &[0xFF]].concat();
        if first_page {
            self.run("DELETE FROM memo_v1_leases WHERE key >= ? AND key < ?", [prefix, &end])?;
        }
        let page = "DELETE FROM memo_v1_records WHERE id IN
            (SELECT id FROM memo_v1_records WHERE key >= ? AND key < ? LIMIT ?)";
        Ok((self.run(page, params![prefix, end, PAGE as i64])? == PAGE).then(String::new))
    }

    fn announce(&self, notice: &[u8]) -> Result<()> {
        let keep = self.max_bytes.map_or(4096, |max| (max / 512).clamp(16, 4096));
        self.run("INSERT INTO memo_v1_log (notice) VALUES (?)", [notice])?;
        self.run("DELETE FROM memo_v1_log WHERE id <= ?", [self.db.last_insert_rowid() - keep])
            .map(drop)
    }

    fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
        let tail = "SELECT CAST(notice AS BLOB) FROM memo_v1_log WHERE id >= coalesce(
            (SELECT id FROM memo_v1_log WHERE notice = ? ORDER BY id DESC LIMIT 1),
            (SELECT max(id) FROM memo_v1_log)) ORDER BY id";
        self.db.prepare_cached(tail)?.query_map([since], |row| row.get(0))?.collect()
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.db.prepare_cached(sql)?.execute(params)
    }

    fn one<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        self.db.prepare_cached(sql)?.query_row(params, |row| row.get(0)).optional()
    }
}

/// The bytes of a database's pages.
pub(super) struct Size {
    pub used: i64,
    pub free: i64,
}

/// The Unix time in milliseconds when `period` has passed.
fn after(period: Duration) -> i64 {
    i64::try_from(unix_time().saturating_add(period).as_millis()).unwrap_or(i64::MAX)
}
