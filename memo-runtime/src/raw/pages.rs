//! A shard's slots, named by dense ids.
//!
//! A small shard has them in one *row*, which is the quickest to reach. The row grows by moving,
//! which it can do only while nobody is using a slot. Once it is long, or is found in use, it stays
//! where it is, and further slots come a page at a time.

use std::alloc::{Layout, dealloc};
use std::hint::cold_path;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use super::erased::Room;
use super::prefetch::LINE;
use super::slots::{Shape, Slot};
use crate::sync::size;

/// The slots in a page.
const PAGE: usize = size(256, 2);
/// A row gains this many slots at a time, or a quarter if that is more, until it is `LONG`.
const STEP: usize = size(16, 1);
const LONG: usize = size(2048, 5);

/// Dropping them drops no entry.
pub(super) struct Pages {
    row: *mut u8,
    /// The row's length, or zero if there is a directory. So a test against it is easy to predict.
    direct: u32,
    /// The shape's, one load nearer.
    stride: u32,
    directory: Option<Box<Directory>>,
    pub(super) shape: &'static Shape,
}

// SAFETY: it owns the row. For the entries, see `erased`.
unsafe impl Send for Pages {}

/// Treats the row as pages too, of which the first may begin before the row does.
struct Directory {
    starts: Box<[AtomicPtr<u8>]>,
    /// By how many slots it does.
    lead: usize,
    row_len: usize,
    /// Invariant: each id below this has a page.
    provided: AtomicU32,
}

impl Directory {
    #[inline(always)]
    fn page_of(&self, id: u32) -> usize {
        (id as usize + self.lead) / PAGE
    }

    /// # Safety
    /// The id has a page, `shape` is the same as the pages' own, and `stride` is the shape's.
    #[inline(always)]
    unsafe fn slot<'a>(&self, id: u32, stride: usize, shape: &'a Shape) -> Slot<'a> {
        // SAFETY: the caller's promise.
        unsafe {
            let start = self.starts.get_unchecked(self.page_of(id)).load(Relaxed);
            Slot::at(start.wrapping_add((id as usize + self.lead) % PAGE * stride), shape)
        }
    }
}

impl Pages {
    pub(super) fn new(shape: &'static Shape) -> Self {
        Self { row: null_mut(), direct: 0, stride: shape.stride() as u32, directory: None, shape }
    }

    /// The slot with this id, with or without an entry.
    #[inline(always)]
    pub(super) fn get(&self, id: u32) -> Option<Slot<'_>> {
        let (stride, shape) = (self.stride as usize, self.shape);
        if id < self.direct {
            // SAFETY: the id is in the row.
            return Some(unsafe { self.in_row(id, stride, shape) });
        }
        cold_path();
        let directory = self.directory.as_deref().filter(|it| id < it.provided.load(Acquire))?;
        // SAFETY: the invariant.
        Some(unsafe { directory.slot(id, stride, shape) })
    }

    /// A `shape` that the compiler can see makes the layout constant.
    ///
    /// # Safety
    /// The id has a slot, and `shape` is the same as the pages' own.
    #[inline(always)]
    pub(super) unsafe fn get_unchecked<'a>(&self, id: u32, shape: &'a Shape) -> Slot<'a> {
        // SAFETY: the caller's promise.
        unsafe {
            if id < self.direct {
                return self.in_row(id, shape.stride(), shape);
            }
            cold_path();
            self.directory.as_deref().unwrap_unchecked().slot(id, shape.stride(), shape)
        }
    }

    /// # Safety
    /// The id is in the row, and the rest is as for [`Directory::slot`].
    #[inline(always)]
    unsafe fn in_row<'a>(&self, id: u32, stride: usize, shape: &'a Shape) -> Slot<'a> {
        // SAFETY: the caller's promise.
        unsafe { Slot::at(self.row.add(id as usize * stride), shape) }
    }

    /// Whether [`Self::provide`] must be preceded by [`Self::widen`].
    #[inline]
    pub(super) fn is_narrow_for(&self, id: u32) -> bool {
        self.directory.as_ref().map_or(id >= self.direct, |it| it.page_of(id) >= it.starts.len())
    }

    /// Makes room for at least one more slot or page.
    ///
    /// # Safety
    /// If `unused` returns true, nobody has a slot of the row.
    pub(super) unsafe fn widen(&mut self, unused: impl FnOnce(&Self) -> bool) {
        let (row, len, stride) = (self.row, self.direct as usize, self.stride as usize);
        if self.directory.is_none() && len < LONG && (len == 0 || unused(self)) {
            let longer = len + STEP.max(len / 4);
            (self.row, self.direct) = (self.shape.allocate(self.layout(longer)), longer as u32);
            if len != 0 {
                // SAFETY: the caller's promise, and the old row was allocated with this layout.
                unsafe {
                    row.copy_to_nonoverlapping(self.row, len * stride);
                    dealloc(row, self.layout(len));
                }
            }
            return;
        }
        self.direct = 0;
        let directory = self.directory.get_or_insert_with(|| {
            let lead = len.next_multiple_of(PAGE) - len;
            let start = |page| row.wrapping_add(page * PAGE * stride).wrapping_sub(lead * stride);
            let starts = (0..len.div_ceil(PAGE)).map(start).map(AtomicPtr::new).collect();
            Box::new(Directory { starts, lead, row_len: len, provided: AtomicU32::new(len as u32) })
        });
        let mut starts = std::mem::take(&mut directory.starts).into_vec();
        starts.resize_with(2 * starts.len(), AtomicPtr::default);
        directory.starts = starts.into();
    }

    /// Makes the next page if `id` is its first, and returns the bound on the ids that have slots.
    /// Readers may be at work meanwhile.
    pub(super) fn provide(&self, id: u32) -> u32 {
        let Some(directory) = &self.directory else { return self.direct };
        if id == directory.provided.load(Relaxed) {
            let end = id.checked_add(PAGE as u32).expect("a shard holds fewer than 2^32 entries");
            let start = &directory.starts[directory.page_of(id)];
            start.store(self.shape.allocate(self.layout(PAGE)), Relaxed);
            directory.provided.store(end, Release);
        }
        directory.provided.load(Relaxed)
    }

    /// Allocators waste room to align a small block strictly.
    fn layout(&self, slots: usize) -> Layout {
        self.shape.layout(slots, if slots < PAGE { align_of::<Room>() } else { LINE })
    }

    /// The row and each page, as they were allocated.
    fn blocks(&self) -> impl Iterator<Item = (*mut u8, Layout)> {
        let (len, starts) = match &self.directory {
            Some(it) => (it.row_len, &it.starts[it.row_len.div_ceil(PAGE)..]),
            None => (self.direct as usize, &[][..]),
        };
        let pages = starts.iter().map(|start| (start.load(Relaxed), self.layout(PAGE)));
        std::iter::once((self.row, self.layout(len))).chain(pages).take_while(|it| !it.0.is_null())
    }

    pub(super) fn contain(&self, address: usize) -> bool {
        self.blocks().any(|(start, layout)| address.wrapping_sub(start.addr()) < layout.size())
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: each was allocated with that layout.
        self.blocks().for_each(|(start, layout)| unsafe { dealloc(start, layout) });
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_id_has_a_slot_of_its_own_wherever_the_row_stops() {
        for stop in [0, STEP, PAGE - 1, PAGE, 3 * PAGE + 1, usize::MAX] {
            let (mut pages, ids) = (Pages::new(Shape::of::<u64, u16>()), 0..3 * LONG as u32);
            let mut stopped = None;
            for id in ids.clone() {
                if pages.is_narrow_for(id) {
                    unsafe { pages.widen(|_| (id as usize) < stop) };
                }
                pages.provide(id);
                pages.get(id).unwrap().mark.0.store(id, Relaxed);
                if id as usize >= stop {
                    let first = pages.get(0).unwrap().address();
                    assert_eq!(*stopped.get_or_insert(first), first, "a row in use has moved");
                }
            }
            assert!(ids.clone().all(|id| pages.get(id).unwrap().mark.0.load(Relaxed) == id));
            let all: BTreeSet<_> = (0..).map_while(|id| Some(pages.get(id)?.address())).collect();
            assert!(all.iter().all(|&address| pages.contain(address)));
            let bytes: usize = pages.blocks().map(|(_, layout)| layout.size()).sum();
            assert_eq!(all.len() * pages.shape.stride(), bytes);
        }
    }
}
