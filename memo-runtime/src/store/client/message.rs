//! Invalidation messages, which processes send each other through the store's log.
//!
//! The public [`Store`](crate::store::Store) trait calls an encoded message a *notice*. A message
//! names its key by a hash, so it is small and the receiver need not decode a key. To find the entry
//! in memory by that hash, every entry carries the hash as a tag.

use crate::store::backend::op::{Key, Op};
use crate::store::format;
use crate::store::per_process::PerProcess;
use crate::store::system::random_id;

/// A sender id that belongs to nobody. Every cache applies such a message, even its sender.
pub(super) const NO_SENDER: u64 = 0;

/// The upper half of the random number in a message that expires its key. Earlier releases do not know
/// this mark, and take the message for an invalidation.
const EXPIRY_MARK: u64 = 0x4558_5052;

/// The id with which a sender signs its messages. The sender skips those messages when it reads the
/// log, because it has already updated its own memory. A forked child gets a new id.
#[derive(Default)]
pub(super) struct SenderId(PerProcess<Option<u64>>);

impl SenderId {
    pub fn get(&self) -> u64 {
        *self.0.lock().get_or_insert_with(random_id)
    }
}

/// Says which entries have changed.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct InvalidationMessage {
    /// The hash of the key prefix, which identifies one version of one function.
    pub prefix_hash: u64,
    /// The hash of the key, or `None` for all keys with the prefix.
    pub key_hash: Option<u64>,
}

impl InvalidationMessage {
    pub fn one_key(prefix: &[u8], key: &[u8]) -> Self {
        Self { prefix_hash: format::digest(prefix), key_hash: Some(format::digest(key)) }
    }

    pub fn all_keys(prefix: &[u8]) -> Self {
        Self { prefix_hash: format::digest(prefix), key_hash: None }
    }

    /// Invalidates the tag whose generation has this `key`. No function has the prefix of tags, so an
    /// earlier release ignores the message.
    pub fn one_tag(key: &[u8]) -> Self {
        Self::one_key(format::TAG_PREFIX, key)
    }

    /// Gives an empty log a position to read from. No function has an empty prefix, so this message
    /// invalidates nothing.
    pub fn marker() -> Self {
        Self::all_keys(b"")
    }

    /// Tells the run that held the lease on `key` that the lease was ended on purpose. Like a
    /// marker, this message invalidates nothing.
    pub fn lease_superseded(key: &[u8]) -> Self {
        Self::one_key(b"", key)
    }

    /// Adds a random number to the message, so that its bytes identify one position in the log.
    pub fn encode(self, sender: u64) -> Vec<u8> {
        let mut random = random_id();
        while random >> 32 == EXPIRY_MARK {
            random = random_id();
        }
        self.encode_with(sender, random)
    }

    /// As [`Self::encode`], for a message that only ends the fresh period of its key.
    pub fn encode_expiry(self, sender: u64) -> Vec<u8> {
        self.encode_with(sender, (EXPIRY_MARK << 32) | (random_id() >> 32))
    }

    fn encode_with(self, sender: u64, random: u64) -> Vec<u8> {
        let words = [sender, random, self.prefix_hash].into_iter().chain(self.key_hash);
        words.flat_map(u64::to_le_bytes).collect()
    }

    /// Whether `bytes` are from [`Self::encode_expiry`].
    pub fn is_expiry(bytes: &[u8]) -> bool {
        format::word(bytes, 1).is_some_and(|random| random >> 32 == EXPIRY_MARK)
    }

    /// Returns the sender's id and the message, or `None` if `bytes` are not a message.
    pub fn decode(bytes: &[u8]) -> Option<(u64, Self)> {
        if !matches!(bytes.len(), 24 | 32) {
            return None;
        }
        let sender = format::word(bytes, 0)?;
        let prefix_hash = format::word(bytes, 2)?;
        let key_hash = format::word(bytes, 3);
        Some((sender, Self { prefix_hash, key_hash }))
    }
}

/// The operations that invalidate the tag whose generation has this `key`, for a process that does
/// not have the store open. The second must not be sent until the first has succeeded.
pub(in crate::store) fn tag_invalidation_ops(key: Key) -> [Op; 2] {
    let message = InvalidationMessage::one_tag(&key).encode(NO_SENDER);
    [Op::Replace { key, record: None }, Op::Announce(message)]
}

/// The tag that a run and its entry must have in memory, for messages about `key` to find them.
pub(in crate::store) fn tag_for_key(key: &[u8]) -> String {
    tag_for_hash(format::digest(key))
}

/// The tag of the key that has this hash.
pub(super) fn tag_for_hash(key_hash: u64) -> String {
    // Each character takes seven bits, which is several times as fast as formatting a number.
    let mut tag = String::with_capacity(10);
    for index in 0..10 {
        tag.push(char::from((key_hash >> (7 * index)) as u8 & 0x7F));
    }
    tag
}
