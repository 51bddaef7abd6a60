//! The Redis back end.

mod commands;
mod connection;
mod pipeline;
mod pool;
mod topology;

use std::fmt;
use std::time::Duration;

use redis::{IntoConnectionInfo, RedisError};

use self::pool::Pool;
use self::topology::Topology;
use super::backend::{DEFAULT_GRACE, DEFAULT_TIMEOUT, Record, Store};
use super::error::{Result, StoreError};
use super::op::{Answer, Answers, Op, Pipeline, methods_by_pipeline};
use super::queue::{Limits, Priority, Queue};
use crate::wait::{Pace, at_once};

/// A store in a Redis server or cluster, which any number of machines may share.
///
/// ```
/// use memo_runtime::store::Redis;
///
/// let fleet = Redis::new("redis://:secret@127.0.0.1:6379/0").prefix("shop:");
/// assert!(!format!("{fleet:?}").contains("secret"));
/// ```
pub struct Redis {
    /// It has no seeds if a URL is not valid.
    pool: Pool,
    prefix: String,
    grace: Duration,
}

impl Redis {
    /// A store on the server at `url`: `redis://[[user]:password@]host[:port][/database]`, or
    /// `rediss://` with the `redis-tls` feature. It connects on first use.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self::with(Topology::Single, [url])
    }

    /// A store in the Redis Cluster that has nodes at `urls`. The other nodes are discovered.
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self::with(Topology::Cluster, urls)
    }

    /// A store on whichever server the sentinels at `urls` name as the master of `service`.
    ///
    /// The scheme, user, password and database in the URLs apply to the master too. A sentinel or
    /// master that wants no password is used without it.
    ///
    /// ```
    /// use memo_runtime::store::Redis;
    ///
    /// let sentinels = ["redis://:secret@127.0.0.1:26379", "redis://:secret@127.0.0.1:26380"];
    /// let fleet = Redis::sentinel(sentinels, "shop");
    /// ```
    pub fn sentinel(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        service: impl AsRef<str>,
    ) -> Self {
        Self::with(Topology::Sentinel(service.as_ref().to_owned()), urls)
    }

    fn with(topology: Topology, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let seeds: Option<_> =
            urls.into_iter().map(|url| url.as_ref().into_connection_info().ok()).collect();
        let pool = Pool::new(topology, seeds.unwrap_or_default(), DEFAULT_TIMEOUT);
        Self { pool, prefix: "memo:".to_owned(), grace: DEFAULT_GRACE }
    }

    /// What every key of this store starts with. The default is `memo:`.
    #[must_use]
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How long the server may be silent before a call does without. The default is 500 ms.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.pool.timeout = timeout;
        self
    }

    /// About how long memory is trusted while invalidations cannot be heard. The default is a
    /// second. A longer one rides out a stall, at the risk of serving outdated values that long.
    ///
    /// ```
    /// use std::time::Duration;
    /// use memo_runtime::store::Redis;
    ///
    /// let fleet = Redis::new("redis://127.0.0.1").grace(Duration::from_secs(30));
    /// ```
    #[must_use]
    pub fn grace(mut self, grace: Duration) -> Self {
        self.grace = grace;
        self
    }

    /// Connects now, and blocks until records have been stored, read and removed.
    ///
    /// # Errors
    /// If a call could not store its result: a URL is not valid, or a server is silent, full,
    /// read-only, part of a cluster that this is not, or denies the user a command.
    pub fn check(&self) -> std::result::Result<(), StoreError> {
        // Only another thread can be given up on while it resolves a name.
        let Pool { topology, seeds, timeout, .. } = &self.pool;
        let pool = Pool::new(topology.clone(), seeds.clone(), *timeout);
        let twin = Self { pool, prefix: self.prefix.clone(), ..*self };
        let limits = Limits { timeout: timeout.saturating_mul(2), workers: 1, jobs: 1 };
        let queue = Queue::new(limits, move |ops, progress| {
            twin.run(ops, progress)?.into_iter().try_for_each(|answer| answer.map(drop))?;
            twin.check_log(progress).map_err(|error| twin.redact(&error))?;
            Ok(Vec::new())
        });
        // Enough keys to meet every node of a cluster.
        let trials = (0..128).flat_map(|_| Op::trial());
        let trials = trials.chain([Op::Notices { since: [].into() }]).collect();
        at_once(queue.submit(Priority::High, trials).wait(Pace::Blocking)).map(drop)
    }

    /// A server that does not know a command quotes its arguments, a password or a key among them.
    fn redact(&self, error: &RedisError) -> StoreError {
        let mut message = format!("Redis: {error}");
        if error.redirect_node().is_some() && self.pool.topology != Topology::Cluster {
            message += "; the server is a node of a cluster, so use `Redis::cluster`";
        }
        for seed in &self.pool.seeds {
            if let Some(password) = seed.redis_settings().password().filter(|p| !p.is_empty()) {
                message = message.replace(password, "***");
            }
        }
        StoreError::new(message.split(", with args").next().unwrap_or_default())
    }
}

impl Pipeline for Redis {
    fn run(&self, ops: &[Op], progress: &dyn Fn()) -> Answers {
        if self.pool.seeds.is_empty() {
            return Err(StoreError::new(
                "the Redis URL is not valid; write redis://[[user]:password@]host[:port], \
                and for rediss:// enable the `redis-tls` feature",
            ));
        }
        if let [Op::Notices { .. }] = ops {
            self.pool.follow_sentinels();
            progress();
        }
        let commands: Vec<_> = ops.iter().map(|op| self.command(op)).collect();
        let replies = self.pool.run(&commands, progress).map_err(|error| self.redact(&error))?;
        let answers = ops.iter().zip(replies).map(|(op, reply)| self.answer(op, reply, progress));
        Ok(answers.map(|answer| answer.map_err(|error| self.redact(&error))).collect())
    }

    fn writers(&self) -> usize {
        4
    }
}

impl Store for Redis {
    methods_by_pipeline!();

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        let reply = self.pool.try_run(&self.read(key))?;
        Some(commands::parse(reply).map_err(|error| self.redact(&error)))
    }

    fn timeout(&self) -> Duration {
        self.pool.timeout
    }

    fn grace(&self) -> Duration {
        self.grace
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Not even the host: part of a password that was not escaped is parsed as one.
        f.debug_struct("Redis")
            .field("topology", &self.pool.topology)
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
