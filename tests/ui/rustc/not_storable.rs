use std::sync::LazyLock;

use memo_runtime::memoize;
use memo_runtime::store::Sqlite;

static DISK: LazyLock<Sqlite> = LazyLock::new(|| Sqlite::new("cache.db"));
static PATH: &str = "cache.db";

#[derive(Clone, PartialEq, Eq, Hash)]
struct Plain;

#[memoize(store = DISK, name = "key", handle)]
fn key(_plain: Plain) -> u32 {
    1
}

#[memoize(store = DISK, name = "value", handle)]
async fn value() -> Plain {
    Plain
}

#[memoize(store = PATH, name = "store")]
fn store() -> u32 {
    1
}

fn main() {}
