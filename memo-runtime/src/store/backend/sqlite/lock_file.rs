//! The small file `NAME-memo`, which keeps a database from getting another's write-ahead log.
//!
//! SQLite finds its log (`-wal`) and the log's index (`-shm`) by their names. When another database
//! is moved to the path, SQLite would apply the old log to it, and so corrupt it. The lock file has
//! three lines: the ids of the database, the log and the index that were last opened together.
//! If the database has another id, a log or index that still has the listed id is a leftover, and
//! is removed. When a whole folder is copied, all three ids change, so the log is kept.
//!
//! A process locks this file while it opens a connection. Otherwise it could remove the new log
//! that another process has just made.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use super::busy::busy_error;
use super::file::{FileId, companion};
use crate::raw::file_lock;

/// The lock file of one database, locked until this is dropped.
pub(super) struct LockFile {
    file: File,
    /// The database, its log and the log's index.
    paths: [PathBuf; 3],
}

impl LockFile {
    /// Locks the lock file of the database at `path`, and fails as busy if someone else has it.
    /// Returns `None` if there can be no such file, as in a read-only folder.
    pub fn try_lock(path: &Path) -> rusqlite::Result<Option<Self>> {
        let Ok(lock_file) = Self::open(path) else { return Ok(None) };
        match file_lock::try_lock(&lock_file.file) {
            Ok(()) => Ok(Some(lock_file)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(busy_error()),
            Err(_) => Ok(None),
        }
    }

    fn open(path: &Path) -> io::Result<Self> {
        if !file_lock::IS_SUPPORTED {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let own_path = companion(path, "-memo")?;
        let writable =
            File::options().read(true).write(true).create(true).truncate(false).open(&own_path);
        let file = writable.or_else(|_| File::open(&own_path))?;
        let paths = [path.to_owned(), companion(path, "-wal")?, companion(path, "-shm")?];
        Ok(Self { file, paths })
    }

    /// Removes the log and its index if they belong to a database that was at the path before.
    pub fn remove_leftovers(&mut self) -> io::Result<()> {
        let listed = self.read()?;
        let mut listed_ids = listed.lines();
        let [database, companions @ ..] = &self.paths;
        if listed_ids.next() == Some(&id_line(database)) {
            return Ok(());
        }
        for (path, listed_id) in companions.iter().zip(listed_ids) {
            if !listed_id.is_empty() && listed_id == id_line(path) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    /// Notes that the present log and index belong to `database`. The path may lead to another
    /// database by now, so the caller gives the id of the one that it opened.
    pub fn note_owner(&mut self, database: FileId) -> io::Result<()> {
        let [_, wal, index] = &self.paths;
        let listed = format!("{database}\n{}\n{}\n", id_line(wal), id_line(index));
        if self.read()? != listed {
            self.file.rewind()?;
            self.file.write_all(listed.as_bytes())?;
            self.file.set_len(listed.len() as u64)?;
        }
        Ok(())
    }

    fn read(&mut self) -> io::Result<String> {
        let mut bytes = Vec::new();
        self.file.rewind()?;
        self.file.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        // Closing the file is not enough, because a child process may have inherited the handle.
        file_lock::unlock(&self.file);
    }
}

/// The id of the file at `path` as text, which is empty if the file is missing.
fn id_line(path: &Path) -> String {
    FileId::at(path).map(|id| id.to_string()).unwrap_or_default()
}
