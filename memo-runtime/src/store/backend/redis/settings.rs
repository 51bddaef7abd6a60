//! What the user has chosen for a Redis store's connections.

use std::time::Duration;

use redis::ConnectionInfo;

#[cfg(feature = "redis-tls")]
use super::tls::Certificates;

#[derive(Clone)]
pub(super) struct RedisSettings {
    pub topology: Topology,
    /// The servers in the user's URLs. It is empty if any URL is not valid.
    pub seeds: Vec<ConnectionInfo>,
    /// How long a server may be silent.
    pub timeout: Duration,
    #[cfg(feature = "redis-tls")]
    pub certificates: Certificates,
}

/// What the seeds are.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Topology {
    /// The seed is the one server that holds all keys.
    Single,
    /// The seeds are some nodes of a cluster.
    Cluster,
    /// The seeds are sentinels, which name the master of the service that has this name.
    Sentinel(String),
}
