//! The shop's products, in SQLite. It knows nothing of the cache.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rusqlite::{Connection, Result, params_from_iter};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS products (id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL);
    INSERT OR IGNORE INTO products VALUES (1, 'tea', 350), (2, 'coffee', 420), (3, 'cocoa', 390);
";

#[derive(Clone)]
pub struct Product {
    pub name: String,
    pub cents: u32,
}

#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    connection: Mutex<Connection>,
    queries: AtomicUsize,
    ids: AtomicUsize,
}

impl Database {
    pub fn open(path: &str) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self(Arc::new(Shared {
            connection: connection.into(),
            queries: 0.into(),
            ids: 0.into(),
        })))
    }

    /// How many reads there have been, and for how many ids in all.
    pub fn counts(&self) -> (usize, usize) {
        (self.0.queries.load(Relaxed), self.0.ids.load(Relaxed))
    }

    /// SQLite blocks, so it runs off the executor's threads.
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> T + Send + 'static,
    ) -> T {
        let shared = Arc::clone(&self.0);
        let work = move || work(&shared.connection.lock().expect("no query panics"));
        tokio::task::spawn_blocking(work).await.expect("no query panics")
    }

    pub async fn read(&self, ids: &[u32]) -> Result<BTreeMap<u32, Product>> {
        self.0.queries.fetch_add(1, Relaxed);
        self.0.ids.fetch_add(ids.len(), Relaxed);
        let (marks, ids) = (vec!["?"; ids.len()].join(","), ids.to_vec());
        let query = format!("SELECT id, name, cents FROM products WHERE id IN ({marks})");
        self.with(move |connection| {
            let mut query = connection.prepare(&query)?;
            let rows = query.query_map(params_from_iter(ids), |row| {
                Ok((row.get(0)?, Product { name: row.get(1)?, cents: row.get(2)? }))
            });
            rows?.collect()
        })
        .await
    }

    pub async fn write(&self, id: u32, Product { name, cents }: Product) -> Result<()> {
        let statement = "REPLACE INTO products VALUES (?, ?, ?)";
        self.with(move |connection| connection.execute(statement, (id, name, cents)).map(drop))
            .await
    }
}
