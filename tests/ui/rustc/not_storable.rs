use std::sync::LazyLock;

use memo_runtime::memoize;
use memo_runtime::store::Store;

static DISK: LazyLock<Box<dyn Store>> = LazyLock::new(|| unreachable!());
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
