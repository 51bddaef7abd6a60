//! Opens a connection, and gives a new database its tables and its journal mode.

use std::error::Error;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Result};

use super::busy::{busy_error, is_busy};
use super::file::{self, FileId};
use super::lock_file::LockFile;
use super::settings::SqliteSettings;

/// A result whose error comes from SQLite or from the file system.
pub(super) type FileResult<T> = std::result::Result<T, Box<dyn Error>>;

/// How a connection shares its file with other connections.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SharingMode {
    /// In the usual way, through SQLite's locks.
    Shared,
    /// It only reads, takes no locks and does not notice changes, so it must not be kept for long.
    Snapshot,
    /// It locks all others out until it is closed, so it must be used for one operation only.
    Exclusive,
}

pub(super) fn in_memory(settings: &SqliteSettings) -> Result<Connection> {
    let connection = connect(SharingMode::Shared, settings)?;
    set_up(&connection, settings)?;
    Ok(connection)
}

/// Opens the file at the store's path, and creates it if it is missing.
pub(super) fn file(settings: &SqliteSettings) -> FileResult<(Connection, SharingMode)> {
    let path = &settings.path;
    let id_before = FileId::at(path);
    let connection = connect(SharingMode::Shared, settings)?;
    let mut lock_file = LockFile::try_lock(path)?;
    let id = match FileId::at(path) {
        Some(id) if id_before == Some(id) => id,
        // The file is new, so it is not certain which file the connection has. The next attempt is.
        _ => return Err(busy_error().into()),
    };
    if let Some(lock_file) = &mut lock_file {
        lock_file.remove_leftovers()?;
    }
    // This is the connection's first read, which opens the write-ahead log.
    let result = set_up(&connection, settings);
    if let Some(lock_file) = &mut lock_file {
        // A store on a full or read-only disk must still be read.
        _ = lock_file.note_owner(id);
    }
    match result {
        Ok(()) => Ok((connection, SharingMode::Shared)),
        Err(error) => {
            // Its lock on the file would keep an exclusive connection out.
            drop(connection);
            Ok(open_without_index(settings, error)?)
        }
    }
}

/// Tries another way to open a file, after the usual one has failed with `error`.
///
/// In WAL mode even a reader must create the log's index beside the database, which fails in a
/// read-only folder and on a full disk. If the log is empty, the database file is complete and can
/// be read alone. Otherwise an exclusive connection reads the log, and keeps the index in memory.
fn open_without_index(
    settings: &SqliteSettings,
    error: rusqlite::Error,
) -> Result<(Connection, SharingMode)> {
    use ErrorCode::{CannotOpen, DiskFull, ReadOnly, SystemIoFailure};
    if !matches!(
        error.sqlite_error_code(),
        Some(CannotOpen | ReadOnly | DiskFull | SystemIoFailure)
    ) {
        return Err(error);
    }
    let access =
        if file::has_wal(&settings.path) { SharingMode::Exclusive } else { SharingMode::Snapshot };
    let Ok(connection) = connect(access, settings) else { return Err(error) };
    match set_up(&connection, settings) {
        Ok(()) => Ok((connection, access)),
        Err(busy) if is_busy(&busy) => Err(busy),
        // The first error says what the user must put right.
        Err(_) => Err(error),
    }
}

/// Makes a connection that has not read the database yet.
fn connect(access: SharingMode, settings: &SqliteSettings) -> Result<Connection> {
    let connection = match access {
        SharingMode::Snapshot => file::open_snapshot(&settings.path)?,
        SharingMode::Shared | SharingMode::Exclusive => {
            let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI;
            Connection::open_with_flags(&settings.path, flags)?
        }
    };
    // `Database` waits for locks in its own way.
    connection.busy_timeout(Duration::ZERO)?;
    connection.set_prepared_statement_cache_capacity(32);
    // When the connection closes, the file may hold something else, which a checkpoint would damage.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    if access == SharingMode::Exclusive {
        connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
    }
    Ok(connection)
}

/// Creates the tables that are missing, and limits the size of the write-ahead log.
fn set_up(connection: &Connection, settings: &SqliteSettings) -> Result<()> {
    // The journal mode is stored in the file, so a database that has tables keeps its own.
    let is_empty =
        connection.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))?;
    if is_empty {
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL")?;
    }
    connection.execute_batch(include_str!("schema.sql"))?;

    // The writer that brings the write-ahead log to this size copies the log into the file.
    let wal_bytes = (settings.max_bytes.unwrap_or(i64::MAX) / 4).clamp(64 << 10, 4 << 20);
    let wal_pages = wal_bytes / 4096;
    connection.execute_batch(&format!(
        "PRAGMA synchronous = NORMAL;
        PRAGMA journal_size_limit = {wal_bytes};
        PRAGMA wal_autocheckpoint = {wal_pages}"
    ))
}
