//! This process's use of tags in one store: invalidating them, and stamping the results of runs.
//!
//! Every invalidation of a tag goes into a backlog, and one thread sends the backlog to the store. A
//! caller that needs the tag meanwhile waits for that thread. If callers sent it themselves, a late
//! duplicate could remove the generation that a new run had just made.
//!
//! The same thread keeps the [generations](super::generations) of long runs from expiring. It starts
//! when the store is first used with tags.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::changes::{ChangeTarget, ChangeTracker};
use super::generations::{self, Generation, IfMissing};
use super::log_reader::{LogEvent, POLL_INTERVAL};
use super::message::{InvalidationMessage, SenderId, tag_for_hash, tag_for_key};
use super::store_client::{Lane, StoreClient};
use crate::control::registry::SyncCore;
use crate::control::{invalidate_tag_in, invalidate_tag_in_process};
use crate::fork;
use crate::store::backend::interface::Record;
use crate::store::backend::op::{Key, Op};
use crate::store::error::{Result, ignore_panic};
use crate::store::format::{self, TAG_PREFIX, TagStamp};
use crate::store::per_process::PerProcess;
use crate::store::system::random_id;
use crate::store::workers::PeriodicThread;
use crate::wait::{WaitMode, block_on};

/// While a run is in flight, its generations are made to last at least this much longer.
const RUN_MARGIN: Duration = Duration::from_secs(3);
/// How often that is done.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// How many invalidations are sent together.
const SEND_PAGE: usize = 500;

pub(in crate::store) struct StoreTags {
    client: Arc<StoreClient>,
    /// Its targets are the keys of generations.
    changes: ChangeTracker,
    sender: SenderId,
    /// The tagged runs in flight, by their ids.
    runs: PerProcess<BTreeMap<u64, ListedRun>>,
    is_used: AtomicBool,
    pub(super) thread: Arc<PeriodicThread>,
}

struct ListedRun {
    keys: Arc<[Key]>,
    renewed_at: Instant,
}

impl StoreTags {
    pub(super) fn new(client: Arc<StoreClient>) -> Self {
        Self {
            client,
            changes: ChangeTracker::default(),
            sender: SenderId::default(),
            runs: PerProcess::default(),
            is_used: AtomicBool::new(false),
            thread: Arc::default(),
        }
    }

    /// Whether this process has used the store with tags.
    pub(super) fn is_used(&self) -> bool {
        self.is_used.load(SeqCst)
    }

    /// Notes that the store is used with tags, and starts the thread if this is the first use.
    fn mark_used(self: &Arc<Self>) {
        if self.is_used() || self.is_used.swap(true, SeqCst) {
            return;
        }
        let this = Arc::clone(self);
        // Without its thread, an invalidation stays in the backlog and its records are not read.
        self.thread.start(POLL_INTERVAL, move || {
            // A renewal that fails is tried again before the generation expires.
            _ = block_on(this.renew_runs());
            block_on(this.send_backlog())
        });
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.changes.has_backlog()
    }

    /// Invalidates `tag` in this process's memory and in the store, and waits for the store. If that
    /// fails or the future is dropped, the invalidation stays queued.
    pub async fn invalidate(self: &Arc<Self>, wait_mode: WaitMode, tag: &str) -> Result<()> {
        fork::resume();
        self.queue_invalidation(format::tag_key(tag));
        invalidate_tag_in_process(tag);
        self.client.check_responding()?;
        self.thread.run_now(wait_mode, self.client.patience()).await?;
        // A cache that reaches the same data through another `Store` value knew nothing of the backlog,
        // and may have loaded an old record meanwhile.
        invalidate_tag_in_process(tag);
        Ok(())
    }

    /// Queues the invalidation of the tag whose generation has this `key`. The caller must then
    /// invalidate the tag in this process's memory.
    pub(super) fn queue_invalidation(self: &Arc<Self>, key: Key) {
        self.mark_used();
        self.changes.add_to_backlog(ChangeTarget::OneKey(key));
    }

    /// Waits until no invalidation of the tags with these `keys` is queued. This must succeed before
    /// their generations are read.
    pub async fn wait_until_sent(
        self: &Arc<Self>,
        wait_mode: WaitMode,
        keys: &[Key],
    ) -> Result<()> {
        self.mark_used();
        if !keys.iter().any(|key| self.changes.backlog_covers(key)) {
            return Ok(());
        }
        self.client.check_available(Lane::Lease)?;
        self.thread.run_now(wait_mode, self.client.patience()).await
    }

    /// Returns whether the store still has the generation of each of a record's `stamps`.
    pub async fn are_current(
        self: &Arc<Self>,
        wait_mode: WaitMode,
        stamps: &[TagStamp<'_>],
    ) -> Result<bool> {
        let keys: Vec<Key> = stamps.iter().map(|stamp| format::tag_key(stamp.tag)).collect();
        self.wait_until_sent(wait_mode, &keys).await?;
        let generations = generations::read(&self.client, wait_mode, &keys).await?;
        Ok(Generation::have_numbers(&generations, stamps.iter().map(|stamp| stamp.generation)))
    }

    /// Reads or creates the generations under `keys`, for a run whose body has not begun. They are
    /// made to last for `expected_keep`, so that [`TaggedRun::stamp`] seldom has to extend them.
    pub async fn begin_run(
        self: &Arc<Self>,
        wait_mode: WaitMode,
        keys: &Arc<[Key]>,
        expected_keep: Duration,
    ) -> Result<TaggedRun> {
        self.wait_until_sent(wait_mode, keys).await?;
        let keep = Some(expected_keep.saturating_add(RUN_MARGIN));
        let found =
            generations::read_and_keep(&self.client, wait_mode, keys, keep, IfMissing::Create)
                .await?;
        // A tag that is invalidated faster than it can be created gets a number that the store lacks.
        let numbers = found.iter().map(|found| found.map_or_else(random_id, |found| found.number));
        let id = random_id();
        self.runs
            .lock()
            .insert(id, ListedRun { keys: Arc::clone(keys), renewed_at: Instant::now() });
        Ok(TaggedRun {
            tags: Arc::clone(self),
            id,
            keys: Arc::clone(keys),
            numbers: numbers.collect(),
        })
    }

    /// Extends the generations of the runs that are due for that.
    async fn renew_runs(&self) -> Result<()> {
        let mut due = BTreeSet::new();
        for run in self.runs.lock().values_mut() {
            if run.renewed_at.elapsed() >= RENEWAL_INTERVAL {
                run.renewed_at = Instant::now();
                due.extend(run.keys.iter().cloned());
            }
        }
        if !due.is_empty() {
            let keys = Vec::from_iter(due);
            let keep = Some(RUN_MARGIN);
            generations::read_and_keep(
                &self.client,
                WaitMode::Blocking,
                &keys,
                keep,
                IfMissing::Leave,
            )
            .await?;
        }
        Ok(())
    }

    /// Sends the invalidations that are in the backlog now.
    async fn send_backlog(&self) -> Result<()> {
        for page in self.changes.backlog_targets().chunks(SEND_PAGE) {
            let began = Instant::now();
            self.send(page).await?;
            for target in page {
                self.changes.resolve(target, began);
            }
        }
        Ok(())
    }

    /// Removes the generations of `targets`, and then tells the other processes.
    async fn send(&self, targets: &[ChangeTarget]) -> Result<()> {
        let sender = self.sender.get();
        let mut removals = Vec::new();
        let mut messages = Vec::new();
        for target in targets {
            let message = match target {
                ChangeTarget::OneKey(key) => {
                    removals.push(Op::Replace { key: Arc::clone(key), record: None });
                    InvalidationMessage::one_tag(key)
                }
                ChangeTarget::AllKeys => {
                    // A writer whose lease began between two pages can put a generation back. The
                    // second pass ends that lease, or removes what it wrote.
                    self.remove_all_generations().await?;
                    self.remove_all_generations().await?;
                    InvalidationMessage::all_keys(TAG_PREFIX)
                }
            };
            messages.push(Op::Announce(message.encode(sender)));
        }
        if !removals.is_empty() {
            self.client.request(WaitMode::Blocking, Lane::Write, removals).await?;
        }
        self.client.request(WaitMode::Blocking, Lane::Write, messages).await?;
        Ok(())
    }

    async fn remove_all_generations(&self) -> Result<()> {
        let mut cursor = None;
        loop {
            let clear = Op::Clear { prefix: TAG_PREFIX.into(), cursor };
            cursor =
                self.client.request_one(WaitMode::Blocking, Lane::Write, clear).await?.cursor();
            if cursor.is_none() {
                return Ok(());
            }
        }
    }

    /// The tags that other processes' `events` invalidate in memory, in the form that
    /// [`memory_tags`] gives to entries.
    pub(super) fn invalidated_by(&self, events: &[LogEvent]) -> Vec<String> {
        let own_sender = self.sender.get();
        let tag_prefix_hash = format::digest(TAG_PREFIX);
        let mut tags = Vec::new();
        for event in events {
            if let LogEvent::Message { sender, message, .. } = event
                && *sender != own_sender
                && message.prefix_hash == tag_prefix_hash
            {
                tags.push(tag_for_hash(message.key_hash.unwrap_or(tag_prefix_hash)));
            }
        }
        tags
    }

    /// Removes the tags that `events` invalidate from the memory `caches`.
    pub(super) fn apply_to_memory(
        &self,
        events: &[LogEvent],
        caches: impl Fn() -> Vec<Arc<SyncCore>>,
    ) {
        if self.is_used() {
            for tag in self.invalidated_by(events) {
                ignore_panic(|| invalidate_tag_in(&caches, &tag));
            }
        }
    }
}

/// The tags that a run and its entry must have in memory, for the messages about the generations
/// under `keys` to find them. The last one is for a message about all tags.
pub(in crate::store) fn memory_tags(keys: &[Key]) -> impl Iterator<Item = String> {
    let all_tags = (!keys.is_empty()).then_some(TAG_PREFIX);
    keys.iter().map(|key| &key[..]).chain(all_tags).map(tag_for_key)
}

/// The generations that a run read before its body began. They are renewed until this is dropped.
pub(in crate::store) struct TaggedRun {
    tags: Arc<StoreTags>,
    id: u64,
    keys: Arc<[Key]>,
    /// The number of the generation under each of `keys`.
    numbers: Vec<u64>,
}

impl TaggedRun {
    /// Adds the run's tags to its `record`, which is to be stored under `key`, and makes their
    /// generations last as long as the record.
    ///
    /// Returns false if a tag has been invalidated since the run began. If the store fails, this
    /// returns true, because every reader of the record checks its stamps anyway.
    pub async fn stamp(&self, wait_mode: WaitMode, key: &[u8], record: &mut Record) -> bool {
        let mut stamps = Vec::new();
        for (key, &generation) in self.keys.iter().zip(&self.numbers) {
            stamps.push(TagStamp { tag: format::tag_of_key(key), generation });
        }
        format::add_stamps(key, &mut record.bytes, &stamps);
        self.is_current(wait_mode, record.keep).await.unwrap_or(true)
    }

    async fn is_current(&self, wait_mode: WaitMode, keep: Option<Duration>) -> Result<bool> {
        self.tags.wait_until_sent(wait_mode, &self.keys).await?;
        let client = &self.tags.client;
        let found =
            generations::read_and_keep(client, wait_mode, &self.keys, keep, IfMissing::Leave)
                .await?;
        Ok(Generation::have_numbers(&found, self.numbers.iter().copied()))
    }
}

impl Drop for TaggedRun {
    fn drop(&mut self) {
        self.tags.runs.lock().remove(&self.id);
    }
}
