//! The entries of the log of invalidations.

use crate::store::{format, unique};

/// The sender of a notice that every process is to apply, even the one that sent it.
pub(super) const NOBODY: u64 = 0;

/// Which entries have changed, as digests.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) struct Notice {
    pub(super) prefix: u64,
    pub(super) key: Option<u64>,
}

impl Notice {
    pub(super) fn one(prefix: &[u8], key: &[u8]) -> Self {
        Self { key: Some(format::digest(key)), ..Self::all(prefix) }
    }

    pub(super) fn all(prefix: &[u8]) -> Self {
        Self { prefix: format::digest(prefix), key: None }
    }

    /// Marks a place in the log. No function has this prefix, so no memory is affected.
    pub(super) fn mark() -> Self {
        Self::all(b"")
    }

    /// Says that a run has ended another's lease on `key`. It affects no memory either.
    pub(super) fn overtaken(key: &[u8]) -> Self {
        Self::one(b"", key)
    }

    /// The tags for the run of this key.
    pub fn tags(key: &[u8]) -> Box<[String]> {
        [tag(format::digest(key))].into()
    }

    /// The random word makes each notice unique, so that it can mark a place in the log.
    pub(super) fn encode(self, sender: u64) -> Vec<u8> {
        let words = [sender, unique(), self.prefix].into_iter().chain(self.key);
        words.flat_map(u64::to_le_bytes).collect()
    }

    /// The sender, and the notice.
    pub(super) fn decode(bytes: &[u8]) -> Option<(u64, Self)> {
        let word = |at| format::word(bytes, at);
        let notice = Self { prefix: word(2)?, key: word(3) };
        Some((word(0)?, notice)).filter(|_| matches!(bytes.len(), 24 | 32))
    }
}

/// The tag of a key's entry and runs in memory, by which a notice finds them.
pub(super) fn tag(digest: u64) -> String {
    // Seven bits to a character, which is several times as fast as formatting a number.
    (0..10).map(|at| char::from((digest >> (7 * at)) as u8 & 0x7F)).collect()
}
