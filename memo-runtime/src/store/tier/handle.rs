//! The methods of a handle whose function has a store, which are also those of a `StoredCache`.
//!
//! A change is made in the store first, and in memory second. In the other order, a concurrent call
//! could load the old record back into memory. Memory is changed even if the store fails.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cache_ref::StoredHandle;
use super::call_tags::CallTags;
use super::codec::{Codec, Tiered};
use super::lease_state::{LeaseState, exclude_from_run_time};
use super::loaded::ClockReadings;
use super::store_tier::Tier;
use crate::cache::miss::task_moves::follow_moves;
use crate::cache::options::valid_if::AlwaysValid;
use crate::cache::{hit, maintenance};
use crate::call::miss::NextStep;
use crate::call::outcome::ReturnKind;
use crate::call::{Call, CoreRef, Keyed};
use crate::clock::NEVER;
use crate::control::AnyCache;
use crate::key::{Hashed, Query};
use crate::store::backend::interface::Record;
use crate::store::backend::op::Key;
use crate::store::client::StalePeriod;
use crate::store::error::Result;
use crate::wait::WaitMode;

/// The key that a handle's method was called with, and the cache that it belongs to.
pub struct StoredKeyed<C, Q: Query<Owned: 'static>, V: 'static, R, S> {
    keyed: Keyed<C, Q, V, R, S>,
    codec: &'static Codec<Q::Owned, V>,
}

impl<C, Q: Query<Owned: 'static>, V: 'static, R, S> Tiered for Keyed<C, Q, V, R, S> {
    type Key = Q::Owned;
    type Value = V;
    type Stored<M> = StoredKeyed<C, Q, V, R, S>;

    fn with_store<M>(self, codec: &'static Codec<Q::Owned, V>) -> Self::Stored<M> {
        StoredKeyed { keyed: self, codec }
    }
}

impl<C, Q: Query, V: Clone, R, S: ReturnKind<V, R>> StoredKeyed<C, Q, V, R, S>
where
    C: CoreRef<Q::Owned, V, Handle: StoredHandle<Q::Owned, V>> + Copy,
{
    /// Returns a fresh value from memory, or else from the store. It loads nothing into memory.
    pub async fn __peek<const N: usize>(self, wait_mode: WaitMode, tags: [String; N]) -> Option<V> {
        if let Some(value) = hit::peek(self.keyed.core.core(), self.keyed.query, S::clone_value) {
            return Some(value);
        }
        self.read_fresh_record(wait_mode, &tags).await
    }

    /// As [`Self::__peek`], but a value counts as a hit, and as a use of its entry in memory.
    pub(in crate::store) async fn get(self, wait_mode: WaitMode) -> Option<V> {
        let core = self.keyed.core.core();
        if let Ok(value) = hit::get(core, Hashed(self.keyed.query), AlwaysValid) {
            return Some(value);
        }
        maintenance::maintain(core);
        let Some(value) = self.read_fresh_record(wait_mode, &[]).await else {
            maintenance::count_not_found(core);
            return None;
        };
        Tier::of(core).counters.hits.fetch_add(1, Relaxed);
        Some(value)
    }

    /// Returns the value of the key's record, if the store has a fresh one with all these `tags`.
    async fn read_fresh_record(&self, wait_mode: WaitMode, tags: &[String]) -> Option<V> {
        let core = self.keyed.core.core();
        if !core.shared.is_enabled() || Tier::is_bypassed(core) {
            return None;
        }
        let tier = Tier::of(core);
        let key = tier.reported(self.codec.encode_key(tier, &self.keyed.query.own())).ok()?;
        let record = tier.reported(tier.get(wait_mode, &key, &CallTags::new(tags)).await).ok()?;
        match tier.reported(self.codec.decode(core, &key, record)) {
            Ok(Some(loaded)) if loaded.is_fresh() => Some(loaded.value),
            _ => None,
        }
    }

    /// Puts `value` into both tiers.
    ///
    /// It claims a run as a forced refresh does, and completes the run without a body. An invalidation
    /// that arrives during the write then finds that run, and keeps the value out of memory.
    pub async fn __prime<const N: usize>(
        self,
        wait_mode: WaitMode,
        value: V,
        tags: [String; N],
    ) -> Result<()> {
        self.__prime_with_ttl(wait_mode, value, tags, Duration::MAX).await
    }

    /// As [`Self::__prime`], for a function whose `ttl` uses an argument.
    pub async fn __prime_with_ttl<const N: usize>(
        self,
        wait_mode: WaitMode,
        value: V,
        tags: [String; N],
        ttl: Duration,
    ) -> Result<()> {
        if Tier::is_bypassed(self.keyed.core.core()) {
            self.keyed.prime_with_ttl(value, tags, ttl);
            return Ok(());
        }
        let codec = self.codec;
        let cache = self.keyed.core;
        let tier = Tier::of(cache.core());
        let other_encodings = self.other_encodings();
        let Call::Miss(mut miss, _) = self.keyed.refresh_if(true) else {
            unreachable!("a refresh misses")
        };
        if ttl != Duration::MAX {
            miss.set_ttl(ttl);
        }
        miss.state.rare().tags = tags.into();
        let key = codec.encode_and_tag(&mut miss);
        let NextStep::Run = miss.claim(wait_mode, S::accepts, None) else {
            unreachable!("a refresh runs")
        };
        let lease_state = LeaseState::new(miss.core.keep_core(), codec, wait_mode);
        exclude_from_run_time(&mut miss);
        let (dated, record) =
            lease_state.date_and_encode(&miss, key.as_deref().unwrap_or_default(), value);
        let tags = CallTags::of(&miss.state);
        let replacing = std::pin::pin!(async {
            let key = key?;
            // A value that cannot be encoded, or cannot get its tags, still removes the old record.
            let (record, prepared) = match add_tags(tier, wait_mode, &key, &tags, record).await {
                Ok(record) => (record, Ok(())),
                Err(error) => (None, Err(error)),
            };
            replace_record(tier, wait_mode, Ok(key), record, other_encodings).await.and(prepared)
        });
        let replaced = follow_moves(&*miss.core, miss.state.ticket.as_slice(), replacing).await;
        lease_state.complete(&mut miss, dated, true);
        tier.reported(replaced)
    }

    /// Removes the key from both tiers. Returns whether either tier had it.
    pub async fn __invalidate(self, wait_mode: WaitMode) -> Result<bool> {
        if Tier::is_bypassed(self.keyed.core.core()) {
            return Ok(self.keyed.invalidate());
        }
        let cache = self.keyed.core;
        let tier = Tier::of(cache.core());
        let key = self.codec.encode_key(tier, &self.keyed.query.own());
        let was_in_store = replace_record(tier, wait_mode, key, None, self.other_encodings()).await;
        let was_in_memory = self.keyed.invalidate();
        Ok(tier.reported(was_in_store)? || was_in_memory)
    }

    /// Ends the key's fresh period in both tiers. Returns whether either tier had a fresh value.
    pub async fn __expire(self, wait_mode: WaitMode) -> Result<bool> {
        if Tier::is_bypassed(self.keyed.core.core()) {
            return Ok(self.keyed.expire());
        }
        let cache = self.keyed.core;
        let had_fresh_record = self.read_fresh_record(wait_mode, &[]).await.is_some();
        let expired = self.expire_records(wait_mode).await;
        let had_fresh_entry = self.keyed.expire();
        Tier::of(cache.core()).reported(expired)?;
        Ok(had_fresh_record || had_fresh_entry)
    }

    /// Expires the record of each encoding of the key, or removes it if the cache has no `stale`.
    async fn expire_records(&self, wait_mode: WaitMode) -> Result<()> {
        let core = self.keyed.core.core();
        let tier = Tier::of(core);
        let key = self.codec.encode_key(tier, &self.keyed.query.own());
        let mut keys = self.other_encodings();
        let expiry = core.shared.expiry_config();
        if expiry.stale == 0 {
            replace_record(tier, wait_mode, key, None, keys).await?;
            return Ok(());
        }
        let period = StalePeriod {
            start: ClockReadings::now(expiry).record,
            length: (expiry.stale != NEVER).then(|| Duration::from_nanos(expiry.stale)),
        };
        keys.push(key?);
        // Each key is tried even after a failure, so that each is retried later.
        let mut result = Ok(());
        for key in keys {
            result = result.and(tier.namespace()?.expire(wait_mode, key, period).await);
        }
        result
    }

    /// See [`Codec::other_encodings`].
    fn other_encodings(&self) -> Vec<Key> {
        let cache = self.keyed.core;
        let core = cache.core();
        let key = self.keyed.query.own();
        let Ok(encoded) = self.codec.encode_key(Tier::of(core), &key) else { return Vec::new() };
        let location = core.shared.locate(&Hashed(self.keyed.query));
        self.codec.other_encodings(core, location, &key, &encoded)
    }
}

impl AnyCache {
    /// Removes every entry from both tiers.
    #[doc(hidden)]
    pub async fn __clear(self, wait_mode: WaitMode) -> Result<()> {
        if Tier::is_bypassed(&*self.0) {
            self.clear();
            return Ok(());
        }
        let tier = Tier::of(&*self.0);
        let cleared = match tier.namespace() {
            Ok(namespace) => namespace.clear(wait_mode).await,
            Err(error) => Err(error),
        };
        self.clear();
        tier.reported(cleared)
    }
}

/// Stamps the `record` of a primed value with `tags`, if there are both a record and tags.
async fn add_tags(
    tier: &Tier,
    wait_mode: WaitMode,
    key: &Key,
    tags: &CallTags,
    record: Result<Option<Record>>,
) -> Result<Option<Record>> {
    let Some(mut record) = record? else { return Ok(None) };
    if let Some(tagged_run) = tier.begin_tagged_run(wait_mode, tags).await? {
        // If a tag has just been invalidated, the record is a miss, as it would be a moment later.
        tagged_run.stamp(wait_mode, key, &mut record).await;
    }
    Ok(Some(record))
}

/// Replaces or removes a record, unless its key could not be encoded. Returns whether there was one.
/// The records under the key's `other_encodings` are removed.
async fn replace_record(
    tier: &Tier,
    wait_mode: WaitMode,
    key: Result<Key>,
    record: Option<Record>,
    other_encodings: Vec<Key>,
) -> Result<bool> {
    let key = key?;
    let namespace = tier.namespace()?;
    // These go to the backlog first, so that they are removed even if a step below fails.
    for other in &other_encodings {
        namespace.invalidate_later(Key::clone(other));
    }
    let mut existed = namespace.replace(wait_mode, key, record).await?;
    for other in other_encodings {
        existed |= namespace.replace(wait_mode, other, None).await?;
    }
    Ok(existed)
}
