//! What a shard holds beside its slab of entries.
//!
//! There are two parts. Hits read the [`ReaderState`] without the lock, so a writer must exclude
//! the readers before it changes that. Only the holder of the lock sees the [`WriterState`].

use std::sync::atomic::Ordering::Relaxed;

use super::expiry::{Expiry, Timestamps};
use super::failures::{Failure, Failures};
use super::in_flight::RunsInFlight;
use super::index::Index;
use super::nodes::EntryNodes;
use super::stats::ShardStats;
use super::tags::Tags;
use crate::cache::shared::SharedState;
use crate::clock::NEVER;
use crate::collections::Column;
use crate::front_cache::Words;
use crate::policy::{Evictor, MAX_FREQUENCY};
use crate::raw::{Header, RawGuard, RawTable, ShardReader};
use crate::wait::RunIds;

/// A cache's shards.
pub(crate) type ShardTable = RawTable<ReaderState, WriterState>;
/// A shard that this thread reads without the mutex.
pub(crate) type ShardReadGuard<'a> = ShardReader<'a, ReaderState, WriterState>;
/// A locked shard. Readers can still use it, until [`Shard::edit`](super::Shard::edit) excludes them.
pub(crate) type ShardGuard<'a> = RawGuard<'a, ReaderState, WriterState>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cache) enum Freshness {
    Fresh,
    /// The entry is past its deadline, but within the `stale` period that follows.
    Stale,
    /// The entry is past the `stale` period too, and only waits to be freed.
    Expired,
}

/// The part of a shard that hits read: where each entry is, and when it expires.
#[derive(Default)]
pub(crate) struct ReaderState {
    pub(in crate::cache) index: Index,
    /// `None` until an entry of this shard can expire.
    pub(in crate::cache) expiry: Option<Box<Expiry>>,
    /// `None` until `track` needs a node for one of this shard's entries.
    pub(in crate::cache) nodes: Option<Box<EntryNodes>>,
}

impl ReaderState {
    /// Records a use of a ready entry, or returns `None` if the entry is not fresh.
    ///
    /// The flag says that some of the cache's other entries have expired, so the caller should free
    /// them after the hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::cache) fn touch_if_fresh(
        &self,
        id: u32,
        header: &Header,
        shared: &SharedState,
    ) -> Option<bool> {
        let needs_maintenance = match &self.expiry {
            None => false,
            Some(expiry) => {
                let now = expiry.touch_if_fresh(id, header.time(), shared.clock)?;
                now >= shared.next_expiry()
            }
        };
        let frequency = header.frequency.load(Relaxed);
        if frequency < MAX_FREQUENCY {
            header.frequency.store(frequency + 1, Relaxed);
        }
        Some(needs_maintenance)
    }

    /// Puts a copy of a ready entry, whose key and value are `words`, in the front cache.
    #[cold]
    #[inline(never)]
    pub(in crate::cache) fn copy_to_front_cache(
        &self,
        id: u32,
        header: &Header,
        words: Words,
        shared: &SharedState,
    ) {
        let deadline = match &self.expiry {
            // A hit on a copy with no deadline skips the clock, and so would never notice that other
            // entries have expired. So in a shard with expiry, every copy gets a deadline.
            Some(expiry) => expiry.deadline(id, header.time()).min(NEVER - 1),
            None => NEVER,
        };
        header.in_front_cache.store(true, Relaxed);
        shared.front_cache.insert(header.hash(), words, deadline, shared.config.counts_hits);
    }

    pub(in crate::cache) fn timestamps(&self, id: u32, header: &Header) -> Timestamps {
        match &self.expiry {
            Some(expiry) => expiry.timestamps(id, header.time()),
            None => Timestamps::created_at(header.time()),
        }
    }

    /// The end of a ready entry's fresh period, or [`NEVER`].
    pub(in crate::cache) fn deadline(&self, id: u32, header: &Header) -> u64 {
        self.expiry.as_ref().map_or(NEVER, |expiry| expiry.deadline(id, header.time()))
    }

    pub(in crate::cache) fn freshness(
        &self,
        id: u32,
        header: &Header,
        shared: &SharedState,
    ) -> Freshness {
        let Some(expiry) = &self.expiry else { return Freshness::Fresh };
        let deadline = expiry.deadline(id, header.time());
        if shared.clock.before(deadline).is_some() {
            Freshness::Fresh
        } else if shared.clock.before(deadline.saturating_add(shared.stale)).is_some() {
            Freshness::Stale
        } else {
            Freshness::Expired
        }
    }
}

/// The part of a shard that only the holder of its lock sees.
///
/// The fields that every miss writes come first, so that they take few cache lines, and none that hits
/// read.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct WriterState {
    /// `None` until the cache has a capacity, or another reason to order its entries.
    pub(in crate::cache) policy: Option<Evictor>,
    pub(in crate::cache) run_ids: RunIds,
    pub(in crate::cache) stats: ShardStats,
    /// The shard has the policy and the expiry queue that it needs, and the cache's limits allow a
    /// value that has no weight or lifetime of its own. A change of the limits visits every shard
    /// before it returns, which updates this.
    pub(in crate::cache) keeps_plain_values: bool,
    /// The id at which the next search for orphans begins.
    pub(in crate::cache) orphan_cursor: u32,
    /// Empty unless the cache has `weight`.
    pub(super) weights: Column<u64>,
    pub(in crate::cache) tags: Tags,
    pub(in crate::cache) in_flight: RunsInFlight,
    /// `None` until `retry_after` remembers a failure.
    pub(in crate::cache) failures: Option<Box<Failures>>,
}

impl WriterState {
    /// Tells the policy about the hits that the reader slots in the mask `readers` have buffered.
    pub(in crate::cache) fn apply_buffered_hits(&mut self, readers: u64, shared: &SharedState) {
        if let (Some(buffers), Some(policy)) = (&shared.read_buffers, &mut self.policy) {
            buffers.drain(readers, &mut |ids| policy.touch(ids));
        }
    }

    /// Forgets the tags and the graph node of an entry that is leaving the index.
    #[inline]
    pub(super) fn forget_indexed(&mut self, reader: &mut ReaderState, id: u32) {
        if let Some(nodes) = &mut reader.nodes {
            nodes.release(id, &self.tags);
        }
        self.tags.remove(id);
    }

    /// The failure that pending entry `id` stands for, if its run has failed.
    #[inline]
    pub(in crate::cache) fn failure(&self, id: u32) -> Option<&Failure> {
        self.failures.as_ref()?.get(id)
    }

    /// The end time and the entry of the failure that ends first.
    pub(super) fn first_failure(&self) -> Option<(u64, u32)> {
        self.failures.as_ref()?.first()
    }

    pub(super) fn weight(&self, id: u32) -> u64 {
        self.weights.get(id).copied().unwrap_or(1)
    }
}
