//! The entries of a shard, by id, in pages that never move.
//!
//! An entry is *pending* while its run is in flight, with a `P` in the place of its value. Nothing
//! here makes a `&mut` to a whole slot or page, since a key or a value in it may be in use.

use std::cell::{Cell, UnsafeCell};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use crate::stats::Cause;
use crate::sync::size;

/// The end of the list of vacant slots.
const NONE: u32 = u32::MAX;
/// The first page is short, because many caches never hold more than one value.
const FIRST_PAGE: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Vacant,
    /// Its run is in flight.
    Pending,
    /// Its run is in flight, but nobody more may join it, and its result is not kept.
    Detached,
    Ready,
    /// It was ready, and is out of the cache. It waits for its last reader.
    Retired,
    /// The same for an entry that never had a value.
    Abandoned,
}

/// What is known of an entry without its types.
pub(crate) struct Header {
    hash: Cell<u32>,
    state: Cell<State>,
    /// Counts uses for the eviction policy. Readers race on it, so it only ever steers a choice.
    pub(crate) mark: AtomicU8,
    /// There may be a copy of it, which must go when it does.
    pub(crate) copied: AtomicBool,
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
}

#[repr(C)]
union Payload<V, P> {
    value: ManuallyDrop<V>,
    pending: ManuallyDrop<P>,
}

/// Invariant: it has a key unless it is vacant, a `P` if it is pending or detached, and a value if
/// it is ready or retired. A vacant one has the next vacant id as its time.
struct Slot<K, V, P> {
    header: Header,
    key: UnsafeCell<MaybeUninit<K>>,
    payload: UnsafeCell<MaybeUninit<Payload<V, P>>>,
}

impl<K, V, P> Slot<K, V, P> {
    fn vacant(next: u32) -> Self {
        let (state, time) = (Cell::new(State::Vacant), Cell::new(next.into()));
        let (mark, copied) = (AtomicU8::new(0), AtomicBool::new(false));
        let header = Header { hash: Cell::new(0), state, mark, copied, time };
        let (key, payload) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        Self { header, key: UnsafeCell::new(key), payload: UnsafeCell::new(payload) }
    }

    /// Where the value is, or the `P`.
    #[inline]
    fn payload<T>(&self) -> *mut T {
        self.payload.get().cast()
    }

    /// Leaves it vacant.
    ///
    /// # Safety
    /// Nothing borrows its key or its value.
    #[inline]
    unsafe fn take(&self) -> Option<(K, Option<V>, Option<P>)> {
        let state = self.header.state.replace(State::Vacant);
        // SAFETY: the invariant, and the state no longer claims what is read.
        unsafe {
            let (value, pending) = match state {
                State::Vacant => return None,
                State::Pending | State::Detached => (None, Some(self.payload::<P>().read())),
                State::Ready | State::Retired => (Some(self.payload::<V>().read()), None),
                State::Abandoned => (None, None),
            };
            Some((self.key.get().cast::<K>().read(), value, pending))
        }
    }
}

impl<K, V, P> Drop for Slot<K, V, P> {
    fn drop(&mut self) {
        // SAFETY: it is borrowed mutably.
        drop(unsafe { self.take() });
    }
}

/// An entry that is ready.
pub(crate) struct Ready<'a, K, V> {
    pub(crate) id: u32,
    pub(super) header: &'a Header,
    pub(super) key: &'a K,
    pub(super) value: &'a V,
}

impl<'a, K, V> Ready<'a, K, V> {
    #[inline]
    pub(crate) fn header(&self) -> &'a Header {
        self.header
    }

    #[inline]
    pub(crate) fn key(&self) -> &'a K {
        self.key
    }

    #[inline]
    pub(crate) fn value(&self) -> &'a V {
        self.value
    }
}

type Page<K, V, P> = Box<[Slot<K, V, P>]>;

#[repr(C)]
pub(crate) struct Slab<K, V, P> {
    pages: Vec<Page<K, V, P>>,
    vacant: u32,
    /// How many slots are not vacant, and how many of those are ready.
    pub(super) occupied: u32,
    ready: u32,
    /// The entries that are retired or abandoned, and what `on_evict` is to hear of each.
    pub(super) retired: Vec<(u32, Option<Cause>)>,
}

impl<K, V, P> Slab<K, V, P> {
    /// Slots in a page: a power of two that takes up to 2 KiB.
    const PAGE: usize = size(1 << ((2048 / size_of::<Slot<K, V, P>>()) | 2).ilog2(), 2);

    pub(super) fn new() -> Self {
        Self { pages: Vec::new(), vacant: NONE, occupied: 0, ready: 0, retired: Vec::new() }
    }

    /// How many entries are ready.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ready as usize
    }

    /// Every id is below this, though not all below it are ids.
    #[inline]
    pub(crate) fn id_bound(&self) -> u32 {
        (self.pages.len() * Self::PAGE) as u32
    }

    #[inline]
    fn slot(&self, id: u32) -> Option<&Slot<K, V, P>> {
        self.pages.get(id as usize / Self::PAGE)?.get(id as usize % Self::PAGE)
    }

    #[inline]
    fn slot_if(&self, id: u32, states: &[State]) -> &Slot<K, V, P> {
        match self.slot(id) {
            Some(slot) if states.contains(&slot.header.state()) => slot,
            _ => unreachable!("the entry is in a state that allows this"),
        }
    }

    #[inline]
    pub(crate) fn header(&self, id: u32) -> Option<&Header> {
        Some(&self.slot(id)?.header)
    }

    /// The key of any entry.
    #[inline]
    pub(crate) fn get(&self, id: u32) -> Option<(&Header, &K)> {
        let slot = self.slot(id)?;
        if slot.header.state() == State::Vacant {
            return None;
        }
        // SAFETY: the invariant. It is moved out only under a `&mut self`.
        Some((&slot.header, unsafe { &*slot.key.get().cast() }))
    }

    #[inline]
    pub(crate) fn ready(&self, id: u32) -> Option<Ready<'_, K, V>> {
        let slot = self.slot(id)?;
        if slot.header.state() != State::Ready {
            return None;
        }
        // SAFETY: as in `get`.
        let (key, value) = unsafe { (&*slot.key.get().cast(), &*slot.payload()) };
        Some(Ready { id, header: &slot.header, key, value })
    }

    /// Visits every slot, vacant ones too, in the order of their ids.
    #[inline]
    pub(super) fn for_each(&self, visit: &mut dyn FnMut(u32, &Header)) {
        for number in 0..self.pages.len() {
            let page = &self.pages[number];
            for at in 0..page.len() {
                visit((number * Self::PAGE + at) as u32, &page[at].header);
            }
        }
    }

    /// Adds a pending entry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert(&mut self, hash: u32, run: u64, key: K, pending: P) -> u32 {
        if self.vacant == NONE {
            self.grow();
        }
        let (id, slot) = (self.vacant, self.slot_if(self.vacant, &[State::Vacant]));
        // SAFETY: a vacant slot has nothing to borrow.
        unsafe {
            slot.key.get().cast::<K>().write(key);
            slot.payload::<P>().write(pending);
        }
        slot.header.hash.set(hash);
        slot.header.state.set(State::Pending);
        self.vacant = slot.header.time.replace(run) as u32;
        self.occupied += 1;
        id
    }

    #[cold]
    fn grow(&mut self) {
        let len = if self.pages.is_empty() { FIRST_PAGE } else { Self::PAGE };
        let first = self.id_bound();
        let end = first.checked_add(len as u32).expect("a shard holds fewer than 2³² entries");
        let page: Page<K, V, P> = (first..end).map(|id| Slot::vacant(id + 1)).collect();
        page[len - 1].header.time.set(NONE.into());
        self.pages.push(page);
        self.vacant = first;
    }

    #[inline]
    pub(super) fn pending(&mut self, id: u32) -> &mut P {
        // SAFETY: the invariant, and a `P` is lent only under a `&mut self`.
        unsafe { &mut *self.slot_if(id, &[State::Pending, State::Detached]).payload() }
    }

    pub(super) fn detach(&mut self, id: u32) {
        self.slot_if(id, &[State::Pending]).header.state.set(State::Detached);
    }

    /// Ends an entry's time as a pending one: it is ready if there is a value, and else abandoned.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn resolve(&mut self, id: u32, value: Option<(V, u64)>) -> P {
        let slot = self.slot_if(id, &[State::Pending, State::Detached]);
        // SAFETY: as in `pending`. The state changes before anything can panic.
        let pending = unsafe { slot.payload::<P>().read() };
        let Some((value, born)) = value else {
            slot.header.state.set(State::Abandoned);
            self.retired.push((id, None));
            return pending;
        };
        // SAFETY: nobody borrows the value of an entry that has had none.
        unsafe { slot.payload::<V>().write(value) };
        slot.header.state.set(State::Ready);
        slot.header.time.set(born);
        slot.header.mark.store(0, Relaxed);
        self.ready += 1;
        pending
    }

    #[inline]
    pub(super) fn retire(&mut self, id: u32, cause: Option<Cause>) {
        self.slot_if(id, &[State::Ready]).header.state.set(State::Retired);
        self.ready -= 1;
        self.retired.push((id, cause));
    }

    /// Moves out an entry that is not pending.
    ///
    /// # Safety
    /// Nothing borrows its key or its value.
    #[inline]
    pub(super) unsafe fn take(&mut self, id: u32) -> (K, Option<V>) {
        let slot = self.slot_if(id, &[State::Retired, State::Abandoned, State::Ready]);
        // SAFETY: the caller's promise.
        let (key, value, _) = unsafe { slot.take() }.expect("it is not vacant");
        slot.header.time.set(self.vacant.into());
        self.vacant = id;
        self.occupied -= 1;
        (key, value)
    }
}
