//! A caller's claim on a pending entry, and the older entries that its result will replace.

use crate::cache::core::AnyCore;
use crate::cache::reclaim::{ProtectedEntry, protect};
use crate::cache::shard::Shard;
use crate::policy::Policy;
use crate::raw::SlotState;
use crate::wait::RunId;

/// The right and the duty to complete a pending entry.
///
/// A ticket borrows nothing, so it can move to a background job, and a batch can hold many. The
/// entry keeps its id until the ticket is completed or abandoned, even if it is invalidated.
#[derive(Clone, Copy)]
pub struct Ticket {
    /// The run that will give the entry its value. All the tickets of a batch have the same one.
    pub(crate) run: RunId,
    /// When the run began, if it is timed.
    pub(crate) started_at: u64,
    pub(in crate::cache) id: u32,
    /// How many runs this run's time stands for in the statistics. Zero if it is not timed.
    pub(crate) sample_weight: u16,
    pub(super) shard: u8,
    pub(crate) superseded: Superseded,
}

/// What the key already had when a run began. The run's result will replace it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Superseded {
    Nothing,
    /// Other runs or failures, but no value.
    Attempts,
    /// Whatever the key has, even a fresh value. A run gets this if `valid_if` has rejected the value.
    /// A forced refresh gets it even if the key has no entries, because tracked entries may have been
    /// made from a value that has since been evicted.
    Entries,
    /// A stale value. The caller gets that value if the run fails.
    StaleValue,
}

impl Ticket {
    #[inline]
    pub(in crate::cache) fn shard(&self) -> usize {
        usize::from(self.shard)
    }

    /// Keeps the key of the pending entry readable outside the lock.
    pub(super) fn protect_key<'a>(&self, core: &'a dyn AnyCore) -> ProtectedEntry<'a> {
        protect(core, &mut core.table().lock(self.shard()), self.shard(), self.id)
    }

    /// Calls `visit` with the key of the pending entry, outside the lock.
    #[cfg(feature = "store")]
    pub(crate) fn with_key<K, V, T>(
        &self,
        core: &crate::cache::core::Core<K, V>,
        visit: impl FnOnce(&K) -> T,
    ) -> T {
        visit(core.types.key(self.protect_key(core).entry()))
    }

    /// Gives the pending entry those of `tags` that it lacks, unless its run has been detached.
    #[cfg(feature = "store")]
    pub(crate) fn add_tags(&self, core: &dyn AnyCore, tags: &[String]) {
        let mut guard = core.table().lock(self.shard());
        let shard = Shard::edit(core.shared(), &mut guard, self.shard());
        if shard.state(self.id) == SlotState::Pending {
            let own = shard.writer.tags.of(self.id);
            let lacking: Vec<String> =
                tags.iter().filter(|tag| !own.contains(tag)).cloned().collect();
            shard.writer.tags.insert(self.id, &lacking);
            if let Some(nodes) = &shard.reader.nodes {
                nodes.add_tag_labels(self.id, &shard.writer.tags);
            }
        }
    }

    /// For a run whose result is about to be stored outside the core. Returns false if the run has
    /// been detached, and its result must not be stored.
    ///
    /// Otherwise this detaches the key's older runs and retires its ready entry, which the run's
    /// completion then drops. So no older result can be served or stored after this one.
    pub(crate) fn supersede_older_entries(&self, core: &dyn AnyCore) -> bool {
        let mut guard = core.table().lock(self.shard());
        let mut shard = Shard::edit(core.shared(), &mut guard, self.shard());
        if shard.state(self.id) != SlotState::Pending {
            return false;
        }
        if self.superseded != Superseded::Nothing {
            let mut older = settled_entries(core, &shard, self.id);
            older.extend(shard.writer.in_flight.older_runs(self.id));
            let freed = shard.supersede(&older);
            core.shared().adjust_weight(0, freed);
        }
        true
    }

    /// Records the run's time, and takes the ticket from its owner, who then has nothing to abandon.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn consume(ticket: &mut Option<Self>, shard: &mut Shard<'_>, now: u64) {
        let Some(Self { sample_weight, started_at, .. }) = *ticket else { return };
        if sample_weight != 0 {
            let time_every_run = shard.shared.config.policy == Policy::Cost;
            shard.writer.stats.end_timed_run(sample_weight, started_at, now, time_every_run);
        }
        *ticket = None;
    }
}

/// The ready entry and the remembered failures of the key of pending entry `id`.
pub(in crate::cache) fn settled_entries(
    core: &dyn AnyCore,
    shard: &Shard<'_>,
    id: u32,
) -> Vec<u32> {
    let own_entry = shard.entries.entry(id);
    let mut settled = Vec::new();
    shard.for_each_match(
        shard.entries.header(id).hash(),
        |other| core.have_equal_keys(own_entry, other),
        |other| {
            if shard.state(other) == SlotState::Ready || shard.writer.failure(other).is_some() {
                settled.push(other);
            }
        },
    );
    settled
}
