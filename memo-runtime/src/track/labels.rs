//! Labels, by which a change finds the nodes that no entry leads to.
//!
//! A result can have dependants long after it has been evicted, or its cache has been dropped. An
//! invalidation of its key or of one of its tags must still reach them.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use crate::collections::ArenaId;

/// Equal hashes are taken for equal keys or tags, which can only remove too much. A cache or a clock
/// is named by its address. The order of the fields decides which labels form a range.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Label {
    /// The node's entry had a key with this hash, and has left its cache or been expired by hand.
    Key { cache: usize, hash: u32 },
    /// The node's entry has or had a tag with this hash.
    Tag { hash: u64, cache: usize },
    /// The node's entry must go at this time, on a manual clock other than its own.
    Deadline { clock: usize, time: u64 },
}

impl Label {
    const MIN: Self = Self::Key { cache: 0, hash: 0 };
    const MAX: Self = Self::Deadline { clock: usize::MAX, time: u64::MAX };
}

/// Pairs of a label and a node, in both orders.
pub(super) struct LabelIndex {
    by_label: BTreeSet<(Label, ArenaId)>,
    by_node: BTreeSet<(ArenaId, Label)>,
}

impl LabelIndex {
    pub(super) const fn new() -> Self {
        Self { by_label: BTreeSet::new(), by_node: BTreeSet::new() }
    }

    pub(super) fn insert(&mut self, node: ArenaId, label: Label) {
        self.by_label.insert((label, node));
        self.by_node.insert((node, label));
    }

    /// Removes every label of `node`.
    pub(super) fn remove(&mut self, node: ArenaId) {
        let all = (node, Label::MIN)..=(node, Label::MAX);
        while let Some(&(_, label)) = self.by_node.range(all.clone()).next() {
            self.by_node.remove(&(node, label));
            self.by_label.remove(&(label, node));
        }
    }

    /// The nodes that have one of `labels`.
    pub(super) fn find(&self, labels: RangeInclusive<Label>) -> Vec<ArenaId> {
        let (first, last) = labels.into_inner();
        let found = self.by_label.range((first, ArenaId::MIN)..=(last, ArenaId::MAX));
        found.map(|&(_, node)| node).collect()
    }
}
