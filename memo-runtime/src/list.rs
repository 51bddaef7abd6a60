//! Doubly linked lists of entry ids.

use crate::column::Column;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Link {
    previous: u32,
    next: u32,
}

/// The links of any number of lists, of which an id is in at most one.
#[derive(Default)]
pub(crate) struct Links(Column<Link>);

pub(crate) struct List {
    front: u32,
    back: u32,
    len: usize,
}

impl Default for List {
    fn default() -> Self {
        Self { front: NONE, back: NONE, len: 0 }
    }
}

impl List {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<u32> {
        (self.len() != 0).then_some(self.front)
    }

    pub(crate) fn iter<'a>(&self, links: &'a Links) -> impl Iterator<Item = u32> + use<'a> {
        std::iter::successors(self.front(), |&id| {
            Some(links.0[id].next).filter(|&next| next != NONE)
        })
    }

    #[inline(always)]
    pub(crate) fn push_back(&mut self, links: &mut Links, id: u32) {
        links.0.set(id, Link { previous: self.back, next: NONE });
        match self.back {
            NONE => self.front = id,
            back => links.0[back].next = id,
        }
        self.back = id;
        self.len += 1;
    }

    #[inline]
    pub(crate) fn pop_front(&mut self, links: &mut Links) -> Option<u32> {
        self.front().inspect(|&id| self.remove(links, id))
    }

    /// `id` must be in this list.
    #[inline(always)]
    pub(crate) fn remove(&mut self, links: &mut Links, id: u32) {
        let Link { previous, next } = links.0[id];
        match previous {
            NONE => self.front = next,
            _ => links.0[previous].next = next,
        }
        match next {
            NONE => self.back = previous,
            _ => links.0[next].previous = previous,
        }
        self.len -= 1;
    }
}
