//! Keeps a database file complete and within `max_bytes`.
//!
//! SQLite writes to a write-ahead log, and a *checkpoint* copies that log into the database file.
//! Until then, a copy of the file alone lacks records. So a thread makes checkpoints, promotes the
//! records that were read, and shrinks the file. The same is done once more when the store is
//! dropped or the process exits.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use std::{mem, thread};

use super::database::{Checkpoint, Database};
use super::file;
use super::settings::SqliteSettings;
use crate::store::error::{Result, ignore_panic};
use crate::store::per_process::PerProcess;
use crate::sync::lock;
use crate::{fork, raw};

/// The pause between two rounds of the thread.
const INTERVAL: Duration = Duration::from_millis(400);
/// The pause between two transactions of a long job, in which other writers get a turn.
const WRITERS_TURN: Duration = Duration::from_millis(2);

/// Every database that has been used, for the hooks that run before a fork and at exit.
static DATABASES: Mutex<Vec<Weak<MaintainedDatabase>>> = Mutex::new(Vec::new());

/// A database, and what its maintenance needs.
pub(super) struct MaintainedDatabase {
    pub database: Database,
    has_thread: PerProcess<bool>,
    /// Held during maintenance, because in SQLite one checkpoint does not wait for another.
    maintenance_lock: Mutex<()>,
}

impl MaintainedDatabase {
    pub fn new(settings: SqliteSettings) -> Self {
        Self {
            database: Database::new(settings),
            has_thread: PerProcess::default(),
            maintenance_lock: Mutex::default(),
        }
    }

    /// Starts the maintenance thread, unless this process has one. It ends once `self` is dropped.
    pub fn start_maintenance(self: &Arc<Self>) {
        if self.database.settings.is_in_memory() || mem::replace(&mut self.has_thread.lock(), true)
        {
            return;
        }
        let this = Arc::downgrade(self);
        register(Weak::clone(&this));
        fork::spawn("memo-store", move || {
            let mut last_wal_pages = None;
            loop {
                fork::sleep(INTERVAL);
                let Some(this) = this.upgrade() else { return };
                this.maintain_records();
                let wal_pages = this.checkpoint(Checkpoint::Passive);
                // Emptying the log blocks writers, so it is done only when they have paused.
                if wal_pages == last_wal_pages {
                    this.checkpoint(Checkpoint::Truncate);
                }
                last_wal_pages = wal_pages;
            }
        });
    }

    /// Does at once all that the thread would do in its next rounds.
    pub fn finish_maintenance(&self) {
        if self.database.settings.is_in_memory() {
            return;
        }
        self.maintain_records();
        // Each process makes sure that its own writes reach the file. One that has only read need
        // not wait for others.
        let has_written = self.database.has_written();
        self.checkpoint(if has_written { Checkpoint::Final } else { Checkpoint::Truncate });
    }

    /// Copies the write-ahead log into the file. Returns the length of the log in pages, or `None`
    /// if the log is empty or the checkpoint failed.
    fn checkpoint(&self, kind: Checkpoint) -> Option<i64> {
        let _maintaining = lock(&self.maintenance_lock);
        if !file::has_wal(&self.database.settings.path) {
            return None;
        }
        self.database.checkpoint(kind).ok()
    }

    /// Does what `max_bytes` asks for. A step that fails is left to a later round.
    fn maintain_records(&self) {
        let _maintaining = lock(&self.maintenance_lock);
        let settings = &self.database.settings;
        // Maintenance must not create a file that the user has deleted.
        if let Some(max_bytes) = settings.max_bytes
            && settings.path.exists()
        {
            _ = self.promote_read_records(max_bytes);
            _ = self.shrink(max_bytes);
        }
    }

    /// Moves the records that this process has read to the end of the order of eviction.
    fn promote_read_records(&self, max_bytes: i64) -> Result<()> {
        let database = &self.database;
        if database.recent_reads.is_empty() {
            return Ok(());
        }
        let highest_id = database.read(|tables| tables.highest_id())?;
        let ids = database.recent_reads.take_at_risk(highest_id, max_bytes);
        let mut left = &ids[..];
        while !left.is_empty() {
            let promoted = database.write(|tables| tables.promote_some(left))?;
            left = &left[promoted..];
            if !left.is_empty() {
                thread::sleep(WRITERS_TURN);
            }
        }
        Ok(())
    }

    /// Brings a file that is well over `max_bytes` down to that size. A file that also has another
    /// program's tables is left as it is.
    fn shrink(&self, max_bytes: i64) -> Result<()> {
        let database = &self.database;
        let slack = max_bytes / 10 + (32 << 10);
        let size = database.read(|tables| tables.size())?;
        let is_too_large = size.used_bytes + size.free_bytes - slack > max_bytes;
        if !is_too_large || database.read(|tables| tables.has_foreign_tables())? {
            return Ok(());
        }
        while database.write(|tables| tables.evict(max_bytes, 1000))? {
            thread::sleep(WRITERS_TURN);
        }
        if database.read(|tables| tables.size())?.free_bytes > slack / 2 {
            database.as_only_writer(|tables| tables.connection.execute_batch("VACUUM"))?;
        }
        Ok(())
    }
}

/// Makes `database` known to the hooks, and installs them for the first database.
fn register(database: Weak<MaintainedDatabase>) {
    if fork::BEFORE_FORK.set(close_before_fork).is_ok() {
        raw::process::at_exit(finish_at_exit);
    }
    let mut databases = lock(&DATABASES);
    // A forked child registers the databases of its parent again.
    databases.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&database));
    databases.push(database);
}

fn registered() -> Vec<Arc<MaintainedDatabase>> {
    lock(&DATABASES).iter().filter_map(Weak::upgrade).collect()
}

/// SQLite keeps track of its file locks for the whole process. A child that inherited an open
/// connection would believe that it holds the parent's locks, even on connections of its own.
fn close_before_fork() {
    for maintained in registered() {
        maintained.database.close_connections();
    }
}

extern "C" fn finish_at_exit() {
    ignore_panic(|| {
        for maintained in registered() {
            maintained.finish_maintenance();
        }
    });
}
