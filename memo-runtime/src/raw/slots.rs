//! Where entries lie: in slots that never move, allocated a page at a time and named by dense ids.

use std::any::TypeId;
use std::ops::Deref;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::erased::{Owned, Ref, Room, Type};
use crate::sync::{AtomicU32, AtomicU64};

const PER_PAGE: usize = 16;

/// The start of every slot. The key and the value follow it.
#[derive(Default)]
pub(crate) struct Header {
    /// Zero unless the slot is live.
    pub(super) hash: AtomicU32,
    /// For the eviction policy.
    pub(crate) mark: AtomicU32,
    /// For expiry.
    pub(crate) time: AtomicU64,
}

/// The layout of a slot for one type of key and one of value.
pub(crate) struct Shape {
    id: TypeId,
    key: &'static Type,
    value: &'static Type,
    key_at: usize,
    value_at: usize,
    stride: usize,
}

impl Shape {
    #[inline]
    pub(crate) const fn of<K: 'static, V: 'static>() -> &'static Self {
        const { &Self::lay_out(TypeId::of::<(K, V)>(), Type::of::<K>(), Type::of::<V>()) }
    }

    const fn lay_out(id: TypeId, key: &'static Type, value: &'static Type) -> Self {
        let key_at = size_of::<Header>().next_multiple_of(key.align);
        let value_at = (key_at + key.size).next_multiple_of(value.align);
        // Alignments are powers of two, so this is a multiple of all three.
        let end = (value_at + value.size).next_multiple_of(align_of::<Header>());
        let stride = end.next_multiple_of(key.align).next_multiple_of(value.align);
        Self { id, key, value, key_at, value_at, stride }
    }

    /// A constant may have several addresses, but mostly has one.
    #[inline]
    pub(super) fn is(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.id == other.id
    }

    #[inline]
    pub(crate) fn needs_drop(&self) -> bool {
        self.key.needs_drop() || self.value.needs_drop()
    }

    fn rooms_per_page(&self) -> usize {
        (PER_PAGE * self.stride).div_ceil(size_of::<Room>())
    }
}

/// A slot. Outside `raw`, it always has an entry, which stays for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a> {
    start: *mut u8,
    shape: &'a Shape,
}

impl Deref for Slot<'_> {
    type Target = Header;

    #[inline]
    fn deref(&self) -> &Header {
        self.header()
    }
}

impl<'a> Slot<'a> {
    #[inline]
    pub(crate) fn header(self) -> &'a Header {
        // SAFETY: every slot of a page gets its header when the page is made.
        unsafe { &*self.start.cast() }
    }

    #[inline]
    pub(crate) fn hash(self) -> u32 {
        self.hash.load(Relaxed)
    }

    #[inline]
    pub(crate) fn key(self) -> Ref<'a> {
        // SAFETY: the slot has an entry.
        unsafe { Ref::at(self.start.add(self.shape.key_at), self.shape.key) }
    }

    #[inline]
    pub(crate) fn value(self) -> Ref<'a> {
        // SAFETY: the slot has an entry.
        unsafe { Ref::at(self.start.add(self.shape.value_at), self.shape.value) }
    }

    #[inline]
    pub(super) fn address(self) -> usize {
        self.start.addr()
    }

    /// # Safety
    /// The slot keeps its entry for as long as the result is used.
    pub(super) unsafe fn detach(self, shape: &'static Shape) -> Slot<'static> {
        Slot { start: self.start, shape }
    }

    /// # Safety
    /// The slot has no entry, and nobody else can reach it.
    #[inline]
    pub(super) unsafe fn fill(self, key: Owned, value: Owned) {
        // SAFETY: the caller's promise, and the layout.
        unsafe {
            key.write(self.start.add(self.shape.key_at), self.shape.key);
            value.write(self.start.add(self.shape.value_at), self.shape.value);
        }
    }

    /// # Safety
    /// The slot has an entry, nobody else can reach it, and it counts as empty afterwards.
    #[inline]
    pub(super) unsafe fn take(self) -> (Owned, Owned) {
        let Shape { key, value, key_at, value_at, .. } = *self.shape;
        // SAFETY: the caller's promise.
        unsafe {
            (Owned::read(self.start.add(key_at), key), Owned::read(self.start.add(value_at), value))
        }
    }
}

/// A shard's pages. Dropping them drops no entry.
pub(super) struct Pages {
    /// The pages so far, and then nulls.
    starts: Vec<AtomicPtr<Room>>,
    pub(super) shape: &'static Shape,
}

impl Pages {
    pub(super) fn new(shape: &'static Shape) -> Self {
        Self { starts: Vec::new(), shape }
    }

    /// The slot with this id, with or without an entry.
    #[inline]
    pub(super) fn get(&self, id: u32) -> Option<Slot<'_>> {
        let exists = !self.starts.get(id as usize / PER_PAGE)?.load(Acquire).is_null();
        // SAFETY: the page exists, and the shape is its own.
        exists.then(|| unsafe { self.get_unchecked(id, self.shape) })
    }

    /// A `shape` that the compiler can see makes the layout constant.
    ///
    /// # Safety
    /// The id's page exists, and `shape` is the same as the pages' own.
    #[inline]
    pub(super) unsafe fn get_unchecked<'a>(&self, id: u32, shape: &'a Shape) -> Slot<'a> {
        let (page, place) = (id as usize / PER_PAGE, id as usize % PER_PAGE);
        // SAFETY: the caller's promise.
        let start = unsafe {
            self.starts.get_unchecked(page).load(Acquire).cast::<u8>().add(place * shape.stride)
        };
        Slot { start, shape }
    }

    /// Whether [`Self::provide`] must be preceded by [`Self::widen`].
    #[inline]
    pub(super) fn is_narrow_for(&self, id: u32) -> bool {
        id as usize / PER_PAGE >= self.starts.len()
    }

    pub(super) fn widen(&mut self) {
        self.starts.resize_with(2 * self.starts.len() + 1, AtomicPtr::default);
    }

    /// Makes the id's page if it does not exist. Readers may be at work meanwhile.
    #[inline]
    pub(super) fn provide(&self, id: u32) {
        let start = &self.starts[id as usize / PER_PAGE];
        if start.load(Relaxed).is_null() {
            let page: Box<[Room]> =
                (0..self.shape.rooms_per_page()).map(|_| Room::empty()).collect();
            let page = Box::into_raw(page).cast::<Room>();
            for place in 0..PER_PAGE {
                // SAFETY: the page is ours, and has room for this many slots, suitably aligned.
                unsafe {
                    page.byte_add(place * self.shape.stride)
                        .cast::<Header>()
                        .write(Header::default())
                };
            }
            start.store(page, Release);
        }
    }

    pub(super) fn contain_any(&self, addresses: &[usize]) -> bool {
        let within = |start: usize, address: usize| {
            (start..start + PER_PAGE * self.shape.stride).contains(&address)
        };
        addresses.iter().any(|&address| {
            self.starts.iter().any(|start| within(start.load(Relaxed).addr(), address))
        })
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        for start in
            self.starts.iter().map(|start| start.load(Relaxed)).filter(|start| !start.is_null())
        {
            // SAFETY: `provide` made it from a box of this length.
            drop(unsafe {
                Box::from_raw(std::ptr::slice_from_raw_parts_mut(
                    start,
                    self.shape.rooms_per_page(),
                ))
            });
        }
    }
}
