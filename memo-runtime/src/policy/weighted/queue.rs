//! A queue in which an entry waits for a time that is inversely proportional to its weight.
//!
//! This is the order of GreedyDual-Size. An entry's *rank* is the queue's *floor* when the entry
//! joined, plus one over its weight. The entry with the lowest rank is the front, and its departure
//! raises the floor to that rank. If all weights are equal, the queue is first-in, first-out.
//!
//! Weights are rounded down to a power of two, their *class*. The entries of one class join in the
//! order of their ranks, so each class is a plain list, and no heap is needed.

use crate::collections::{Links, List};
use crate::policy::ghosts::Queue;

/// Each new entry raises the floor by this part of its own wait. So no two ranks are equal, and
/// ranks show which of two shards has the older entry.
const TIE_BREAK: f64 = 1.0 / (1 << 24) as f64;

/// The base-two logarithm of a weight, rounded down.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Class(u8);

impl Class {
    /// `weight` must not be zero.
    pub(super) fn of(weight: u64) -> Self {
        Self(weight.ilog2() as u8)
    }

    /// The least weight in the class.
    pub(super) fn weight(self) -> f64 {
        power_of_two(i32::from(self.0))
    }

    /// How far above the floor an entry of this class starts.
    fn wait(self) -> f64 {
        power_of_two(-i32::from(self.0))
    }
}

/// Builds the number from its exponent field, which is much faster than `powi`.
fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

/// What the policy records about an entry.
#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    pub(super) rank: f64,
    /// When the entry last joined its queue, counted in its shard's insertions.
    pub(super) joined: u32,
    pub(super) class: Class,
    pub(super) queue: Queue,
}

/// The entry that has the lowest rank in a list or a queue.
#[derive(Clone, Copy)]
struct Front {
    id: u32,
    rank: f64,
}

impl Default for Front {
    /// Stands for no entry. Any entry ranks below it.
    fn default() -> Self {
        Self { id: 0, rank: f64::INFINITY }
    }
}

#[derive(Default)]
struct ClassList {
    list: List,
    /// Meaningless while the list is empty.
    front: Front,
}

#[derive(Default)]
pub(super) struct RankedQueue {
    /// The list of each class, up to the heaviest that has been seen.
    classes: Vec<ClassList>,
    /// A bit for each class whose list has entries.
    occupied: u64,
    front: Front,
    floor: f64,
    len: u32,
    weight: u64,
}

impl RankedQueue {
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    /// The total weight of the entries.
    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn front(&self) -> Option<u32> {
        (self.len != 0).then_some(self.front.id)
    }

    /// The rank of the front, or infinity if the queue is empty.
    pub(super) fn lowest_rank(&self) -> f64 {
        self.front.rank
    }

    pub(super) fn floor(&self) -> f64 {
        self.floor
    }

    pub(super) fn raise_floor(&mut self, rank: f64) {
        if rank > self.floor {
            self.floor = rank;
        }
    }

    /// Returns the ids, lowest rank first.
    pub(super) fn sorted(&self, links: &Links<Node>) -> Vec<u32> {
        let mut ids: Vec<u32> =
            self.classes.iter().flat_map(|class| class.list.iter(links)).collect();
        ids.sort_by(|&a, &b| links.data(a).rank.total_cmp(&links.data(b).rank));
        ids
    }

    /// Adds an entry, and sets the rank in its `node`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn push(&mut self, links: &mut Links<Node>, id: u32, weight: u64, node: Node) {
        let (index, wait) = (usize::from(node.class.0), node.class.wait());
        self.floor += wait * TIE_BREAK;
        let rank = self.floor + wait;
        if index >= self.classes.len() {
            self.add_classes(index + 1);
        }
        let class = &mut self.classes[index];
        if class.list.len() == 0 {
            class.front = Front { id, rank };
            self.occupied |= 1 << index;
            if rank < self.front.rank {
                self.front = class.front;
            }
        }
        class.list.push_back(links, id, Node { rank, ..node });
        self.len += 1;
        self.weight = self.weight.wrapping_add(weight);
    }

    fn add_classes(&mut self, count: usize) {
        self.classes.reserve_exact(count - self.classes.len());
        self.classes.resize_with(count, ClassList::default);
    }

    /// Removes `id`, which must be in this queue. The floor stays as it is.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn remove(&mut self, links: &mut Links<Node>, id: u32, weight: u64) {
        let index = usize::from(links.data(id).class.0);
        let class = &mut self.classes[index];
        class.list.remove(links, id);
        match class.list.front() {
            Some(id) => class.front = Front { id, rank: links.data(id).rank },
            None => self.occupied &= !(1 << index),
        }
        self.len -= 1;
        self.weight = self.weight.wrapping_sub(weight);
        self.find_front();
    }

    #[inline]
    fn find_front(&mut self) {
        let mut lowest = Front::default();
        let mut remaining = self.occupied;
        while remaining != 0 {
            let front = self.classes[remaining.trailing_zeros() as usize].front;
            remaining &= remaining - 1;
            if front.rank < lowest.rank {
                lowest = front;
            }
        }
        self.front = lowest;
    }
}
