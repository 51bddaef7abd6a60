//! Tracks one function's changes to the store: `prime`, `invalidate`, `clear` and forced refreshes.
//!
//! A change that fails or is cancelled may leave an outdated record in the store. Its target then
//! goes to the *backlog*, from which a background thread retries it as an invalidation. Until the
//! retry succeeds, this process does not read that target from the store, and `flush` waits.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::message::NO_SENDER;
use crate::control::PendingWork;
use crate::store::backend::op::Key;
use crate::store::per_process::PerProcess;
use crate::sync::lock;

/// A backlog with more keys or more bytes than these limits is replaced by one `clear`.
const MAX_BACKLOG_KEYS: usize = 10_000;
const MAX_BACKLOG_BYTES: usize = 16 << 20;
/// How many targets are retried together.
const RETRY_PAGE: usize = 500;

/// The entries that a change applies to.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ChangeTarget {
    AllKeys,
    OneKey(Key),
}

impl ChangeTarget {
    fn key_bytes(&self) -> usize {
        match self {
            Self::AllKeys => 0,
            Self::OneKey(key) => key.len(),
        }
    }
}

#[derive(Default)]
pub(super) struct ChangeTracker {
    /// How many changes are in progress for each target.
    in_progress: PerProcess<BTreeMap<ChangeTarget, usize>>,
    backlog: Mutex<Backlog>,
}

impl ChangeTracker {
    /// Notes the start of a change. `own_sender` is the id that the cache signs messages with.
    pub fn begin(&self, target: ChangeTarget, own_sender: u64) -> PendingChange<'_> {
        let mut in_progress = self.in_progress.lock();
        let count = in_progress.entry(target.clone()).or_default();
        // Two concurrent changes may reach memory in one order and the store in the other. So the
        // later change leaves its message unsigned. This process then applies that message too,
        // drops the entry from memory, and next reads whatever the store has.
        let sender = if *count > 0 { NO_SENDER } else { own_sender };
        *count += 1;
        PendingChange { tracker: self, target, began: Instant::now(), sender, needs_retry: true }
    }

    pub fn add_to_backlog(&self, target: ChangeTarget) {
        lock(&self.backlog).add(target);
    }

    pub fn has_backlog(&self) -> bool {
        !lock(&self.backlog).failed_at.is_empty()
    }

    /// Whether the record of `key` may be outdated, because its invalidation awaits a retry.
    pub fn backlog_covers(&self, key: &Key) -> bool {
        let failed_at = &lock(&self.backlog).failed_at;
        !failed_at.is_empty()
            && (failed_at.contains_key(&ChangeTarget::AllKeys)
                || failed_at.contains_key(&ChangeTarget::OneKey(Arc::clone(key))))
    }

    /// The targets to retry next. They stay in the backlog until they are resolved.
    pub fn backlog_page(&self) -> Vec<ChangeTarget> {
        lock(&self.backlog).failed_at.keys().take(RETRY_PAGE).cloned().collect()
    }

    /// As [`Self::backlog_page`], for the whole backlog.
    pub fn backlog_targets(&self) -> Vec<ChangeTarget> {
        lock(&self.backlog).failed_at.keys().cloned().collect()
    }

    /// Removes `target` from the backlog after a successful change that started at `began`. The
    /// target stays if it failed after that time, because the change does not make up for that.
    pub fn resolve(&self, target: &ChangeTarget, began: Instant) {
        let mut backlog = lock(&self.backlog);
        if backlog.failed_at.get(target).is_some_and(|failed_at| *failed_at < began) {
            backlog.failed_at.remove(target);
            backlog.key_bytes -= target.key_bytes();
        }
        if backlog.failed_at.is_empty() {
            let pending = std::mem::take(&mut backlog.pending);
            // Unlock first, because ending the work wakes the tasks that are in a `flush`.
            drop(backlog);
            drop(pending);
        }
    }
}

/// The invalidations that have not reached the store.
#[derive(Default)]
struct Backlog {
    /// When a change of each target last failed.
    failed_at: BTreeMap<ChangeTarget, Instant>,
    /// The total length of the keys in `failed_at`.
    key_bytes: usize,
    /// Makes `flush` wait until `failed_at` is empty.
    pending: PendingWork,
}

impl Backlog {
    fn add(&mut self, target: ChangeTarget) {
        self.pending.add();
        let key_bytes = target.key_bytes();
        if self.failed_at.insert(target, Instant::now()).is_none() {
            self.key_bytes += key_bytes;
        }
        if self.failed_at.contains_key(&ChangeTarget::AllKeys)
            || self.failed_at.len() > MAX_BACKLOG_KEYS
            || self.key_bytes > MAX_BACKLOG_BYTES
        {
            self.failed_at = [(ChangeTarget::AllKeys, Instant::now())].into();
            self.key_bytes = 0;
        }
    }
}

/// A change in progress. If it is dropped unfinished, by an error or a cancellation, its target goes
/// to the backlog.
pub(super) struct PendingChange<'a> {
    tracker: &'a ChangeTracker,
    target: ChangeTarget,
    began: Instant,
    /// The sender id for this change's messages.
    pub sender: u64,
    needs_retry: bool,
}

impl PendingChange<'_> {
    /// Ends a change that has reached every version. This makes up for earlier failures too.
    pub fn succeed(mut self) {
        self.needs_retry = false;
        self.tracker.resolve(&self.target, self.began);
    }

    /// Ends a change that needs no retry, but that does not make up for earlier failures.
    pub fn dismiss(mut self) {
        self.needs_retry = false;
    }
}

impl Drop for PendingChange<'_> {
    fn drop(&mut self) {
        if self.needs_retry {
            self.tracker.add_to_backlog(self.target.clone());
        }
        let mut in_progress = self.tracker.in_progress.lock();
        match in_progress.get_mut(&self.target) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = in_progress.remove(&self.target),
        }
    }
}
