//! The Redis back end: a store on one server, in a cluster, or on the master of some sentinels.
//!
//! [`Redis`] turns each operation into a command (`commands`), and `servers` sends the commands and
//! follows redirects. `router` knows which server has a key, from what `discovery` asks the seeds.
//! `pool` keeps the connections. `clear` is the one operation that must visit every server, and
//! `layout` finds them all for it.

mod clear;
mod commands;
mod connection;
mod discovery;
mod layout;
mod pool;
mod router;
mod servers;
mod settings;
#[cfg(feature = "redis-tls")]
mod tls;

use std::fmt;
use std::time::Duration;

use redis::{IntoConnectionInfo, RedisError, RedisResult, Value};

use self::commands::KeySpace;
use self::servers::Servers;
use self::settings::{RedisSettings, Topology};
use crate::store::backend::interface::{DEFAULT_GRACE, DEFAULT_TIMEOUT, Record, Store};
use crate::store::backend::op::{Op, OpOutput, OpResults, Pipeline, store_methods_by_pipeline};
use crate::store::error::{Result, StoreError};
use crate::store::system::random_id;
use crate::store::workers::{Priority, QueueLimits, WorkQueue};
use crate::wait::{WaitMode, block_on};

/// A store in a Redis server or cluster, which any number of machines may share.
///
/// ```
/// use memo_runtime::store::Redis;
///
/// let fleet = Redis::new("redis://:secret@127.0.0.1:6379/0").prefix("shop:");
/// assert!(!format!("{fleet:?}").contains("secret"));
/// ```
pub struct Redis {
    servers: Servers,
    keys: KeySpace,
    grace: Duration,
}

impl Redis {
    /// A store on the server at `url`: `redis://[[user]:password@]host[:port][/database]`, or
    /// `rediss://` with the `redis-tls` feature. It connects on first use.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self::with_topology(Topology::Single, [url])
    }

    /// A store in the Redis Cluster that has nodes at `urls`. The other nodes are discovered.
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self::with_topology(Topology::Cluster, urls)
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
        Self::with_topology(Topology::Sentinel(service.as_ref().to_owned()), urls)
    }

    fn with_topology(topology: Topology, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let seeds: RedisResult<Vec<_>> =
            urls.into_iter().map(|url| url.as_ref().into_connection_info()).collect();
        // A constructor cannot fail, so a URL that is not valid is reported on first use.
        let seeds = seeds.unwrap_or_default();
        let settings = RedisSettings {
            topology,
            seeds,
            timeout: DEFAULT_TIMEOUT,
            #[cfg(feature = "redis-tls")]
            certificates: tls::Certificates::default(),
        };
        Self {
            servers: Servers::new(settings),
            keys: KeySpace { prefix: "memo:".to_owned() },
            grace: DEFAULT_GRACE,
        }
    }

    /// What every key of this store starts with. The default is `memo:`.
    #[must_use]
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.keys.prefix = prefix.into();
        self
    }

    /// How long the server may be silent before a call does without. The default is 500 ms.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.servers.settings.timeout = timeout;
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

    /// The certificate and private key to show to servers, both in PEM. Redis asks every TLS client
    /// for a certificate, unless it is told not to. The URLs must start with `rediss://`.
    ///
    /// ```no_run
    /// use std::fs;
    /// use memo_runtime::store::Redis;
    ///
    /// let fleet = Redis::new("rediss://127.0.0.1")
    ///     .client_certificate(fs::read("client.crt")?, fs::read("client.key")?);
    /// fleet.check()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "redis-tls")]
    #[must_use]
    pub fn client_certificate(
        mut self,
        cert_pem: impl AsRef<[u8]>,
        key_pem: impl AsRef<[u8]>,
    ) -> Self {
        let client_cert = cert_pem.as_ref().to_vec();
        let client_key = key_pem.as_ref().to_vec();
        let mut settings = self.servers.settings;
        settings.certificates.client = Some(redis::ClientTlsConfig { client_cert, client_key });
        // Connections that are open already were made without it.
        self.servers = Servers::new(settings);
        self
    }

    /// Trusts the authority whose certificate is `pem`, in place of the system's authorities. `pem`
    /// may hold several certificates. The URLs must start with `rediss://`.
    ///
    /// ```no_run
    /// use memo_runtime::store::Redis;
    ///
    /// let fleet = Redis::new("rediss://127.0.0.1").root_certificate(std::fs::read("ca.crt")?);
    /// fleet.check()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "redis-tls")]
    #[must_use]
    pub fn root_certificate(mut self, pem: impl AsRef<[u8]>) -> Self {
        let mut settings = self.servers.settings;
        settings.certificates.root = Some(pem.as_ref().to_vec());
        // Connections that are open already were made without it.
        self.servers = Servers::new(settings);
        self
    }

    /// Connects now, and blocks until records have been stored, read and removed.
    ///
    /// # Errors
    /// If a call could not store its result: a URL or certificate is not valid, or a server is
    /// silent, full, read-only, part of a cluster that this is not, or denies the user a command.
    pub fn check(&self) -> std::result::Result<(), StoreError> {
        // Resolving a host's name has no time-out, so the check runs on a worker that can be given
        // up on. The worker cannot borrow `self`, and gets a copy.
        let copy = self.unconnected_copy();
        let timeout = self.servers.settings.timeout.saturating_mul(2);
        let limits = QueueLimits { timeout, workers: 1, jobs: 1 };
        let queue = WorkQueue::new(limits, move |ops, progress| {
            for result in copy.run(ops, progress)? {
                result?;
            }
            copy.check_log(progress).map_err(|error| copy.store_error(&error))?;
            Ok(Vec::new())
        });
        // With this many keys, every node of a cluster gets some.
        let mut ops: Vec<Op> = (0..128).flat_map(|_| Op::check_sequence()).collect();
        ops.push(Op::Notices { since: [].into() });
        block_on(queue.submit(Priority::High, ops).wait(WaitMode::Blocking))?;
        Ok(())
    }

    /// A store with the same settings, and connections of its own.
    fn unconnected_copy(&self) -> Self {
        let servers = Servers::new(self.servers.settings.clone());
        Self { servers, keys: self.keys.clone(), grace: self.grace }
    }

    /// Writes, reads and removes a log under a key of its own, so that no process hears of it.
    fn check_log(&self, progress: &dyn Fn()) -> RedisResult<()> {
        let key = format!("check-{:x}", random_id()).into_bytes();
        let ops = [
            Op::Announce(key.clone()),
            Op::Notices { since: key[..].into() },
            Op::Replace { key: key[..].into(), record: None },
        ];
        let mut commands = ops.each_ref().map(|op| self.keys.command(op));
        for command in &mut commands {
            command.key = self.keys.redis_key(&key);
        }
        self.servers.run_all(&commands, progress)
    }

    /// Turns `error` into a store error that holds no password, key or value.
    fn store_error(&self, error: &RedisError) -> StoreError {
        let settings = &self.servers.settings;
        let mut message = format!("Redis: {error}");
        if error.redirect_node().is_some() && settings.topology != Topology::Cluster {
            message += "; the server is a node of a cluster, so use `Redis::cluster`";
        }
        for seed in &settings.seeds {
            if let Some(password) = seed.redis_settings().password()
                && !password.is_empty()
            {
                message = message.replace(password, "***");
            }
        }
        // A server that does not know a command quotes the command's arguments after these words.
        StoreError::new(message.split(", with args").next().unwrap_or_default())
    }
}

impl Pipeline for Redis {
    fn run(&self, ops: &[Op], progress: &dyn Fn()) -> OpResults {
        if self.servers.settings.seeds.is_empty() {
            return Err(StoreError::new(
                "the Redis URL is not valid; write redis://[[user]:password@]host[:port], \
                and for rediss:// enable the `redis-tls` feature",
            ));
        }
        // Each process polls the log several times a second, so the sentinels need no thread.
        if let [Op::Notices { .. }] = ops {
            self.servers.follow_sentinels(progress);
            progress();
        }
        let is_clear = |op: &Op| matches!(op, Op::Clear { .. });
        let mut results = Vec::with_capacity(ops.len());
        // A page of a `clear` runs alone. The operations between such pages share a round trip.
        for group in ops.chunk_by(|a, b| !is_clear(a) && !is_clear(b)) {
            if let [Op::Clear { prefix, cursor }] = group {
                let prefix = self.keys.redis_key(prefix);
                let next = clear::clear_page(&self.servers, &prefix, cursor.as_deref(), progress);
                results.push(next.map(OpOutput::Cursor).map_err(|error| self.store_error(&error)));
                continue;
            }
            let commands: Vec<_> = group.iter().map(|op| self.keys.command(op)).collect();
            let replies =
                self.servers.run(&commands, progress).map_err(|error| self.store_error(&error))?;
            for (op, reply) in group.iter().zip(replies) {
                results.push(commands::output(op, reply).map_err(|error| self.store_error(&error)));
            }
        }
        Ok(results)
    }

    fn try_get_all(&self, keys: &[&[u8]]) -> Option<Result<Vec<Option<Vec<u8>>>>> {
        let reads: Vec<_> = keys.iter().map(|key| self.keys.read_command(key)).collect();
        let mut replies = vec![Value::Nil; keys.len()];
        let records = self.servers.try_run(&reads, &mut replies)?.and_then(|()| {
            let mut records = Vec::with_capacity(keys.len());
            for reply in replies {
                records.push(commands::parse(Ok(reply))?);
            }
            Ok(records)
        });
        Some(records.map_err(|error| self.store_error(&error)))
    }

    fn reopen(&self) -> Box<dyn Store> {
        Box::new(self.unconnected_copy())
    }

    fn writers(&self) -> usize {
        4
    }
}

impl Store for Redis {
    store_methods_by_pipeline!();

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        let mut replies = [Value::Nil];
        let outcome = self.servers.try_run(&[self.keys.read_command(key)], &mut replies)?;
        let [reply] = replies;
        Some(commands::parse(outcome.map(|()| reply)).map_err(|error| self.store_error(&error)))
    }

    fn timeout(&self) -> Duration {
        self.servers.settings.timeout
    }

    fn grace(&self) -> Duration {
        self.grace
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The host is left out too, because part of a password that was not escaped is parsed as one.
        f.debug_struct("Redis")
            .field("topology", &self.servers.settings.topology)
            .field("prefix", &self.keys.prefix)
            .finish_non_exhaustive()
    }
}
