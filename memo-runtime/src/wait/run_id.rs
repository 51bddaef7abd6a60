//! The ids of runs, which are unique in the process and tell a little about each run.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::fork;

/// Names one run of a body. A later run in the same shard has a greater id. The id is odd if the run
/// is tracked, and the next bits then name its partition of the dependency graph. The top bits count
/// the forks that led to the process in which the run began.
pub(crate) type RunId = u64;

/// How many ids a shard reserves at once, so that it seldom touches the process-wide counter. A
/// `Last` can make a new shard for each miss, and much longer blocks would then use the ids up.
const BLOCK_LEN: u64 = 1 << 7;
const FORK_COUNT_SHIFT: u32 = 56;

/// How many partitions the id of a tracked run can tell apart.
pub(crate) const MAX_PARTITIONS: u8 = 8;
/// A tracked run uses up this many ids, so that it can choose one that names its partition.
const TRACKED_STEP: u64 = 2 * MAX_PARTITIONS as u64;
const _: () = assert!(BLOCK_LEN % TRACKED_STEP == 0);

#[inline]
pub(crate) fn is_tracked(run: RunId) -> bool {
    run % 2 == 1
}

/// The number that was given to [`RunIds::next_tracked`].
#[inline]
pub(crate) fn partition_number(run: RunId) -> u8 {
    (run % TRACKED_STEP / 2) as u8
}

/// Whether a run began before this process was forked. Its thread may not exist here.
#[inline]
pub(crate) fn began_before_fork(run: RunId) -> bool {
    (run >> FORK_COUNT_SHIFT) as u8 != fork::generation() as u8
}

/// A shard's source of run ids. Two values are equal if no id was taken between them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct RunIds {
    /// The latest id, or an even number above it that no run will get.
    latest: RunId,
}

impl RunIds {
    #[inline]
    pub(crate) fn next(&mut self) -> RunId {
        if self.latest % BLOCK_LEN == 0 || began_before_fork(self.latest) {
            self.latest = reserve_block();
        }
        self.latest += 2;
        self.latest
    }

    pub(crate) fn next_tracked(&mut self, partition_number: u8) -> RunId {
        let mut start = self.latest.next_multiple_of(TRACKED_STEP);
        if start % BLOCK_LEN == 0 || began_before_fork(self.latest) {
            start = reserve_block();
        }
        self.latest = start + TRACKED_STEP;
        start + 2 * u64::from(partition_number) + 1
    }
}

fn reserve_block() -> RunId {
    static BLOCKS: AtomicU64 = AtomicU64::new(0);
    fork::watch();
    (u64::from(fork::generation()) << FORK_COUNT_SHIFT) + BLOCKS.fetch_add(1, Relaxed) * BLOCK_LEN
}
