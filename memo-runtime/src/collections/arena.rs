//! Values that keep their ids, in pages that are freed as they empty.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use crate::sync::size;

const PAGE: usize = size(256, 2);

pub(crate) type Id = NonZeroU32;

enum Slot<T> {
    Used(T),
    /// Holds the page's next vacant slot.
    Vacant(u16),
}

struct Page<T> {
    slots: Vec<Slot<T>>,
    /// The length of `slots` if none of them is vacant.
    vacant: u16,
    used: u16,
}

impl<T> Page<T> {
    const EMPTY: Self = Self { slots: Vec::new(), vacant: 0, used: 0 };
}

pub(crate) struct Arena<T> {
    pages: Vec<Page<T>>,
    /// The pages that have room. The last is filled first.
    open: Vec<usize>,
}

/// The page and the slot.
#[inline]
fn split(id: Id) -> (usize, usize) {
    let index = id.get() as usize - 1;
    (index / PAGE, index % PAGE)
}

#[inline]
fn join(page: usize, slot: usize) -> Id {
    let id = u32::try_from(page * PAGE + slot + 1).ok().and_then(Id::new);
    id.expect("there are fewer than 2³² entries")
}

impl<T> Arena<T> {
    pub(crate) const fn new() -> Self {
        Self { pages: Vec::new(), open: Vec::new() }
    }

    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> Id {
        if self.open.is_empty() {
            self.open.push(self.pages.len());
            self.pages.push(Page::EMPTY);
        }
        let number = self.open[self.open.len() - 1];
        let page = &mut self.pages[number];
        let at = usize::from(page.vacant);
        if at == page.slots.len() {
            // Only the first page grows in steps, for programs that need few.
            page.slots.reserve(if number == 0 { 1 } else { PAGE - at });
            page.slots.push(Slot::Used(value));
            page.vacant += 1;
        } else if let Slot::Vacant(next) = std::mem::replace(&mut page.slots[at], Slot::Used(value))
        {
            page.vacant = next;
        }
        page.used += 1;
        if usize::from(page.used) == PAGE {
            self.open.pop();
        }
        join(number, at)
    }

    pub(crate) fn remove(&mut self, id: Id) -> T {
        let (number, at) = split(id);
        let page = &mut self.pages[number];
        let slot = std::mem::replace(&mut page.slots[at], Slot::Vacant(page.vacant));
        let Slot::Used(value) = slot else { unreachable!("the id is in use") };
        if usize::from(page.used) == PAGE {
            self.open.push(number);
        }
        (page.vacant, page.used) = (at as u16, page.used - 1);
        if page.used == 0 && number != 0 {
            *page = Page::EMPTY;
        }
        value
    }

    #[inline]
    pub(crate) fn for_each(&self, mut visit: impl FnMut(Id, &T)) {
        for (number, page) in self.pages.iter().enumerate() {
            for (at, slot) in page.slots.iter().enumerate() {
                if let Slot::Used(value) = slot {
                    visit(join(number, at), value);
                }
            }
        }
    }

    #[cfg(all(test, memo_shuttle))]
    pub(crate) fn is_empty(&self) -> bool {
        self.pages.iter().all(|page| page.used == 0)
    }
}

impl<T> Index<Id> for Arena<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id) -> &T {
        let (page, at) = split(id);
        let Slot::Used(value) = &self.pages[page].slots[at] else { unreachable!("it is in use") };
        value
    }
}

impl<T> IndexMut<Id> for Arena<T> {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut T {
        let (page, at) = split(id);
        let Slot::Used(value) = &mut self.pages[page].slots[at] else {
            unreachable!("it is in use")
        };
        value
    }
}
