//! Connections to one database: opening, reuse, and waiting for other processes' locks.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::file::{self, Identity};
use super::tables::Tables;
use super::upkeep;
use crate::fork;
use crate::store::error::{Result, StoreError};
use crate::store::per_process::PerProcess;
use crate::sync::lock;

/// The path of a database that has no file.
pub(super) const MEMORY: &str = ":memory:";
const MAX_IDLE: usize = 16;
/// How often a locked file is tried again.
const RETRY: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(super) struct Settings {
    pub path: PathBuf,
    pub timeout: Duration,
    pub max_bytes: Option<i64>,
}

pub(super) struct Pool {
    pub settings: Settings,
    state: PerProcess<State>,
    /// A database in memory lives and dies with its one connection.
    memory: Mutex<Option<Connection>>,
    /// Lets this process's writers queue, where SQLite would have them poll.
    writer: Mutex<()>,
    /// Held during a checkpoint, since one does not wait for another.
    pub upkeep: Mutex<()>,
}

#[derive(Default)]
struct State {
    idle: Vec<Connection>,
    file: Option<Identity>,
    /// Rises when the open connections are given up, so that those in use do not come back.
    generation: u64,
    /// A connection does not notice changes to the file, so it must not be kept for long.
    immutable: bool,
    has_upkeep: bool,
}

impl State {
    fn reset(&mut self, file: Option<Identity>) {
        self.idle.clear();
        (self.file, self.generation, self.immutable) = (file, self.generation + 1, false);
    }
}

impl Pool {
    pub fn new(settings: Settings) -> Self {
        let (state, memory, writer, upkeep) = Default::default();
        Self { settings, state, memory, writer, upkeep }
    }

    /// Starts the thread that looks after the file, unless this process has it.
    pub fn keep_up(self: &Arc<Self>) {
        if !self.is_in_memory() && !std::mem::replace(&mut self.state.lock().has_upkeep, true) {
            upkeep::start(self);
        }
    }

    pub fn close(&self) {
        self.state.lock().reset(None);
    }

    /// Runs `query` if that takes neither opening the file nor waiting, and it succeeds.
    pub fn try_read<T>(&self, query: impl FnOnce(Tables<'_>) -> rusqlite::Result<T>) -> Option<T> {
        let _busy = fork::Busy::try_new()?;
        if self.is_in_memory() {
            return query(self.tables(self.memory.try_lock().ok()?.as_ref()?)).ok();
        }
        let (db, generation) = self.take();
        let db = db?;
        let answer = query(self.tables(&db)).ok()?;
        self.give_back(db, generation);
        Some(answer)
    }

    /// Runs `query` on the file now at the path, again and again while that is locked.
    pub fn read<T>(&self, query: impl Fn(Tables<'_>) -> rusqlite::Result<T>) -> Result<T> {
        self.retry(Instant::now(), query)
    }

    /// As `read`, while no other thread writes.
    pub fn exclusively<T>(&self, work: impl Fn(Tables<'_>) -> rusqlite::Result<T>) -> Result<T> {
        let start = Instant::now();
        let _turn = lock(&self.writer);
        let answer = self.retry(start, work);
        // Other processes poll for the lock, and would never find it free during a burst.
        if start.elapsed() > RETRY * 20 && answer.is_ok() {
            thread::sleep(RETRY * 2);
        }
        answer
    }

    /// As `read`, in a transaction that holds the write lock from its start.
    pub fn write<T>(&self, change: impl Fn(Tables<'_>) -> rusqlite::Result<T>) -> Result<T> {
        self.exclusively(|tables| {
            let db = tables.db;
            db.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
            let commit = |answer| db.prepare_cached("COMMIT")?.execute([]).map(|_| answer);
            change(tables).and_then(commit).inspect_err(|_| _ = db.execute_batch("ROLLBACK"))
        })
    }

    pub fn error(&self, error: &dyn Error) -> StoreError {
        StoreError::new(format_args!("{}: {error}", self.settings.path.display()))
    }

    /// SQLite's own busy time-out is not used: it backs off until a busy file starves it, and
    /// does not apply to a change of journal mode.
    fn retry<T>(
        &self,
        start: Instant,
        work: impl Fn(Tables<'_>) -> rusqlite::Result<T>,
    ) -> Result<T> {
        // A `VACUUM` or a long time-out can outlast a fork's patience, with locks held.
        let _finite = fork::Finite::begin();
        loop {
            let error = match self.attempt(&work) {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            if !error.downcast_ref().is_some_and(is_busy) {
                self.close();
            } else if start.elapsed() < self.settings.timeout {
                thread::sleep(RETRY);
                continue;
            }
            return Err(self.error(&*error));
        }
    }

    fn attempt<T>(
        &self,
        work: impl Fn(Tables<'_>) -> rusqlite::Result<T>,
    ) -> std::result::Result<T, Box<dyn Error>> {
        let path = &self.settings.path;
        if self.is_in_memory() {
            let mut memory = lock(&self.memory);
            let db = memory.take().map_or_else(|| self.open(path, OpenFlags::default()), Ok)?;
            return Ok(work(self.tables(memory.insert(db)))?);
        }
        let file = file::inspect(path)?;
        {
            let mut state = self.state.lock();
            if file.is_none() || state.file != file || state.immutable {
                state.reset(file);
            }
        }
        if let (None, Some(folder)) = (file, path.parent()) {
            fs::create_dir_all(folder)?;
        }
        let (db, generation) = self.take();
        let db = db.map_or_else(|| self.open_file(), Ok)?;
        let answer = work(self.tables(&db));
        if db.is_autocommit() {
            self.give_back(db, generation);
        }
        Ok(answer?)
    }

    fn is_in_memory(&self) -> bool {
        self.settings.path.as_os_str() == MEMORY
    }

    fn tables<'a>(&self, db: &'a Connection) -> Tables<'a> {
        Tables { db, max_bytes: self.settings.max_bytes }
    }

    fn take(&self) -> (Option<Connection>, u64) {
        let mut state = self.state.lock();
        (state.idle.pop(), state.generation)
    }

    fn give_back(&self, db: Connection, generation: u64) {
        let mut state = self.state.lock();
        if state.generation == generation && state.idle.len() < MAX_IDLE {
            state.idle.push(db);
        }
    }

    /// In WAL mode even a reader makes two files beside the database. Where it may not, and no
    /// writer has made them, the file is whole and can be read as it is.
    fn open_file(&self) -> rusqlite::Result<Connection> {
        let path = &self.settings.path;
        self.open(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI).or_else(|error| {
            let denied = matches!(
                error.sqlite_error_code(),
                Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly)
            );
            if !denied || file::has_log(path) {
                return Err(error);
            }
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            let db = self.open(Path::new(&file::immutable_uri(path)), flags).map_err(|_| error)?;
            self.state.lock().immutable = true;
            Ok(db)
        })
    }

    fn open(&self, path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
        let db = Connection::open_with_flags(path, flags)?;
        db.busy_timeout(Duration::ZERO)?;
        db.set_prepared_statement_cache_capacity(32);
        // By the time it is closed, the file may be someone else's.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        // The journal mode is a lasting setting of the file, so a database in use keeps its own.
        if db.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))? {
            db.execute_batch("PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL")?;
        }
        db.execute_batch(include_str!("schema.sql"))?;
        // The size at which a writer folds the write-ahead log into the file.
        let log_bytes = (self.settings.max_bytes.unwrap_or(i64::MAX) / 4).clamp(64 << 10, 4 << 20);
        db.execute_batch(&format!(
            "PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = {log_bytes}; PRAGMA wal_autocheckpoint = {}",
            log_bytes / 4096,
        ))?;
        Ok(db)
    }
}

pub(super) fn is_busy(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}
