//! A larger index, built a step at a time beside the one in use, so that no call pauses for it.

use super::View;
use crate::raw::index::{Blank, Index};
use crate::sync::size;

/// The most groups that one step clears, and the most ids that it moves. The index in use must last
/// until the end, with one more entry for each step, and that takes four at the least. A shard's first
/// index must take one step, because there is none in use to write to.
const STEP: usize = size(256, 4);

pub(super) enum Growth {
    Clearing(Blank),
    /// The new index has the live ids below this.
    Moving(Index, u32),
}

impl Growth {
    pub(super) fn new(ids: usize) -> Self {
        Self::Clearing(Blank::with_room(ids))
    }

    /// Returns the new index once it has every live id, all of which are below `bound`.
    pub(super) fn step(&mut self, view: &View, bound: u32) -> Option<Index> {
        if let Self::Clearing(blank) = self {
            *self = Self::Moving(blank.clear(STEP)?, 0);
        }
        let Self::Moving(index, moved) = self else { return None };
        let end = bound.min(moved.saturating_add(STEP as u32));
        for id in std::mem::replace(moved, end)..end {
            match view.slot(id).hash() {
                0 => {}
                hash => index.insert(hash, id),
            }
        }
        (end == bound).then(|| std::mem::take(index))
    }

    /// The new index, if a change to `id` must be made there too.
    #[inline]
    pub(super) fn mirror(&self, id: u32) -> Option<&Index> {
        match self {
            Self::Moving(index, moved) if id < *moved => Some(index),
            _ => None,
        }
    }
}
