//! The memory of a shard's entries: slots, numbered by id, in pages that never move.
//!
//! A slot is a [`Header`], a key and a value. The slab reads and writes only the headers, and leaves
//! keys and values to [`SlotTypes`](super::SlotTypes). So this code is compiled once, and not for
//! each cache. Because pages never move, a reader can go on using an entry while the slab grows.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use crate::stats::Cause;
use crate::sync::size;

/// Ends the list of vacant slots.
const NO_SLOT: u32 = u32::MAX;
/// The first page has only this many slots, because many caches never hold more than one value.
const FIRST_PAGE_SLOTS: usize = 2;
/// The largest size of a page, unless two slots need more.
const PAGE_BYTES: usize = 2048;

/// The bit of [`Header::initialized`] that says that the slot has a key.
pub(super) const KEY: u8 = 1;
/// The bit of [`Header::initialized`] that says that the slot has a value.
pub(super) const VALUE: u8 = 2;

/// What a slot is being used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotState {
    /// The slot is free.
    Vacant,
    /// The entry has a key, and the run that computes its value is in flight.
    Pending,
    /// The entry's run is in flight, but no caller may join it, and its result will not be stored.
    Detached,
    /// The entry has a key and a value.
    Ready,
    /// The slot holds no entry, only a value for the callers that wait for a run.
    SharedResult,
    /// The entry has been removed, but a reader may still be using it.
    Retired,
    /// The entry has been removed and has no reader. It waits to be dropped.
    Reclaimable,
}

/// The part of a slot that does not depend on the key and value types.
pub(crate) struct Header {
    hash: Cell<u32>,
    state: Cell<SlotState>,
    /// Invariant: [`KEY`] and [`VALUE`] are set only if that part of the slot is initialised. Both
    /// are set in a ready entry.
    pub(super) initialized: Cell<u8>,
    /// Counts hits for the eviction policy. Readers update it without a lock and can lose a count,
    /// so it is only a hint.
    pub(crate) frequency: AtomicU8,
    /// Whether the front cache may have a copy, which must be removed together with the entry.
    pub(crate) in_front_cache: AtomicBool,
    /// See [`Self::time`]. In a vacant slot, this is the id of the next vacant slot.
    time: Cell<u64>,
}

impl Header {
    #[inline]
    pub(crate) fn hash(&self) -> u32 {
        self.hash.get()
    }

    #[inline]
    pub(crate) fn state(&self) -> SlotState {
        self.state.get()
    }

    /// For a ready entry, when its value was made. For a pending entry, the id of its run.
    #[inline]
    pub(crate) fn time(&self) -> u64 {
        self.time.get()
    }

    /// Panics unless the slot is in the state `from`.
    #[inline]
    pub(super) fn change_state(&self, from: SlotState, to: SlotState) {
        assert!(self.state() == from, "the entry is in a state that allows this");
        self.state.set(to);
    }
}

/// The size of the slots and pages of one table.
///
/// Invariant: layouts with the same `table_id` are equal.
#[derive(Clone, Copy)]
pub(crate) struct SlotLayout {
    /// The id of the `SlotTypes` that made this layout.
    table_id: u64,
    /// Invariant: this and `align_log2` are the size and alignment of a slot, which starts with its
    /// header.
    size: usize,
    align_log2: u8,
    /// A full page has `1 << page_slots_log2` slots, which is `page_mask + 1`.
    page_slots_log2: u8,
    page_mask: u32,
}

impl SlotLayout {
    #[inline]
    pub(super) fn new(table_id: u64, slot: Layout) -> Self {
        // `| 2` gives a page at least two slots, and changes no larger logarithm.
        let page_slots_log2 = size(((PAGE_BYTES / slot.size()) | 2).ilog2() as usize, 1) as u8;
        Self {
            table_id,
            size: slot.size(),
            align_log2: slot.align().ilog2() as u8,
            page_slots_log2,
            page_mask: (1 << page_slots_log2) - 1,
        }
    }

    /// Returns the number of the page that has slot `id`, and the slot's index in that page.
    ///
    /// The short first page needs no branch. Ids are shifted as if that page were full and only its
    /// last positions were used. Indexes run backwards within every page, so those last positions
    /// are the indexes 1 and 0, which the short page has.
    #[inline]
    fn locate(&self, id: u32) -> (usize, usize) {
        let position = id as usize + (self.page_mask as usize + 1 - FIRST_PAGE_SLOTS);
        (position >> self.page_slots_log2, !position & self.page_mask as usize)
    }

    /// The layout with which page `number` is allocated.
    fn page(&self, number: usize) -> Layout {
        let slots = if number == 0 { FIRST_PAGE_SLOTS } else { 1 << self.page_slots_log2 };
        self.size
            .checked_mul(slots)
            .and_then(|bytes| Layout::from_size_align(bytes, 1 << self.align_log2).ok())
            .expect("a page fits in memory")
    }
}

/// A reference to a slot, whose key and value stay in place for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct EntryRef<'a> {
    pub(super) slot: NonNull<Header>,
    /// The table's id, with the slot's [`KEY`] and [`VALUE`] bits in its two lowest bits. One
    /// comparison can thus check both the slot's type and that a part of it is initialised.
    pub(super) tag: u64,
    lifetime: PhantomData<&'a Header>,
}

impl EntryRef<'_> {
    /// What a hazard holds to protect this entry.
    #[inline]
    pub(super) fn address(self) -> usize {
        self.slot.addr().get()
    }

    /// # Safety
    /// The slot's key and value must stay in place for as long as the result is used.
    #[inline]
    pub(super) unsafe fn extend_lifetime<'b>(self) -> EntryRef<'b> {
        EntryRef { slot: self.slot, tag: self.tag, lifetime: PhantomData }
    }
}

/// A slot that is about to get a key or a value.
///
/// Invariant: nothing else uses the slot's header while this exists.
pub(crate) struct UninitSlot<'a> {
    pub(super) entry: EntryRef<'a>,
}

/// The key and value of a slot that has just become vacant.
///
/// Invariant: nothing else will use or drop them.
pub(crate) struct TakenSlot<'a> {
    pub(super) entry: EntryRef<'a>,
}

/// An entry in the state [`SlotState::Ready`].
pub(crate) struct ReadyEntry<'a> {
    pub(crate) id: u32,
    pub(crate) header: &'a Header,
    pub(crate) entry: EntryRef<'a>,
}

/// An entry in the state [`SlotState::Retired`].
#[derive(Clone, Copy)]
pub(super) struct RetiredEntry {
    pub(super) id: u32,
    /// What `on_evict` will be told, or `None` if it is not to be called.
    pub(super) cause: Option<Cause>,
}

/// The slots of one shard. Dropping a slab frees its pages, but leaks any keys and values in them.
///
/// The fields that a hit reads come first, and those that every change writes come last.
#[repr(C)]
pub(crate) struct Slab {
    /// Invariant: every id below `id_bound` has a slot in these pages, with an initialised header.
    pages: Vec<NonNull<u8>>,
    layout: SlotLayout,
    id_bound: u32,
    /// Whether a removed entry can be forgotten, because it has nothing to drop and no listener.
    pub(super) needs_no_drop: bool,
    /// The retired entries that the next call of `SlabMut::reclaim` will look at.
    pub(super) retired: Vec<RetiredEntry>,
    /// The head of the list of vacant slots, or [`NO_SLOT`].
    first_vacant: u32,
    occupied_count: u32,
    ready_count: u32,
}

impl Slab {
    pub(super) fn new(layout: SlotLayout, needs_no_drop: bool) -> Self {
        Self {
            pages: Vec::new(),
            layout,
            id_bound: 0,
            needs_no_drop,
            retired: Vec::new(),
            first_vacant: NO_SLOT,
            occupied_count: 0,
            ready_count: 0,
        }
    }

    #[inline]
    pub(crate) fn layout(&self) -> &SlotLayout {
        &self.layout
    }

    /// How many entries are ready.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ready_count as usize
    }

    /// How many slots are not vacant.
    #[inline]
    pub(crate) fn occupied(&self) -> usize {
        self.occupied_count as usize
    }

    /// How many slots there are. Their ids are the numbers below this.
    #[inline]
    pub(crate) fn id_bound(&self) -> u32 {
        self.id_bound
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn slot(&self, id: u32) -> NonNull<Header> {
        self.slot_with_layout(&self.layout, id)
    }

    /// Panics unless `layout` is this slab's layout and `id` is one of its ids.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn slot_with_layout(&self, layout: &SlotLayout, id: u32) -> NonNull<Header> {
        assert!(layout.table_id == self.layout.table_id && id < self.id_bound, "the slot exists");
        let (page, index) = layout.locate(id);
        // SAFETY: The table ids are equal, so by the invariant of `SlotLayout` the layouts are. The
        // id is below `id_bound`, so by the invariant of `pages` the page exists and has this index.
        unsafe { self.pages.get_unchecked(page).add(index * layout.size).cast() }
    }

    /// `slot` is one of this slab's, and `initialized` says which of its parts may be read.
    #[inline]
    fn entry_ref(&self, slot: NonNull<Header>, initialized: u8) -> EntryRef<'_> {
        EntryRef { slot, tag: self.layout.table_id | u64::from(initialized), lifetime: PhantomData }
    }

    /// What a hazard holds to protect slot `id`.
    #[inline]
    pub(super) fn address(&self, id: u32) -> usize {
        self.slot(id).addr().get()
    }

    /// Whether `address` lies in one of the slab's pages.
    pub(super) fn contains(&self, address: usize) -> bool {
        self.pages.iter().enumerate().any(|(number, page)| {
            let start = page.addr().get();
            (start..start + self.layout.page(number).size()).contains(&address)
        })
    }

    #[inline]
    pub(crate) fn header(&self, id: u32) -> &Header {
        // SAFETY: By the invariant of `pages`, every slot has an initialised header.
        unsafe { self.slot(id).as_ref() }
    }

    /// An entry or a shared result. Panics if the slot is vacant or its entry has been removed.
    #[inline]
    pub(crate) fn entry(&self, id: u32) -> EntryRef<'_> {
        let header = self.header(id);
        let is_gone = matches!(
            header.state(),
            SlotState::Vacant | SlotState::Retired | SlotState::Reclaimable
        );
        assert!(!is_gone, "the slot is in use");
        self.entry_ref(self.slot(id), header.initialized.get())
    }

    /// The entry `id`, if it is ready.
    #[inline]
    pub(crate) fn ready(&self, id: u32) -> Option<ReadyEntry<'_>> {
        self.ready_with_layout(&self.layout, id)
    }

    /// As [`Self::ready`], but faster for a caller that knows the key and value types, because the
    /// sizes in its `layout` are constants.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn ready_with_layout(&self, layout: &SlotLayout, id: u32) -> Option<ReadyEntry<'_>> {
        let slot = self.slot_with_layout(layout, id);
        let tag = layout.table_id | u64::from(KEY | VALUE);
        // SAFETY: By the invariant of `pages`, every slot has an initialised header.
        let header = unsafe { slot.as_ref() };
        let entry = EntryRef { slot, tag, lifetime: PhantomData };
        (header.state() == SlotState::Ready).then_some(ReadyEntry { id, header, entry })
    }

    /// The id and header of every slot, vacant slots included, in the order of the ids.
    #[inline]
    pub(crate) fn headers(&self) -> impl Iterator<Item = (u32, &Header)> {
        (0..self.id_bound).map(|id| (id, self.header(id)))
    }

    /// The vacant slot that the next entry will take, unless the slab has to grow for it.
    #[inline]
    pub(crate) fn next_vacant(&self) -> Option<&Header> {
        (self.first_vacant != NO_SLOT).then(|| self.header(self.first_vacant))
    }

    /// Takes a vacant or new slot and writes its header. Returns the slot's id, and the slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert(
        &mut self,
        state: SlotState,
        hash: u32,
        time: u64,
    ) -> (u32, UninitSlot<'_>) {
        let id = if self.first_vacant == NO_SLOT { self.grow() } else { self.first_vacant };
        let slot = self.slot(id);
        if id == self.first_vacant {
            // SAFETY: The slot is vacant and not new, so it has an initialised header.
            self.first_vacant = unsafe { slot.as_ref() }.time() as u32;
        }
        let header = Header {
            hash: Cell::new(hash),
            state: Cell::new(state),
            initialized: Cell::new(0),
            frequency: AtomicU8::new(0),
            in_front_cache: AtomicBool::new(false),
            time: Cell::new(time),
        };
        // SAFETY: The slot is new or vacant, so no hazard names it, and `&mut self` rules out any
        // other borrow of its header.
        unsafe { slot.write(header) };
        self.occupied_count += 1;
        (id, UninitSlot { entry: self.entry_ref(slot, 0) })
    }

    /// Adds a slot and returns its id. The caller must write its header, to restore the invariant.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn grow(&mut self) -> u32 {
        let (page, _) = self.layout.locate(self.id_bound);
        if page == self.pages.len() {
            self.add_page();
        }
        // The margin keeps the shifted ids of `locate` within a 32-bit `usize`.
        assert!(
            self.id_bound < NO_SLOT - PAGE_BYTES as u32,
            "a shard holds fewer than 2³² entries"
        );
        self.id_bound += 1;
        self.id_bound - 1
    }

    fn add_page(&mut self) {
        let layout = self.layout.page(self.pages.len());
        // Reserving first means that the push cannot fail and leak the page.
        self.pages.reserve(1);
        // SAFETY: Every slot has a header, so the size of a page is not zero.
        let page = NonNull::new(unsafe { alloc::alloc(layout) });
        self.pages.push(page.unwrap_or_else(|| alloc::handle_alloc_error(layout)));
    }

    /// Makes a pending entry ready, and returns its hash. `fill` must put the value in the slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn make_ready(
        &mut self,
        id: u32,
        born: u64,
        fill: impl FnOnce(UninitSlot<'_>),
    ) -> u32 {
        let header = self.header(id);
        assert!(header.state() == SlotState::Pending, "the entry is pending");
        fill(UninitSlot { entry: self.entry_ref(self.slot(id), header.initialized.get()) });
        assert!(header.initialized.get() == KEY | VALUE, "the entry has a key and a value");
        header.state.set(SlotState::Ready);
        header.time.set(born);
        let hash = header.hash();
        self.ready_count += 1;
        hash
    }

    /// Takes a slot out of use. With `vacate_at_once` its key and value are forgotten. Otherwise the
    /// entry is added to [`Self::retired`].
    ///
    /// # Safety
    /// With `vacate_at_once`, nothing may borrow the slot's key or value.
    #[inline]
    pub(super) unsafe fn retire(&mut self, id: u32, cause: Option<Cause>, vacate_at_once: bool) {
        let header = self.header(id);
        let state = header.state();
        assert!(
            matches!(state, SlotState::Ready | SlotState::Detached | SlotState::SharedResult),
            "the entry is in a state that allows its removal"
        );
        if vacate_at_once {
            // SAFETY: The assertion has checked that the slot is in use, and the caller promises that
            // nothing borrows its key or value.
            unsafe { self.vacate(id) };
        } else {
            header.state.set(SlotState::Retired);
            self.retired.push(RetiredEntry { id, cause });
        }
        self.ready_count -= u32::from(state == SlotState::Ready);
    }

    /// Puts a slot on the list of vacant slots, and returns what was in it.
    ///
    /// # Safety
    /// The slot must not be vacant, and nothing may borrow its key or value.
    #[inline]
    pub(super) unsafe fn vacate(&mut self, id: u32) -> TakenSlot<'_> {
        let slot = self.slot(id);
        let header = self.header(id);
        header.state.set(SlotState::Vacant);
        header.time.set(self.first_vacant.into());
        let initialized = header.initialized.replace(0);
        self.first_vacant = id;
        self.occupied_count -= 1;
        TakenSlot { entry: self.entry_ref(slot, initialized) }
    }

    /// Moves the ready entries `ids` to a new slab, and replaces each id by the entry's id there.
    /// The entries' frequencies start again from zero.
    ///
    /// # Safety
    /// Nothing may borrow the keys or values of those entries.
    pub(super) unsafe fn extract(&mut self, ids: &mut [u32]) -> Self {
        let mut new_slab = Self::new(self.layout, self.needs_no_drop);
        for id in ids {
            let source = self.ready(*id).expect("the entry is ready").entry.slot.cast::<u8>();
            let (new_id, uninit) = new_slab.insert(SlotState::Ready, 0, 0);
            let target = uninit.entry.slot.cast::<u8>();
            // SAFETY: The two slots have the same layout and lie in different slabs. The caller
            // promises that nothing borrows the old slot, and vacating it without a drop leaves the
            // new slot as the only owner of the key and the value.
            unsafe {
                target.copy_from_nonoverlapping(source, self.layout.size);
                self.vacate(*id);
            }
            new_slab.header(new_id).frequency.store(0, Relaxed);
            new_slab.ready_count += 1;
            self.ready_count -= 1;
            *id = new_id;
        }
        new_slab
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        for (number, &page) in self.pages.iter().enumerate() {
            // SAFETY: `add_page` allocated this page with the same layout.
            unsafe { alloc::dealloc(page.as_ptr(), self.layout.page(number)) };
        }
    }
}
