//! One cache's records in a store: reading them, and replacing or invalidating them.
//!
//! A change takes these steps, in this order:
//!
//! 1. Revoke this cache's leases, so that its runs in flight write nothing.
//! 2. Change the records in the store, which also ends the leases of other processes.
//! 3. Append an invalidation message to the log. If the message came first, a process that read it
//!    could load the old record again.
//!
//! A change that fails goes to the backlog. So does one that finds the store silent, without a wait.
//!
//! The caller of a change updates the cache's memory itself. The changes of others arrive through
//! [`Namespace::apply_to_memory`].
//!
//! Each cache has its own namespace, with its own leases and sender id. Two caches with one name
//! therefore treat each other as two processes would, even if they are in one process.

use std::iter;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::changes::{ChangeTarget, ChangeTracker, PendingChange};
use super::lease_table::LeaseTable;
use super::log_reader::LogEvent;
use super::message::{InvalidationMessage, NO_SENDER, SenderId, tag_for_hash};
use super::store_client::{Lane, StoreClient};
use super::versions::{Standing, VersionList};
use crate::cache::invalidate;
use crate::control::registry::SyncCore;
use crate::control::{expire_tag_in, invalidate_tag_in};
use crate::store::backend::interface::Record;
use crate::store::backend::op::{Key, Op, OpOutput};
use crate::store::error::{Result, StoreError, ignore_panic};
use crate::store::format;
use crate::store::version::Version;
use crate::wait::{WaitMode, block_on};

pub(in crate::store) struct Namespace {
    pub(super) client: Arc<StoreClient>,
    /// The function's `name` option.
    pub(super) name: String,
    /// What the keys of this process's version start with.
    pub prefix: Vec<u8>,
    pub(super) versions: VersionList,
    changes: ChangeTracker,
    pub(super) leases: LeaseTable,
    pub(super) sender: SenderId,
    /// The memory cache. The reference is weak, because that cache owns this namespace.
    memory: Weak<SyncCore>,
}

impl Namespace {
    pub(super) fn new(
        client: Arc<StoreClient>,
        name: String,
        version: Version,
        memory: Weak<SyncCore>,
    ) -> Self {
        Self {
            leases: LeaseTable::new(client.lease_period),
            client,
            prefix: format::prefix(&name, version.number),
            versions: VersionList::new(&name, version),
            name,
            changes: ChangeTracker::default(),
            sender: SenderId::default(),
            memory,
        }
    }

    /// The memory cache, unless it has been dropped.
    pub fn memory(&self) -> Option<Arc<SyncCore>> {
        self.memory.upgrade()
    }

    /// Whether the cache still exists, or has left invalidations that must be retried.
    pub(super) fn is_in_use(&self) -> bool {
        self.memory.strong_count() > 0 || self.changes.has_backlog()
    }

    /// Reads the record of `key` through a worker.
    pub async fn get(&self, wait_mode: WaitMode, key: &Key) -> Result<Option<Vec<u8>>> {
        Ok(self.request_reads(wait_mode, key, &[]).await?.remove(0).record())
    }

    /// Reads the record of `key` and then those of `others`, in one round trip. A blocking caller does
    /// so on its own thread where possible.
    pub async fn get_with(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        others: &[Key],
    ) -> Result<Vec<Option<Vec<u8>>>> {
        if wait_mode == WaitMode::Blocking && self.can_read_without_worker(key) {
            let keys: Vec<&[u8]> = iter::once(key).chain(others).map(|key| &key[..]).collect();
            if let Some(result) = self.client.try_get_all(&keys) {
                return result;
            }
        }
        let outputs = self.request_reads(wait_mode, key, others).await?;
        Ok(outputs.into_iter().map(OpOutput::record).collect())
    }

    async fn request_reads(
        &self,
        wait_mode: WaitMode,
        key: &Key,
        others: &[Key],
    ) -> Result<Vec<OpOutput>> {
        self.check_readable(key)?;
        let reads = iter::once(key).chain(others).map(|key| Op::Get(Arc::clone(key)));
        let reply = self.client.submit(Lane::Read, reads.collect());
        if self.versions.claim_check() {
            // The error is ignored, because a store that cannot be written can still be read. The
            // box keeps this rare step out of the future of every read.
            _ = Box::pin(self.versions.ensure_listed(&self.client, wait_mode, Standing::Newest))
                .await;
        }
        self.client.receive(wait_mode, Lane::Read, reply).await
    }

    /// Reads the record of `key` on this thread. Returns `None` if [`Self::get`] must be used.
    pub fn try_get(&self, key: &Key) -> Option<Result<Option<Vec<u8>>>> {
        if !self.can_read_without_worker(key) {
            return None;
        }
        self.client.try_get(key)
    }

    fn can_read_without_worker(&self, key: &Key) -> bool {
        self.check_readable(key).is_ok() && !self.versions.is_check_due()
    }

    /// Fails if the store is being skipped, or may have an outdated record for `key`.
    fn check_readable(&self, key: &Key) -> Result<()> {
        self.client.check_available(Lane::Read)?;
        if self.changes.backlog_covers(key) {
            return Err(StoreError::skipped());
        }
        Ok(())
    }

    /// Replaces the record of `key`, or removes it if `record` is `None`. Other versions lose their
    /// records in both cases. Returns whether this version had a record.
    pub async fn replace(
        &self,
        wait_mode: WaitMode,
        key: Key,
        record: Option<Record>,
    ) -> Result<bool> {
        self.leases.revoke(&key);
        let change = self.begin_change(ChangeTarget::OneKey(Arc::clone(&key)));
        self.client.check_responding()?;
        if record.is_some() {
            let wanted =
                if self.versions.claim_check() { Standing::Newest } else { Standing::Recent };
            self.versions.ensure_listed(&self.client, wait_mode, wanted).await?;
        }
        let replace = Op::Replace { key: Arc::clone(&key), record };
        let existed = self.client.request_one(wait_mode, Lane::Write, replace).await?.flag();
        self.propagate(wait_mode, &[key], change.sender).await?;
        change.succeed();
        Ok(existed)
    }

    /// Removes the record of `key` from this version only.
    pub async fn remove_from_own_version(&self, wait_mode: WaitMode, key: Key) -> Result<()> {
        self.leases.revoke(&key);
        let change = self.begin_change(ChangeTarget::OneKey(Arc::clone(&key)));
        self.client.check_responding()?;
        let message = InvalidationMessage::one_key(&self.prefix, &key).encode(change.sender);
        self.client.request_one(wait_mode, Lane::Write, Op::Replace { key, record: None }).await?;
        self.client.request_one(wait_mode, Lane::Write, Op::Announce(message)).await?;
        change.dismiss();
        Ok(())
    }

    /// Leaves the invalidation of `key` to the thread that retries the backlog.
    pub fn invalidate_later(&self, key: Key) {
        self.leases.revoke(&key);
        self.changes.add_to_backlog(ChangeTarget::OneKey(key));
    }

    /// Removes every record of every version.
    pub async fn clear(&self, wait_mode: WaitMode) -> Result<()> {
        self.leases.revoke(&self.prefix);
        let change = self.begin_change(ChangeTarget::AllKeys);
        self.client.check_responding()?;
        self.clear_and_announce(wait_mode, change.sender).await?;
        change.succeed();
        Ok(())
    }

    pub(super) fn begin_change(&self, target: ChangeTarget) -> PendingChange<'_> {
        self.changes.begin(target, self.sender.get())
    }

    /// Removes all records, page by page, and then sends a message for each version.
    async fn clear_and_announce(&self, wait_mode: WaitMode, sender: u64) -> Result<()> {
        let name_prefix = Key::from(format::name_prefix(&self.name));
        let mut cursor = None;
        loop {
            let is_first_page = cursor.is_none();
            let clear = Op::Clear { prefix: Arc::clone(&name_prefix), cursor };
            cursor = self.client.request_one(wait_mode, Lane::Write, clear).await?.cursor();
            if cursor.is_none() {
                break;
            }
            if is_first_page {
                // A run that loses its lease looks in the log for the reason, and cannot wait for
                // the last page. Without this message it would count a store error.
                let message = InvalidationMessage::lease_superseded(&name_prefix).encode(sender);
                self.client.request_one(wait_mode, Lane::Write, Op::Announce(message)).await?;
            }
        }
        let mut messages = Vec::new();
        for prefix in self.versions.prefixes(&self.client, wait_mode).await? {
            messages.push(Op::Announce(InvalidationMessage::all_keys(&prefix).encode(sender)));
        }
        self.client.request(wait_mode, Lane::Write, messages).await?;
        Ok(())
    }

    /// Finishes a change of `keys` that has been made in this version. It removes the keys from the
    /// other versions, and then sends a message for each key in each version.
    pub(super) async fn propagate(
        &self,
        wait_mode: WaitMode,
        keys: &[Key],
        sender: u64,
    ) -> Result<()> {
        let mut removals = Vec::new();
        let mut messages = Vec::new();
        for prefix in self.versions.prefixes(&self.client, wait_mode).await? {
            for own_key in keys {
                let key = Key::from([&prefix, &own_key[self.prefix.len()..]].concat());
                let message = InvalidationMessage::one_key(&prefix, &key);
                messages.push(Op::Announce(message.encode(sender)));
                if prefix != self.prefix {
                    removals.push(Op::Replace { key, record: None });
                }
            }
        }
        if !removals.is_empty() {
            self.client.request(wait_mode, Lane::Write, removals).await?;
        }
        self.client.request(wait_mode, Lane::Write, messages).await?;
        Ok(())
    }

    /// Retries the changes that have failed, until none is left or the store fails again.
    pub(super) fn retry_backlog(&self) {
        loop {
            let began = Instant::now();
            let targets = self.changes.backlog_page();
            if targets.is_empty() || block_on(self.retry(&targets)).is_err() {
                return;
            }
            for target in &targets {
                self.changes.resolve(target, began);
            }
        }
    }

    /// Invalidates `targets` in the store. The messages are unsigned, so this process applies them
    /// too. That is needed because a caller that was cancelled has not updated memory.
    async fn retry(&self, targets: &[ChangeTarget]) -> Result<()> {
        let mut keys = Vec::new();
        for target in targets {
            match target {
                ChangeTarget::OneKey(key) => keys.push(Arc::clone(key)),
                ChangeTarget::AllKeys => {
                    return self.clear_and_announce(WaitMode::Blocking, NO_SENDER).await;
                }
            }
        }
        let removals = keys.iter().map(|key| Op::Replace { key: Arc::clone(key), record: None });
        self.client.request(WaitMode::Blocking, Lane::Write, removals.collect()).await?;
        self.propagate(WaitMode::Blocking, &keys, NO_SENDER).await
    }

    /// Removes from the memory cache whatever `events` invalidate, and expires what they expire.
    pub(super) fn apply_to_memory(&self, events: &[LogEvent]) {
        self.versions.note_events(events);
        let own_prefix_hash = format::digest(&self.prefix);
        let own_sender = self.sender.get();
        let mut key_hashes = Vec::new();
        for event in events {
            let key_hash = match event {
                LogEvent::Message { sender, .. } if *sender == own_sender => continue,
                LogEvent::Message { message, .. } if message.prefix_hash != own_prefix_hash => {
                    continue;
                }
                LogEvent::Message { message, .. } => message.key_hash,
                LogEvent::Gap => None,
            };
            let Some(key_hash) = key_hash else {
                self.with_memory(|memory| drop(invalidate::clear(&**memory)));
                return;
            };
            key_hashes.push((key_hash, matches!(event, LogEvent::Message { is_expiry: true, .. })));
        }
        for (hash, is_expiry) in key_hashes {
            let tag = tag_for_hash(hash);
            if is_expiry {
                self.with_memory(|memory| expire_tag_in(&**memory, &tag));
            } else {
                self.with_memory(|memory| invalidate_tag_in(|| vec![Arc::clone(memory)], &tag));
            }
        }
    }

    /// Calls `action` with the memory cache, unless that has been dropped. The action may run the
    /// user's code, and so may the drop of the last reference to the cache.
    fn with_memory(&self, action: impl FnOnce(&Arc<SyncCore>)) {
        ignore_panic(|| {
            if let Some(memory) = self.memory() {
                action(&memory);
            }
        });
    }
}
