//! Keeps a database file complete and within its size, when nobody writes to it and at exit.

use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use super::file;
use super::pool::Pool;
use crate::store::error::{Result, calmly};
use crate::sync::lock;
use crate::{fork, raw};

const PAUSE: Duration = Duration::from_millis(400);

static POOLS: Mutex<Vec<Weak<Pool>>> = Mutex::new(Vec::new());

/// Looks after `pool` until it is dropped.
pub(super) fn start(pool: &Arc<Pool>) {
    if fork::BEFORE_FORK.set(close_all).is_ok() {
        raw::process::at_exit(finish_all);
    }
    let pool = Arc::downgrade(pool);
    let mut pools = lock(&POOLS);
    pools.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&pool));
    pools.push(Weak::clone(&pool));
    drop(pools);
    fork::spawn("memo-store", move || {
        let mut frames = None;
        loop {
            fork::sleep(PAUSE);
            let Some(pool) = pool.upgrade() else { return };
            _ = pool.shrink();
            // Emptying the log holds writers up, so it waits until they have paused.
            let before = std::mem::replace(&mut frames, pool.checkpoint("PASSIVE"));
            if frames == before {
                pool.checkpoint("TRUNCATE");
            }
        }
    });
}

fn each_pool(action: impl Fn(&Pool)) {
    let pools = lock(&POOLS).clone();
    pools.iter().filter_map(Weak::upgrade).for_each(|pool| action(&pool));
}

/// SQLite keeps its file locks for the whole process. A child that inherits an open connection
/// believes that it holds them, also on connections of its own.
fn close_all() {
    each_pool(Pool::close);
}

extern "C" fn finish_all() {
    calmly(|| each_pool(Pool::finish));
}

impl Pool {
    /// Does at once what the thread would do soon.
    pub fn finish(&self) {
        _ = self.shrink();
        self.checkpoint("TRUNCATE");
    }

    /// Copies the write-ahead log into the file, unless it is empty. Returns its length in pages.
    fn checkpoint(&self, mode: &str) -> Option<i64> {
        let _turn = lock(&self.upkeep);
        let sql = format!("PRAGMA wal_checkpoint({mode})");
        let run = || self.read(|tables| tables.db.query_row(&sql, [], |row| row.get(1))).ok();
        file::has_log(&self.settings.path).then(run)?
    }

    /// Brings a file that is well over `max_bytes` down to it, unless it has another's tables.
    fn shrink(&self) -> Result<()> {
        let _turn = lock(&self.upkeep);
        let Some(max_bytes) = self.settings.max_bytes.filter(|_| self.settings.path.exists())
        else {
            return Ok(());
        };
        let slack = max_bytes / 10 + (32 << 10);
        let size = self.read(|tables| tables.size())?;
        if size.used + size.free - slack <= max_bytes || !self.read(|tables| tables.are_alone())? {
            return Ok(());
        }
        while self.write(|tables| tables.evict(max_bytes, 1000))? {
            // Lets other writers in.
            thread::sleep(Duration::from_millis(2));
        }
        if self.read(|tables| tables.size())?.free > slack / 2 {
            self.exclusively(|tables| tables.db.execute_batch("VACUUM"))?;
        }
        Ok(())
    }
}
