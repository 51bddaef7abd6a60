//! A shard's part in `retry_after`: remembering failed runs, and forgetting them.

use std::sync::atomic::Ordering::SeqCst;

use super::failures::Failure;
use super::shard::Shard;
use crate::clock::NEVER;
use crate::wait::SharedError;

impl Shard<'_> {
    /// Keeps a pending entry whose run has failed, to hold back the next one.
    pub(super) fn remember(&mut self, id: u32, error: Option<SharedError>) {
        let until = self.common.clock.now().saturating_add(self.common.retry_after);
        self.common.remembered.fetch_add(1, SeqCst);
        // Others go first, even those that failed at the same instant.
        self.shed_failures();
        self.records.failures.get_or_insert_default().insert(id, Failure { until, error });
        self.shed_failures();
        self.refit(NEVER);
        self.publish_due();
    }

    /// Forgets those of `ids` that are failures.
    pub(super) fn forget_failures(&mut self, ids: &[u32]) {
        for &id in ids {
            if self.records.failure(id).is_some() {
                self.detach(id);
            }
        }
    }

    /// Forgets this shard's oldest failures while the cache has more than its capacity.
    pub(super) fn shed_failures(&mut self) {
        while self.common.remembered.load(SeqCst) > self.common.capacity() {
            let Some((_, id)) = self.records.first_failure() else { break };
            self.detach(id);
        }
    }
}
