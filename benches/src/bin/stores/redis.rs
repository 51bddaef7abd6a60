//! A hit in Redis, against a `GET` and a decoding of JSON.

use std::marker::PhantomData;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, OnceLock};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use memo_benches::table::{Cell, Role, Row, Target};
use memo_runtime::memoize;
use memo_runtime::store::Redis;
use redis::{Client, Connection, InfoDict, RedisResult, cmd};

use crate::FOLDER;
use crate::workload::{KEYS, PATIENCE, Value, all_hit, store_rows, verify};

static URL: OnceLock<String> = OnceLock::new();
static STORE: LazyLock<Redis> = LazyLock::new(|| Redis::new(URL.wait()).timeout(PATIENCE));

/// A `redis-server` on a free loopback port, until it is dropped.
struct Server(Child);

impl Server {
    fn start() -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port().to_string();
        let mut command = Command::new("redis-server");
        command.args(["--port", &port, "--bind", "127.0.0.1", "--save", ""]);
        let child = command.current_dir(&*FOLDER).stdout(Stdio::null()).spawn();
        let server = Self(child.context("this section needs `redis-server` on the PATH")?);
        URL.get_or_init(|| format!("redis://127.0.0.1:{port}"));
        for _ in 0..500 {
            if info("process_id").is_ok_and(|id| id == u64::from(server.0.id())) {
                return Ok(server);
            }
            sleep(Duration::from_millis(10));
        }
        bail!("redis-server did not start")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn connect() -> RedisResult<Connection> {
    Client::open(URL.wait().as_str())?.get_connection()
}

fn info(field: &str) -> Result<u64> {
    let info: InfoDict = cmd("INFO").query(&mut connect()?)?;
    info.get(field).with_context(|| format!("INFO has no {field}"))
}

/// JSON values under plain keys, on the store's server.
struct Bare<V>(PhantomData<fn() -> V>);

fn bare<V: Value>() -> Result<Bare<V>> {
    let mut connection = connect()?;
    for key in 0..KEYS {
        let (key, value) = (format!("{}:{key}", V::NAME), serde_json::to_vec(&V::of(key))?);
        cmd("SET").arg(key).arg(value).exec(&mut connection)?;
    }
    Ok(Bare(PhantomData))
}

impl<V: Value> Bare<V> {
    fn open(&self) -> impl FnMut(u64) -> V {
        let mut connection = connect().expect("the server is up");
        move |key| {
            let get = cmd("GET").arg(format!("{}:{key}", V::NAME)).query(&mut connection);
            let value: Vec<u8> = get.expect("the key is there");
            serde_json::from_slice(&value).expect("valid JSON")
        }
    }
}

/// The server's reads from its sockets for each hit. The polls of the log are among them.
fn round_trips() -> Result<Row> {
    const PASSES: u64 = 10;
    #[memoize(store = STORE, name = "round trips", capacity = 0, handle)]
    fn stored(key: u64) -> u64 {
        Value::of(key)
    }

    verify(stored)?;
    let before = info("total_reads_processed")?;
    (0..PASSES).try_for_each(|_| verify(stored))?;
    let figure = (info("total_reads_processed")? - before) as f64 / (PASSES * KEYS) as f64;
    all_hit(stored::stats())?;
    let cell = Cell { column: "store", role: Role::Ours, figure, hits: None };
    Ok(Row::new("Redis, round trips", "a hit", Target::AtMost(1.01), vec![cell]))
}

pub fn rows() -> Result<Vec<Row>> {
    let _server = Server::start()?;
    STORE.check()?;
    let mut rows = store_rows!("Redis", STORE, bare, 1.25);
    rows.push(round_trips()?);
    Ok(rows)
}
