//! Uses a store, and the same file through another crate that links SQLite.

use std::sync::LazyLock;

use memo_runtime::memoize;
use memo_runtime::store::Sqlite;

static DISK: LazyLock<Sqlite> = LazyLock::new(|| Sqlite::new("app.db"));

#[memoize(store = DISK, name = "square", capacity = 0, handle)]
fn square(n: u64) -> u64 {
    n * n
}

fn main() {
    let db = rusqlite::Connection::open("app.db").unwrap();
    db.execute_batch("CREATE TABLE users (name)").unwrap();
    DISK.check().unwrap();
    assert_eq!((square(12), square(12), square::stats().hits), (144, 144, 1));
    let count = "SELECT count(*) FROM memo_v1_records";
    assert_eq!(db.query_row(count, [], |row| row.get(0)), Ok(1));
    assert!(square::invalidate(12).unwrap());
}
