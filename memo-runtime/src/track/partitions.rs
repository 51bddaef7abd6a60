//! The partitions of the dependency graph, and their locks.
//!
//! Threads are given the partitions in turn. A run and its node belong to the partition of the run
//! around it, or else to that of the thread which began it. So a thread that records its own runs takes
//! a lock, and writes memory, that other threads seldom touch. A change is rarer than a use, and locks
//! the [`WholeGraph`].
//!
//! A thread often evicts an entry that another thread has made. It does not free the node itself, but
//! puts it in the *inbox* of the node's partition, whose own thread releases it a little later. Until
//! then the node has no label, and no change could find it. So [`WholeGraph::lock`] empties every inbox
//! first. A node is posted under its shard's lock, so a change that has found the entry gone finds the
//! node in the inbox, or already released.
//!
//! Partitions are locked in the order of their numbers. Nothing is locked under an inbox's lock.

use std::cell::Cell;
use std::mem;
use std::ops::{Deref, DerefMut, Index, IndexMut};
use std::sync::atomic::Ordering::Relaxed;

use super::graph::DependencyGraph;
use super::node::{ForeignNode, Node, NodeId};
use super::tracker::Tracker;
use crate::sync::{
    AtomicUsize, Mutex, MutexGuard, cores, global, lock, lock_briefly_held, size, thread_local,
};
use crate::wait::{MAX_PARTITIONS, RunId, partition_number};

const COUNT: usize = size(MAX_PARTITIONS as usize, 2);
/// A partition empties its inbox each time that it has gained this many nodes. A longer batch would
/// make a thread that wants the partition's lock meanwhile go to sleep.
const NODES_PER_EMPTYING: usize = size(8, 3);
/// A thread that fills an inbox this far empties it, because the partition's own threads may be idle.
const INBOX_LIMIT: usize = size(256, 2);

/// Keeps a value off the cache lines of its neighbours.
#[repr(align(128))]
struct Padded<T>(T);

struct PartitionState {
    tracker: Tracker,
    /// Counts up to [`NODES_PER_EMPTYING`].
    new_nodes: usize,
}

global! {
    static STATES: [Padded<Mutex<PartitionState>>; COUNT] =
        [const { Padded(Mutex::new(PartitionState { tracker: Tracker::new(), new_nodes: 0 })) }; COUNT];
}
global! {
    /// For each partition, the nodes that other partitions want it to release.
    static INBOXES: [Padded<Mutex<Vec<NodeId>>>; COUNT] = [const { Padded(Mutex::new(Vec::new())) }; COUNT];
}
global! {
    /// How many threads have been given a partition. It changes only under the first partition's lock.
    static THREADS: AtomicUsize = AtomicUsize::new(0);
}

thread_local! {
    static OWN_PARTITION: Cell<Option<Partition>> = const { Cell::new(None) };
}

/// How many partitions the threads share out. More than one for each core would only add proxies.
fn partition_count() -> usize {
    cores().clamp(2, COUNT)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Partition(u8);

impl Partition {
    const FIRST: Self = Self(0);

    /// The partition of a tracked run.
    #[inline]
    pub(crate) fn of_run(run: RunId) -> Self {
        Self(partition_number(run))
    }

    /// The partition for a run that this thread begins, perhaps on behalf of a `related` tracked run.
    pub(crate) fn for_new_run(related: Option<RunId>) -> Self {
        related.map_or_else(Self::of_thread, Self::of_run)
    }

    /// This thread's partition. The caller must hold no partition's lock, since the first call takes one.
    #[inline]
    fn of_thread() -> Self {
        OWN_PARTITION.with(Cell::get).unwrap_or_else(Self::give_to_thread)
    }

    #[cold]
    fn give_to_thread() -> Self {
        let count = partition_count();
        let _first = Self::FIRST.lock();
        let partition = Self((THREADS.fetch_add(1, Relaxed) % count) as u8);
        OWN_PARTITION.with(|own| own.set(Some(partition)));
        partition
    }

    pub(crate) fn number(self) -> u8 {
        self.0
    }

    #[inline]
    pub(crate) fn lock(self) -> LockedPartition {
        LockedPartition {
            partition: self,
            state: lock_briefly_held(&STATES[usize::from(self.0)].0),
        }
    }

    /// Locks this partition and a different one, and returns them in that order.
    pub(super) fn lock_with(self, other: Self) -> (LockedPartition, LockedPartition) {
        if self.0 < other.0 {
            let own = self.lock();
            (own, other.lock())
        } else {
            let other = other.lock();
            (self.lock(), other)
        }
    }

    fn inbox(self) -> MutexGuard<'static, Vec<NodeId>> {
        lock(&INBOXES[usize::from(self.0)].0)
    }
}

/// Names a node in the whole graph.
#[derive(Clone, Copy)]
pub(crate) struct GlobalNode {
    pub(crate) partition: Partition,
    pub(crate) id: NodeId,
}

impl GlobalNode {
    pub(super) fn from_foreign((number, id): ForeignNode) -> Self {
        Self { partition: Partition(number), id }
    }

    pub(super) fn to_foreign(self) -> ForeignNode {
        (self.partition.0, self.id)
    }

    /// [Releases](DependencyGraph::release) the node now if it is in this thread's partition, and
    /// otherwise before the next change. The caller must hold no partition's lock.
    #[inline]
    pub(crate) fn release(self) {
        if self.partition == Partition::of_thread() {
            self.partition.lock().graph.release(self.id);
        } else if self.post() >= INBOX_LIMIT {
            self.partition.lock().empty_inbox();
        }
    }

    /// Puts the node in its partition's inbox, and returns how many are there.
    fn post(self) -> usize {
        let mut inbox = self.partition.inbox();
        inbox.push(self.id);
        inbox.len()
    }
}

pub(crate) struct LockedPartition {
    partition: Partition,
    state: MutexGuard<'static, PartitionState>,
}

impl LockedPartition {
    /// Counts a node that is about to be added, and empties the inbox after every few. So the nodes that
    /// wait to be freed stay few.
    #[inline]
    pub(crate) fn count_new_node(&mut self) {
        self.state.new_nodes += 1;
        if self.state.new_nodes == NODES_PER_EMPTYING {
            self.state.new_nodes = 0;
            self.empty_inbox();
        }
    }

    /// Releases the nodes in the inbox, and posts the anchors that this partition no longer needs.
    /// Returns true if it has posted any.
    pub(crate) fn empty_inbox(&mut self) -> bool {
        let released = mem::take(&mut *self.partition.inbox());
        for node in released {
            self.graph.release(node);
        }
        let anchors = mem::take(&mut self.graph.unused_anchors);
        for &anchor in &anchors {
            GlobalNode::from_foreign(anchor).post();
        }
        !anchors.is_empty()
    }
}

impl Deref for LockedPartition {
    type Target = Tracker;

    #[inline]
    fn deref(&self) -> &Tracker {
        &self.state.tracker
    }
}

impl DerefMut for LockedPartition {
    #[inline]
    fn deref_mut(&mut self) -> &mut Tracker {
        &mut self.state.tracker
    }
}

/// All the partitions that are in use, locked. No other can come into use meanwhile, since that needs
/// the first one's lock.
pub(crate) struct WholeGraph(Vec<LockedPartition>);

impl WholeGraph {
    /// Locks the partitions, and empties their inboxes. Every anchor that is left then has its proxy, which
    /// a search relies on.
    pub(crate) fn lock() -> Self {
        let count = partition_count();
        let mut locked = Vec::with_capacity(count);
        locked.push(Partition::FIRST.lock());
        for number in 1..THREADS.load(Relaxed).min(count) {
            locked.push(Partition(number as u8).lock());
        }
        // Releasing an anchor can free a proxy, whose own anchor is in an inbox that has had its turn.
        let mut has_posted = true;
        while has_posted {
            has_posted = false;
            for partition in &mut locked {
                has_posted |= partition.empty_inbox();
            }
        }
        Self(locked)
    }

    #[cfg(all(test, memo_shuttle))]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(|partition| partition.is_empty())
    }

    pub(super) fn tracker(&mut self, partition: Partition) -> &mut Tracker {
        &mut self.0[usize::from(partition.0)]
    }

    pub(super) fn graph(&self, partition: Partition) -> &DependencyGraph {
        &self.0[usize::from(partition.0)].graph
    }

    /// Collects the nodes that `find` finds in each partition.
    pub(super) fn find(&self, find: impl Fn(&DependencyGraph) -> Vec<NodeId>) -> Vec<GlobalNode> {
        let mut found = Vec::new();
        for locked in &self.0 {
            let partition = locked.partition;
            found.extend(find(&locked.graph).into_iter().map(|id| GlobalNode { partition, id }));
        }
        found
    }
}

impl Index<GlobalNode> for WholeGraph {
    type Output = Node;

    #[inline]
    fn index(&self, node: GlobalNode) -> &Node {
        &self.graph(node.partition).nodes[node.id]
    }
}

impl IndexMut<GlobalNode> for WholeGraph {
    #[inline]
    fn index_mut(&mut self, node: GlobalNode) -> &mut Node {
        &mut self.tracker(node.partition).graph.nodes[node.id]
    }
}
