//! Finding a slot without a lock, and keeping it in place while it is read.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use super::{Flags, PRESENT, Shard, Table};
use crate::raw::index::Guess;
use crate::raw::mark::Saturation;
use crate::raw::readers::Reader;
use crate::raw::slots::{Shape, Slot};

impl<W> Table<W> {
    /// Starts to look for `hash` without a lock, and stops if it is plainly absent. A search may miss
    /// a slot that is there, so a caller that is not satisfied asks again under the lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn search(&self, hash: u32) -> Option<Search<'_, W>> {
        match self.readers.enter(self.shard_of(hash)) {
            // SAFETY: the reader has just announced this search.
            Some(reader) => unsafe { self.begin(reader, hash) }.map(Search::Begun),
            None => {
                cold_path();
                Some(Search::Unseated(self))
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn search_from_elsewhere(&self, hash: u32) -> Option<Begun<'_, W>> {
        let reader = self.readers.enter_elsewhere(self.shard_of(hash))?;
        // SAFETY: the reader has just announced this search.
        unsafe { self.begin(reader, hash) }
    }

    /// # Safety
    /// `reader` has announced a search of this table's shard for `hash`.
    #[inline(always)]
    unsafe fn begin<'a>(&'a self, reader: Reader<'a>, hash: u32) -> Option<Begun<'a, W>> {
        let shard = self.shard(hash as usize);
        if !shard.flags.open.load(SeqCst) {
            cold_path();
            return None;
        }
        // SAFETY: we announced a search and then saw the shard open, so `reshape` waits for us.
        let view = unsafe { &*shard.view.get() };
        let likely = match view.index.guess(hash | PRESENT) {
            Guess::Absent => return None,
            Guess::Likely(id) => Some(id),
            Guess::Unknown => None,
        };
        Some(Begun { shard, reader, likely })
    }
}

/// A search under way. Writers may be waiting for it, so it is finished before any user code runs.
pub(crate) enum Search<'a, W> {
    Begun(Begun<'a, W>),
    /// The thread's usual seat was taken. Finding another here would cost every search a stack frame.
    Unseated(&'a Table<W>),
}

/// Invariant: `reader` announced a search of `shard`, and then saw it open.
pub(crate) struct Begun<'a, W> {
    shard: &'a Shard<W>,
    reader: Reader<'a>,
    likely: Option<u32>,
}

impl<'a, W> Search<'a, W> {
    /// Holds the first slot with `hash`, and looks no further.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn finish(
        self,
        hash: u32,
        shape: &'static Shape,
    ) -> Option<(Held<'a>, Stranded<'a>)> {
        let Begun { shard, reader, likely } = match self {
            Self::Begun(begun) => begun,
            Self::Unseated(table) => table.search_from_elsewhere(hash)?,
        };
        let hash = hash | PRESENT;
        // SAFETY: by the invariant of `Begun`, `reshape` waits for us.
        let view = unsafe { &*shard.view.get() };
        if !view.pages.shape.is(shape) {
            return None;
        }
        // SAFETY: the id is from the index, and the shape is the table's.
        let slot = |id: u32| unsafe { view.pages.get_unchecked(id, shape) };
        let slot = match likely.map(slot) {
            Some(likely) if likely.hash() == hash => likely,
            _ => {
                cold_path();
                slot(view.search(hash, None)?)
            }
        };
        reader.hold(slot.address());
        Some((Held { slot, reader }, Stranded(&shard.flags)))
    }
}

/// A slot kept in place by a reader's seat. Whoever drops it then checks its [`Stranded`].
pub(crate) struct Held<'a> {
    slot: Slot<'a>,
    reader: Reader<'a>,
}

impl Held<'_> {
    #[inline(always)]
    pub(crate) fn time(&self) -> u64 {
        self.slot.time.load(Relaxed)
    }

    /// The way to the entry. Until this, the slot may be recycled, so it may have another entry than
    /// the one that was found, or none. If the caller has gone by a `time`, the entry has that one.
    #[inline(always)]
    pub(crate) fn note_use(&self, time: Option<u64>) -> Option<(Slot<'_>, Saturation)> {
        let saturation = self.slot.mark.note_use()?;
        if let Some(time) = time {
            cold_path();
            (time == self.time()).then_some(())?;
        }
        Some((self.slot, saturation))
    }

    /// Counts a hit on the seat's own cache line, and returns the seat's count.
    #[inline]
    pub(crate) fn count_hit(&self) -> u64 {
        self.reader.count_hit()
    }
}

/// Tells a reader that has let go of a slot whether a writer may have left the slot to it.
pub(crate) struct Stranded<'a>(&'a Flags);

impl Stranded<'_> {
    /// The shard to lock and reclaim, if so.
    #[inline]
    pub(crate) fn check(&self) -> Option<usize> {
        compiler_fence(SeqCst);
        self.0.stranded.load(Relaxed).then(|| self.0.at.into())
    }
}
