//! Finding a slot without a lock, and keeping it in place while it is read.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use super::{Flags, PRESENT, Table};
use crate::raw::index::Guess;
use crate::raw::mark::Saturation;
use crate::raw::readers::Reader;
use crate::raw::slots::{Shape, Slot};

impl<W> Table<W> {
    /// Holds the first slot with `hash`, without a lock, and looks no further. A search may miss a
    /// slot that is there, so a caller that is not satisfied asks again under the lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn search(
        &self,
        hash: u32,
        shape: &'static Shape,
    ) -> Option<(Held<'_>, Stranded<'_>)> {
        let (at, shard) = (self.shard_of(hash), self.shard(hash as usize));
        let reader = self.readers.enter(at)?;
        if !shard.flags.open.load(SeqCst) {
            cold_path();
            return None;
        }
        // SAFETY: we announced a search and then saw the shard open, so `reshape` waits for us.
        let view = unsafe { &*shard.view.get() };
        let hash = hash | PRESENT;
        let likely = match view.index.guess(hash) {
            Guess::Absent => return None,
            Guess::Likely(id) => Some(id),
            Guess::Unknown => None,
        };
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
        let among_many = view.index.is_large();
        reader.hold(slot.address());
        Some((Held { slot, reader, among_many }, Stranded(&shard.flags)))
    }
}

/// A slot kept in place by a reader's seat. Whoever drops it then checks its [`Stranded`].
pub(crate) struct Held<'a> {
    slot: Slot<'a>,
    reader: Reader<'a>,
    /// Whether its shard has thousands of others.
    pub(crate) among_many: bool,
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
