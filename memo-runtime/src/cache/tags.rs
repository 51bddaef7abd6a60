//! The labels of a shard's entries.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::collections::Column;

/// Follows each tag. It is no part of any UTF-8 text.
const END: u8 = 0xFF;

#[derive(Default)]
pub(super) struct Tags {
    /// In one allocation, since every entry of a cache with a store has a tag.
    of_entry: Column<Box<[u8]>>,
    /// By the tag's hash, which only narrows the search.
    entries: BTreeSet<(u64, u32)>,
}

pub(super) fn hash(tag: &[u8]) -> u64 {
    FixedState::default().hash_one(tag)
}

fn split(joined: &[u8]) -> impl Iterator<Item = &[u8]> {
    joined.split_inclusive(|&byte| byte == END).map(|tag| &tag[..tag.len() - 1])
}

impl Tags {
    #[inline]
    pub(super) fn insert(&mut self, id: u32, tags: &[String]) {
        if !tags.is_empty() {
            self.insert_some(id, tags);
        }
    }

    fn insert_some(&mut self, id: u32, tags: &[String]) {
        let mut joined = self.of_entry.take(id).unwrap_or_default().into_vec();
        joined.reserve_exact(tags.iter().map(|tag| tag.len() + 1).sum());
        for tag in tags.iter().map(String::as_bytes) {
            self.entries.insert((hash(tag), id));
            joined.extend_from_slice(tag);
            joined.push(END);
        }
        self.of_entry.set(id, joined.into());
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u32) {
        if !self.entries.is_empty() {
            self.remove_some(id);
        }
    }

    fn remove_some(&mut self, id: u32) {
        for tag in split(&self.of_entry.take(id).unwrap_or_default()) {
            self.entries.remove(&(hash(tag), id));
        }
    }

    fn each(&self, id: u32) -> impl Iterator<Item = &[u8]> {
        self.of_entry.get(id).into_iter().flat_map(|joined| split(joined))
    }

    pub(super) fn hashes(&self, id: u32) -> impl Iterator<Item = u64> {
        self.each(id).map(hash)
    }

    pub(super) fn of(&self, id: u32) -> Box<[String]> {
        self.each(id).map(|tag| String::from_utf8_lossy(tag).into_owned()).collect()
    }

    pub(super) fn entries(&self, tag: &str) -> Vec<u32> {
        let (tag, hash) = (tag.as_bytes(), hash(tag.as_bytes()));
        let alike = self.entries.range((hash, 0)..=(hash, u32::MAX)).map(|entry| entry.1);
        alike.filter(|&id| self.each(id).any(|own| own == tag)).collect()
    }
}
