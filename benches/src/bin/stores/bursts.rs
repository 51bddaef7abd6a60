//! Thousands of async calls at once, each in a task of its own on tokio's threads.

use std::sync::LazyLock;

use anyhow::{Result, ensure};
use memo_benches::table::{Row, Target};
use memo_runtime::memoize;
use memo_runtime::store::Sqlite;
use redis::{Client, cmd};
use tokio::runtime::Runtime;

use crate::folder::FOLDER;
use crate::server::{STORE, Server, URL, connect};
use crate::workload::{User, Value, figure, millis, row_in};

const HITS: u64 = 5_000;
const RESULTS: u64 = 50_000;

/// This store has the default time-out, because time spent in its queue must not count towards that
/// time-out.
static DISK: LazyLock<Sqlite> = LazyLock::new(|| Sqlite::new(FOLDER.join("burst.db")));

/// Milliseconds until `call` has given the right value for each of `keys`.
fn burst<V: Value + Send + 'static, F: Future<Output = V> + Send + 'static>(
    runtime: &Runtime,
    keys: u64,
    call: impl Fn(u64) -> F,
) -> f64 {
    let mut values = Vec::new();
    let time = millis(|| {
        let tasks: Vec<_> = (0..keys).map(|key| runtime.spawn(call(key))).collect();
        runtime.block_on(async {
            for task in tasks {
                values.push(task.await.expect("no call panics"));
            }
        });
    });
    assert!((0..keys).map(V::of).eq(values), "a wrong {} came back", V::NAME);
    time
}

/// The baseline sends `GET`s on one multiplexed connection, and decodes JSON.
macro_rules! redis_hits {
    ($runtime:ident, $name:literal, $value:ty) => {{
        #[memoize(store = STORE, name = $name, ttl = "1h", capacity = 0, handle)]
        async fn stored(key: u64) -> $value {
            Value::of(key)
        }

        let mut fill = redis::pipe();
        for key in 0..HITS {
            fill.set(format!("{}:{key}", $name), serde_json::to_vec(&<$value>::of(key))?);
        }
        fill.exec(&mut connect()?)?;
        burst(&$runtime, HITS, stored);
        let client = Client::open(URL.as_str())?;
        let connection = $runtime.block_on(client.get_multiplexed_async_connection())?;
        let bare = |key| {
            let mut connection = connection.clone();
            async move {
                let mut get = cmd("GET");
                let value =
                    get.arg(format!("{}:{key}", $name)).query_async::<Vec<u8>>(&mut connection);
                serde_json::from_slice::<$value>(&value.await.expect("it is there"))
                    .expect("valid JSON")
            }
        };
        let samplers: [&dyn Fn() -> f64; 2] =
            [&|| burst(&$runtime, HITS, stored), &|| burst(&$runtime, HITS, bare)];
        let row = row_in("ms", concat!("Redis, 5,000 hits at once, ", $name), Some(1.5), samplers)?;
        let stats = stored::stats();
        ensure!((stats.misses, stats.store_errors) == (HITS, 0), "not every call hit: {stats:?}");
        row
    }};
}

fn sqlite_writes(runtime: &Runtime) -> [Row; 2] {
    #[memoize(store = DISK, name = "results", capacity = 0, handle)]
    async fn stored(key: u64) -> User {
        Value::of(key)
    }

    let time = burst(runtime, RESULTS, stored);
    burst(runtime, RESULTS, stored);
    let lost = RESULTS - stored::stats().hits;
    [
        figure("SQLite, 50,000 results at once", "ms", Target::None, time),
        figure(
            "SQLite, 50,000 results at once, not stored",
            "results",
            Target::AtMost(0.0),
            lost as f64,
        ),
    ]
}

pub fn rows() -> Result<Vec<Row>> {
    let (_server, runtime) = (Server::start()?, Runtime::new()?);
    let mut rows =
        vec![redis_hits!(runtime, "numbers", u64), redis_hits!(runtime, "structs", User)];
    rows.extend(sqlite_writes(&runtime));
    Ok(rows)
}
