//! The serde bounds of a function's key and value, and the functions that they give.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::Result;
use super::format::{self, Life};
use super::link::{Key, Notice};
use super::tier::{Read, Tier};
use crate::cache::Core;
use crate::call::miss::Miss;

/// A call that missed in the memory of a function with a store.
pub(super) type StaticMiss<K, V> = Miss<&'static Core<K, V>, K, V>;

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a `store`; derive serde's `Serialize`, or choose another `key`",
    label = "the store keeps its keys as bytes"
)]
pub trait StoredKey: Serialize {}

#[diagnostic::do_not_recommend]
impl<K: Serialize> StoredKey for K {}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be kept in a `store`; derive serde's `Serialize` and `Deserialize`, and own all its data",
    label = "the store keeps its values as bytes"
)]
pub trait StoredValue: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned> StoredValue for V {}

/// Carries the serde bounds, so that a type that lacks them is reported once.
pub struct Codec<K, V> {
    pub(super) key: fn(&[u8], &K) -> Result<Vec<u8>>,
    pub(super) write: fn(&[u8], &V, Life) -> Result<Vec<u8>>,
    pub(super) read: Read<V>,
}

impl<K: StoredKey + 'static, V: StoredValue + 'static> Codec<K, V> {
    pub(super) const SERDE: &'static Self =
        &Self { key: format::key, write: format::write, read: format::read };
}

impl<K: 'static, V: 'static> Codec<K, V> {
    pub(super) fn encode(&self, tier: &Tier, key: &K) -> Result<Key> {
        Ok((self.key)(tier.prefix()?, key)?.into())
    }

    /// Encodes a call's key, and before its claim tags it, so that other processes' notices find it.
    pub(super) fn label(&self, miss: &mut StaticMiss<K, V>) -> Result<Key> {
        let tier = Tier::of(miss.core);
        if let Some(ticket) = &miss.caller.ticket {
            return miss.core.with_key(ticket, |key| self.encode(tier, key));
        }
        let key = miss.key.as_ref().expect("the run has not begun");
        self.encode(tier, key).inspect(|key| miss.caller.extras().tags = Notice::tags(key))
    }
}
