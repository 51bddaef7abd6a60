//! A cache's table of shards, and the way from a locked shard to one that can be changed.

use std::sync::Arc;

use super::common::Common;
use super::config::Config;
use super::lookup::Lookup;
use super::records::Records;
use super::shard::Shard;
use crate::raw::{self, Seats, Shape};
use crate::sync::{cores, size};

pub(crate) type Table = raw::Table<Lookup, Records>;
pub(crate) type Guard<'a> = raw::Guard<'a, Lookup, Records>;

/// The parts of a new cache. It may share its `seats` with other small ones, and its keys and its
/// values may each own something to drop.
pub(super) fn new(
    config: Arc<Config>,
    seats: Option<Seats>,
    shape: Shape,
    [keys_own, values_own]: [bool; 2],
) -> (Table, Common) {
    config.check_clock();
    // More than there are cores, because a thread that loses its core mid-hit keeps its seat.
    let own =
        || if config.local { Seats::local() } else { Seats::new((2 * cores()).max(size(8, 2))) };
    let (seats, inert) = (seats.unwrap_or_else(own), !(keys_own || values_own || config.heard));
    let common = Common::new(config, &seats, keys_own);
    (Table::new(common.shards, seats, shape, inert), common)
}

impl Common {
    /// Shuts the readers out of a locked shard, to change it. Their hits are applied first, since
    /// afterwards the ids may be gone, and [reclaiming](Shard::reclaim) forgets who has read.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn edit<'a>(&'a self, guard: &'a mut Guard<'_>, number: usize) -> Shard<'a> {
        let readers = if self.reads.is_some() { guard.readers() } else { 0 };
        let (entries, lookup, records) = guard.exclude();
        if self.reads.is_some() {
            records.apply_reads(readers, self);
        }
        Shard { common: self, number, lookup, records, entries }
    }
}
