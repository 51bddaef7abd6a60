//! The tags of a shard's entries, so that `invalidate_tag` finds them without a scan.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::collections::Column;

/// Ends each tag in a joined list. No UTF-8 text contains this byte.
const TERMINATOR: u8 = 0xFF;

#[derive(Default)]
pub(in crate::cache) struct Tags {
    /// Each entry's tags, joined in one allocation. That saves memory in a cache with a store, where
    /// every entry has a tag.
    by_entry: Column<Box<[u8]>>,
    /// Pairs of a tag's hash and an entry. Two tags may have one hash, so a match is checked.
    by_hash: BTreeSet<(u64, u32)>,
}

pub(in crate::cache) fn hash(tag: &[u8]) -> u64 {
    FixedState::default().hash_one(tag)
}

fn split(joined: &[u8]) -> impl Iterator<Item = &[u8]> {
    joined.split_inclusive(|&byte| byte == TERMINATOR).map(|tag| &tag[..tag.len() - 1])
}

impl Tags {
    /// Adds `tags` to those that entry `id` already has.
    #[inline]
    pub(in crate::cache) fn insert(&mut self, id: u32, tags: &[String]) {
        if !tags.is_empty() {
            self.insert_nonempty(id, tags);
        }
    }

    fn insert_nonempty(&mut self, id: u32, tags: &[String]) {
        let mut joined = self.by_entry.take(id).unwrap_or_default().into_vec();
        joined.reserve_exact(tags.iter().map(|tag| tag.len() + 1).sum());
        for tag in tags.iter().map(String::as_bytes) {
            self.by_hash.insert((hash(tag), id));
            joined.extend_from_slice(tag);
            joined.push(TERMINATOR);
        }
        self.by_entry.set(id, joined.into());
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u32) {
        if !self.by_hash.is_empty() {
            self.remove_from_nonempty(id);
        }
    }

    fn remove_from_nonempty(&mut self, id: u32) {
        for tag in split(&self.by_entry.take(id).unwrap_or_default()) {
            self.by_hash.remove(&(hash(tag), id));
        }
    }

    fn iter(&self, id: u32) -> impl Iterator<Item = &[u8]> {
        self.by_entry.get(id).into_iter().flat_map(|joined| split(joined))
    }

    /// Whether no entry has a tag.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.by_hash.is_empty()
    }

    /// The hashes of the tags of entry `id`.
    pub(super) fn hashes(&self, id: u32) -> impl Iterator<Item = u64> {
        self.iter(id).map(hash)
    }

    /// The tags of entry `id`.
    pub(in crate::cache) fn of(&self, id: u32) -> Box<[String]> {
        self.iter(id).map(|tag| String::from_utf8_lossy(tag).into_owned()).collect()
    }

    /// The ids of the entries that have `tag`.
    pub(in crate::cache) fn entries_with(&self, tag: &str) -> Vec<u32> {
        let tag = tag.as_bytes();
        let hash = hash(tag);
        let candidates = self.by_hash.range((hash, 0)..=(hash, u32::MAX)).map(|&(_, id)| id);
        candidates.filter(|&id| self.iter(id).any(|own| own == tag)).collect()
    }
}
