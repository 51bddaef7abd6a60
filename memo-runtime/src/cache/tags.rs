//! The labels of a shard's entries.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::column::Column;

#[derive(Default)]
pub(super) struct Tags {
    of_entry: Column<Box<[Arc<str>]>>,
    entries: BTreeSet<(Arc<str>, u32)>,
}

impl Tags {
    pub(super) fn insert(&mut self, id: u32, tags: &[String]) {
        let tags: Box<[Arc<str>]> = tags.iter().map(|tag| tag.as_str().into()).collect();
        self.entries.extend(tags.iter().map(|tag| (Arc::clone(tag), id)));
        self.of_entry.set(id, tags);
    }

    pub(super) fn remove(&mut self, id: u32) {
        for tag in self.of_entry.take(id).unwrap_or_default() {
            self.entries.remove(&(tag, id));
        }
    }

    pub(super) fn of(&self, id: u32) -> Box<[String]> {
        self.of_entry.get(id).into_iter().flatten().map(ToString::to_string).collect()
    }

    pub(super) fn entries(&self, tag: &str) -> Vec<u32> {
        let tag = Arc::<str>::from(tag);
        self.entries.range((Arc::clone(&tag), 0)..=(tag, u32::MAX)).map(|entry| entry.1).collect()
    }
}
