//! Looks at a database file without SQLite, to notice that it was replaced or is not a database.
//!
//! SQLite cannot be asked: it takes a one-byte file for an empty database, and trusts a leftover
//! write-ahead log over the file, which it then overwrites.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::sync::lock;

/// Tells one file from another that later has its path.
pub(super) type Identity = (u64, u64);

/// Closing any handle to a file drops all of the process's POSIX locks on it, SQLite's included,
/// so a handle stays here until its file is replaced.
static HANDLES: Mutex<BTreeMap<PathBuf, (Identity, File)>> = Mutex::new(BTreeMap::new());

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
    let mut handles = lock(&HANDLES);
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
