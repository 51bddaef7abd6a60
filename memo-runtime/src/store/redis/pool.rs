//! Connections to one server or one cluster.

use std::sync::Mutex;
use std::time::Duration;

use redis::cluster::{ClusterClient, ClusterConnection};
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::io::tcp::TcpSettings;
use redis::{Client, Cmd, ConnectionInfo, FromRedisValue, RedisResult};

use crate::sync::lock;

const MAX_IDLE: usize = 32;

pub(super) enum Connection {
    Single(Box<redis::Connection>),
    Cluster(Box<ClusterConnection>),
}

impl Connection {
    /// Connects to the one server in `nodes`, or with `redirects` to the cluster that they are in.
    pub fn open(
        nodes: &[ConnectionInfo],
        redirects: Option<u32>,
        timeout: Duration,
    ) -> RedisResult<Self> {
        #[cfg(feature = "redis-tls")]
        if nodes.iter().any(|node| matches!(node.addr(), redis::ConnectionAddr::TcpTls { .. })) {
            // rustls panics if it has two providers to choose from. The program's own choice stays.
            #[allow(
                deprecated,
                reason = "`ring` has no post-quantum key exchange, but builds small"
            )]
            let provider = rustls::crypto::ring::default_provider();
            _ = provider.install_default();
        }
        let tcp = TcpSettings::default().set_nodelay(true);
        if let (None, [node]) = (redirects, nodes) {
            let client = Client::open(node.clone().set_tcp_settings(tcp))?;
            let single = client.get_connection_with_timeout(timeout)?;
            single.set_read_timeout(Some(timeout))?;
            single.set_write_timeout(Some(timeout))?;
            return Ok(Self::Single(Box::new(single)));
        }
        let cluster = ClusterClient::builder(nodes.to_vec())
            .tcp_settings(tcp)
            // A node that is down must leave time to try the others.
            .connection_timeout(timeout / 2)
            .response_timeout(timeout)
            .retries(redirects.unwrap_or(0))
            .min_retry_wait(10)
            .max_retry_wait(50)
            .build()?
            .get_connection()?;
        cluster.set_write_timeout(Some(timeout))?;
        Ok(Self::Cluster(Box::new(cluster)))
    }

    pub fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(single) => command.query(single),
            Self::Cluster(cluster) => command.query(cluster),
        }
    }

    /// Sends a command that has no key to the `index`th primary. Also returns whether more follow.
    pub fn query_primary<T: FromRedisValue>(
        &mut self,
        index: usize,
        command: &Cmd,
    ) -> RedisResult<(T, bool)> {
        let Self::Cluster(cluster) = self else {
            return Ok((self.query(command)?, false));
        };
        let any = RoutingInfo::SingleNode(SingleNodeRoutingInfo::Random);
        let slots = cluster.route_command(redis::cmd("CLUSTER").arg("SLOTS"), any)?;
        // Each range is its first slot, its last, and its primary's address; then its replicas.
        let mut primaries = Vec::new();
        for range in Vec::<Vec<redis::Value>>::from_redis_value(slots.extract_error()?)? {
            if let [first, _, primary, ..] = &range[..] {
                let address = primary.as_sequence().and_then(|parts| parts.get(..3));
                primaries.push((format!("{address:?}"), u16::from_redis_value_ref(first)?));
            }
        }
        primaries.sort();
        primaries.dedup_by(|a, b| a.0 == b.0);
        let changed = (redis::ErrorKind::Client, "the cluster changed while it was being cleared");
        let slot = primaries.get(index).ok_or(changed)?.1;
        let route =
            redis::cluster_routing::Route::new(slot, redis::cluster_routing::SlotAddr::Master);
        let routing = RoutingInfo::SingleNode(SingleNodeRoutingInfo::SpecificNode(route));
        let reply = cluster.route_command(command, routing)?.extract_error()?;
        Ok((T::from_redis_value(reply)?, index + 1 < primaries.len()))
    }
}

#[derive(Default)]
pub(super) struct Pool {
    idle: Mutex<Vec<Connection>>,
}

impl Pool {
    /// Runs `work` on an idle connection. `None` asks for a new one: there was none, or it had
    /// been closed, as a restart or an idle time-out does, or its map of the cluster is old.
    pub fn reuse<T>(
        &self,
        work: impl FnOnce(&mut Connection) -> RedisResult<T>,
    ) -> Option<RedisResult<T>> {
        let connection = lock(&self.idle).pop()?;
        match self.run(connection, work) {
            Err(error) if !error.is_timeout() => None,
            answer => Some(answer),
        }
    }

    /// Keeps the connection only after a success: after a failure, a late reply may be on its way.
    pub fn run<T>(
        &self,
        mut connection: Connection,
        work: impl FnOnce(&mut Connection) -> RedisResult<T>,
    ) -> RedisResult<T> {
        let answer = work(&mut connection)?;
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push(connection);
        }
        Ok(answer)
    }
}
