//! The tags of one call, and which records that call may use.
//!
//! A record is used only if it has every tag of the call, and the store still has the generation of
//! each of the record's tags. A record that lacks a tag was written by other code, such as an earlier
//! deployment. Invalidating the tag would not reach that record, so it counts as a miss.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::{AnyCore, Ticket};
use crate::call::miss_state::{MissState, RareState};
use crate::clock::NEVER;
use crate::store::backend::op::Key;
use crate::store::client::{Generation, Namespace, OpenStore, TaggedRun, memory_tags, tag_for_key};
use crate::store::error::Result;
use crate::store::format::{self, TagStamp};
use crate::wait::WaitMode;

/// What a run expects its record's lifetime to be if the options set no limit. A generation is made
/// to last for ever only by a record that does, so that failed runs leave nothing behind.
const UNLIMITED_KEEP_GUESS: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub(super) struct CallTags {
    /// The keys of the tags' generations, sorted. `None` if the call has no tags.
    keys: Option<Arc<[Key]>>,
    /// The call's run in memory, if it has one that could keep a record's value.
    ticket: Option<Ticket>,
}

impl CallTags {
    pub fn new(tags: &[String]) -> Self {
        Self { keys: generation_keys(tags), ticket: None }
    }

    /// The tags that the function gave to `miss`, with its run if it has claimed one.
    pub fn of(miss: &MissState) -> Self {
        let keys = match miss.rare.as_deref() {
            Some(RareState { has_store_tags: true, tag_keys, .. }) => tag_keys.clone(),
            Some(rare) => generation_keys(&rare.tags),
            None => None,
        };
        Self { keys, ticket: miss.ticket }
    }

    /// Adds the tags by which other processes' invalidations will find the run of `miss` and its
    /// entry: one for the encoded `key`, and those that stand for the function's own.
    pub fn add_memory_tags(miss: &mut MissState, key: &Key) {
        let rare = miss.rare();
        if rare.has_store_tags {
            return;
        }
        rare.has_store_tags = true;
        rare.tag_keys = generation_keys(&rare.tags);
        let Some(keys) = &rare.tag_keys else {
            rare.tags = Box::new([tag_for_key(key)]);
            return;
        };
        let mut tags = std::mem::take(&mut rare.tags).into_vec();
        tags.reserve_exact(keys.len() + 2);
        tags.push(tag_for_key(key));
        tags.extend(memory_tags(keys));
        rare.tags = tags.into();
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_none()
    }

    fn keys(&self) -> &[Key] {
        self.keys.as_deref().unwrap_or_default()
    }

    /// Reads the record of `key` and the generations of the call's tags, in one round trip. Returns
    /// the record if the call may use it.
    pub async fn read(
        &self,
        store: &OpenStore,
        namespace: &Namespace,
        wait_mode: WaitMode,
        key: &Key,
    ) -> Result<Option<Vec<u8>>> {
        store.tags.wait_until_sent(wait_mode, self.keys()).await?;
        let mut records = namespace.get_with(wait_mode, key, self.keys()).await?;
        let Some(record) = records.remove(0) else { return Ok(None) };
        let generations: Vec<_> = records.into_iter().map(Generation::from_record).collect();
        if let Some(stamps) = format::read_stamps(&record)
            && stamps.len() == generations.len()
            && self.is_covered_by(&stamps)
        {
            // Both lists are sorted by tag.
            let is_current =
                Generation::have_numbers(&generations, stamps.iter().map(|stamp| stamp.generation));
            return Ok(keep_if(is_current, key, record));
        }
        Box::pin(self.filter(store, namespace, wait_mode, key, record)).await
    }

    /// Returns `record` if the call may use it. This reads the generations that the record names.
    pub async fn filter(
        &self,
        store: &OpenStore,
        namespace: &Namespace,
        wait_mode: WaitMode,
        key: &Key,
        record: Vec<u8>,
    ) -> Result<Option<Vec<u8>>> {
        let is_usable = match format::read_stamps(&record) {
            Some(stamps) if self.is_covered_by(&stamps) => {
                // This comes before the read. An invalidation that the read misses then finds the run.
                self.add_to_run(namespace, &stamps);
                store.tags.are_current(wait_mode, &stamps).await?
            }
            _ => false,
        };
        Ok(keep_if(is_usable, key, record))
    }

    /// Whether a record with these `stamps` has every tag of the call.
    fn is_covered_by(&self, stamps: &[TagStamp<'_>]) -> bool {
        let has = |tag: &[u8]| stamps.iter().any(|stamp| stamp.tag.as_bytes() == tag);
        self.keys().iter().all(|key| has(&key[format::TAG_PREFIX.len()..]))
    }

    /// Gives the call's run in memory the tags of a record that has more than the call. The entry that
    /// the run makes from that record then leaves memory when the record is invalidated.
    fn add_to_run(&self, namespace: &Namespace, stamps: &[TagStamp<'_>]) {
        if let Some(ticket) = &self.ticket
            && stamps.len() > self.keys().len()
            && let Some(memory) = namespace.memory()
        {
            let mut tags: Vec<String> = stamps.iter().map(|stamp| stamp.tag.to_owned()).collect();
            let record_tags = Self::new(&tags);
            tags.extend(memory_tags(record_tags.keys()));
            ticket.add_tags(&*memory, &tags);
        }
    }

    /// Gets the generations that the run's record will be stamped with. Returns `None` if the call
    /// has no tags.
    pub async fn begin_run(
        &self,
        store: &OpenStore,
        namespace: &Namespace,
        wait_mode: WaitMode,
    ) -> Result<Option<TaggedRun>> {
        let Some(keys) = &self.keys else { return Ok(None) };
        let keep = namespace.memory().map_or(Duration::ZERO, |memory| expected_keep(&*memory));
        let run = store.tags.begin_run(wait_mode, keys, keep).await?;
        store.hear_invalidations_of(wait_mode, keys).await?;
        Ok(Some(run))
    }
}

/// The sorted keys of the generations of `tags`, or `None` if there are no tags.
fn generation_keys(tags: &[String]) -> Option<Arc<[Key]>> {
    if tags.is_empty() {
        return None;
    }
    let mut keys: Vec<Key> = tags.iter().map(|tag| format::tag_key(tag)).collect();
    keys.sort_unstable();
    keys.dedup();
    Some(keys.into())
}

/// For how long the store will probably have to keep a record of `cache`.
fn expected_keep(cache: &dyn AnyCore) -> Duration {
    let expiry = cache.shared().expiry_config();
    match expiry.ttl.min(expiry.idle).saturating_add(expiry.stale) {
        NEVER if cache.shared().config.has_expires => Duration::ZERO,
        NEVER => UNLIMITED_KEEP_GUESS,
        nanos => Duration::from_nanos(nanos),
    }
}

/// Returns `record` if it `is_usable`. A damaged record is returned too, so that decoding reports it.
fn keep_if(is_usable: bool, key: &[u8], record: Vec<u8>) -> Option<Vec<u8>> {
    if is_usable || !format::is_intact(key, &record) { Some(record) } else { None }
}
