//! A shard's slots, which never move: allocated a page at a time, and named by dense ids.
//!
//! The first pages are small, so that a small cache is. The later ones are large, so that the list
//! of a large cache's pages stays in the processor's caches.

use std::alloc::{Layout, dealloc};
use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use super::erased::Room;
use super::prefetch::LINE;
use super::slots::{Shape, Slot};

/// The slots in a small page, and in a large one.
const SMALL: usize = 16;
const LARGE: usize = 256;
/// The first id in a large page. A shard's last page then wastes a sixteenth at most.
const BREAK: usize = 16 * LARGE;
/// How many more pages the ids below [`BREAK`] take for being in small ones.
const EXTRA: usize = BREAK / SMALL - BREAK / LARGE;

#[inline(always)]
fn page_of(id: u32) -> usize {
    let id = id as usize;
    select_unpredictable(id < BREAK, id / SMALL, id / LARGE + EXTRA)
}

/// How many slots come before this one in its page.
#[inline(always)]
fn rank_of(id: u32) -> usize {
    let id = id as usize;
    select_unpredictable(id < BREAK, id % SMALL, id % LARGE)
}

fn ids_of(page: usize) -> Range<usize> {
    match page * SMALL {
        first @ ..BREAK => first..first + SMALL,
        _ => (page - EXTRA) * LARGE..(page - EXTRA + 1) * LARGE,
    }
}

/// Dropping them drops no entry.
pub(super) struct Pages {
    /// Not shifted by each page's first id, or leak checkers would take the pages for lost.
    starts: Box<[AtomicPtr<u8>]>,
    /// Invariant: each id below this has a page.
    provided: AtomicU32,
    /// The shape's, one load nearer.
    stride: u32,
    pub(super) shape: &'static Shape,
}

impl Pages {
    pub(super) fn new(shape: &'static Shape) -> Self {
        let (starts, stride) = (Box::default(), shape.stride() as u32);
        Self { starts, provided: AtomicU32::new(0), stride, shape }
    }

    /// The slot with this id, with or without an entry.
    #[inline(always)]
    pub(super) fn get(&self, id: u32) -> Option<Slot<'_>> {
        // SAFETY: the invariant.
        (id < self.provided.load(Acquire))
            .then(|| unsafe { self.at(id, self.stride as usize, self.shape) })
    }

    /// A `shape` that the compiler can see makes the layout constant.
    ///
    /// # Safety
    /// The id's page exists, and `shape` is the same as the pages' own.
    #[inline(always)]
    pub(super) unsafe fn get_unchecked<'a>(&self, id: u32, shape: &'a Shape) -> Slot<'a> {
        // SAFETY: the caller's promise.
        unsafe { self.at(id, shape.stride(), shape) }
    }

    /// # Safety
    /// As for [`Self::get_unchecked`], and `stride` is the shape's.
    #[inline(always)]
    unsafe fn at<'a>(&self, id: u32, stride: usize, shape: &'a Shape) -> Slot<'a> {
        // SAFETY: the caller's promise.
        unsafe {
            let start = self.starts.get_unchecked(page_of(id)).load(Relaxed);
            Slot::at(start.add(rank_of(id) * stride), shape)
        }
    }

    /// Whether [`Self::provide`] must be preceded by [`Self::widen`].
    #[inline]
    pub(super) fn is_narrow_for(&self, id: u32) -> bool {
        page_of(id) >= self.starts.len()
    }

    pub(super) fn widen(&mut self) {
        let mut starts = std::mem::take(&mut self.starts).into_vec();
        starts.resize_with(2 * starts.len() + 1, AtomicPtr::default);
        self.starts = starts.into();
    }

    /// Makes the next page if `id` is its first. Readers may be at work meanwhile.
    #[inline]
    pub(super) fn provide(&self, id: u32) {
        if id == self.provided.load(Relaxed) {
            let (start, ids) = (&self.starts[page_of(id)], ids_of(page_of(id)));
            let end = u32::try_from(ids.end).expect("a shard holds fewer than 2^32 entries");
            start.store(self.shape.allocate(self.layout(ids.len())), Relaxed);
            self.provided.store(end, Release);
        }
    }

    /// Allocators waste room to align a small block strictly.
    fn layout(&self, slots: usize) -> Layout {
        self.shape.layout(slots, if slots == SMALL { align_of::<Room>() } else { LINE })
    }

    /// Each page, as it was allocated.
    fn blocks(&self) -> impl Iterator<Item = (*mut u8, Layout)> {
        let made = self.starts.iter().map(|it| it.load(Relaxed)).take_while(|it| !it.is_null());
        made.enumerate().map(|(page, start)| (start, self.layout(ids_of(page).len())))
    }

    pub(super) fn contain_any(&self, addresses: &[usize]) -> bool {
        addresses.iter().any(|address| {
            self.blocks().any(|(start, layout)| address.wrapping_sub(start.addr()) < layout.size())
        })
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: `provide` allocated each with that layout.
        self.blocks().for_each(|(start, layout)| unsafe { dealloc(start, layout) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_cover_each_id_once() {
        let mut next = 0;
        for page in 0..2 * BREAK / SMALL {
            assert_eq!(ids_of(page).start, next);
            assert!(ids_of(page).all(|id| page_of(id as u32) == page));
            assert!(ids_of(page).all(|id| rank_of(id as u32) == id - next));
            next = ids_of(page).end;
        }
    }
}
