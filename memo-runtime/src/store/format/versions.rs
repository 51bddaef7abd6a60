//! The record that lists the versions of one name.
//!
//! The record is words between spaces. It begins with the number of every version, which is all that
//! an earlier release reads. Marks follow, which say which of those numbers stand for text.

use std::collections::{BTreeMap, BTreeSet};

/// How many text versions a name remembers.
pub(in crate::store) const MAX_TEXT_VERSIONS: usize = 16;

/// The content of a list of versions. Invariant: no version is in two of the fields.
#[derive(Clone, Default)]
pub(in crate::store) struct ListedVersions {
    /// The versions that are never forgotten.
    pub numbered: BTreeSet<u64>,
    /// The text versions, with the most recently used last.
    pub text: Vec<u64>,
    /// The text versions whose records are being removed. Each has a random number, which differs
    /// if the version is used again and then retired a second time.
    pub retiring: BTreeMap<u64, u64>,
}

impl ListedVersions {
    /// Reads a record. Words that cannot be understood are skipped.
    pub fn decode(record: &[u8]) -> Self {
        let mut list = Self::default();
        for word in String::from_utf8_lossy(record).split(' ') {
            if let Ok(version) = word.parse() {
                if !list.contains(version) {
                    list.numbered.insert(version);
                }
            } else if let Some(mark) = word.strip_prefix('t')
                && let Ok(version) = mark.parse()
            {
                list.remove(version);
                list.text.push(version);
            } else if let Some(mark) = word.strip_prefix('r')
                && let Some((version, token)) = mark.split_once('.')
                && let (Ok(version), Ok(token)) = (version.parse(), token.parse())
            {
                list.remove(version);
                list.retiring.insert(version, token);
            }
        }
        list
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut words: Vec<String> = self.all().iter().map(u64::to_string).collect();
        for version in &self.text {
            words.push(format!("t{version}"));
        }
        for (version, token) in &self.retiring {
            words.push(format!("r{version}.{token}"));
        }
        words.join(" ").into_bytes()
    }

    /// Every version that may have records.
    pub fn all(&self) -> BTreeSet<u64> {
        self.numbered.iter().chain(&self.text).chain(self.retiring.keys()).copied().collect()
    }

    pub fn contains(&self, version: u64) -> bool {
        self.numbered.contains(&version)
            || self.text.contains(&version)
            || self.retiring.contains_key(&version)
    }

    pub fn remove(&mut self, version: u64) {
        self.numbered.remove(&version);
        self.text.retain(|other| *other != version);
        self.retiring.remove(&version);
    }

    /// Makes `version` the most recently used text version. Those beyond the limit begin to retire,
    /// with `token` as their random number.
    pub fn use_text(&mut self, version: u64, token: u64) {
        self.remove(version);
        self.text.push(version);
        let excess = self.text.len().saturating_sub(MAX_TEXT_VERSIONS);
        for oldest in self.text.drain(..excess) {
            self.retiring.insert(oldest, token);
        }
    }

    /// Puts back what an `earlier` reading had, and this list has lost by accident. A store may evict
    /// the list, and an earlier release drops the marks when it rewrites the list.
    pub fn restore_from(&mut self, earlier: &Self) {
        for &version in &earlier.numbered {
            if !self.contains(version) {
                self.numbered.insert(version);
            }
        }
        for &version in earlier.text.iter().rev() {
            if self.numbered.remove(&version) {
                self.text.insert(0, version);
            }
        }
    }
}
