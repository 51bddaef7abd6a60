//! Looks at a database file without SQLite, to notice that it was replaced or is not a database.
//!
//! SQLite cannot be asked: it takes a one-byte file for an empty database, and trusts a leftover
//! write-ahead log over the file, which it then overwrites.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::store::per_process::PerProcess;

/// Tells one file from another that later has its path.
pub(super) type Identity = (u64, u64);

/// Closing any handle to a file drops all of the process's POSIX locks on it, SQLite's included,
/// so a handle stays here until its file is replaced.
static HANDLES: LazyLock<PerProcess<Handles>> = LazyLock::new(PerProcess::default);

type Handles = BTreeMap<PathBuf, (Identity, File)>;

/// Which database is at `path`: `None` if the file is missing or empty, an error if it is
/// anything else.
pub(super) fn inspect(path: &Path) -> io::Result<Option<Identity>> {
    let foreign =
        || io::Error::other("the file is not a database; move it, or choose another path");
    let identity = match fs::metadata(path) {
        Ok(metadata) if !metadata.is_file() => return Err(foreign()),
        Ok(metadata) if metadata.len() > 0 => identity(&metadata),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        _ => return Ok(None),
    };
    let mut handles = HANDLES.lock();
    if handles.get(path).is_none_or(|(known, _)| *known != identity) {
        handles.insert(path.to_owned(), (identity, File::open(path)?));
    }
    let mut file = &handles[path].1;
    let mut header = [0; 16];
    file.rewind()?;
    match file.read_exact(&mut header) {
        Ok(()) if header == *b"SQLite format 3\0" => Ok(Some(identity)),
        _ => Err(foreign()),
    }
}

/// Whether the database at `path` has anything in a write-ahead log.
pub(super) fn has_log(path: &Path) -> bool {
    // SQLite puts it beside the file that a link leads to.
    let Ok(mut log) = path.canonicalize().map(PathBuf::into_os_string) else { return false };
    log.push("-wal");
    fs::metadata(log).is_ok_and(|log| log.len() > 0)
}

/// Has SQLite read the file at `path` without locks or other files.
pub(super) fn immutable_uri(path: &Path) -> String {
    let bytes = path.as_os_str().as_encoded_bytes().iter();
    let escaped: String = bytes.map(|byte| format!("%{byte:02X}")).collect();
    format!("file:{escaped}?immutable=1")
}

#[cfg(unix)]
fn identity(metadata: &Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino())
}

/// Windows does not let a file that SQLite has open be replaced.
#[cfg(not(unix))]
fn identity(_: &Metadata) -> Identity {
    (0, 0)
}
