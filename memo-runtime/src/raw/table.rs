//! Shards of typed entries, each behind its [`Lock`].
//!
//! Beside its [`Slab`] a shard has a `T`, which readers see, and an `S`, which only the lock's holder
//! does. The slab and the `T` change only while readers are excluded, and an entry moves only when no
//! hazard names it.

use std::cell::UnsafeCell;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::from_ref;
use std::sync::atomic::Ordering::Relaxed;

use super::lock::{Lock, Locked, Seated};
use super::seats::{Hazard, Seats};
use super::slab::{Header, Ready, Slab};
use crate::stats::Cause;

#[repr(C, align(64))]
struct Shard<K, V, P, T, S> {
    shared: UnsafeCell<T>,
    slab: UnsafeCell<Slab<K, V, P>>,
    lock: Lock,
    /// Made on first use, so that a cache that is barely used takes little memory.
    private: UnsafeCell<Option<Box<S>>>,
}

// SAFETY: as for a `RwLock` around the slab and the `T`, and a `Mutex` around the `S`. A header's
// cells are written only through a `&mut Slab`, and a `P` is only ever lent mutably.
unsafe impl<K: Send + Sync, V: Send + Sync, P: Send, T: Send + Sync, S: Send> Sync
    for Shard<K, V, P, T, S>
{
}

type Shards<K, V, P, T, S> = Box<[Shard<K, V, P, T, S>]>;

pub(crate) struct Table<K, V, P, T, S> {
    shards: Shards<K, V, P, T, S>,
    seats: Seats,
}

impl<K, V, P, T: Default, S> Table<K, V, P, T, S> {
    pub(crate) fn new(count: usize, seats: Seats) -> Self {
        let mut shards = Vec::with_capacity(count);
        for _ in 0..count {
            let (shared, slab) = (UnsafeCell::default(), UnsafeCell::new(Slab::new()));
            shards.push(Shard {
                shared,
                slab,
                lock: Lock::default(),
                private: UnsafeCell::new(None),
            });
        }
        Self { shards: shards.into(), seats }
    }

    pub(crate) fn seats(&self) -> &Seats {
        &self.seats
    }

    /// Enters a shard without its mutex, if this thread's seat is admitted there.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read(&self, number: usize) -> Option<Reader<'_, K, V, P, T, S>> {
        let shard = self.shards.get(number)?;
        Some(Reader { seated: shard.lock.read(&self.seats)?, shard })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock(&self, number: usize) -> Guard<'_, K, V, P, T, S> {
        let shard = &self.shards[number];
        Guard { locked: shard.lock.lock(&self.seats), shard }
    }
}

/// Shared access to a shard, which keeps writers waiting.
pub(crate) struct Reader<'a, K, V, P, T, S> {
    shard: &'a Shard<K, V, P, T, S>,
    seated: Seated<'a>,
}

impl<'a, K, V, P, T, S> Reader<'a, K, V, P, T, S> {
    /// Lets `find` choose an entry, and if it does, counts a hit and leaves the shard but for that
    /// entry. `find` is told the number that the hit would have among this seat's.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hold<F: FnMut()>(
        self,
        find: impl for<'s> FnOnce(&'s Slab<K, V, P>, &'s T, u64) -> Option<Ready<'s, K, V>>,
        collect: F,
    ) -> Option<Held<'a, V, F>> {
        let hits = self.seated.seat.hits.load(Relaxed) + 1;
        // SAFETY: a writer waits for our seat before it borrows these mutably.
        let entry = unsafe { find(&*self.shard.slab.get(), &*self.shard.shared.get(), hits) }?;
        let Seated { seat, bit } = *ManuallyDrop::new(self.seated);
        seat.hits.store(hits, Relaxed);
        seat.hazard.set(from_ref(entry.header).addr());
        let (lock, hazard) = (&self.shard.lock, &seat.hazard);
        Some(Held { item: entry.value, lock, hazard, bit, collect })
    }
}

/// An entry's key or value, in use outside the lock. If the entry is removed meanwhile, dropping
/// this calls `collect`, which is to lock the shard and [reclaim](Entries::reclaim) it.
pub(crate) struct Held<'a, I, F: FnMut()> {
    item: *const I,
    lock: &'a Lock,
    hazard: &'a Hazard,
    bit: u64,
    collect: F,
}

impl<I, F: FnMut()> Deref for Held<'_, I, F> {
    type Target = I;

    #[inline]
    fn deref(&self) -> &I {
        // SAFETY: the hazard keeps it in place, and the lock's lifetime its table.
        unsafe { &*self.item }
    }
}

impl<I, F: FnMut()> Drop for Held<'_, I, F> {
    #[inline]
    fn drop(&mut self) {
        if self.lock.release(self.hazard, self.bit) {
            (self.collect)();
        }
    }
}

/// A locked shard.
pub(crate) struct Guard<'a, K, V, P, T, S> {
    shard: &'a Shard<K, V, P, T, S>,
    locked: Locked<'a>,
}

impl<'a, K, V, P, T, S: Default> Guard<'a, K, V, P, T, S> {
    /// The seats that may have read since entries were last reclaimed.
    #[inline]
    pub(crate) fn readers(&self) -> u64 {
        self.locked.readers()
    }

    /// The parts, beside any readers. There is no `S` before the first edit.
    #[inline]
    pub(crate) fn view(&mut self) -> (&Slab<K, V, P>, &T, Option<&mut S>) {
        let Shard { slab, shared, private, .. } = self.shard;
        // SAFETY: we have the lock.
        unsafe { (&*slab.get(), &*shared.get(), (*private.get()).as_deref_mut()) }
    }

    /// The parts, once the readers have left.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn edit(&mut self) -> (Entries<'_, K, V, P>, &mut T, &mut S) {
        self.locked.exclude();
        let Shard { slab, shared, private, .. } = self.shard;
        // SAFETY: we have the lock, and there are no readers. A held entry is inside a page.
        let (slab, shared, private) =
            unsafe { (&mut *slab.get(), &mut *shared.get(), &mut *private.get()) };
        (Entries { slab, locked: &self.locked }, shared, private.get_or_insert_default())
    }

    /// Keeps any entry's key in place. Drop the result after the guard, since `collect` locks the
    /// shard.
    pub(crate) fn hold_key<F: FnMut()>(&mut self, id: u32, collect: F) -> Held<'a, K, F> {
        let (header, key) = self.view().0.get(id).expect("it is an entry");
        let (address, item) = (from_ref(header).addr(), from_ref(key));
        Held { item, lock: &self.shard.lock, hazard: self.locked.pin(address), bit: 0, collect }
    }

    /// As [`Self::hold_key`], for the value of a ready entry.
    pub(crate) fn hold<F: FnMut()>(&mut self, id: u32, collect: F) -> Held<'a, V, F> {
        let entry = self.view().0.ready(id).expect("it is ready");
        let (address, item) = (from_ref(entry.header).addr(), from_ref(entry.value));
        Held { item, lock: &self.shard.lock, hazard: self.locked.pin(address), bit: 0, collect }
    }

    /// Unlocks, and lets this thread's later reads do without the mutex.
    pub(crate) fn admit(self) {
        self.locked.admit();
    }
}

/// A slab that is being edited. It lends no `&mut Slab`, through which a held entry could be freed.
pub(crate) struct Entries<'a, K, V, P> {
    slab: &'a mut Slab<K, V, P>,
    locked: &'a Locked<'a>,
}

impl<K, V, P> Entries<'_, K, V, P> {
    /// As [`Guard::readers`].
    #[inline]
    pub(crate) fn readers(&self) -> u64 {
        self.locked.readers()
    }

    #[inline]
    pub(crate) fn slab(&self) -> &Slab<K, V, P> {
        self.slab
    }

    /// Adds a pending entry, and returns its id.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, run: u64, key: K, pending: P) -> u32 {
        self.slab.insert(hash, run, key, pending)
    }

    #[inline]
    pub(crate) fn pending(&mut self, id: u32) -> &mut P {
        self.slab.pending(id)
    }

    /// Makes a pending entry ready, given a value and its time of birth, or else abandons it.
    #[inline]
    pub(crate) fn resolve(&mut self, id: u32, value: Option<(V, u64)>) -> P {
        self.slab.resolve(id, value)
    }

    #[inline]
    pub(crate) fn has_retired(&self) -> bool {
        !self.slab.retired.is_empty()
    }

    /// Gives `sink` each retired or abandoned entry that nobody holds. It must not panic.
    #[inline]
    pub(crate) fn reclaim(&mut self, mut sink: impl FnMut(K, Option<V>, Option<Cause>)) {
        let wary = self.locked.has_holders();
        if wary {
            self.locked.review_holders();
        }
        let mut held = 0;
        for at in 0..self.slab.retired.len() {
            let (id, cause) = self.slab.retired[at];
            if wary && self.locked.is_held(self.address(id)) {
                self.slab.retired[held] = (id, cause);
                held += 1;
            } else {
                // SAFETY: no hazard names it, and none can come to while readers are excluded.
                let (key, value) = unsafe { self.slab.take(id) };
                sink(key, value, cause);
            }
        }
        self.slab.retired.truncate(held);
        // A holder that let go just in time would else look for its entry after every later hit.
        if wary && held == 0 {
            self.locked.cancel_debts();
        }
    }

    fn address(&self, id: u32) -> usize {
        from_ref(self.slab.header(id).expect("it is an id")).addr()
    }
}

/// [`Entries`] without their types.
pub(crate) trait Slots {
    fn header(&self, id: u32) -> &Header;

    /// Visits every slot, vacant ones too, in the order of their ids.
    fn for_each(&self, visit: &mut dyn FnMut(u32, &Header));

    fn len(&self) -> usize;

    /// How many slots are in use, and about how many there are.
    fn usage(&self) -> (usize, usize);

    fn detach(&mut self, id: u32);

    /// Gives up a pending entry that no run will complete.
    fn abandon(&mut self, id: u32);

    /// Takes a ready entry out of use. Without a cause, `on_evict` does not hear of it.
    fn retire(&mut self, id: u32, cause: Option<Cause>);

    /// Whether every entry is ready, and none is held.
    fn can_compact(&self) -> bool;

    /// Moves the entries, which `ids` lists, to as few pages as will do, and gives their new ids.
    fn compact(&mut self, ids: &mut [u32]);
}

impl<K, V, P: Default> Slots for Entries<'_, K, V, P> {
    #[inline]
    fn header(&self, id: u32) -> &Header {
        self.slab.header(id).expect("it is an id")
    }

    fn for_each(&self, visit: &mut dyn FnMut(u32, &Header)) {
        self.slab.for_each(visit);
    }

    fn len(&self) -> usize {
        self.slab.len()
    }

    #[inline]
    fn usage(&self) -> (usize, usize) {
        (self.slab.occupied as usize, self.slab.id_bound() as usize)
    }

    fn detach(&mut self, id: u32) {
        self.slab.detach(id);
    }

    fn abandon(&mut self, id: u32) {
        self.slab.resolve(id, None);
    }

    fn retire(&mut self, id: u32, cause: Option<Cause>) {
        self.slab.retire(id, cause);
    }

    fn can_compact(&self) -> bool {
        let mut free = self.usage().0 == self.len() && !self.locked.has_pins();
        if free && self.len() != 0 && self.locked.has_holders() {
            self.for_each(&mut |_, it| free &= self.locked.holder(from_ref(it).addr()).is_none());
        }
        free
    }

    fn compact(&mut self, ids: &mut [u32]) {
        assert!(self.can_compact() && ids.len() == self.len());
        let mut old = std::mem::replace(self.slab, Slab::new());
        for id in ids {
            let header = old.header(*id).expect("it is an id");
            let (hash, born) = (header.hash(), header.time());
            // SAFETY: no hazard names any entry.
            let (key, value) = unsafe { old.take(*id) };
            *id = self.slab.insert(hash, 0, key, P::default());
            self.slab.resolve(*id, value.map(|value| (value, born)));
        }
    }
}
