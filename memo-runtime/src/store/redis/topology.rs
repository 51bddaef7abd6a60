//! Finds the servers that hold the keys: from a URL, a cluster's map, or its sentinels.
//!
//! The `redis` crate's own clients do not serve here. Its sentinel client waits without a time-out,
//! and its cluster pipeline fails as a whole for one refused command.

use std::collections::HashMap;
use std::time::Duration;

use redis::cluster_routing::Slot;
use redis::{
    ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue, RedisConnectionInfo, RedisResult,
    Value, cmd,
};

use super::connection::Connection;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Topology {
    Single,
    Cluster,
    /// With the name of the service.
    Sentinel(String),
}

/// Where the keys are.
pub(super) struct Map {
    /// In the same order in every map of an unchanged cluster. Invariant: not empty.
    pub primaries: Vec<ConnectionInfo>,
    slots: HashMap<Slot, usize>,
}

impl Map {
    fn of_one(server: ConnectionInfo) -> Self {
        Self { primaries: vec![server], slots: HashMap::new() }
    }

    /// The number of the primary that has `key`.
    pub fn primary(&self, key: &[u8]) -> usize {
        if self.primaries.len() == 1 {
            return 0;
        }
        // Any node can say what is wrong with a slot that has no owner.
        self.slots.get(&Slot::for_key(key)).copied().unwrap_or(0)
    }
}

impl Topology {
    /// The map as `seed` has it.
    pub fn ask(&self, seed: &ConnectionInfo, timeout: Duration) -> RedisResult<Map> {
        match self {
            Self::Single => Ok(Map::of_one(seed.clone())),
            Self::Cluster => cluster(seed, timeout),
            Self::Sentinel(service) => master(seed, service, timeout).map(Map::of_one),
        }
    }

    /// Sentinels and their master have one URL, whose password only some of them may want.
    pub fn connect(&self, server: &ConnectionInfo, timeout: Duration) -> RedisResult<Connection> {
        let refused = match Connection::open(server, timeout) {
            Err(error) if error.kind() == ErrorKind::AuthenticationFailed => error,
            outcome => return outcome,
        };
        if matches!(self, Self::Sentinel(_)) {
            let anonymous = RedisConnectionInfo::default().set_db(server.redis_settings().db());
            if let Ok(mut open) =
                Connection::open(&server.clone().set_redis_settings(anonymous), timeout)
                && cmd("PING").exec(&mut open.inner).is_ok()
            {
                return Ok(open);
            }
        }
        Err(refused)
    }
}

fn master(
    sentinel: &ConnectionInfo,
    service: &str,
    timeout: Duration,
) -> RedisResult<ConnectionInfo> {
    // The database in the URL is the master's.
    let settings = sentinel.redis_settings().clone().set_db(0);
    let topology = Topology::Sentinel(service.to_owned());
    let mut connection =
        topology.connect(&sentinel.clone().set_redis_settings(settings), timeout)?;
    let named: Option<(String, u16)> =
        cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(service).query(&mut connection.inner)?;
    let unknown = (ErrorKind::Client, "the sentinel knows no such service", service.to_owned());
    let (host, port) = named.ok_or(unknown)?;
    Ok(sibling(sentinel, &host, port))
}

fn cluster(seed: &ConnectionInfo, timeout: Duration) -> RedisResult<Map> {
    let mut connection = Connection::open(seed, timeout)?;
    let mut ranges = Vec::new();
    // Each range is its first slot, its last, and its primary's address; then its replicas.
    for range in cmd("CLUSTER").arg("SLOTS").query::<Vec<Vec<Value>>>(&mut connection.inner)? {
        if let [first, last, primary, ..] = &range[..]
            && let Some([host, port, ..]) = primary.as_sequence()
        {
            let number = u16::from_redis_value_ref;
            let host = Option::<String>::from_redis_value_ref(host)?.unwrap_or_default();
            ranges.push(((host, number(port)?), number(first)?, number(last)?));
        }
    }
    ranges.sort();
    let mut map = Map { primaries: Vec::new(), slots: HashMap::new() };
    for owned in ranges.chunk_by(|a, b| a.0 == b.0) {
        let slots = owned.iter().flat_map(|&(_, first, last)| first..=last).filter_map(Slot::new);
        map.slots.extend(slots.map(|slot| (slot, map.primaries.len())));
        let (host, port) = &owned[0].0;
        map.primaries.push(sibling(seed, host, *port));
    }
    if map.primaries.is_empty() {
        return Err((ErrorKind::Client, "the cluster has no slots assigned").into());
    }
    Ok(map)
}

/// A server that `known` has named, to be reached in the same way. It may leave out its own host.
pub(super) fn sibling(known: &ConnectionInfo, host: &str, port: u16) -> ConnectionInfo {
    let mut address = match known.addr() {
        tcp @ (ConnectionAddr::Tcp(..) | ConnectionAddr::TcpTls { .. }) => tcp.clone(),
        _ => ConnectionAddr::Tcp("localhost".into(), port),
    };
    if let ConnectionAddr::Tcp(old_host, old_port)
    | ConnectionAddr::TcpTls { host: old_host, port: old_port, .. } = &mut address
    {
        *old_port = port;
        if !["", "?", "0.0.0.0", "::"].contains(&host) {
            *old_host = host.trim_matches(['[', ']']).to_owned();
        }
    }
    known.clone().set_addr(address)
}
