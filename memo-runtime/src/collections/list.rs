//! Doubly linked lists of entry ids.
//!
//! A [`List`] holds only its ends and its length. The links are in a separate [`Links`] column,
//! which several lists can share, so an id moves between lists without allocating.

use super::column::Column;
use crate::raw::prefetch;

/// The neighbours of one id. `previous` is meaningless at the front of a list, and `next` at the
/// back. That saves a write to a neighbour in each push and pop.
#[derive(Clone, Copy, Default)]
struct ListNode<T> {
    previous: u32,
    next: u32,
    data: T,
}

/// The links of any number of lists, with a `T` for each id. An id is in at most one of the lists.
#[derive(Default)]
pub(crate) struct Links<T>(Column<ListNode<T>>);

impl<T: Copy + Default> Links<T> {
    /// Returns the `T` that `id` was last pushed with.
    #[inline]
    pub(crate) fn data(&self, id: u32) -> T {
        self.0[id].data
    }
}

/// The ends of one list. They are meaningless while the list is empty.
#[derive(Default)]
pub(crate) struct List {
    front: u32,
    back: u32,
    len: u32,
}

impl List {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<u32> {
        (self.len != 0).then_some(self.front)
    }

    /// Asks the processor to load the nodes that the next push and pop will use.
    #[inline]
    pub(crate) fn prefetch_ends<T: Default>(&self, links: &Links<T>) {
        for id in [self.front, self.back] {
            if let Some(node) = links.0.get(id) {
                prefetch(node);
            }
        }
    }

    /// Returns the ids from front to back.
    pub(crate) fn iter<'a, T>(
        &self,
        links: &'a Links<T>,
    ) -> impl Iterator<Item = u32> + use<'a, T> {
        let back = self.back;
        std::iter::successors(self.front(), move |&id| (id != back).then(|| links.0[id].next))
    }

    #[inline]
    pub(crate) fn push_back<T: Default>(&mut self, links: &mut Links<T>, id: u32, data: T) {
        let previous = std::mem::replace(&mut self.back, id);
        if self.len == 0 {
            self.front = id;
        } else {
            links.0[previous].next = id;
        }
        self.len += 1;
        links.0.set(id, ListNode { previous, next: id, data });
    }

    #[inline]
    pub(crate) fn pop_front<T>(&mut self, links: &Links<T>) -> Option<u32> {
        let id = self.front()?;
        self.front = links.0[id].next;
        self.len -= 1;
        Some(id)
    }

    /// Removes `id`, which must be in this list.
    #[inline]
    pub(crate) fn remove<T>(&mut self, links: &mut Links<T>, id: u32) {
        let ListNode { previous, next, .. } = links.0[id];
        if id == self.front {
            self.front = next;
        } else if id == self.back {
            self.back = previous;
        } else {
            links.0[previous].next = next;
            links.0[next].previous = previous;
        }
        self.len -= 1;
    }
}
