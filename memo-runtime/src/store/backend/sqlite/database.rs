//! Runs queries and transactions on the store's database, and waits while it is locked.
//!
//! Before each attempt, [`Database`] looks at the file that is at the path, so a file that was
//! deleted or replaced is noticed. It does not use SQLite's own busy time-out. That time-out backs
//! off until a busy file starves the waiter, and does not apply to a change of journal mode.

use std::error::Error;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rusqlite::Connection;

use super::busy::{busy_error, is_busy};
use super::file::FileInspector;
use super::lock_file::LockFile;
use super::open::{self, FileResult};
use super::pool::SqlitePool;
use super::recent_reads::RecentReads;
use super::settings::SqliteSettings;
use super::tables::Tables;
use crate::fork;
use crate::store::error::{Result, StoreError};
use crate::sync::lock;

/// The pause between attempts on a locked file.
const RETRY_PAUSE: Duration = Duration::from_millis(1);
/// After a write that took this long, other processes get a turn.
const LONG_WRITE: Duration = Duration::from_millis(20);

/// How a checkpoint treats the write-ahead log, after it has copied the log into the file.
#[derive(Clone, Copy)]
pub(super) enum Checkpoint {
    /// It leaves the log as it is, and never holds a writer up.
    Passive,
    /// It empties the log, unless another connection is in the way.
    Truncate,
    /// The same, but it waits up to the time-out for connections that keep it from copying.
    Final,
}

pub(super) struct Database {
    pub settings: SqliteSettings,
    pub recent_reads: RecentReads,
    inspector: FileInspector,
    pool: SqlitePool,
    /// The only connection to a database in memory. Closing it would lose the database.
    memory_connection: Mutex<Option<Connection>>,
    /// Makes this process's writers queue. On SQLite's own lock they would have to poll.
    writer_lock: Mutex<()>,
    has_written: AtomicBool,
}

impl Database {
    pub fn new(settings: SqliteSettings) -> Self {
        Self {
            settings,
            recent_reads: RecentReads::default(),
            inspector: FileInspector::default(),
            pool: SqlitePool::default(),
            memory_connection: Mutex::default(),
            writer_lock: Mutex::default(),
            has_written: AtomicBool::new(false),
        }
    }

    /// Runs `query` once on a connection that is open and idle. Returns `None` if there is no such
    /// connection or the query fails, and the caller then uses [`Self::read`].
    pub fn try_read<T>(&self, query: impl FnOnce(Tables<'_>) -> rusqlite::Result<T>) -> Option<T> {
        // This is the user's thread, which a fork would not otherwise wait for.
        let _busy = fork::BusyGuard::try_new()?;
        if self.settings.is_in_memory() {
            let connection = self.memory_connection.try_lock().ok()?;
            return query(self.tables(connection.as_ref()?)).ok();
        }
        let pooled = self.pool.take_idle()?;
        let output = query(self.tables(&pooled.connection)).ok()?;
        self.pool.give_back(pooled);
        Some(output)
    }

    /// Runs `query`, and repeats it until the time-out while the file is locked.
    pub fn read<T>(&self, query: impl Fn(Tables<'_>) -> rusqlite::Result<T>) -> Result<T> {
        self.retry(Instant::now(), query)
    }

    /// Like [`Self::read`], in a transaction that holds the write lock from its start.
    pub fn write<T>(&self, change: impl Fn(Tables<'_>) -> rusqlite::Result<T>) -> Result<T> {
        self.as_only_writer(|tables| {
            let connection = tables.connection;
            connection.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
            let result = change(tables).and_then(|output| {
                connection.prepare_cached("COMMIT")?.execute([])?;
                Ok(output)
            });
            if result.is_err() {
                _ = connection.execute_batch("ROLLBACK");
            }
            result
        })
    }

    /// Like [`Self::read`], while no other thread of this process writes.
    pub fn as_only_writer<T>(&self, work: impl Fn(Tables<'_>) -> rusqlite::Result<T>) -> Result<T> {
        let start = Instant::now();
        let _writer = lock(&self.writer_lock);
        let output = self.retry(start, |tables| {
            let _lock_file = self.avoid_wal_reset_bug()?;
            work(tables)
        })?;
        self.has_written.store(true, Relaxed);
        // Other processes poll for the write lock, and would never find it free during a burst.
        if start.elapsed() > LONG_WRITE {
            thread::sleep(RETRY_PAUSE * 2);
        }
        Ok(output)
    }

    pub fn has_written(&self) -> bool {
        self.has_written.load(Relaxed)
    }

    /// Copies the write-ahead log into the file, and returns the length of the log in pages.
    pub fn checkpoint(&self, kind: Checkpoint) -> Result<i64> {
        let sql = match kind {
            Checkpoint::Passive => "PRAGMA wal_checkpoint(PASSIVE)",
            Checkpoint::Truncate | Checkpoint::Final => "PRAGMA wal_checkpoint(TRUNCATE)",
        };
        self.read(|tables| {
            let _lock_file = self.avoid_wal_reset_bug()?;
            // SQLite reports an obstacle in the row, and not as an error. Both counts are -1 if the
            // obstacle is another checkpoint, which may have begun before our last write.
            let (was_blocked, pages, copied): (bool, i64, i64) =
                tables.connection.query_row(sql, [], |row| row.try_into())?;
            let is_incomplete = was_blocked && (pages < 0 || copied < pages);
            if is_incomplete && matches!(kind, Checkpoint::Final) {
                return Err(busy_error());
            }
            Ok(pages)
        })
    }

    /// On a library that has that bug, takes the lock file. Every write and every checkpoint calls
    /// this and keeps the result until it ends, so no two of them overlap in any process.
    fn avoid_wal_reset_bug(&self) -> rusqlite::Result<Option<LockFile>> {
        if self.settings.has_wal_reset_bug() && !self.settings.is_in_memory() {
            return LockFile::try_lock(&self.settings.path);
        }
        Ok(None)
    }

    /// Closes the connections to the file. The next operation opens a new one.
    pub fn close_connections(&self) {
        self.pool.close_all();
    }

    /// Turns `error` into a store error that names the file.
    pub fn store_error(&self, error: &dyn Error) -> StoreError {
        StoreError::new(format_args!("{}: {error}", self.settings.path.display()))
    }

    /// Repeats `work` while the file is locked, until the time-out has passed since `start`.
    fn retry<T>(
        &self,
        start: Instant,
        work: impl Fn(Tables<'_>) -> rusqlite::Result<T>,
    ) -> Result<T> {
        // A fork must wait even for a `VACUUM` or a long time-out, or the child would inherit locks.
        let _finite = fork::FiniteWork::begin();
        loop {
            let error = match self.attempt(&work) {
                Ok(output) => return Ok(output),
                Err(error) => error,
            };
            if !error.downcast_ref().is_some_and(is_busy) {
                // The cause may be in the connections, such as a file that was read-only.
                self.close_connections();
                return Err(self.store_error(&*error));
            }
            if start.elapsed() >= self.settings.timeout {
                return Err(self.store_error(&*error));
            }
            thread::sleep(RETRY_PAUSE);
        }
    }

    /// Runs `work` once, on the database that is at the path at this moment.
    fn attempt<T>(&self, work: impl Fn(Tables<'_>) -> rusqlite::Result<T>) -> FileResult<T> {
        if self.settings.is_in_memory() {
            let mut slot = lock(&self.memory_connection);
            let connection = match slot.take() {
                Some(connection) => connection,
                None => open::in_memory(&self.settings)?,
            };
            return Ok(work(self.tables(slot.insert(connection)))?);
        }
        let file = self.inspector.identify(&self.settings.path)?;
        if let (None, Some(folder)) = (file, self.settings.path.parent()) {
            fs::create_dir_all(folder)?;
        }
        let pooled = self.pool.take_or_open(file, || open::file(&self.settings))?;
        let result = work(self.tables(&pooled.connection));
        self.pool.give_back(pooled);
        Ok(result?)
    }

    fn tables<'a>(&'a self, connection: &'a Connection) -> Tables<'a> {
        Tables { connection, max_bytes: self.settings.max_bytes, recent_reads: &self.recent_reads }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn writes_and_checkpoints_exclude_each_other_on_a_library_with_the_wal_reset_bug() {
        let folder = std::env::temp_dir().join(format!("memo-wal-reset-{}", std::process::id()));
        let affected = [3_040_001, 3_044_005, 3_045_000, 3_050_006, 3_051_000, 3_051_002];
        let fixed = [3_044_006, 3_050_007, 3_051_003, 3_053_000];
        for library_version in affected.into_iter().chain(fixed) {
            let path = folder.join(format!("{library_version}.db"));
            let timeout = Duration::from_secs(30);
            let settings = SqliteSettings { path, timeout, max_bytes: None, library_version };
            let writer = Database::new(settings.clone());
            let other = Database::new(SqliteSettings { timeout: Duration::ZERO, ..settings });
            writer.write(|_| Ok(())).unwrap();
            other.checkpoint(Checkpoint::Passive).unwrap();

            let overlapped = writer.write(|_| Ok(other.checkpoint(Checkpoint::Passive).is_ok()));
            assert_eq!(overlapped.unwrap(), fixed.contains(&library_version), "{library_version}");
        }
        fs::remove_dir_all(folder).unwrap();
    }
}
