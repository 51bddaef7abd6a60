//! The slot, in which an entry lies.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::any::TypeId;
use std::hint::select_unpredictable;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;

use super::erased::{Owned, Ref, Type};
use super::mark::Mark;
use super::prefetch::LINE;
use crate::sync::{AtomicU32, AtomicU64};

/// A key and a value that are to be moved into a slot. Lending them saves copying them about.
pub(crate) type Incoming<'a> = (&'a mut Owned, &'a mut Owned);

/// The start of every slot. The key and the value follow it.
#[derive(Default)]
pub(crate) struct Header {
    /// Zero unless the slot is live.
    pub(super) hash: AtomicU32,
    pub(crate) mark: Mark,
    /// For expiry.
    pub(crate) time: AtomicU64,
}

impl Header {
    #[inline]
    pub(crate) fn hash(&self) -> u32 {
        self.hash.load(Relaxed)
    }
}

/// The layout of a slot for one type of key and one of value.
#[derive(Clone, Copy)]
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

    #[inline]
    pub(super) fn is(&self, other: &Self) -> bool {
        self.id == other.id
    }

    #[inline]
    pub(crate) fn needs_drop(&self) -> bool {
        self.key.needs_drop() || self.value.needs_drop()
    }

    /// Whether a slot holds its key and value in place, within this many bytes.
    #[inline]
    pub(super) fn fits_in(&self, bytes: usize) -> bool {
        !self.key.boxed && !self.value.boxed && self.stride <= bytes
    }

    #[inline]
    pub(super) fn stride(&self) -> usize {
        self.stride
    }

    pub(super) fn layout(&self, slots: usize, align: usize) -> Layout {
        Layout::from_size_align(slots * self.stride, align).expect("slots are small")
    }

    /// Allocates slots with no entries.
    pub(super) fn allocate(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a slot is never empty, and the layout has room for these headers, aligned.
        unsafe {
            let start = alloc(layout);
            if start.is_null() {
                handle_alloc_error(layout);
            }
            for at in (0..layout.size()).step_by(self.stride) {
                start.add(at).cast::<Header>().write(Header::default());
            }
            start
        }
    }
}

/// A slot. Outside `raw` it always has an entry, which stays for `'a`.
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
    /// # Safety
    /// A slot of this shape starts there, and stays for as long as the result is used.
    #[inline]
    pub(super) unsafe fn at(start: *mut u8, shape: &'a Shape) -> Self {
        Self { start, shape }
    }

    #[inline]
    pub(crate) fn header(self) -> &'a Header {
        // SAFETY: every slot gets its header when it is allocated.
        unsafe { &*self.start.cast() }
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

    /// Where the key and the value are stored.
    #[inline]
    pub(super) fn places(self) -> [*mut u8; 2] {
        [self.shape.key_at, self.shape.value_at].map(|at| self.start.wrapping_add(at))
    }

    /// `other` if `instead`, with no branch to mispredict.
    #[inline]
    pub(super) fn or(self, other: Self, instead: bool) -> Self {
        Self { start: select_unpredictable(instead, other.start, self.start), ..self }
    }

    /// # Safety
    /// `from` has this shape and an entry that is `Copy`, and nobody else writes to `self`.
    pub(super) unsafe fn copy_entry(self, from: Self) {
        let len = self.shape.stride - self.shape.key_at;
        // SAFETY: the caller's promise.
        unsafe { from.places()[0].copy_to_nonoverlapping(self.places()[0], len) };
    }

    /// # Safety
    /// The slot keeps its entry for as long as the result is used.
    pub(super) unsafe fn detach(self, shape: &'static Shape) -> Slot<'static> {
        Slot { start: self.start, shape }
    }

    /// # Safety
    /// The slot has no entry, and nobody else looks for one.
    #[inline(always)]
    pub(super) unsafe fn fill(self, (key, value): Incoming<'_>) {
        // SAFETY: the caller's promise, and the layout.
        unsafe {
            key.move_to(self.start.add(self.shape.key_at), self.shape.key);
            value.move_to(self.start.add(self.shape.value_at), self.shape.value);
        }
    }

    /// # Safety
    /// The slot has an entry, nobody else can reach that, and it counts as empty afterwards.
    #[inline]
    pub(super) unsafe fn take(self) -> (Owned, Owned) {
        let (mut key, mut value) = (Owned::nothing(), Owned::nothing());
        // SAFETY: the caller's promise.
        unsafe { self.empty((&mut key, &mut value)) };
        (key, value)
    }

    /// As [`Self::take`], over a key and a value that are forgotten.
    ///
    /// # Safety
    /// As for that.
    #[inline(always)]
    pub(super) unsafe fn empty(self, (key, value): Incoming<'_>) {
        // SAFETY: the caller's promise, and the layout.
        unsafe {
            key.move_from(self.start.add(self.shape.key_at), self.shape.key);
            value.move_from(self.start.add(self.shape.value_at), self.shape.value);
        }
    }
}

/// Slots in a row, which starts on a cache line. Dropping it drops no entry.
pub(super) struct Block(*mut u8, Layout);

impl Block {
    pub(super) fn new(slots: usize, shape: &Shape) -> Self {
        let layout = shape.layout(slots, LINE);
        Self(shape.allocate(layout), layout)
    }

    /// # Safety
    /// The block was made with this shape and more than `at` slots, and outlives the result.
    #[inline]
    pub(super) unsafe fn slot<'a>(&self, at: usize, shape: &'a Shape) -> Slot<'a> {
        // SAFETY: the caller's promise.
        Slot { start: unsafe { self.0.add(at * shape.stride) }, shape }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout.
        unsafe { dealloc(self.0, self.1) };
    }
}
