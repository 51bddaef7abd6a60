//! The serde bounds on a function's key and value, and the encoding functions that they provide.
//!
//! Only [`stored`] states the bounds. It puts the encoding functions into a [`Codec`], which the rest
//! of the tier uses without bounds. A type that lacks serde's traits therefore gets one compile
//! error for each function, and not one for each step of the call.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::call_tags::CallTags;
use super::loaded::{LoadedValue, ReadRecordFn};
use super::store_tier::Tier;
use crate::cache::{ClaimMode, ClaimRequest, Core, Location, invalidate};
use crate::call::CacheHandle;
use crate::call::miss::Miss;
use crate::store::backend::op::Key;
use crate::store::error::Result;
use crate::store::format::{self, RecordTimes};

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a `store`; derive serde's `Serialize`, or key on something that has it",
    label = "the store keeps its keys as bytes",
    note = "an `Arc` also needs serde's feature `rc`"
)]
pub trait StoredKey: Serialize {}

#[diagnostic::do_not_recommend]
impl<K: Serialize> StoredKey for K {}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be kept in a `store`; derive serde's `Serialize` and `Deserialize`, and own all its data",
    label = "the store keeps its values as bytes",
    note = "an `Arc` also needs serde's feature `rc`"
)]
pub trait StoredValue: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned> StoredValue for V {}

/// A call, a `batch` call or a handle's key, each of which has a counterpart that uses the store.
pub trait Tiered {
    type Key: 'static;
    type Value: 'static;
    /// The counterpart. `M` is its [`ReleaseMode`](super::release_mode::ReleaseMode).
    type Stored<M>;

    fn with_store<M>(self, codec: &'static Codec<Self::Key, Self::Value>) -> Self::Stored<M>;
}

/// Puts the store behind `in_memory`. The macro calls this for every function that has a store.
#[inline]
pub fn stored<T: Tiered<Key: StoredKey, Value: StoredValue>, M>(
    in_memory: T,
    _release_mode: M,
) -> T::Stored<M> {
    in_memory.with_store(Codec::SERDE)
}

/// The functions of [`format`] for one type of key and one type of value.
pub struct Codec<K, V> {
    write_key: fn(&[u8], &K) -> Result<Vec<u8>>,
    pub(super) write_record: fn(&[u8], &V, RecordTimes) -> Result<Vec<u8>>,
    read_record: ReadRecordFn<V>,
}

impl<K: StoredKey + 'static, V: StoredValue + 'static> Codec<K, V> {
    const SERDE: &'static Self = &Self {
        write_key: format::write_key,
        write_record: format::write_record,
        read_record: format::read_record,
    };
}

impl<K: 'static, V: 'static> Codec<K, V> {
    /// The key in the store, including the function's prefix.
    pub(super) fn encode_key(&self, tier: &Tier, key: &K) -> Result<Key> {
        Ok((self.write_key)(&tier.namespace()?.prefix, key)?.into())
    }

    /// Encodes the key of `miss`. If the call has not claimed its run yet, this also gives it the tags
    /// by which other processes' invalidations will find the run and its entry.
    pub(super) fn encode_and_tag(
        &self,
        miss: &mut Miss<impl CacheHandle<K, V>, K, V>,
    ) -> Result<Key> {
        let tier = Tier::of(&*miss.core);
        if let Some(ticket) = &miss.state.ticket {
            // The claim has moved the key into the cache.
            return ticket.with_key(&miss.core, |key| self.encode_key(tier, key));
        }
        let typed_key = miss.key.as_ref().expect("the run has not begun");
        let key = self.encode_key(tier, typed_key)?;
        let ClaimRequest { mode, location, .. } = miss.state.request;
        if mode == ClaimMode::Refresh {
            // The new value will replace the entries of equal keys, so their records are outdated.
            for other in self.other_encodings(&miss.core, location, typed_key, &key) {
                tier.namespace()?.invalidate_later(other);
            }
        }
        CallTags::add_memory_tags(&mut miss.state, &key);
        Ok(key)
    }

    /// The encodings, other than `encoded`, of the keys in memory that equal `key`. Equal keys may
    /// serialize differently, as the paths `src` and `src/` do, and then each has its own record.
    pub(super) fn other_encodings(
        &self,
        core: &Core<K, V>,
        location: Location,
        key: &K,
        encoded: &Key,
    ) -> Vec<Key> {
        let mut others = Vec::new();
        invalidate::visit_equal_keys(core, location, key, &mut |equal| {
            // A key that cannot be encoded has no record.
            if let Ok(other) = self.encode_key(Tier::of(core), equal)
                && other != *encoded
            {
                others.push(other);
            }
        });
        others
    }

    /// Decodes a record for the cache `core`. See [`LoadedValue::from_record`].
    pub(super) fn decode(
        &self,
        core: &Core<K, V>,
        key: &[u8],
        record: Option<Vec<u8>>,
    ) -> Result<Option<LoadedValue<V>>> {
        LoadedValue::from_record(self.read_record, core.shared.expiry_config(), key, record)
    }
}
