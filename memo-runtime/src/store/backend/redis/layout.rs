//! Finds every server that may hold keys at this moment, for a `clear`.
//!
//! Other commands can use an old slot map, because a wrong node redirects them. `SCAN` is never
//! redirected, so it needs more. News spreads slowly in a cluster, and only the node that is giving
//! a slot away knows for sure where the keys go. So every primary is asked for its own view.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use redis::{ConnectionAddr, ConnectionInfo, ErrorKind, RedisResult};

use super::commands::{cluster_command, parse};
use super::discovery::{SlotRange, parse_slot_ranges, server_at};
use super::servers::Servers;
use super::settings::Topology;

pub(super) struct Layout {
    /// The addresses of the servers that may hold keys, for [`primary_at`]. It is never empty.
    pub primaries: Vec<String>,
    /// It changes when a primary comes or goes, and when a slot changes its owner.
    pub fingerprint: u64,
    /// The keys of a slot may be on their way from one primary to another.
    pub may_be_migrating: bool,
}

/// What one node of a cluster says about the cluster.
struct NodeView {
    slots: Vec<SlotRange>,
    /// `None` if the user lacks the right to `CLUSTER NODES`.
    own_state: Option<NodeState>,
}

/// What a node's reply to `CLUSTER NODES` says about the node itself.
struct NodeState {
    /// It rises when the node gains a slot, so it shows a slot that has left and come back.
    epoch: String,
    is_migrating: bool,
    /// The nodes that it is sending keys to and that own no slot yet, so no slot map has them.
    new_nodes: Vec<ConnectionInfo>,
}

/// Asks the servers for their present layout.
pub(super) fn survey(servers: &Servers, progress: &dyn Fn()) -> RedisResult<Layout> {
    let mut hasher = DefaultHasher::new();
    if servers.settings.topology != Topology::Cluster {
        let map = servers.router.map(&servers.settings, progress)?;
        let primaries = vec![map.primaries[0].addr().to_string()];
        primaries.hash(&mut hasher);
        return Ok(Layout { primaries, fingerprint: hasher.finish(), may_be_migrating: false });
    }

    // An old map may name a node that has failed.
    servers.router.forget_map();
    let mut to_ask = servers.router.map(&servers.settings, progress)?.primaries.clone();
    let mut views: BTreeMap<String, NodeView> = BTreeMap::new();
    while let Some(node) = to_ask.pop() {
        let address = node.addr().to_string();
        if views.contains_key(&address) {
            continue;
        }
        let view = NodeView::ask(servers, &node, progress)?;
        for owned in view.slots.chunk_by(SlotRange::has_same_primary) {
            to_ask.push(owned[0].primary(&node));
        }
        if let Some(state) = &view.own_state {
            to_ask.extend_from_slice(&state.new_nodes);
        }
        views.insert(address, view);
    }

    let mut may_be_migrating = false;
    for (address, view) in &views {
        let state = view.own_state.as_ref();
        (address, &view.slots, state.map(|state| &state.epoch)).hash(&mut hasher);
        may_be_migrating |= state.is_none_or(|state| state.is_migrating);
    }
    let primaries = views.into_keys().collect();
    Ok(Layout { primaries, fingerprint: hasher.finish(), may_be_migrating })
}

/// How to reach the primary that a [`Layout`] has as `address`.
pub(super) fn primary_at(
    servers: &Servers,
    address: &str,
    progress: &dyn Fn(),
) -> RedisResult<ConnectionInfo> {
    let map = servers.router.map(&servers.settings, progress)?;
    let any_primary = &map.primaries[0];
    // Outside a cluster there is only one. If it has been replaced, the next survey shows that.
    if servers.settings.topology != Topology::Cluster {
        return Ok(any_primary.clone());
    }
    let invalid = (ErrorKind::Client, "the address of a node is not valid");
    Ok(server_at(any_primary, address).ok_or(invalid)?)
}

impl NodeView {
    fn ask(servers: &Servers, node: &ConnectionInfo, progress: &dyn Fn()) -> RedisResult<Self> {
        // In this order, a migration that ends between the two replies shows in both. In the other
        // order it would show in neither.
        let commands = [cluster_command("NODES"), cluster_command("SLOTS")];
        let [nodes, slots] = servers.run_on(node, &commands, progress)?;
        let own_state = match nodes {
            Err(error) if error.code() == Some("NOPERM") => None,
            nodes => NodeState::parse(node, &parse::<String>(nodes)?),
        };
        Ok(Self { slots: parse_slot_ranges(slots?)?, own_state })
    }
}

impl NodeState {
    /// Reads the reply of `node`. It has a line for each node, with these fields:
    ///
    /// ```text
    /// ID IP:PORT@BUS[,HOST] FLAGS MASTER PING PONG EPOCH LINK SLOTS...
    /// ```
    ///
    /// Among the node's own slots, `[SLOT->-ID]` is leaving and `[SLOT-<-ID]` is arriving.
    fn parse(node: &ConnectionInfo, reply: &str) -> Option<Self> {
        const FLAGS: usize = 2;
        const EPOCH: usize = 6;
        const SLOTS: usize = 8;
        let mut lines: Vec<Vec<&str>> =
            reply.lines().map(|line| line.split_whitespace().collect()).collect();
        lines.retain(|fields| fields.len() >= SLOTS);
        let own = lines.iter().find(|fields| fields[FLAGS].contains("myself"))?;

        let mut new_nodes = Vec::new();
        for other in lines.iter().filter(|fields| fields.len() == SLOTS) {
            let leaving_for_other = format!("->-{}]", other[0]);
            if own[SLOTS..].iter().any(|slot| slot.ends_with(&leaving_for_other)) {
                new_nodes.push(listed_node(node, other[1])?);
            }
        }
        let is_migrating = own[SLOTS..].iter().any(|slot| slot.starts_with('['));
        Some(Self { epoch: own[EPOCH].to_owned(), is_migrating, new_nodes })
    }
}

/// How to reach the node that `informant` lists as `IP:PORT@BUS[,HOST]`.
fn listed_node(informant: &ConnectionInfo, listing: &str) -> Option<ConnectionInfo> {
    let (ip_and_port, _) = listing.split_once('@')?;
    let (_, port) = ip_and_port.rsplit_once(':')?;
    // A cluster that is reached by names may have certificates for those names only.
    let uses_names = match informant.addr() {
        ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => {
            host.parse::<IpAddr>().is_err()
        }
        _ => false,
    };
    match listing.split(',').nth(1) {
        Some(host) if uses_names && !host.is_empty() => {
            server_at(informant, &format!("{host}:{port}"))
        }
        _ => server_at(informant, ip_and_port),
    }
}
