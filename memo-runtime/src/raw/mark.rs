//! An entry's mark, which counts its uses for the eviction policy, and knows if it was ever read.
//!
//! Most victims never were. A reader notes its use before it looks at the entry, so the first reader
//! and the writer race for the mark. If the writer wins, nobody has the entry or ever will, and its
//! slot can take another at once, with no survey of the readers.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::sync::AtomicU32;

/// The most uses that a mark counts. It is also the mask for them.
const MAX_USES: u32 = 3;
const UNREAD: u32 = MAX_USES + 1;
/// The writer has won, and the slot is between entries.
const SEIZED: u32 = 2 * UNREAD;

/// Where a hit has left a mark, against the point of [`Mark::is_saturated`].
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Saturation {
    NotYet,
    JustNow,
    Already,
}

/// Every store releases. A reader may have come for the slot's last entry, and then it is through
/// the mark alone that it sees all of this one.
#[derive(Default)]
pub(crate) struct Mark(pub(super) AtomicU32);

impl Mark {
    /// Counts race with one another, so they only ever steer a choice.
    #[inline(always)]
    pub(crate) fn uses(&self) -> u32 {
        self.0.load(Relaxed) & MAX_USES
    }

    /// Whether further hits would tell the policy nothing, until it next sets the uses.
    pub(crate) fn is_saturated(&self) -> bool {
        self.uses() == MAX_USES
    }

    #[inline]
    pub(crate) fn set_uses(&self, uses: u32) {
        self.0.store(uses & MAX_USES, Release);
    }

    /// Records a use, writing only if that changes the mark. `None` if the entry must not be read.
    #[inline(always)]
    pub(crate) fn note_use(&self) -> Option<Saturation> {
        let mark = self.0.load(Acquire);
        if mark == MAX_USES {
            return Some(Saturation::Already);
        }
        cold_path();
        match mark {
            uses @ ..MAX_USES => {
                self.0.store(uses + 1, Release);
                Some(if uses + 1 == MAX_USES { Saturation::JustNow } else { Saturation::NotYet })
            }
            _ => self.end_unread(1).then_some(Saturation::NotYet),
        }
    }

    /// Records a reading that is no use.
    pub(super) fn note_look(&self) {
        self.end_unread(0);
    }

    /// Returns false if the writer was first.
    #[inline(always)]
    fn end_unread(&self, uses: u32) -> bool {
        self.0.compare_exchange(UNREAD, uses, AcqRel, Acquire) != Err(SEIZED)
    }

    /// Lets readers at a new entry.
    #[inline(always)]
    pub(super) fn open(&self) {
        self.0.store(UNREAD, Release);
    }

    /// Shuts readers out, if none has ever come.
    #[inline(always)]
    pub(super) fn seize(&self) -> bool {
        self.0.compare_exchange(UNREAD, SEIZED, Acquire, Relaxed).is_ok()
    }
}
