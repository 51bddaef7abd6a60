//! Where entries lie: in slots that never move, allocated a page at a time and named by dense ids.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::any::TypeId;
use std::hint::select_unpredictable;
use std::ops::Deref;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::erased::{Owned, Ref, Room, Type};
use crate::sync::{AtomicU32, AtomicU64};

const PER_PAGE: usize = 16;

/// A key and a value that are to be moved into a slot. Lending them saves copying them about.
pub(crate) type Incoming<'a> = (&'a mut Owned, &'a mut Owned);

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

    fn layout(&self, slots: usize, align: usize) -> Layout {
        Layout::from_size_align(slots * self.stride, align).expect("slots are small")
    }

    /// Allocates slots with no entries.
    fn allocate(&self, layout: Layout) -> *mut u8 {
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
    /// The slot has no entry, and nobody else can reach it.
    #[inline(always)]
    pub(super) unsafe fn fill(self, (key, value): Incoming<'_>) {
        // SAFETY: the caller's promise, and the layout.
        unsafe {
            key.move_to(self.start.add(self.shape.key_at), self.shape.key);
            value.move_to(self.start.add(self.shape.value_at), self.shape.value);
        }
    }

    /// # Safety
    /// The slot has an entry, nobody else can reach it, and it counts as empty afterwards.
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
        let layout = shape.layout(slots, 64);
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

/// A shard's pages. Dropping them drops no entry.
pub(super) struct Pages {
    /// The pages so far, and then nulls.
    starts: Box<[AtomicPtr<u8>]>,
    pub(super) shape: &'static Shape,
    /// The shape's, one load nearer.
    stride: usize,
}

impl Pages {
    pub(super) fn new(shape: &'static Shape) -> Self {
        Self { starts: Box::default(), shape, stride: shape.stride }
    }

    /// The slot with this id, with or without an entry.
    #[inline]
    pub(super) fn get(&self, id: u32) -> Option<Slot<'_>> {
        let page = self.starts.get(id as usize / PER_PAGE)?.load(Acquire);
        let start = page.wrapping_add(id as usize % PER_PAGE * self.stride);
        (!page.is_null()).then_some(Slot { start, shape: self.shape })
    }

    /// A `shape` that the compiler can see makes the layout constant.
    ///
    /// # Safety
    /// The id's page exists, and `shape` is the same as the pages' own.
    #[inline]
    pub(super) unsafe fn get_unchecked<'a>(&self, id: u32, shape: &'a Shape) -> Slot<'a> {
        let (page, place) = (id as usize / PER_PAGE, id as usize % PER_PAGE);
        // SAFETY: the caller's promise.
        let start =
            unsafe { self.starts.get_unchecked(page).load(Acquire).add(place * shape.stride) };
        Slot { start, shape }
    }

    /// Whether [`Self::provide`] must be preceded by [`Self::widen`].
    #[inline]
    pub(super) fn is_narrow_for(&self, id: u32) -> bool {
        id as usize / PER_PAGE >= self.starts.len()
    }

    pub(super) fn widen(&mut self) {
        let mut starts = std::mem::take(&mut self.starts).into_vec();
        starts.resize_with(2 * starts.len() + 1, AtomicPtr::default);
        self.starts = starts.into();
    }

    /// Makes the id's page if it does not exist. Readers may be at work meanwhile.
    #[inline]
    pub(super) fn provide(&self, id: u32) {
        let start = &self.starts[id as usize / PER_PAGE];
        if start.load(Relaxed).is_null() {
            start.store(self.shape.allocate(self.layout()), Release);
        }
    }

    fn layout(&self) -> Layout {
        self.shape.layout(PER_PAGE, align_of::<Room>())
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
            // SAFETY: `provide` allocated it with this layout.
            unsafe { dealloc(start, self.layout()) };
        }
    }
}
