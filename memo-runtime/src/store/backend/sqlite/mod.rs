//! The SQLite back end: a store in one file, which the processes of one machine share.
//!
//! [`Sqlite`] hands each batch of operations to `database`, which finds a connection in `pool` or
//! has `open` make one, and waits while the file is locked. `tables` has the SQL. `maintenance`
//! looks after the file in the background and at exit. `file` and `lock_file` guard against a file
//! that is replaced while it is in use.

mod busy;
mod database;
mod file;
mod lock_file;
mod maintenance;
mod open;
mod pool;
mod recent_reads;
mod settings;
mod tables;

use std::fmt;
use std::path::{self, Path};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use self::busy::is_busy;
use self::maintenance::MaintainedDatabase;
use self::settings::{MEMORY_PATH, SqliteSettings};
use self::tables::{Tables, time_after};
use crate::store::backend::interface::{DEFAULT_GRACE, DEFAULT_TIMEOUT, Record, Store};
use crate::store::backend::op::{Op, OpOutput, OpResults, Pipeline, store_methods_by_pipeline};
use crate::store::error::{Result, StoreError};

/// How long a run's lease lasts. Waiters ask every 100 ms, so they outwait a killed process within a
/// second. Renewing a lease in a local file is quick enough for that.
const LEASE_PERIOD: Duration = Duration::from_millis(800);
/// [`Sqlite::check`] searches a file for damage only up to this size, so that it stays quick.
const MAX_CHECKED_BYTES: i64 = 256 << 20;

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
    settings: SqliteSettings,
    grace: Duration,
    /// It is made on first use, when the settings are final.
    maintained: OnceLock<Arc<MaintainedDatabase>>,
}

impl Sqlite {
    /// A store at `path`. The file and its folder are created on first use. `":memory:"` is a
    /// database without a file, which only this value can reach.
    pub fn new(path: impl AsRef<Path>) -> Self {
        let mut path = path.as_ref().to_owned();
        // Connections are opened later, when the working directory may have changed.
        if path.as_os_str() != MEMORY_PATH {
            path = path::absolute(&path).unwrap_or(path);
        }
        let settings = SqliteSettings {
            path,
            timeout: DEFAULT_TIMEOUT,
            max_bytes: None,
            library_version: rusqlite::version_number(),
        };
        Self { settings, grace: DEFAULT_GRACE, maintained: OnceLock::new() }
    }

    /// Keeps the file near this size by removing the records that were least recently used. The
    /// default is no limit.
    #[must_use]
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.close();
        self.settings.max_bytes = i64::try_from(bytes).ok();
        self
    }

    /// How long a call waits for a locked file before it does without. The default is 500 ms.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.close();
        self.settings.timeout = timeout;
        self
    }

    /// About how long memory is trusted while invalidations cannot be heard. The default is a
    /// second. A longer one rides out a stall, at the risk of serving outdated values that long.
    ///
    /// ```
    /// use std::time::Duration;
    /// use memo_runtime::store::Sqlite;
    ///
    /// let disk = Sqlite::new("cache.db").grace(Duration::from_secs(30));
    /// ```
    #[must_use]
    pub fn grace(mut self, grace: Duration) -> Self {
        self.grace = grace;
        self
    }

    /// Opens the file now, and blocks until a record has been stored, read and removed. A file of
    /// up to 256 MiB is also read in full, to find damage.
    ///
    /// # Errors
    /// If a call could not store its result: the file cannot be created or written, stays locked,
    /// is damaged, or is not a database.
    pub fn check(&self) -> std::result::Result<(), StoreError> {
        // Each step has its own transaction. In a shared one, the record would never reach the disk.
        for op in Op::check_sequence() {
            op.run_alone(self)?;
        }
        let maintained = self.maintained();
        let is_intact = maintained.database.read(|tables| {
            Ok(tables.size()?.used_bytes > MAX_CHECKED_BYTES || tables.are_intact()?)
        })?;
        if !is_intact {
            let path = self.settings.path.display();
            return Err(StoreError::new(format_args!(
                "{path}: the database is damaged; delete it"
            )));
        }
        maintained.finish_maintenance();
        Ok(())
    }

    /// Completes the file and closes it, if it has been used. The next use opens it again.
    fn close(&mut self) {
        if let Some(maintained) = self.maintained.take() {
            maintained.finish_maintenance();
            maintained.database.close_connections();
        }
    }

    fn maintained(&self) -> &Arc<MaintainedDatabase> {
        self.maintained.get_or_init(|| Arc::new(MaintainedDatabase::new(self.settings.clone())))
    }
}

impl Drop for Sqlite {
    fn drop(&mut self) {
        self.close();
    }
}

impl Pipeline for Sqlite {
    /// If any of `ops` writes, they all share one transaction.
    fn run(&self, ops: &[Op], progress: &dyn Fn()) -> OpResults {
        let maintained = self.maintained();
        maintained.start_maintenance();
        let database = &maintained.database;
        let asked_at = time_after(Duration::ZERO);
        let apply_all = |tables: Tables<'_>| {
            let mut results = Vec::with_capacity(ops.len());
            for op in ops {
                match tables.apply(op, asked_at) {
                    Ok(output) => {
                        progress();
                        results.push(Ok(output));
                    }
                    // The transaction has survived, so only this operation fails. Its earlier
                    // statements stand, which lets a write that is refused still end its lease.
                    Err(error) if !tables.connection.is_autocommit() && !is_busy(&error) => {
                        results.push(Err(database.store_error(&error)));
                    }
                    Err(error) => return Err(error),
                }
            }
            Ok(results)
        };
        let only_reads = ops.iter().all(|op| matches!(op, Op::Get(_) | Op::Notices { .. }));
        if only_reads { database.read(apply_all) } else { database.write(apply_all) }
    }

    fn try_get_all(&self, keys: &[&[u8]]) -> Option<Result<Vec<Option<Vec<u8>>>>> {
        let get_all = |tables: Tables<'_>| keys.iter().map(|key| tables.get(key)).collect();
        Some(Ok(self.maintained.get()?.database.try_read(get_all)?))
    }

    fn reopen(&self) -> Box<dyn Store> {
        let maintained = OnceLock::from(Arc::clone(self.maintained()));
        Box::new(Self { settings: self.settings.clone(), grace: self.grace, maintained })
    }

    fn writers(&self) -> usize {
        1
    }

    fn lease_period(&self) -> Option<Duration> {
        Some(LEASE_PERIOD)
    }
}

impl Store for Sqlite {
    store_methods_by_pipeline!();

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        let record = self.maintained.get()?.database.try_read(|tables| tables.get(key))?;
        Some(Ok(record))
    }

    fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    fn grace(&self) -> Duration {
        self.grace
    }
}

impl fmt::Debug for Sqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqlite").field("path", &self.settings.path).finish_non_exhaustive()
    }
}
