//! The part of a shard that only the holder of its lock sees.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::common::Common;
use super::counts::Counts;
use super::expiry::Life;
use super::failures::{Failure, Failures};
use super::nodes::{Nodes, Subject};
use super::runs::Runs;
use super::tags::Tags;
use crate::collections::Column;
use crate::fork;
use crate::policy::Evictor;
use crate::wait::RunId;

/// How many numbers for runs a shard takes at once.
const RUN_BLOCK: u64 = 1 << 16;
/// The bits of a run's number from this one up count the forks before it.
const FORKS: u32 = 56;

/// Whether a run began before this process was forked, so that it may never end here.
#[inline]
pub(super) fn is_inherited(run: RunId) -> bool {
    (run >> FORKS) as u8 != fork::generation() as u8
}

#[cold]
fn next_block() -> RunId {
    static BLOCKS: AtomicU64 = AtomicU64::new(0);
    fork::watch();
    (u64::from(fork::generation()) << FORKS) + BLOCKS.fetch_add(1, Relaxed) * RUN_BLOCK
}

/// What every miss writes comes first, to take few cache lines.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Records {
    pub(super) policy: Option<Evictor>,
    /// The number of the latest run, rounded up to an even one.
    pub(super) last_run: RunId,
    pub(super) counts: Counts,
    /// Where the search for identities that are gone has got to.
    pub(super) cursor: u32,
    pub(super) weights: Column<u64>,
    pub(super) tags: Tags,
    pub(super) runs: Runs,
    pub(super) nodes: Option<Box<Nodes>>,
    pub(super) failures: Option<Box<Failures>>,
}

impl Records {
    /// Tells the policy of the hits that the seats in `readers` have noted.
    pub(super) fn apply_reads(&mut self, readers: u64, common: &Common) {
        if let (Some(reads), Some(policy)) = (&common.reads, &mut self.policy) {
            reads.drain(readers, &mut |ids| policy.touch(ids));
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn next_run(&mut self, tracked: bool) -> RunId {
        if self.last_run % RUN_BLOCK == 0 || is_inherited(self.last_run) {
            self.last_run = next_block();
        }
        self.last_run += 2;
        self.last_run - u64::from(tracked)
    }

    /// Forgets what an entry has only while it is in the index.
    #[inline]
    pub(super) fn unindex(&mut self, id: u32) {
        if let Some(nodes) = &mut self.nodes {
            nodes.release(id, &self.tags);
        }
        self.tags.remove(id);
    }

    /// As [`Nodes::record`].
    pub(super) fn record_use(
        &mut self,
        user: RunId,
        entry: Subject<'_>,
        life: Option<Life>,
    ) -> bool {
        self.nodes.get_or_insert_default().record(user, entry, life)
    }

    /// What is remembered of a pending entry's run, if that has failed.
    #[inline]
    pub(super) fn failure(&self, id: u32) -> Option<&Failure> {
        self.failures.as_ref()?.get(id)
    }

    pub(super) fn first_failure(&self) -> Option<(u64, u32)> {
        self.failures.as_ref()?.first()
    }

    pub(super) fn weight(&self, id: u32) -> u64 {
        self.weights.get(id).copied().unwrap_or(1)
    }
}
