//! Shards of entries, each behind its [`Lock`].
//!
//! Beside its [`Slab`] a shard has a `T`, which readers see, and an `S`, which only the lock's holder
//! does. The slab and the `T` change only while readers are excluded, and an entry moves only when no
//! hazard names it.

use std::cell::UnsafeCell;
use std::mem::ManuallyDrop;
use std::ptr::from_ref;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceBox;

use super::lock::{Lock, Locked, Seated};
use super::seats::{Hazard, Seats};
use super::slab::{Entry, Header, Remains, Room, Shape, Slab, State};
use super::types::Discard;
use crate::stats::Cause;
use crate::sync::{Mutex, lock};
use crate::unwind;

/// What every change writes is at the slab's end and the lock's start, which share a cache line.
#[repr(C, align(64))]
struct Shard<T, S> {
    slab: UnsafeCell<Slab>,
    lock: Lock,
    shared: UnsafeCell<T>,
    private: UnsafeCell<S>,
}

// SAFETY: as for a `RwLock` around the slab and the `T`, and a `Mutex` around the `S`. A header's
// cells are written only through a `&mut Slab`. Keys and values are for their `Types` to answer for.
unsafe impl<T: Send + Sync, S: Send> Sync for Shard<T, S> {}
// SAFETY: the slab owns its pages.
unsafe impl<T: Send, S: Send> Send for Shard<T, S> {}

pub(crate) struct Table<T, S> {
    /// Each is made on first use, so that a cache that is barely used takes little memory.
    shards: Box<[OnceBox<Shard<T, S>>]>,
    seats: Seats,
    shape: Shape,
    inert: bool,
    /// Orders the making of a shard with the finding that there is none.
    starting: Mutex<()>,
}

impl<T: Default, S: Default> Table<T, S> {
    /// `inert` entries are forgotten when they leave. Others come back as [`Remains`].
    pub(crate) fn new(count: usize, seats: Seats, shape: Shape, inert: bool) -> Self {
        Self {
            shards: (0..count).map(|_| OnceBox::new()).collect(),
            seats,
            shape,
            inert,
            starting: Mutex::new(()),
        }
    }

    pub(crate) fn seats(&self) -> &Seats {
        &self.seats
    }

    /// Enters a shard without its mutex, if this thread's seat is admitted there.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read(&self, number: usize) -> Option<Reader<'_, T, S>> {
        let shard = self.shards.get(number)?.get()?;
        Some(Reader { seated: shard.lock.read(&self.seats)?, shard })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock(&self, number: usize) -> Guard<'_, T, S> {
        let shard = self.shards[number].get().unwrap_or_else(|| self.start(number));
        Guard { locked: shard.lock.lock(&self.seats), shard }
    }

    #[cold]
    fn start(&self, number: usize) -> &Shard<T, S> {
        let _starting = lock(&self.starting);
        let (slab, (lock, shared, private)) =
            (Slab::new(self.shape, self.inert).into(), Default::default());
        self.shards[number].get_or_init(|| Box::new(Shard { slab, lock, shared, private }))
    }

    /// `None` if the shard has never been locked. Its first user then sees what the caller has written.
    pub(crate) fn lock_if_used(&self, number: usize) -> Option<Guard<'_, T, S>> {
        let used = self.shards[number].get().is_some() || {
            let _starting = lock(&self.starting);
            self.shards[number].get().is_some()
        };
        used.then(|| self.lock(number))
    }

    /// Drops every key and value, and the pages with them.
    pub(crate) fn empty(&mut self, types: &dyn Discard) {
        let shards = self.shards.iter().flat_map(OnceBox::get).filter(|_| !self.inert);
        unwind::for_each(shards, |shard| {
            // SAFETY: the table is borrowed mutably.
            let mut slab = unsafe { shard.slab.get().replace(Slab::new(self.shape, self.inert)) };
            unwind::for_each(0..slab.id_bound(), |id| {
                if slab.header(id).state() != State::Vacant {
                    // SAFETY: as above.
                    types.discard(unsafe { slab.vacate(id) });
                }
            });
        });
    }
}

/// Shared access to a shard, which keeps writers waiting.
pub(crate) struct Reader<'a, T, S> {
    shard: &'a Shard<T, S>,
    seated: Seated<'a>,
}

impl<'a, T, S> Reader<'a, T, S> {
    /// Lets `find` choose an entry, and if it does, counts a hit and leaves the shard but for that
    /// entry. `find` is told the number that the hit would have among this seat's.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hold<F: Collect>(
        self,
        find: impl for<'s> FnOnce(&'s Slab, &'s T, u64) -> Option<Entry<'s>>,
        collect: F,
    ) -> Option<Held<'a, F>> {
        let hits = self.seated.0.hits.load(Relaxed) + 1;
        // SAFETY: a writer waits for our seat before it borrows these mutably.
        let found = unsafe { find(&*self.shard.slab.get(), &*self.shard.shared.get(), hits) }?;
        let Seated(seat) = *ManuallyDrop::new(self.seated);
        seat.hits.store(hits, Relaxed);
        seat.hazard.set(found.slot.addr().get());
        let (lock, hazard) = (&self.shard.lock, &seat.hazard);
        // SAFETY: the hazard keeps it in place.
        Some(Held { entry: unsafe { found.for_longer() }, lock, hazard, collect })
    }
}

pub(crate) trait Collect {
    /// Locks the shard, and [reclaims](Entries::reclaim) its entries.
    fn collect(&self);
}

/// An entry that is in use outside the lock. If it is removed meanwhile, dropping this collects it.
pub(crate) struct Held<'a, F: Collect> {
    entry: Entry<'a>,
    lock: &'a Lock,
    hazard: &'a Hazard,
    collect: F,
}

impl<F: Collect> Held<'_, F> {
    #[inline]
    pub(crate) fn entry(&self) -> Entry<'_> {
        self.entry
    }
}

impl<F: Collect> Drop for Held<'_, F> {
    #[inline]
    fn drop(&mut self) {
        if self.lock.release(self.hazard) {
            self.collect.collect();
        }
    }
}

/// A locked shard.
pub(crate) struct Guard<'a, T, S> {
    shard: &'a Shard<T, S>,
    locked: Locked<'a>,
}

impl<'a, T, S> Guard<'a, T, S> {
    /// The seats that may have read since entries were last reclaimed.
    #[inline]
    pub(crate) fn readers(&self) -> u64 {
        self.locked.readers()
    }

    /// Whether this thread has had the shard to itself of late.
    #[inline]
    pub(crate) fn is_sole(&self) -> bool {
        self.locked.is_sole()
    }

    /// The parts, beside any readers.
    #[inline]
    pub(crate) fn view(&mut self) -> (&Slab, &T, &mut S) {
        let Shard { slab, shared, private, .. } = self.shard;
        // SAFETY: we have the lock.
        unsafe { (&*slab.get(), &*shared.get(), &mut *private.get()) }
    }

    /// The parts, once the readers have left.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn exclude(&mut self) -> (Entries<'_>, &mut T, &mut S) {
        self.locked.exclude();
        let Shard { slab, shared, private, lock } = self.shard;
        // SAFETY: we have the lock, and there are no readers. A held entry is inside a page.
        let (slab, shared, private) =
            unsafe { (&mut *slab.get(), &mut *shared.get(), &mut *private.get()) };
        let entries = Entries { slab, lock, seats: self.locked.seats };
        (entries, shared, private)
    }

    /// Keeps any entry or reply in place. Drop the result after the guard, since `collect` locks
    /// the shard.
    pub(crate) fn hold<F: Collect>(&mut self, id: u32, collect: F) -> Held<'a, F> {
        // SAFETY: the pin keeps it in place.
        let entry: Entry<'a> = unsafe { self.view().0.entry(id).for_longer() };
        let hazard = self.locked.pin(entry.slot.addr().get());
        Held { entry, lock: &self.shard.lock, hazard, collect }
    }

    /// Unlocks, and lets this thread's later reads do without the mutex.
    pub(crate) fn admit(self) {
        self.locked.admit();
    }
}

/// A slab that is being edited. It lends no `&mut Slab`, through which a held entry could be freed.
pub(crate) struct Entries<'a> {
    slab: &'a mut Slab,
    lock: &'a Lock,
    seats: &'a Seats,
}

impl std::ops::Deref for Entries<'_> {
    type Target = Slab;

    #[inline]
    fn deref(&self) -> &Slab {
        self.slab
    }
}

impl Entries<'_> {
    /// Adds a pending entry, which is to be given a key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn begin(&mut self, hash: u32, run: u64) -> (u32, Room<'_>) {
        self.slab.insert(State::Pending, hash, run)
    }

    /// Adds a reply, which is to be given a value.
    pub(crate) fn reply(&mut self) -> (u32, Room<'_>) {
        self.slab.insert(State::Reply, 0, 0)
    }

    /// Makes a pending entry ready, once `fill` has given it a value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn make_ready(&mut self, id: u32, born: u64, fill: impl FnOnce(Room<'_>)) {
        self.slab.make_ready(id, born, fill);
    }

    pub(crate) fn detach(&mut self, id: u32) {
        self.header(id).change(State::Pending, State::Detached);
    }

    /// Takes a reply, or an entry that is ready or detached, out of use. Without a cause, `on_evict`
    /// does not hear of it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn retire(&mut self, id: u32, cause: Option<Cause>) {
        let at_once = self.slab.inert && !self.lock.has_holders();
        // SAFETY: with no holders no hazard names it, and none can come to while readers are excluded.
        unsafe { self.slab.retire(id, cause, at_once) };
    }

    /// How many entries wait to be reclaimed.
    #[inline]
    pub(crate) fn retired(&self) -> usize {
        self.slab.retired.len()
    }

    /// Frees each retired entry that nobody holds. One that is not inert becomes loose instead, and
    /// goes to `sink`, which must not panic.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn reclaim(&mut self, mut sink: impl FnMut(u32, Option<Cause>)) {
        let wary = self.lock.has_holders();
        if wary {
            self.lock.review_holders(self.seats);
        }
        let mut held = 0;
        for at in 0..self.slab.retired.len() {
            let (id, cause) = self.slab.retired[at];
            if wary && self.lock.is_held(self.seats, from_ref(self.header(id)).addr()) {
                self.slab.retired[held] = (id, cause);
                held += 1;
                continue;
            }
            self.header(id).change(State::Retired, State::Loose);
            if self.slab.inert { _ = self.vacate(id) } else { sink(id, cause) }
        }
        self.slab.retired.truncate(held);
        // A holder that let go just in time would else look for its entry after every later hit.
        if wary && held == 0 {
            self.lock.cancel_debts();
        }
    }

    /// Frees the slot of a loose entry.
    #[inline]
    pub(crate) fn vacate(&mut self, id: u32) -> Remains<'_> {
        assert!(self.header(id).state() == State::Loose, "it is loose");
        // SAFETY: no hazard named it when it became loose, and nobody can hold it since.
        unsafe { self.slab.vacate(id) }
    }

    /// Whether every slot that is in use is a ready entry, and none is held.
    pub(crate) fn can_compact(&self) -> bool {
        let free = self.occupied() == self.len() && !self.lock.has_pins();
        let is_held =
            |(_, it): (u32, &Header)| self.lock.holder(self.seats, from_ref(it).addr()).is_some();
        free && (self.len() == 0 || !self.lock.has_holders() || !self.headers().any(is_held))
    }

    /// Moves the entries, which `ids` lists, to as few pages as will do, and gives their new ids.
    pub(crate) fn compact(&mut self, ids: &mut [u32]) {
        assert!(self.can_compact() && ids.len() == self.len());
        // SAFETY: no hazard names any entry.
        *self.slab = unsafe { self.slab.extract(ids) };
    }

    /// Forgets every entry at once, and returns true, if they are inert and could be compacted.
    pub(crate) fn try_forget_all(&mut self) -> bool {
        let free = self.slab.inert && self.can_compact();
        if free {
            *self.slab = Slab::new(self.slab.shape, self.slab.inert);
        }
        free
    }
}
