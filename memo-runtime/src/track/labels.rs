//! Finds the nodes that no entry leads to.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use crate::collections::Id;

/// Equal hashes are taken for equal keys or tags, which can only remove too much.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Label {
    /// The entry is gone, and its key had this hash.
    Key(u32),
    /// The entry is gone, and had a tag with this hash.
    Tag(u64),
    /// The entry must go at this time on a manual clock other than its own.
    Due(u64),
}

/// A label, after the address of the cache or the clock to which it applies.
type Qualified = (usize, Label);

pub(super) struct Labels {
    nodes: BTreeSet<(Qualified, Id)>,
    of_node: BTreeSet<(Id, Qualified)>,
}

impl Labels {
    pub(super) const fn new() -> Self {
        Self { nodes: BTreeSet::new(), of_node: BTreeSet::new() }
    }

    pub(super) fn insert(&mut self, node: Id, address: usize, label: Label) {
        self.nodes.insert(((address, label), node));
        self.of_node.insert((node, (address, label)));
    }

    pub(super) fn remove(&mut self, node: Id) {
        let all = (node, (0, Label::Key(0)))..=(node, (usize::MAX, Label::Due(u64::MAX)));
        while let Some(&(_, label)) = self.of_node.range(all.clone()).next() {
            self.of_node.remove(&(node, label));
            self.nodes.remove(&(label, node));
        }
    }

    pub(super) fn find(&self, address: usize, labels: RangeInclusive<Label>) -> Vec<Id> {
        let (first, last) = labels.into_inner();
        let found = self.nodes.range(((address, first), Id::MIN)..=((address, last), Id::MAX));
        found.map(|found| found.1).collect()
    }
}
