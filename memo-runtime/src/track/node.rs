//! A node of the dependency graph. It stands for one result, or for the run that is making it.

use super::cache_in_graph::CacheId;
use crate::clock::NEVER;
use crate::collections::ArenaId;

/// Names a node within its partition.
pub(crate) type NodeId = ArenaId;
pub(super) type EdgeId = ArenaId;

/// A node of another partition, as that partition's number and the node's id there.
pub(super) type ForeignNode = (u8, NodeId);

/// A deadline that has passed on every clock. A result that was made from a stale value has it.
pub(super) const PASSED: u64 = 0;

/// What has happened to a result, and so must happen to everything that was made from it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    /// The result is wrong. Its dependants are removed.
    Invalidated,
    /// The result is old. The fresh period of its dependants ends, and their stale period begins.
    Expired,
}

/// Whether the results that are made from a node's result may be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// They may not. Every node begins so, and stays so unless its run ends with a value to keep.
    Uncacheable,
    /// They may not yet, because the node's tracked run is in flight and is still gaining inputs.
    Running,
    Cacheable,
}

/// Whether a [`Change`] has reached a node.
///
/// Only a valid node gains dependants. So if a change has reached a node, it has reached all of that
/// node's dependants too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Validity {
    Valid,
    /// An input has expired, and the node's entry is about to be expired too.
    Expiring,
    /// The node's entry, if it has one, is no longer fresh.
    Expired,
    /// An input has been invalidated. The node's entry, if it has one, is about to be removed.
    Outdated,
}

/// The facts about a node that take one bit each, to keep a node at 32 bytes.
#[derive(Clone, Copy)]
pub(super) enum Flag {
    /// The node's entry is in its cache, pending or ready.
    HasEntry = 1,
    HasLabels = 2,
    /// The node has a label for each of its entry's tags, of which there may be none.
    HasTagLabels = 4,
    /// The node is no result. It only collects inputs on behalf of its dependants.
    IsGroup = 8,
    /// The search in progress has been here.
    Visited = 16,
    /// The node is a group that keeps its one input in the graph, on behalf of a proxy.
    IsAnchor = 32,
}

/// A node stays in the graph while it has an entry, has dependants, is running or is an anchor.
pub(crate) struct Node {
    pub(super) cache: CacheId,
    /// When the results that are made from this one must expire, on the clock of `cache`.
    pub(super) deadline: u64,
    /// The head of the list of edges to this node's inputs.
    pub(super) first_input: Option<EdgeId>,
    /// The head of the list of edges from this node's dependants.
    pub(super) first_dependant: Option<EdgeId>,
    /// For a proxy, the node that it stands for. That is in the same partition as its [twin](Self::twin).
    pub(super) original: Option<NodeId>,
    /// The hash and the shard of the node's entry. A proxy or an anchor keeps its twin here instead.
    pub(super) hash: u32,
    pub(super) shard: u8,
    pub(super) phase: Phase,
    pub(super) validity: Validity,
    flags: u8,
}

impl Node {
    pub(super) fn new(cache: CacheId, shard: u8, hash: u32, flag: Flag) -> Self {
        Self {
            cache,
            deadline: NEVER,
            first_input: None,
            first_dependant: None,
            original: None,
            hash,
            shard,
            phase: Phase::Uncacheable,
            validity: Validity::Valid,
            flags: flag as u8,
        }
    }

    pub(super) fn has(&self, flag: Flag) -> bool {
        self.flags & flag as u8 != 0
    }

    /// Sets or clears a flag, and returns whether it was set before.
    pub(super) fn replace(&mut self, flag: Flag, set: bool) -> bool {
        let was_set = self.has(flag);
        self.flags = if set { self.flags | flag as u8 } else { self.flags & !(flag as u8) };
        was_set
    }

    /// The anchor of a proxy, or the proxy of an anchor.
    pub(super) fn twin(&self) -> ForeignNode {
        (self.shard, NodeId::new(self.hash).expect("the node has a twin"))
    }

    pub(super) fn set_twin(&mut self, (partition, id): ForeignNode) {
        self.shard = partition;
        self.hash = id.get();
    }

    /// Whether the node is a proxy whose original had no value to keep when it was last looked at.
    pub(super) fn is_unsettled_proxy(&self) -> bool {
        self.original.is_some() && self.phase != Phase::Cacheable
    }

    pub(super) fn has_expired(&self) -> bool {
        matches!(self.validity, Validity::Expiring | Validity::Expired)
    }

    /// Whether a change to an input would matter to this node's own entry, proxy or run. An outdated
    /// run whose entry is gone can be neither joined nor stored, so no further change matters to it.
    pub(super) fn is_live(&self) -> bool {
        self.has(Flag::HasEntry)
            || self.has(Flag::IsAnchor)
            || (self.phase == Phase::Running && self.validity != Validity::Outdated)
    }

    /// Whether the node has dependants, or may gain some after its entry has left. A running node may,
    /// because its result can become a provisional value.
    pub(super) fn needs_labels(&self) -> bool {
        self.first_dependant.is_some() || self.phase == Phase::Running
    }

    /// Whether a change to an input would matter to this node or to a dependant.
    pub(super) fn needs_inputs(&self) -> bool {
        self.is_live() || self.first_dependant.is_some()
    }
}
