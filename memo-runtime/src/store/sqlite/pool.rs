//! Connections to one database file: opening, reuse, and waiting for other processes' locks.

use std::error::Error;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::file::{self, Identity};
use crate::store::error::{Result, StoreError};
use crate::sync::lock;

const MAX_IDLE: usize = 16;

pub(super) struct Pool {
    pub path: PathBuf,
    pub timeout: Duration,
    /// The size at which the write-ahead log is folded into the file.
    pub log_bytes: u64,
    state: Mutex<State>,
    /// Lets this process's writers queue, where SQLite would have them poll.
    writer: Mutex<()>,
}

#[derive(Default)]
struct State {
    idle: Vec<Connection>,
    file: Option<Identity>,
    /// Rises when the open connections are given up, so that those in use do not come back.
    generation: u64,
}

impl State {
    fn reset(&mut self, file: Option<Identity>) {
        *self = Self { idle: Vec::new(), file, generation: self.generation + 1 };
    }
}

impl Pool {
    pub fn new(path: PathBuf, timeout: Duration) -> Self {
        Self {
            path,
            timeout,
            log_bytes: 4 << 20,
            state: Mutex::default(),
            writer: Mutex::default(),
        }
    }

    /// Runs `query` if that takes neither opening the file nor waiting, and it succeeds.
    pub fn try_read<T>(&self, query: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Option<T> {
        let (db, generation) = self.take();
        let db = db?;
        let answer = query(&db).ok()?;
        self.give_back(db, generation);
        Some(answer)
    }

    /// Runs `query` on the file now at the path, again and again while that is locked.
    pub fn read<T>(&self, query: impl Fn(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        self.retry(Instant::now(), query)
    }

    /// As `read`, in a transaction that holds the write lock from its start.
    pub fn write<T>(&self, change: impl Fn(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        let start = Instant::now();
        let _turn = lock(&self.writer);
        self.retry(start, |db| {
            db.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
            let answer = change(db)?;
            db.prepare_cached("COMMIT")?.execute([])?;
            Ok(answer)
        })
    }

    /// SQLite's own busy time-out is not used: it backs off until a busy file starves it, and
    /// does not apply to a change of journal mode.
    fn retry<T>(
        &self,
        start: Instant,
        work: impl Fn(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T> {
        loop {
            let error = match self.attempt(&work) {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            if !error.downcast_ref().is_some_and(is_busy) {
                lock(&self.state).reset(None);
            } else if start.elapsed() < self.timeout {
                thread::sleep(Duration::from_millis(1));
                continue;
            }
            return Err(StoreError::new(format_args!("{}: {error}", self.path.display())));
        }
    }

    fn attempt<T>(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<T>,
    ) -> std::result::Result<T, Box<dyn Error>> {
        let file = file::inspect(&self.path)?;
        {
            let mut state = lock(&self.state);
            if file.is_none() || state.file != file {
                state.reset(file);
            }
        }
        if let (None, Some(folder)) = (file, self.path.parent()) {
            fs::create_dir_all(folder)?;
        }
        let (db, generation) = self.take();
        let db = db.map_or_else(|| self.open(), Ok)?;
        let answer = work(&db);
        // Dropping a connection rolls back the transaction that a failure left open.
        if db.is_autocommit() {
            self.give_back(db, generation);
        }
        Ok(answer?)
    }

    fn take(&self) -> (Option<Connection>, u64) {
        let mut state = lock(&self.state);
        (state.idle.pop(), state.generation)
    }

    fn give_back(&self, db: Connection, generation: u64) {
        let mut state = lock(&self.state);
        if state.generation == generation && state.idle.len() < MAX_IDLE {
            state.idle.push(db);
        }
    }

    fn open(&self) -> rusqlite::Result<Connection> {
        let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI;
        let db = Connection::open_with_flags(&self.path, flags)?;
        db.busy_timeout(Duration::ZERO)?;
        db.set_prepared_statement_cache_capacity(32);
        // By the time it is closed, the file may be someone else's.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        // The journal mode is a lasting setting of the file, so a database in use keeps its own.
        if db.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))? {
            db.execute_batch("PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL")?;
        }
        db.execute_batch(include_str!("schema.sql"))?;
        db.execute_batch(&format!(
            "PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = {}; PRAGMA wal_autocheckpoint = {}",
            self.log_bytes,
            self.log_bytes.div_ceil(4096),
        ))?;
        Ok(db)
    }
}

fn is_busy(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}
