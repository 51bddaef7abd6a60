//! The `redis-server` that the sections start, and the store in it.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use memo_runtime::store::Redis;
use redis::{Client, Connection, InfoDict, RedisResult, cmd};

use crate::folder::FOLDER;
use crate::workload::PATIENCE;

static PORT: LazyLock<u16> = LazyLock::new(|| {
    let free = TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr());
    free.expect("loopback has a free port").port()
});
pub static URL: LazyLock<String> = LazyLock::new(|| format!("redis://127.0.0.1:{}", *PORT));
pub static STORE: LazyLock<Redis> = LazyLock::new(|| Redis::new(&*URL).timeout(PATIENCE));

/// A `redis-server` on a free loopback port, until it is dropped.
pub struct Server(Child);

impl Server {
    pub fn start() -> Result<Self> {
        let port = PORT.to_string();
        let mut command = Command::new("redis-server");
        command.args(["--port", &port, "--bind", "127.0.0.1", "--save", ""]);
        let child = command.current_dir(&*FOLDER).stdout(Stdio::null()).spawn();
        let server = Self(child.context("this section needs `redis-server` on the PATH")?);
        for _ in 0..500 {
            if info("process_id").is_ok_and(|id| id == u64::from(server.0.id())) {
                STORE.check()?;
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

pub fn connect() -> RedisResult<Connection> {
    Client::open(URL.as_str())?.get_connection()
}

pub fn info(field: &str) -> Result<u64> {
    let info: InfoDict = cmd("INFO").query(&mut connect()?)?;
    info.get(field).with_context(|| format!("INFO has no {field}"))
}
