//! A column: an array that holds one extra value for each entry, indexed by the entry's id.

use std::ops::{Index, IndexMut};

/// Makes room for one more element. The vector grows by an eighth instead of doubling, because a
/// full cache never uses or frees the spare room.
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
            Some(element) => *element = value,
            None => *self.grow_to(id) = value,
        }
    }

    /// Fills the column with defaults up to `id`, and returns the element for `id`.
    fn grow_to(&mut self, id: u32) -> &mut T {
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

    /// Returns a number that is greater than every id that has been set.
    pub(crate) fn len(&self) -> u32 {
        self.0.len() as u32
    }

    /// Takes the value for `id`, and leaves the default. Returns `None` if `id` is beyond the end.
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
