//! Doubly linked lists of entry ids.

use super::column::Column;
use crate::raw::prefetch;

/// The `previous` of a list's front and the `next` of its back mean nothing, so the usual steps of
/// a queue touch no neighbour that they need not.
#[derive(Clone, Copy, Default)]
struct Link<T> {
    previous: u32,
    next: u32,
    note: T,
}

/// The links of any number of lists, of which an id is in at most one, with a note for each id.
#[derive(Default)]
pub(crate) struct Links<T>(Column<Link<T>>);

impl<T: Copy + Default> Links<T> {
    #[inline]
    pub(crate) fn note(&self, id: u32) -> T {
        self.0[id].note
    }
}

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

    #[inline]
    pub(crate) fn prefetch_ends<T: Default>(&self, links: &Links<T>) {
        [self.front, self.back].iter().flat_map(|&id| links.0.get(id)).for_each(prefetch);
    }

    pub(crate) fn iter<'a, T>(
        &self,
        links: &'a Links<T>,
    ) -> impl Iterator<Item = u32> + use<'a, T> {
        let back = self.back;
        std::iter::successors(self.front(), move |&id| (id != back).then(|| links.0[id].next))
    }

    #[inline]
    pub(crate) fn push_back<T: Default>(&mut self, links: &mut Links<T>, id: u32, note: T) {
        let previous = std::mem::replace(&mut self.back, id);
        if self.len == 0 {
            self.front = id;
        } else {
            links.0[previous].next = id;
        }
        self.len += 1;
        links.0.set(id, Link { previous, next: id, note });
    }

    #[inline]
    pub(crate) fn pop_front<T>(&mut self, links: &Links<T>) -> Option<u32> {
        let id = self.front()?;
        (self.front, self.len) = (links.0[id].next, self.len - 1);
        Some(id)
    }

    /// `id` must be in this list.
    #[inline]
    pub(crate) fn remove<T>(&mut self, links: &mut Links<T>, id: u32) {
        let Link { previous, next, .. } = links.0[id];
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
