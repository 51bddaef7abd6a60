//! The default policy: newcomers wait in a short queue, and only those used there join the main one.

use std::sync::atomic::Ordering::Relaxed;

use super::{Entries, Evictor};
use crate::column::Column;
use crate::list::{Links, List};
use crate::sync::AtomicU32;

/// Records a hit, writing only if that changes the mark.
#[inline]
pub(crate) fn note_use(mark: &AtomicU32) {
    if mark.load(Relaxed) == 0 {
        mark.store(1, Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Adaptive {
    links: Links,
    queues: [List; 2],
    queue_of: Column<u8>,
}

impl Evictor for Adaptive {
    fn insert(&mut self, id: u32, _: u32, _: u64) {
        self.queue_of.set(id, 0);
        self.queues[0].push_back(&mut self.links, id);
    }

    fn remove(&mut self, id: u32) {
        self.queues[usize::from(self.queue_of[id])].remove(&mut self.links, id);
    }

    fn evict(&mut self, entries: &dyn Entries) -> Option<u32> {
        loop {
            let queue = usize::from(self.queues[0].len() * 9 < self.queues[1].len());
            let id = self.queues[queue].pop_front(&mut self.links)?;
            debug_assert_ne!(entries.hash(id), 0);
            if entries.mark(id).swap(0, Relaxed) == 0 {
                return Some(id);
            }
            self.queue_of[id] = 1;
            self.queues[1].push_back(&mut self.links, id);
        }
    }
}
