//! The SQLite back end.

mod file;
mod pool;
mod tables;
mod upkeep;

use std::fmt;
use std::path::{self, Path};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use self::pool::{MEMORY, Pool, Settings, is_busy};
use self::tables::Tables;
use super::backend::{DEFAULT_GRACE, DEFAULT_TIMEOUT, Record, Store};
use super::error::{Result, StoreError};
use super::op::{Answer, Answers, Op, Pipeline, methods_by_pipeline};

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
    settings: Settings,
    grace: Duration,
    /// Made on first use, when the settings are final.
    pool: OnceLock<Arc<Pool>>,
}

impl Sqlite {
    /// A store at `path`. The file and its folder are created on first use. `":memory:"` is a
    /// database without a file, which only this value can reach.
    pub fn new(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        // Connections are opened later, when the working directory may be another.
        let absolute = path::absolute(path).ok().filter(|_| path.as_os_str() != MEMORY);
        let path = absolute.unwrap_or_else(|| path.to_owned());
        let settings = Settings { path, timeout: DEFAULT_TIMEOUT, max_bytes: None };
        Self { settings, grace: DEFAULT_GRACE, pool: OnceLock::new() }
    }

    /// Keeps the file near this size by removing the oldest records. The default is no limit.
    #[must_use]
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.settings.max_bytes = i64::try_from(bytes).ok();
        Self { pool: OnceLock::new(), ..self }
    }

    /// How long a call waits for a locked file before it does without. The default is 500 ms.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        Self { pool: OnceLock::new(), ..self }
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
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// Opens the file now, and blocks until a record has been stored, read and removed.
    ///
    /// # Errors
    /// If a call could not store its result: the file cannot be created or written, stays locked,
    /// or is not a database.
    pub fn check(&self) -> std::result::Result<(), StoreError> {
        // In a transaction each, or the record would never reach the disk.
        Op::trial().into_iter().try_for_each(|op| op.alone(self).map(drop))?;
        self.pool().finish();
        Ok(())
    }

    fn pool(&self) -> &Arc<Pool> {
        self.pool.get_or_init(|| Arc::new(Pool::new(self.settings.clone())))
    }
}

impl Pipeline for Sqlite {
    /// Writes share one transaction.
    fn run(&self, ops: &[Op], progress: &dyn Fn()) -> Answers {
        let pool = self.pool();
        pool.keep_up();
        let writes = ops.iter().any(|op| !matches!(op, Op::Get(_) | Op::Notices { .. }));
        let apply = |tables: Tables<'_>| {
            let outcome = |op| match tables.apply(op) {
                // What it did before it was refused stands, so a failed write still ends its lease.
                Err(error) if !tables.db.is_autocommit() && !is_busy(&error) => {
                    Ok(Err(pool.error(&error)))
                }
                answer => answer.inspect(|_| progress()).map(Ok),
            };
            ops.iter().map(outcome).collect()
        };
        if writes { pool.write(apply) } else { pool.read(apply) }
    }

    fn writers(&self) -> usize {
        1
    }
}

impl Store for Sqlite {
    methods_by_pipeline!();

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        self.pool.get()?.try_read(|tables| tables.get(key)).map(Ok)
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
