//! Looks at the database's files from outside, to notice one that is replaced or is no database.
//!
//! An ordinary connection cannot tell. It keeps using the file that it opened. It also trusts a
//! leftover write-ahead log more than the file, and then overwrites the file with that log.
//!
//! Only SQLite may open these files. Closing any other handle to one would release all POSIX locks
//! that the process has on it, including SQLite's.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;
use std::{fmt, io};

use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::sync::lock;

/// The length of the text that every database starts with.
const MAGIC_BYTES: u64 = 16;

/// Tells a file apart from another file that later has the same path.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct FileId {
    device: u64,
    inode: u64,
    /// In Unix nanoseconds, or zero if it is not known. A new file may reuse an inode.
    created: u128,
}

impl FileId {
    /// The id of the file at `path`, if there is one.
    pub fn at(path: &Path) -> Option<Self> {
        Some(Self::of(&fs::metadata(path).ok()?))
    }

    #[cfg(unix)]
    fn of(metadata: &Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        let created = metadata.created().unwrap_or(SystemTime::UNIX_EPOCH);
        let created = created.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos();
        Self { device: metadata.dev(), inode: metadata.ino(), created }
    }

    /// Windows does not let anyone replace a file that SQLite has open.
    #[cfg(not(unix))]
    fn of(_: &Metadata) -> Self {
        Self::default()
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.device, self.inode, self.created)
    }
}

/// Checks that a file is a database, and checks again whenever the file has changed.
#[derive(Default)]
pub(super) struct FileInspector {
    last_checked: Mutex<Option<FileVersion>>,
}

#[derive(Clone, Copy, PartialEq)]
struct FileVersion {
    id: FileId,
    bytes: u64,
    modified: Option<SystemTime>,
}

impl FileInspector {
    /// Says which database is at `path`. Returns `None` if the file is missing or empty, and an
    /// error if it is anything but a database.
    pub fn identify(&self, path: &Path) -> io::Result<Option<FileId>> {
        let metadata = match fs::metadata(path) {
            Ok(metadata) if !metadata.is_file() => return Err(not_a_database()),
            Ok(metadata) if metadata.len() > 0 => metadata,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => return Ok(None),
        };
        let id = FileId::of(&metadata);
        let version = FileVersion { id, bytes: metadata.len(), modified: metadata.modified().ok() };
        if *lock(&self.last_checked) != Some(version) {
            // SQLite takes a file of one byte for an empty database.
            if version.bytes < MAGIC_BYTES || !has_database_header(path)? {
                return Err(not_a_database());
            }
            *lock(&self.last_checked) = Some(version);
        }
        Ok(Some(id))
    }
}

fn has_database_header(path: &Path) -> io::Result<bool> {
    let snapshot = open_snapshot(path).map_err(io::Error::other)?;
    // Other errors mean nothing here, because the file is read without its log and without locks.
    let error = snapshot.query_row("PRAGMA schema_version", [], |_| Ok(())).err();
    Ok(error.and_then(|error| error.sqlite_error_code()) != Some(ErrorCode::NotADatabase))
}

fn not_a_database() -> io::Error {
    io::Error::other("the file is not a database; move it, or choose another path")
}

/// Makes a connection that reads the file at `path` alone, without locks and without other files.
pub(super) fn open_snapshot(path: &Path) -> rusqlite::Result<Connection> {
    let bytes = path.as_os_str().as_encoded_bytes().iter();
    let escaped: String = bytes.map(|byte| format!("%{byte:02X}")).collect();
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    Connection::open_with_flags(format!("file:{escaped}?immutable=1"), flags)
}

/// The path of the file beside the database whose name ends in `suffix`, such as `-wal`. If `path`
/// is a link, SQLite puts those files beside the file that the link leads to.
pub(super) fn companion(path: &Path, suffix: &str) -> io::Result<PathBuf> {
    let mut companion = path.canonicalize()?.into_os_string();
    companion.push(suffix);
    Ok(companion.into())
}

/// Whether the database at `path` has a write-ahead log that is not empty.
pub(super) fn has_wal(path: &Path) -> bool {
    companion(path, "-wal").and_then(fs::metadata).is_ok_and(|wal| wal.len() > 0)
}
