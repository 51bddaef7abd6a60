//! A store's operations in SQL, on the three tables of `schema.sql`.
//!
//! The methods that write expect the caller to have begun a transaction. All times are Unix
//! milliseconds. SQLite's integers are signed, so a lease's owner is stored by its bits.

use std::time::Duration;

use rusqlite::types::FromSql;
use rusqlite::{Connection, OptionalExtension, Params, Result, Row, params};

use super::recent_reads::RecentReads;
use crate::store::Record;
use crate::store::backend::op::{Op, OpOutput};
use crate::store::system::unix_time;

/// How many records one page of a `clear` removes.
const CLEAR_PAGE: usize = 500;
/// About how many bytes of records one transaction promotes.
const PROMOTION_BYTES: i64 = 128 << 10;
/// The longest lease that any release of this crate takes for a run.
const LONGEST_LEASE: Duration = Duration::from_secs(5);

/// The store's tables, as one connection sees them.
pub(super) struct Tables<'a> {
    pub connection: &'a Connection,
    pub max_bytes: Option<i64>,
    pub recent_reads: &'a RecentReads,
}

/// The size of a database's pages.
pub(super) struct DatabaseSize {
    pub used_bytes: i64,
    pub free_bytes: i64,
}

impl Tables<'_> {
    /// Does `op`. The `Store` trait says what each operation must do. `asked_at` is the time
    /// before the caller began to wait for the database.
    pub fn apply(&self, op: &Op, asked_at: i64) -> Result<OpOutput> {
        Ok(match op {
            Op::Get(key) => OpOutput::Record(self.get(key)?),
            Op::Lease { key, expected, owner, period } => {
                OpOutput::Holder(self.lease(key, *expected, *owner, *period, asked_at)?)
            }
            Op::Release { key, owner, record } => {
                OpOutput::Flag(self.release(key, *owner, record.as_ref())?)
            }
            Op::Replace { key, record } => OpOutput::Flag(self.replace(key, record.as_ref())?),
            Op::Clear { prefix, cursor } => {
                OpOutput::Cursor(self.clear_page(prefix, cursor.is_none())?)
            }
            Op::Announce(notice) => {
                self.announce(notice)?;
                OpOutput::Done
            }
            Op::Notices { since } => OpOutput::Notices(self.notices(since)?),
        })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        // Only eviction needs the id, and each column adds to the time of a hit.
        let sql = match self.max_bytes {
            Some(_) => "SELECT record, id FROM memo_v1_records WHERE key=?",
            None => "SELECT record FROM memo_v1_records WHERE key=?",
        };
        let read_row = |row: &Row<'_>| {
            if self.max_bytes.is_some() {
                self.recent_reads.note(row.get(1)?);
            }
            // If the column holds a number, it reads as a damaged record, which a write replaces.
            Ok(row.get_ref(0)?.as_bytes().unwrap_or_default().to_vec())
        };
        self.connection.prepare_cached(sql)?.query_row([key], read_row).optional()
    }

    fn lease(
        &self,
        key: &[u8],
        expected: Option<u64>,
        owner: u64,
        period: Duration,
        asked_at: i64,
    ) -> Result<Option<u64>> {
        // Nobody can renew a lease while the file is locked, so a lease is judged as of `asked_at`.
        // An owner that is late may still renew, because its row shows that nothing has intervened.
        let renewer = if expected == Some(owner) { Some(owner.cast_signed()) } else { None };
        // A lease that ends later than this was taken before the clock was set back, and is ignored.
        let latest_end = time_after(period.max(LONGEST_LEASE).saturating_mul(2));
        let live = "SELECT owner FROM memo_v1_leases
            WHERE key = ? AND (until > ? AND until <= ? OR owner = ?)";
        let holder =
            self.select(live, params![key, asked_at, latest_end, renewer])?.map(i64::cast_unsigned);
        if holder != expected {
            return Ok(holder);
        }
        // Removing the leases of dead processes reads the whole table, so only one owner in 1,024
        // does it. A lease that lapsed within the last minute stays, since its run may yet finish.
        if owner.is_multiple_of(1024) {
            self.execute("DELETE FROM memo_v1_leases WHERE until <= ?", [asked_at - 60_000])?;
        }
        let take = "REPLACE INTO memo_v1_leases (key, owner, until) VALUES (?, ?, ?)";
        self.execute(take, params![key, owner.cast_signed(), time_after(period)])?;
        Ok(Some(owner))
    }

    fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
        let end_lease = "DELETE FROM memo_v1_leases WHERE key = ? AND owner = ?";
        let was_held = self.execute(end_lease, params![key, owner.cast_signed()])? > 0;
        if was_held && let Some(record) = record {
            self.insert(key, record)?;
        }
        Ok(was_held)
    }

    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
        self.execute("DELETE FROM memo_v1_leases WHERE key = ?", [key])?;
        let remove =
            "DELETE FROM memo_v1_records WHERE key = ? RETURNING until IS NULL OR until > ?";
        let was_live = self.select(remove, params![key, time_after(Duration::ZERO)])?;
        if let Some(record) = record {
            self.insert(key, record)?;
        }
        Ok(was_live == Some(true))
    }

    /// Makes room for `record`, and stores it.
    fn insert(&self, key: &[u8], record: &Record) -> Result<()> {
        // Only the key of an entry has a colon. A process that does nothing but read still writes
        // its list of versions, and that write must not remove any record.
        if key.contains(&b':') {
            // Each write frees more rows than it adds, but too few to hold other writers up.
            let remove_expired = "DELETE FROM memo_v1_records WHERE id IN
                (SELECT id FROM memo_v1_records WHERE until <= ? LIMIT 16)";
            self.execute(remove_expired, [time_after(Duration::ZERO)])?;
        }
        self.execute("DELETE FROM memo_v1_records WHERE key = ?", [key])?;
        // The key is stored twice: in the table and in its index.
        let size = (2 * key.len() + record.bytes.len()) as i64;
        if let Some(max_bytes) = self.max_bytes {
            if size > max_bytes {
                let message = "the record is larger than `max_bytes`";
                return Err(rusqlite::Error::ToSqlConversionFailure(message.into()));
            }
            self.recent_reads.forget_safe(self.highest_id()?, max_bytes);
            self.evict(max_bytes - size, 256 + size / 32)?;
        }
        // `recent_reads` says why the id rises by the size.
        let insert = "INSERT INTO memo_v1_records (id, key, until, record)
            VALUES ((SELECT coalesce(max(id), 0) FROM memo_v1_records) + max(?, 1), ?, ?, ?)";
        self.execute(insert, params![size, key, record.keep.map(time_after), record.bytes])?;
        Ok(())
    }

    /// Removes the least recently used records until at most `target_bytes` are in use. Returns
    /// true if it stopped early, because it had dealt with `max_rows` records.
    pub fn evict(&self, target_bytes: i64, max_rows: i64) -> Result<bool> {
        // A key without a colon (x'3A') is that of a list of versions, which must stay.
        let first = "SELECT id FROM memo_v1_records WHERE instr(key, x'3A') ORDER BY id LIMIT 1";
        for _ in 0..max_rows {
            if self.size()?.used_bytes <= target_bytes {
                return Ok(false);
            }
            let Some(id) = self.select(first, [])? else { return Ok(false) };
            if self.recent_reads.take(id) {
                self.promote(id)?;
            } else {
                self.execute("DELETE FROM memo_v1_records WHERE id = ?", [id])?;
            }
        }
        Ok(true)
    }

    /// Promotes the first of `ids`, as many as suit one transaction, and returns how many.
    pub fn promote_some(&self, ids: &[i64]) -> Result<usize> {
        let mut bytes = 0;
        for (count, &id) in ids.iter().enumerate() {
            if bytes >= PROMOTION_BYTES {
                return Ok(count);
            }
            // Even a small record costs changes to a table and its indexes.
            bytes += self.promote(id)?.max(512);
        }
        Ok(ids.len())
    }

    /// Makes record `id` the last to be evicted. Returns its length, or zero if it is gone.
    fn promote(&self, id: i64) -> Result<i64> {
        let update = "UPDATE memo_v1_records SET id = (SELECT max(id) FROM memo_v1_records) + 1
            WHERE id = ? RETURNING length(record)";
        Ok(self.select(update, [id])?.unwrap_or_default())
    }

    pub fn highest_id(&self) -> Result<i64> {
        let highest = "SELECT coalesce(max(id), 0) FROM memo_v1_records";
        Ok(self.select(highest, [])?.unwrap_or_default())
    }

    /// Reads all of the store's tables and indexes, and returns whether they are undamaged.
    pub fn are_intact(&self) -> Result<bool> {
        for table in ["memo_v1_records", "memo_v1_leases", "memo_v1_log"] {
            let verdict: Option<String> =
                self.select(&format!("PRAGMA integrity_check({table})"), [])?;
            if verdict.as_deref() != Some("ok") {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn size(&self) -> Result<DatabaseSize> {
        let pages: i64 = self.select("PRAGMA page_count", [])?.unwrap_or_default();
        let free_pages: i64 = self.select("PRAGMA freelist_count", [])?.unwrap_or_default();
        let page_bytes: i64 = self.select("PRAGMA page_size", [])?.unwrap_or_default();
        Ok(DatabaseSize {
            used_bytes: (pages - free_pages) * page_bytes,
            free_bytes: free_pages * page_bytes,
        })
    }

    /// Whether the database holds anything besides the store.
    pub fn has_foreign_tables(&self) -> Result<bool> {
        let any = "SELECT count(*) > 0 FROM sqlite_schema WHERE tbl_name NOT GLOB 'memo_v1_*'";
        Ok(self.select(any, [])?.unwrap_or(true))
    }

    /// Removes one page of the records under `prefix`. Returns a cursor if there may be more. The
    /// cursor is empty, because each page starts at the first record that is left.
    fn clear_page(&self, prefix: &[u8], is_first_page: bool) -> Result<Option<String>> {
        // No key continues its prefix with this byte, so all of them sort before `end`.
        let end = [prefix, &[0xFF]].concat();
        if is_first_page {
            self.execute("DELETE FROM memo_v1_leases WHERE key >= ? AND key < ?", [prefix, &end])?;
        }
        let remove_page = "DELETE FROM memo_v1_records WHERE id IN
            (SELECT id FROM memo_v1_records WHERE key >= ? AND key < ? LIMIT ?)";
        let removed = self.execute(remove_page, params![prefix, end, CLEAR_PAGE as i64])?;
        Ok(if removed == CLEAR_PAGE { Some(String::new()) } else { None })
    }

    /// Appends `notice` to the log, and drops the oldest. A small file keeps a shorter log.
    fn announce(&self, notice: &[u8]) -> Result<()> {
        let log_length = self.max_bytes.map_or(4096, |max| (max / 512).clamp(16, 4096));
        self.execute("INSERT INTO memo_v1_log (notice) VALUES (?)", [notice])?;
        let last_dropped = self.connection.last_insert_rowid() - log_length;
        self.execute("DELETE FROM memo_v1_log WHERE id <= ?", [last_dropped])?;
        Ok(())
    }

    fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
        let tail = "SELECT CAST(notice AS BLOB) FROM memo_v1_log WHERE id >= coalesce(
            (SELECT id FROM memo_v1_log WHERE notice = ? ORDER BY id DESC LIMIT 1),
            (SELECT max(id) FROM memo_v1_log)) ORDER BY id";
        self.connection.prepare_cached(tail)?.query_map([since], |row| row.get(0))?.collect()
    }

    /// Runs a statement, and returns how many rows it changed.
    fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.connection.prepare_cached(sql)?.execute(params)
    }

    /// Runs a query, and returns the first column of its first row, if it has a row.
    fn select<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        self.connection.prepare_cached(sql)?.query_row(params, |row| row.get(0)).optional()
    }
}

/// The time at which `period` will have passed.
pub(super) fn time_after(period: Duration) -> i64 {
    i64::try_from(unix_time().saturating_add(period).as_millis()).unwrap_or(i64::MAX)
}
