//! The slots of a shard, by id, in pages that never move.
//!
//! A slab reads and writes only their [`Header`]s. The key and value after each are left to its
//! [`Types`](super::Types), so all of this is compiled once.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use crate::stats::Cause;
use crate::sync::size;

/// The end of the list of vacant slots.
const NONE: u32 = u32::MAX;
/// The first page is short, because many caches never hold more than one value.
const FIRST_PAGE: usize = 2;
/// The most bytes in a page, unless two slots take more.
const PAGE_BYTES: usize = 2048;

/// The bits that say what a slot contains.
pub(super) const KEY: u8 = 1;
pub(super) const VALUE: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Vacant,
    /// Its run is in flight.
    Pending,
    /// Its run is in flight, but nobody more may join it, and its result is not kept.
    Detached,
    Ready,
    /// It is no entry, only a value for those who wait for a run.
    Reply,
    /// It is out of the cache, and waits for its last reader.
    Retired,
    /// It has had its last reader, and waits to be dropped.
    Loose,
}

/// What is known of an entry without its types.
pub(crate) struct Header {
    hash: Cell<u32>,
    state: Cell<State>,
    /// Invariant: [`KEY`] and [`VALUE`] are set only if the slot has one, and both if it is ready.
    pub(super) contents: Cell<u8>,
    /// Counts uses for the eviction policy. Readers race on it, so it only ever steers a choice.
    pub(crate) mark: AtomicU8,
    /// There may be a copy of it, which must go when it does.
    pub(crate) copied: AtomicBool,
    /// In a vacant slot, the next vacant id.
    time: Cell<u64>,
}

impl Header {
    #[inline]
    pub(crate) fn hash(&self) -> u32 {
        self.hash.get()
    }

    #[inline]
    pub(crate) fn state(&self) -> State {
        self.state.get()
    }

    /// When a ready entry was made, or the number of a pending one's run.
    #[inline]
    pub(crate) fn time(&self) -> u64 {
        self.time.get()
    }

    #[inline]
    pub(super) fn change(&self, from: State, to: State) {
        assert!(self.state() == from, "the entry is in a state that allows this");
        self.state.set(to);
    }
}

/// How the slabs of one table are laid out. Invariant: shapes with equal brands are equal.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// That of the table's `Types`.
    brand: u64,
    /// Invariant: the size and alignment of a slot, which begins with its header.
    size: usize,
    align_log: u8,
    /// Of the number of slots in a page, which is one more than `page_mask`.
    page_log: u8,
    page_mask: u32,
}

impl Shape {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(brand: u64, slot: Layout) -> Self {
        let page_log = size(((PAGE_BYTES / slot.size()) | 2).ilog2() as usize, 1) as u8;
        let (size, align_log) = (slot.size(), slot.align().ilog2() as u8);
        Self { brand, size, align_log, page_log, page_mask: (1 << page_log) - 1 }
    }

    /// The page of slot `id`, and its place there. Ids count as if the first page were whole and they
    /// began at its last slots, so they have no gap. Places count backwards, so those are its first.
    #[inline]
    fn locate(&self, id: u32) -> (usize, usize) {
        let at = id as usize + (self.page_mask as usize + 1 - FIRST_PAGE);
        (at >> self.page_log, !at & self.page_mask as usize)
    }

    fn page(&self, number: usize) -> Layout {
        let slots = if number == 0 { FIRST_PAGE } else { 1 << self.page_log };
        let bytes = self.size.checked_mul(slots);
        let layout = bytes.and_then(|it| Layout::from_size_align(it, 1 << self.align_log).ok());
        layout.expect("a page fits in memory")
    }
}

/// A slot whose contents stay in place for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub(super) slot: NonNull<Header>,
    /// The table's brand, and below it the slot's contents.
    pub(super) tag: u64,
    life: PhantomData<&'a Header>,
}

impl Entry<'_> {
    /// # Safety
    /// The contents stay in place for `'b`.
    #[inline]
    pub(super) unsafe fn for_longer<'b>(self) -> Entry<'b> {
        Entry { slot: self.slot, tag: self.tag, life: PhantomData }
    }
}

/// A slot that is being filled. Nothing else uses its header meanwhile.
pub(crate) struct Room<'a>(pub(super) Entry<'a>);

/// What was in a slot that has just become vacant. Nothing else will use it or drop it.
pub(crate) struct Remains<'a>(pub(super) Entry<'a>);

/// An entry that is ready.
pub(crate) struct Ready<'a> {
    pub(crate) id: u32,
    pub(crate) header: &'a Header,
    pub(crate) entry: Entry<'a>,
}

/// Dropping it leaks the keys and values that are left.
#[repr(C)]
pub(crate) struct Slab {
    /// Invariant: they have room for `made` slots, each with a header.
    pages: Vec<NonNull<u8>>,
    pub(super) shape: Shape,
    made: u32,
    /// Entries need only be forgotten: they have nothing to drop, and no listener.
    pub(super) inert: bool,
    /// The entries that are retired, and what `on_evict` is to hear of each.
    pub(super) retired: Vec<(u32, Option<Cause>)>,
    vacant: u32,
    /// How many slots are not vacant, and how many of those are ready.
    occupied: u32,
    ready: u32,
}

impl Slab {
    pub(super) fn new(shape: Shape, inert: bool) -> Self {
        let (pages, retired) = (Vec::new(), Vec::new());
        Self { pages, made: 0, vacant: NONE, occupied: 0, ready: 0, shape, inert, retired }
    }

    #[inline]
    pub(crate) fn shape(&self) -> &Shape {
        &self.shape
    }

    /// How many entries are ready.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ready as usize
    }

    /// How many slots are in use.
    #[inline]
    pub(crate) fn occupied(&self) -> usize {
        self.occupied as usize
    }

    /// The ids are the numbers below this.
    #[inline]
    pub(crate) fn id_bound(&self) -> u32 {
        self.made
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn slot(&self, id: u32) -> NonNull<Header> {
        self.slot_by(&self.shape, id)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn slot_by(&self, shape: &Shape, id: u32) -> NonNull<Header> {
        assert!(shape.brand == self.shape.brand && id < self.made, "it is an id");
        let (page, at) = shape.locate(id);
        // SAFETY: the invariants.
        unsafe { self.pages.get_unchecked(page).add(at * shape.size).cast() }
    }

    #[inline]
    fn open(&self, slot: NonNull<Header>, contents: u8) -> Entry<'_> {
        Entry { slot, tag: self.shape.brand | u64::from(contents), life: PhantomData }
    }

    #[inline]
    pub(crate) fn header(&self, id: u32) -> &Header {
        // SAFETY: the invariant.
        unsafe { self.slot(id).as_ref() }
    }

    /// Any entry that has not left the cache, or a reply.
    #[inline]
    pub(crate) fn entry(&self, id: u32) -> Entry<'_> {
        let header = self.header(id);
        let gone = matches!(header.state(), State::Vacant | State::Retired | State::Loose);
        assert!(!gone, "it is an entry");
        self.open(self.slot(id), header.contents.get())
    }

    #[inline]
    pub(crate) fn ready(&self, id: u32) -> Option<Ready<'_>> {
        self.ready_by(&self.shape, id)
    }

    /// The same for a caller that has the slab's `shape` as constants, which makes it quicker.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn ready_by(&self, shape: &Shape, id: u32) -> Option<Ready<'_>> {
        let (slot, tag) = (self.slot_by(shape, id), shape.brand | u64::from(KEY | VALUE));
        // SAFETY: the invariant.
        let (header, entry) = (unsafe { slot.as_ref() }, Entry { slot, tag, life: PhantomData });
        (header.state() == State::Ready).then_some(Ready { id, header, entry })
    }

    /// Every slot, vacant ones too, in the order of their ids.
    #[inline]
    pub(crate) fn headers(&self) -> impl Iterator<Item = (u32, &Header)> {
        (0..self.made).map(|id| (id, self.header(id)))
    }

    /// The vacant slot that the next entry will take.
    #[inline]
    pub(crate) fn next_vacant(&self) -> Option<&Header> {
        (self.vacant != NONE).then(|| self.header(self.vacant))
    }

    /// Takes a slot with nothing in it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert(&mut self, state: State, hash: u32, time: u64) -> (u32, Room<'_>) {
        let id = if self.vacant == NONE { self.grow() } else { self.vacant };
        let slot = self.slot(id);
        let (hash, state, contents) = (Cell::new(hash), Cell::new(state), Cell::new(0));
        let (mark, copied, time) = (AtomicU8::new(0), AtomicBool::new(false), Cell::new(time));
        // SAFETY: the slot is new, or else vacant and has a header. Nothing borrows either.
        unsafe {
            if id == self.vacant {
                self.vacant = slot.as_ref().time() as u32;
            }
            slot.write(Header { hash, state, contents, mark, copied, time });
        }
        self.occupied += 1;
        (id, Room(self.open(slot, 0)))
    }

    /// Adds a slot, whose header the caller must write.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn grow(&mut self) -> u32 {
        if self.shape.locate(self.made).0 == self.pages.len() {
            self.add_page();
        }
        assert!(self.made < NONE - PAGE_BYTES as u32, "a shard holds fewer than 2³² entries");
        self.made += 1;
        self.made - 1
    }

    #[cold]
    fn add_page(&mut self) {
        let layout = self.shape.page(self.pages.len());
        self.pages.reserve(1);
        // SAFETY: a header gives it a size.
        let page = NonNull::new(unsafe { alloc::alloc(layout) });
        self.pages.push(page.unwrap_or_else(|| alloc::handle_alloc_error(layout)));
    }

    /// Makes a pending entry ready, once `fill` has given it a value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn make_ready(&mut self, id: u32, born: u64, fill: impl FnOnce(Room<'_>)) {
        let header = self.header(id);
        assert!(header.state() == State::Pending, "its run may be stored");
        fill(Room(self.open(self.slot(id), header.contents.get())));
        assert!(header.contents.get() == KEY | VALUE, "it has a key and a value");
        header.state.set(State::Ready);
        header.time.set(born);
        self.ready += 1;
    }

    /// Takes a slot out of use, and lists it as retired unless it can be vacated `at_once`.
    ///
    /// # Safety
    /// With `at_once`, nothing borrows its key or its value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn retire(&mut self, id: u32, cause: Option<Cause>, at_once: bool) {
        match self.header(id).state() {
            State::Ready => self.ready -= 1,
            state => assert!(matches!(state, State::Detached | State::Reply), "it is in use"),
        }
        if at_once {
            // SAFETY: the caller's promise.
            unsafe { self.vacate(id) };
        } else {
            self.header(id).state.set(State::Retired);
            self.retired.push((id, cause));
        }
    }

    /// # Safety
    /// The slot is in use, and nothing borrows its key or its value.
    #[inline]
    pub(super) unsafe fn vacate(&mut self, id: u32) -> Remains<'_> {
        let (slot, header) = (self.slot(id), self.header(id));
        header.state.set(State::Vacant);
        header.time.set(self.vacant.into());
        let contents = header.contents.replace(0);
        (self.vacant, self.occupied) = (id, self.occupied - 1);
        Remains(self.open(slot, contents))
    }

    /// A slab of only the ready entries `ids`, which are changed to their ids there.
    ///
    /// # Safety
    /// Nothing borrows their keys or values.
    pub(super) unsafe fn extract(&mut self, ids: &mut [u32]) -> Self {
        let mut new = Self::new(self.shape, self.inert);
        for id in ids {
            let from = self.ready(*id).expect("it is ready").entry.slot;
            let (to, room) = new.insert(State::Ready, 0, 0);
            // SAFETY: the slots have one shape, and the old one then gives up its contents.
            unsafe {
                room.0.slot.cast::<u8>().copy_from_nonoverlapping(from.cast(), self.shape.size);
                self.vacate(*id);
            }
            new.header(to).mark.store(0, Relaxed);
            (*id, new.ready, self.ready) = (to, new.ready + 1, self.ready - 1);
        }
        new
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        for (number, &page) in self.pages.iter().enumerate() {
            // SAFETY: it was allocated so.
            unsafe { alloc::dealloc(page.as_ptr(), self.shape.page(number)) };
        }
    }
}
