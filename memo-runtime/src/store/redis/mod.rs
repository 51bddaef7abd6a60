//! The Redis back end.

mod pool;

use std::fmt;
use std::time::Duration;

use redis::{Cmd, ConnectionInfo, FromRedisValue, IntoConnectionInfo, RedisError, RedisResult};

use self::pool::{Connection, Pool};
use super::backend::{self, DEFAULT_TIMEOUT, Record, Store};
use super::error::{Result, StoreError};
use super::workers::Workers;

/// How often a cluster may send a command on to another node.
const REDIRECTS: u32 = 4;

/// A store in a Redis server or cluster, which any number of machines may share.
///
/// ```
/// use memo_runtime::store::Redis;
///
/// let fleet = Redis::new("redis://:secret@127.0.0.1:6379/0").prefix("shop:");
/// assert!(!format!("{fleet:?}").contains("secret"));
/// ```
pub struct Redis {
    /// `None` if a URL is not valid.
    nodes: Option<Vec<ConnectionInfo>>,
    cluster: bool,
    prefix: String,
    timeout: Duration,
    /// These never reconnect or follow a redirect, so one time-out bounds a command on them.
    readers: Pool,
    writers: Pool,
}

impl Redis {
    /// A store on the server at `url`: `redis://[[user]:password@]host[:port][/database]`, or
    /// `rediss://` with the `redis-tls` feature. It connects on first use.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self { cluster: false, ..Self::cluster([url]) }
    }

    /// A store in the Redis Cluster that has nodes at `urls`. The other nodes are discovered.
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            nodes: urls.into_iter().map(|url| url.as_ref().into_connection_info().ok()).collect(),
            cluster: true,
            prefix: "memo:".to_owned(),
            timeout: DEFAULT_TIMEOUT,
            readers: Pool::default(),
            writers: Pool::default(),
        }
    }

    /// What every key of this store starts with. The default is `memo:`.
    #[must_use]
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How long a call waits for the server before it does without. The default is 500 ms.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Connects now, and blocks until the server has been written to.
    ///
    /// # Errors
    /// If a URL is not valid, or the server does not answer in time or refuses.
    pub fn check(&self) -> std::result::Result<(), StoreError> {
        // Only another thread can be given up on while it resolves a name.
        let (nodes, prefix) = (self.nodes.clone(), self.prefix.clone());
        let twin =
            Self { nodes, prefix, readers: Pool::default(), writers: Pool::default(), ..*self };
        let workers = Workers::new(self.timeout.saturating_mul(2));
        workers.submit(move || backend::check(&twin)).block()
    }

    fn key(&self, key: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), b"v1:", key].concat()
    }

    fn run<T>(
        &self,
        pool: &Pool,
        redirects: u32,
        work: impl Fn(&mut Connection) -> RedisResult<T>,
    ) -> Result<T> {
        let invalid = "the Redis URL is not valid; write redis://[[user]:password@]host[:port], \
            and for rediss:// enable the `redis-tls` feature";
        let nodes = self.nodes.as_ref().ok_or_else(|| StoreError::new(invalid))?;
        let connect = || Connection::open(nodes, self.cluster.then_some(redirects), self.timeout);
        let answer = pool.reuse(&work).unwrap_or_else(|| pool.run(connect()?, &work));
        answer.map_err(|error| self.redact(&error))
    }

    /// A server that does not know a command quotes its arguments, a password or a key among them.
    fn redact(&self, error: &RedisError) -> StoreError {
        let mut message = format!("Redis: {error}");
        for node in self.nodes.iter().flatten() {
            if let Some(password) = node.redis_settings().password().filter(|p| !p.is_empty()) {
                message = message.replace(password, "***");
            }
        }
        StoreError::new(message.split(", with args").next().unwrap_or_default())
    }

    fn read(&self, connection: &mut Connection, key: &[u8]) -> RedisResult<Option<Vec<u8>>> {
        match connection.query(redis::cmd("HGET").arg(self.key(key)).arg("record")) {
            // Whatever is under our key and is not a record, the next write replaces.
            Err(error) if error.code() == Some("WRONGTYPE") => Ok(None),
            answer => answer,
        }
    }

    /// Sends the script's text each time, so a restarted or new node needs no preparation.
    fn script<T: FromRedisValue>(
        &self,
        script: &str,
        key: &[u8],
        arguments: impl redis::ToRedisArgs,
    ) -> Result<T> {
        let mut command = Cmd::new();
        command.arg("EVAL").arg(script).arg(1).arg(self.key(key)).arg(arguments);
        self.run(&self.writers, REDIRECTS, |connection| connection.query(&command))
    }

    fn write(&self, action: &str, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
        let bytes = record.map(|record| &record.bytes);
        let keep = record.and_then(|record| record.keep).map(millis);
        self.script(include_str!("entry.lua"), key, (action, owner, bytes, keep))
    }
}

impl Store for Redis {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let read = |connection: &mut Connection| self.read(connection, key);
        match self.run(&self.readers, 0, read) {
            // The key's slot may be on its way to another node.
            Err(_) if self.cluster => self.run(&self.writers, REDIRECTS, read),
            answer => answer,
        }
    }

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        let answer = self.readers.reuse(|connection| self.read(connection, key))?;
        Some(answer.map_err(|error| self.redact(&error)))
    }

    fn lease(
        &self,
        key: &[u8],
        expected: Option<u64>,
        owner: u64,
        period: Duration,
    ) -> Result<Option<u64>> {
        let expected = expected.map(|holder| holder.to_string()).unwrap_or_default();
        let arguments = ("lease", owner, expected, millis(period));
        let holder: String = self.script(include_str!("entry.lua"), key, arguments)?;
        Ok(holder.parse().ok())
    }

    fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
        self.write("release", key, owner, record)
    }

    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
        self.write("replace", key, 0, record)
    }

    fn clear(&self, prefix: &[u8], cursor: Option<&str>) -> Result<Option<String>> {
        let (node, position) =
            cursor.and_then(|cursor| cursor.split_once(' ')).unwrap_or(("0", "0"));
        let node: usize = node.parse().map_err(StoreError::new)?;
        let mut pattern: Vec<u8> =
            self.key(prefix).into_iter().flat_map(|byte| [b'\\', byte]).collect();
        pattern.push(b'*');
        // A cluster takes a round trip for each key that it removes.
        let page = if self.cluster { 100 } else { 1000 };
        let mut scan = redis::cmd("SCAN");
        scan.arg(position).arg("MATCH").arg(pattern).arg("COUNT").arg(page);
        self.run(&self.writers, REDIRECTS, |connection| {
            let ((next, keys), more): ((u64, Vec<Vec<u8>>), _) =
                connection.query_primary(node, &scan)?;
            if !keys.is_empty() {
                connection.query::<()>(redis::cmd("UNLINK").arg(keys))?;
            }
            Ok(match next {
                0 => more.then(|| format!("{} 0", node + 1)),
                _ => Some(format!("{node} {next}")),
            })
        })
    }

    fn announce(&self, notice: &[u8]) -> Result<()> {
        self.script(include_str!("log.lua"), b"log", ("append", notice))
    }

    fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.script(include_str!("log.lua"), b"log", ("read", since))
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Not even the host: part of a password that was not escaped is parsed as one.
        f.debug_struct("Redis")
            .field("cluster", &self.cluster)
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}

/// Rounded up, and capped at three centuries so that Lua's numbers hold it exactly.
fn millis(period: Duration) -> u64 {
    period.as_nanos().div_ceil(1_000_000).min(10_000_000_000_000) as u64
}
