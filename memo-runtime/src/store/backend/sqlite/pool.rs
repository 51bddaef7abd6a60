//! Keeps idle connections to a database file, so that most operations need not open one.
//!
//! All connections in the pool are to the same file. When another file takes its path, the pool
//! closes them. It also refuses the connections that were in use at that moment.

use rusqlite::Connection;

use super::file::FileId;
use super::open::SharingMode;
use crate::store::per_process::PerProcess;

const MAX_IDLE: usize = 16;

#[derive(Default)]
pub(super) struct SqlitePool {
    state: PerProcess<SqlitePoolState>,
}

#[derive(Default)]
struct SqlitePoolState {
    idle: Vec<PooledSqliteConnection>,
    /// The file that the connections have open. `None` if it was missing or empty.
    file: Option<FileId>,
    /// Rises each time the pool closes its connections.
    generation: u64,
}

/// A connection that can go back to the pool after use.
pub(super) struct PooledSqliteConnection {
    pub connection: Connection,
    access: SharingMode,
    /// The pool's generation just before the connection was opened.
    generation: u64,
}

impl SqlitePool {
    /// Takes an idle connection, without asking whether its file is still at the path.
    pub fn take_idle(&self) -> Option<PooledSqliteConnection> {
        self.state.lock().idle.pop()
    }

    /// Takes an idle connection that shows the present content of `file`, or else calls `open`.
    pub fn take_or_open<E>(
        &self,
        file: Option<FileId>,
        open: impl FnOnce() -> Result<(Connection, SharingMode), E>,
    ) -> Result<PooledSqliteConnection, E> {
        let mut state = self.state.lock();
        let has_snapshot = state.idle.iter().any(|idle| idle.access == SharingMode::Snapshot);
        if file.is_none() || state.file != file || has_snapshot {
            state.close_all();
            state.file = file;
        }
        if let Some(idle) = state.idle.pop() {
            return Ok(idle);
        }
        let generation = state.generation;
        // Opening reads the disk, and other threads need the pool meanwhile.
        drop(state);
        let (connection, access) = open()?;
        Ok(PooledSqliteConnection { connection, access, generation })
    }

    /// Keeps `pooled` for the next operation if it is fit for one, and closes it otherwise.
    pub fn give_back(&self, pooled: PooledSqliteConnection) {
        let in_transaction = !pooled.connection.is_autocommit();
        let is_reusable = !in_transaction && pooled.access != SharingMode::Exclusive;
        let mut state = self.state.lock();
        if is_reusable && pooled.generation == state.generation && state.idle.len() < MAX_IDLE {
            state.idle.push(pooled);
        }
    }

    /// Closes the idle connections now, and the others when they are given back.
    pub fn close_all(&self) {
        self.state.lock().close_all();
    }
}

impl SqlitePoolState {
    fn close_all(&mut self) {
        self.idle.clear();
        self.generation += 1;
    }
}
