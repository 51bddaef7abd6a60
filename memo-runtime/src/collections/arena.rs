//! An arena: a container that gives each value an id, which stays valid until the value is removed.
//!
//! Values are stored in pages, so growing does not copy them all, and a page is freed when its last
//! value is removed. The vacant slots of each page form a free list.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use crate::sync::size;

const PAGE_SLOTS: usize = size(256, 2);

/// The id of a value in an [`Arena`]: its position, counted from one.
pub(crate) type ArenaId = NonZeroU32;

enum ArenaSlot<T> {
    Used(T),
    /// Holds the offset of the next slot in the page's free list.
    Vacant(u16),
}

struct ArenaPage<T> {
    slots: Vec<ArenaSlot<T>>,
    /// The head of the free list. It equals the length of `slots` if no slot is vacant.
    first_vacant: u16,
    used: u16,
}

impl<T> ArenaPage<T> {
    const EMPTY: Self = Self { slots: Vec::new(), first_vacant: 0, used: 0 };
}

pub(crate) struct Arena<T> {
    pages: Vec<ArenaPage<T>>,
    /// The numbers of the pages that are not full. The last one is filled first.
    pages_with_room: Vec<usize>,
}

/// Returns the page number of `id`, and its offset in that page.
#[inline]
fn split_id(id: ArenaId) -> (usize, usize) {
    let index = id.get() as usize - 1;
    (index / PAGE_SLOTS, index % PAGE_SLOTS)
}

/// The inverse of [`split_id`].
#[inline]
fn make_id(page: usize, slot: usize) -> ArenaId {
    let id = u32::try_from(page * PAGE_SLOTS + slot + 1).ok().and_then(ArenaId::new);
    id.expect("there are fewer than 2³² entries")
}

impl<T> Arena<T> {
    pub(crate) const fn new() -> Self {
        Self { pages: Vec::new(), pages_with_room: Vec::new() }
    }

    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> ArenaId {
        if self.pages_with_room.is_empty() {
            self.pages_with_room.push(self.pages.len());
            self.pages.push(ArenaPage::EMPTY);
        }
        let number = self.pages_with_room[self.pages_with_room.len() - 1];
        let page = &mut self.pages[number];
        let offset = usize::from(page.first_vacant);
        if offset == page.slots.len() {
            // Only the first page grows gradually, so that a small arena stays small.
            page.slots.reserve(if number == 0 { 1 } else { PAGE_SLOTS - offset });
            page.slots.push(ArenaSlot::Used(value));
            page.first_vacant += 1;
        } else if let ArenaSlot::Vacant(next) =
            std::mem::replace(&mut page.slots[offset], ArenaSlot::Used(value))
        {
            page.first_vacant = next;
        }
        page.used += 1;
        if usize::from(page.used) == PAGE_SLOTS {
            self.pages_with_room.pop();
        }
        make_id(number, offset)
    }

    /// Removes and returns a value. Frees its page if that is now empty, unless it is the first.
    pub(crate) fn remove(&mut self, id: ArenaId) -> T {
        let (number, offset) = split_id(id);
        let page = &mut self.pages[number];
        let slot = std::mem::replace(&mut page.slots[offset], ArenaSlot::Vacant(page.first_vacant));
        let ArenaSlot::Used(value) = slot else { unreachable!("the id is in use") };
        if usize::from(page.used) == PAGE_SLOTS {
            self.pages_with_room.push(number);
        }
        page.first_vacant = offset as u16;
        page.used -= 1;
        if page.used == 0 && number != 0 {
            *page = ArenaPage::EMPTY;
        }
        value
    }

    /// Calls `visit` for each value, in the order of their ids.
    #[inline]
    pub(crate) fn for_each(&self, mut visit: impl FnMut(ArenaId, &T)) {
        for (number, page) in self.pages.iter().enumerate() {
            for (offset, slot) in page.slots.iter().enumerate() {
                if let ArenaSlot::Used(value) = slot {
                    visit(make_id(number, offset), value);
                }
            }
        }
    }

    #[cfg(all(test, memo_shuttle))]
    pub(crate) fn is_empty(&self) -> bool {
        self.pages.iter().all(|page| page.used == 0)
    }
}

impl<T> Index<ArenaId> for Arena<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: ArenaId) -> &T {
        let (page, offset) = split_id(id);
        let ArenaSlot::Used(value) = &self.pages[page].slots[offset] else {
            unreachable!("the id is in use")
        };
        value
    }
}

impl<T> IndexMut<ArenaId> for Arena<T> {
    #[inline]
    fn index_mut(&mut self, id: ArenaId) -> &mut T {
        let (page, offset) = split_id(id);
        let ArenaSlot::Used(value) = &mut self.pages[page].slots[offset] else {
            unreachable!("the id is in use")
        };
        value
    }
}
