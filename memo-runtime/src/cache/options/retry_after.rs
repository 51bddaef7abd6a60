//! The `retry_after` option, which holds back the next run of a key after a failed one.
//!
//! The failed run's pending entry stays in the index, marked as a [`Failure`]. Until that ends, a
//! claim that finds it serves the stale value, or else repeats the error.

use std::sync::atomic::Ordering::SeqCst;

use crate::cache::shard::Shard;
use crate::cache::shard::failures::Failure;
use crate::clock::NEVER;
use crate::raw::SlotState;
use crate::wait::SharedError;

/// Removes the pending entry of a failed run, or keeps it as a failure.
///
/// A failure is of use only if later callers have something to get: an `error` to repeat, or an old
/// value.
pub(in crate::cache) fn remember_or_discard(
    shard: &mut Shard<'_>,
    id: u32,
    error: Option<&SharedError>,
    has_old_value: bool,
    allows_stale: bool,
) {
    let shared = shard.shared;
    let is_attached = shard.state(id) == SlotState::Pending;
    if !is_attached || shared.retry_after == 0 || (error.is_none() && !has_old_value) {
        shard.discard_pending(id);
        return;
    }
    let until = shared.clock.now().saturating_add(shared.retry_after);
    shared.remembered_failures.fetch_add(1, SeqCst);
    // Older failures make room first, even those with the same end time. If this shard has none, the
    // second call forgets the new one.
    shard.forget_excess_failures();
    let failure = Failure { until, error: error.cloned(), allows_stale };
    shard.writer.failures.get_or_insert_default().insert(id, failure);
    shard.forget_excess_failures();
    shard.apply_config(NEVER);
    shard.publish_next_expiry();
}

/// Forgets those of `ids` that are failures.
pub(in crate::cache) fn forget_failures(shard: &mut Shard<'_>, ids: &[u32]) {
    for &id in ids {
        if shard.writer.failure(id).is_some() {
            shard.detach(id);
        }
    }
}
