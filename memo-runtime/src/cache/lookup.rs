//! The part of a shard that hits read: where an entry is, and how old.

use std::sync::atomic::Ordering::Relaxed;

use super::common::Common;
use super::expiry::{Expiry, Life};
use super::index::Index;
use crate::clock::NEVER;
use crate::copies::Words;
use crate::policy::MAX_USES;
use crate::raw::Header;

#[derive(Default)]
pub(crate) struct Lookup {
    pub(super) index: Index,
    pub(super) expiry: Option<Box<Expiry>>,
}

impl Lookup {
    /// If a ready entry is fresh, records a use of it, and says whether others are due to be freed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn touch(&self, id: u32, header: &Header, common: &Common) -> Option<bool> {
        let due = match &self.expiry {
            None => false,
            Some(expiry) => expiry.touch(id, header.time(), common.clock)? >= common.due(),
        };
        let uses = header.mark.load(Relaxed);
        if uses < MAX_USES {
            header.mark.store(uses + 1, Relaxed);
        }
        Some(due)
    }

    /// Copies a ready entry, which is `words`.
    pub(super) fn copy(&self, id: u32, header: &Header, words: Words, common: &Common) {
        // Short of never, so that hits on it still free the entries that do expire.
        let timed = |expiry: &Expiry| expiry.deadline(id, header.time()).min(NEVER - 1);
        let deadline = self.expiry.as_deref().map_or(NEVER, timed);
        header.copied.store(true, Relaxed);
        common.copies.insert(header.hash(), words, deadline, common.config.counted);
    }

    pub(super) fn life(&self, id: u32, header: &Header) -> Life {
        let born = header.time();
        self.expiry.as_ref().map_or(Life::from(born), |expiry| expiry.life(id, born))
    }

    pub(super) fn age(&self, id: u32, header: &Header, common: &Common) -> Age {
        let Some(expiry) = &self.expiry else { return Age::Fresh };
        let deadline = expiry.deadline(id, header.time());
        if common.clock.before(deadline).is_some() {
            Age::Fresh
        } else if common.clock.before(deadline.saturating_add(common.stale)).is_some() {
            Age::Stale
        } else {
            Age::Expired
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Age {
    Fresh,
    Stale,
    Expired,
}
