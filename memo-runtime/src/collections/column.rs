//! A value for each entry id.

use std::ops::{Index, IndexMut};

/// Makes room for one more element. It grows by an eighth, not by doubling, because a full cache
/// keeps its slack for good.
#[inline]
pub(super) fn reserve_one<T>(items: &mut Vec<T>) {
    if items.len() == items.capacity() {
        items.reserve_exact(items.len() / 8 + 4);
    }
}

/// An array indexed by id, which grows when an id is first set.
#[derive(Default)]
pub(crate) struct Column<T>(Vec<T>);

impl<T: Default> Column<T> {
    #[inline]
    pub(crate) fn set(&mut self, id: u32, value: T) {
        match self.0.get_mut(id as usize) {
            Some(place) => *place = value,
            None => *self.extend(id) = value,
        }
    }

    #[cold]
    #[inline(never)]
    fn extend(&mut self, id: u32) -> &mut T {
        while self.0.len() <= id as usize {
            reserve_one(&mut self.0);
            self.0.push(T::default());
        }
        &mut self[id]
    }

    #[inline]
    pub(crate) fn get(&self, id: u32) -> Option<&T> {
        self.0.get(id as usize)
    }

    /// Every id that has been set is below this.
    pub(crate) fn len(&self) -> u32 {
        self.0.len() as u32
    }

    /// Takes the value that was set, if any, and leaves the default.
    #[inline]
    pub(crate) fn take(&mut self, id: u32) -> Option<T> {
        self.0.get_mut(id as usize).map(std::mem::take)
    }
}

impl<T> Index<u32> for Column<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: u32) -> &T {
        &self.0[id as usize]
    }
}

impl<T> IndexMut<u32> for Column<T> {
    #[inline]
    fn index_mut(&mut self, id: u32) -> &mut T {
        &mut self.0[id as usize]
    }
}
