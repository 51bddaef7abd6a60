//! Remembers which records this process has read, so that `max_bytes` does not evict them.
//!
//! Records are evicted in the order of their ids. To *promote* a record is to give it the highest
//! id. That rewrites the record, so a read only notes the id here. The record is promoted later, by
//! the maintenance thread or by the write that would have evicted it.
//!
//! A new record's id exceeds the last one by the record's size, so the distance from an id to the
//! highest tells how many bytes have been stored since. A record that is near the highest id is in
//! no danger, and is not promoted. While nothing is stored, reads therefore stop causing writes.

use std::collections::BTreeSet;
use std::mem;

use crate::store::per_process::PerProcess;

/// Reads of further records are not noted until the maintenance thread has come by.
const MAX_IDS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct RecentReads {
    ids: PerProcess<BTreeSet<i64>>,
}

impl RecentReads {
    pub fn note(&self, id: i64) {
        let mut ids = self.ids.lock();
        if ids.len() < MAX_IDS {
            ids.insert(id);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.ids.lock().is_empty()
    }

    /// Forgets the reads of records that are in no danger.
    pub fn forget_safe(&self, highest_id: i64, max_bytes: i64) {
        self.ids.lock().split_off(&first_safe_id(highest_id, max_bytes));
    }

    /// Forgets the read of record `id`, and returns whether there was one.
    pub fn take(&self, id: i64) -> bool {
        self.ids.lock().remove(&id)
    }

    /// Forgets all reads. Returns the ids of the records that should be promoted, lowest first.
    pub fn take_at_risk(&self, highest_id: i64, max_bytes: i64) -> Vec<i64> {
        let ids = mem::take(&mut *self.ids.lock());
        ids.range(..first_safe_id(highest_id, max_bytes)).copied().collect()
    }
}

/// A record is in no danger until an eighth of `max_bytes` has been stored after it.
fn first_safe_id(highest_id: i64, max_bytes: i64) -> i64 {
    highest_id.saturating_sub(max_bytes / 8)
}
