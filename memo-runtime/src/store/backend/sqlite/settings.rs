//! What the user has chosen for a SQLite store, and which SQLite library it runs on.

use std::path::PathBuf;
use std::time::Duration;

/// The path that stands for a database without a file.
pub(super) const MEMORY_PATH: &str = ":memory:";

#[derive(Clone)]
pub(super) struct SqliteSettings {
    /// An absolute path, or [`MEMORY_PATH`].
    pub path: PathBuf,
    /// How long an operation waits for a lock that another connection holds.
    pub timeout: Duration,
    pub max_bytes: Option<i64>,
    /// The number of the SQLite library that is linked, such as 3051003 for 3.51.3.
    pub library_version: i32,
}

impl SqliteSettings {
    pub fn is_in_memory(&self) -> bool {
        self.path.as_os_str() == MEMORY_PATH
    }

    /// Whether the library has the "WAL-reset bug". If a writer starts the write-ahead log afresh
    /// just as a checkpoint begins, such a library can lose pages and corrupt the file.
    pub fn has_wal_reset_bug(&self) -> bool {
        !matches!(self.library_version, 3_044_006..3_045_000 | 3_050_007..3_051_000 | 3_051_003..)
    }
}
