//! Asks one seed which servers hold the keys.
//!
//! A cluster divides its keys into 16,384 *slots*, and each slot belongs to one *primary*. A single
//! server, or the master that sentinels name, is treated as the only primary.
//!
//! The `redis` crate's own clients are not used for this. Its sentinel client waits without a
//! time-out, and its cluster pipeline fails as a whole when one command is refused.

use std::collections::HashMap;

use redis::cluster_routing::Slot;
use redis::{
    Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue, RedisError, RedisResult, Value,
    cmd,
};

use super::connection::Connection;
use super::settings::{RedisSettings, Topology};

/// Says which server holds each key.
pub(super) struct SlotMap {
    /// It is never empty, and has the same order in every map of an unchanged cluster.
    pub primaries: Vec<ConnectionInfo>,
    /// For each slot, an index into `primaries`. It is empty outside a cluster.
    owners: HashMap<Slot, usize>,
}

/// Consecutive slots that belong to one primary.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SlotRange {
    host: String,
    port: u16,
    first: u16,
    last: u16,
}

impl SlotRange {
    pub fn has_same_primary(&self, other: &Self) -> bool {
        self.host == other.host && self.port == other.port
    }

    /// How to reach the primary. `informant` is the node that described this range.
    pub fn primary(&self, informant: &ConnectionInfo) -> ConnectionInfo {
        named_server(informant, &self.host, self.port)
    }
}

impl SlotMap {
    pub fn of_one_server(server: ConnectionInfo) -> Self {
        Self { primaries: vec![server], owners: HashMap::new() }
    }

    /// The map that `node` described in its `reply` to `CLUSTER SLOTS`.
    fn of_cluster(node: &ConnectionInfo, reply: Value) -> RedisResult<Self> {
        let ranges = parse_slot_ranges(reply)?;
        let mut map = Self { primaries: Vec::new(), owners: HashMap::new() };
        for owned in ranges.chunk_by(SlotRange::has_same_primary) {
            let index = map.primaries.len();
            map.primaries.push(owned[0].primary(node));
            for range in owned {
                for slot in (range.first..=range.last).filter_map(Slot::new) {
                    map.owners.insert(slot, index);
                }
            }
        }
        if map.primaries.is_empty() {
            return Err((ErrorKind::Client, "the cluster has no slots assigned").into());
        }
        Ok(map)
    }

    /// The server that holds `key`.
    pub fn primary_for(&self, key: &[u8]) -> &ConnectionInfo {
        if let [only] = &self.primaries[..] {
            return only;
        }
        // If the slot has no owner, any node can reply with the reason.
        let index = self.owners.get(&Slot::for_key(key)).copied().unwrap_or(0);
        &self.primaries[index]
    }
}

/// Asks servers about the topology, each on a new connection.
pub(super) struct Discovery<'a> {
    pub settings: &'a RedisSettings,
    /// It is called whenever a server responds, so that these round trips do not count as silence.
    pub progress: &'a dyn Fn(),
}

impl Discovery<'_> {
    /// The slot map, as `seed` knows it.
    pub fn ask_seed(&self, seed: &ConnectionInfo) -> RedisResult<SlotMap> {
        match &self.settings.topology {
            Topology::Single => Ok(SlotMap::of_one_server(seed.clone())),
            Topology::Cluster => {
                let slots = self.query(&mut self.connect(seed)?, cmd("CLUSTER").arg("SLOTS"))?;
                SlotMap::of_cluster(seed, slots)
            }
            Topology::Sentinel(service) => {
                Ok(SlotMap::of_one_server(self.ask_sentinel(seed, service)?))
            }
        }
    }

    /// The server that `sentinel` takes for the master of `service`.
    fn ask_sentinel(
        &self,
        sentinel: &ConnectionInfo,
        service: &str,
    ) -> RedisResult<ConnectionInfo> {
        // The database in the URL is the master's. A sentinel has none.
        let login = sentinel.redis_settings().clone().set_db(0);
        let mut connection = self.connect(&sentinel.clone().set_redis_settings(login))?;
        let address: Option<(String, u16)> = self
            .query(&mut connection, cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(service))?;
        let unknown = (ErrorKind::Client, "the sentinel knows no such service", service.to_owned());
        let (host, port) = address.ok_or(unknown)?;
        Ok(named_server(sentinel, &host, port))
    }

    /// Fails if `server` is down or is not a master. A sentinel that is cut off from the others
    /// goes on naming such a server.
    pub fn confirm_master(&self, server: &ConnectionInfo) -> RedisResult<()> {
        match self.role(&mut self.connect(server)?)? {
            Some(role) if role != "master" => {
                Err((ErrorKind::Client, "the sentinel names a server that is not a master").into())
            }
            _ => Ok(()),
        }
    }

    /// The server's role, or `None` if it refuses to tell.
    fn role(&self, connection: &mut Connection) -> RedisResult<Option<String>> {
        let is_refusal = |error: &RedisError| error.code().is_some();
        let role = match self.query::<Vec<Value>>(connection, &cmd("ROLE")) {
            Ok(fields) => fields.into_iter().next(),
            // `ROLE` needs a right that many users lack. `HELLO` needs none, from Redis 6.2 on.
            Err(error) if is_refusal(&error) => {
                match self.query::<HashMap<String, Value>>(connection, &cmd("HELLO")) {
                    Ok(mut fields) => fields.remove("role"),
                    Err(error) if is_refusal(&error) => None,
                    Err(error) => return Err(error),
                }
            }
            Err(error) => return Err(error),
        };
        Ok(role.map(String::from_redis_value).transpose()?)
    }

    fn connect(&self, server: &ConnectionInfo) -> RedisResult<Connection> {
        // A server that hangs must leave time to try another.
        let connection = Connection::open(server, self.settings, self.settings.timeout / 2)?;
        (self.progress)();
        Ok(connection)
    }

    fn query<T: FromRedisValue>(
        &self,
        connection: &mut Connection,
        command: &Cmd,
    ) -> RedisResult<T> {
        let reply = connection.query(command)?;
        (self.progress)();
        Ok(reply)
    }
}

/// Reads a reply to `CLUSTER SLOTS`, and sorts its ranges by their primaries.
pub(super) fn parse_slot_ranges(reply: Value) -> RedisResult<Vec<SlotRange>> {
    let mut ranges = Vec::new();
    for range in Vec::<Vec<Value>>::from_redis_value(reply)? {
        // The addresses of the replicas come after that of the primary.
        if let [first, last, primary, ..] = &range[..]
            && let Some([host, port, ..]) = primary.as_sequence()
        {
            ranges.push(SlotRange {
                host: Option::<String>::from_redis_value_ref(host)?.unwrap_or_default(),
                port: u16::from_redis_value_ref(port)?,
                first: u16::from_redis_value_ref(first)?,
                last: u16::from_redis_value_ref(last)?,
            });
        }
    }
    ranges.sort();
    Ok(ranges)
}

/// Like [`named_server`], for an address that is written as `host:port`.
pub(super) fn server_at(informant: &ConnectionInfo, address: &str) -> Option<ConnectionInfo> {
    let (host, port) = address.rsplit_once(':')?;
    Some(named_server(informant, host, port.parse().ok()?))
}

/// How to reach a server that `informant` has named: with the same scheme, login and database.
fn named_server(informant: &ConnectionInfo, host: &str, port: u16) -> ConnectionInfo {
    let mut address = match informant.addr() {
        tcp @ (ConnectionAddr::Tcp(..) | ConnectionAddr::TcpTls { .. }) => tcp.clone(),
        _ => ConnectionAddr::Tcp("localhost".into(), port),
    };
    if let ConnectionAddr::Tcp(address_host, address_port)
    | ConnectionAddr::TcpTls { host: address_host, port: address_port, .. } = &mut address
    {
        *address_port = port;
        // These name no host, and stand for the informant's own.
        if !["", "?", "0.0.0.0", "::"].contains(&host) {
            *address_host = host.trim_matches(['[', ']']).to_owned();
        }
    }
    informant.clone().set_addr(address)
}
