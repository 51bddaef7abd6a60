//! SQLite's "busy" error, which means that an operation should be tried again in a moment.

use rusqlite::{Error, ErrorCode, ffi};

/// Whether the operation failed only because another connection holds a lock.
pub(super) fn is_busy(error: &Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}

/// The same error, for an obstacle that SQLite does not report as one.
pub(super) fn busy_error() -> Error {
    Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_BUSY), Some("database is locked".to_owned()))
}
