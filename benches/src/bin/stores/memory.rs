//! A hit in the memory tier, against the same function without a store.

use std::sync::LazyLock;

use anyhow::Result;
use memo_benches::table::Row;
use memo_runtime::memoize;
use memo_runtime::store::Sqlite;

use crate::folder::FOLDER;
use crate::workload::{KEYS, PATIENCE, all_hit, block_on, row, sample};

static STORE: LazyLock<Sqlite> =
    LazyLock::new(|| Sqlite::new(FOLDER.join("memory.db")).timeout(PATIENCE));
static WORDS: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..KEYS).map(|key| format!("{key:025}")).collect());

/// The rows for one function, written with a store and without. `$call` calls `$f` for `$key`.
macro_rules! pair {
    ($name:literal, [$($options:tt)*], $($async:ident)? ($argument:ty), |$f:ident, $key:ident| $call:expr) => {{
        #[memoize(store = STORE, name = $name, handle, $($options)*)]
        $($async)? fn stored(_key: $argument) -> u64 {
            7
        }
        #[memoize(handle, $($options)*)]
        $($async)? fn plain(_key: $argument) -> u64 {
            7
        }

        let with = |$key: u64| { let $f = stored; $call };
        let without = |$key: u64| { let $f = plain; $call };
        (0..KEYS).for_each(|key| assert_eq!(with(key), without(key)));
        let on = |threads, suffix| {
            let name = format!("memory, {}{suffix}", $name);
            row(&name, Some(1.5), [&|| sample(threads, || with), &|| sample(threads, || without)])
        };
        let rows = [on(1, "")?, on(2, ", 2 threads")?];
        all_hit(stored::stats())?;
        all_hit(plain::stats())?;
        rows
    }};
}

pub fn rows() -> Result<Vec<Row>> {
    let words = &WORDS[..];
    Ok([
        pair!("u64", [], (u64), |f, key| f(key)),
        pair!("capacity and ttl", [capacity = 4096, ttl = "1h"], (u64), |f, key| f(key)),
        pair!("&str and ttl", [ttl = "1h"], (&str), |f, key| f(&words[key as usize])),
        pair!("async and ttl", [ttl = "1h"], async(u64), |f, key| block_on(f(key))),
    ]
    .concat())
}
