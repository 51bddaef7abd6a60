//! A sharded table whose readers take no lock.
//!
//! Each shard has one writer at a time. A slot goes round three states:
//!
//! - *free*: no entry, and nobody can reach it;
//! - *live*: an entry, a non-zero hash, and a place in the index;
//! - *in limbo*: an entry that has been removed, but that a reader or a pin may still be using.
//!
//! Only [`Writer::reclaim`] takes a slot from limbo to free, and only [`Writer::reshape`] changes
//! what readers walk through. Both first survey the readers; that is the whole safety argument.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use super::erased::{Owned, Ref};
use super::index::{Index, SHARD_BITS};
use super::readers::{Reader, Readers};
use super::slots::{Pages, Shape, Slot};
use crate::stats::Cause;
use crate::sync::{AtomicBool, Mutex, MutexGuard, lock, size};

/// Set in every stored hash, so that none is zero and the index can tell an empty lane.
pub(crate) const PRESENT: u32 = 1 << 31;
/// How often a writer looks again at a held slot before it leaves the slot to its reader.
const PATIENCE: usize = size(100, 1);

/// A key and its value.
pub(crate) type Entry = (Owned, Owned);

/// An entry, after its hash and its time.
type Drained = (u32, u64, Entry);

/// What a reader walks through. Invariant: each id in the index has a page.
struct View {
    index: Index,
    pages: Pages,
}

impl View {
    fn empty(shape: &'static Shape) -> Self {
        Self { index: Index::default(), pages: Pages::new(shape) }
    }

    #[inline]
    fn slot(&self, id: u32) -> Slot<'_> {
        self.pages.get(id).expect("an issued id has a slot")
    }
}

/// What only the writer sees.
#[derive(Default)]
struct Ledger<W> {
    state: W,
    live: usize,
    /// Ids from here on have never been used.
    issued: u32,
    free: Vec<u32>,
    limbo: Vec<(u32, Cause)>,
    pins: Vec<u32>,
}

#[repr(align(64))]
struct Line<T>(T);

struct Shard<W> {
    /// While false, no reader starts to use `view`.
    open: AtomicBool,
    /// A writer left entries in limbo, for whoever was using them to reclaim.
    stranded: AtomicBool,
    view: UnsafeCell<View>,
    /// Apart from the fields above, which every hit reads.
    ledger: Line<Mutex<Option<Box<Ledger<W>>>>>,
}

/// Entries of one shape, and for each shard a `W` that its lock also guards.
pub(crate) struct Table<W> {
    /// Invariant: the length is a power of two.
    shards: Box<[Shard<W>]>,
    readers: Readers,
    shape: &'static Shape,
}

// SAFETY: views are shared as this file describes, and a `W` is reached only under a lock. For the
// entries, see `erased`.
unsafe impl<W: Send> Sync for Table<W> {}

impl<W> Table<W> {
    pub(crate) fn new(shape: &'static Shape, shards: usize, seats: usize) -> Self {
        let shard = |_| Shard {
            open: AtomicBool::new(true),
            stranded: AtomicBool::new(false),
            view: UnsafeCell::new(View::empty(shape)),
            ledger: Line(Mutex::new(None)),
        };
        let shards = 1 << shards.max(1).ilog2().min(SHARD_BITS);
        Self { shards: (0..shards).map(shard).collect(), readers: Readers::new(seats), shape }
    }

    #[inline]
    pub(crate) fn shards(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub(crate) fn shard_of(&self, hash: u32) -> usize {
        hash as usize & (self.shards.len() - 1)
    }

    #[inline]
    pub(crate) fn shape(&self) -> &'static Shape {
        self.shape
    }

    /// The sum of all [`Held::count_hit`] calls.
    pub(crate) fn hits(&self) -> u64 {
        self.readers.hits()
    }

    /// Finds a slot with `hash`, without a lock. It may miss one that is there, and looks no further
    /// than the first, so a caller that is not satisfied asks again under the lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read(&self, hash: u32, shape: &'static Shape) -> Option<Held<'_>> {
        let at = self.shard_of(hash);
        // SAFETY: `at` is masked by the length less one, and the length is not zero.
        let shard = unsafe { self.shards.get_unchecked(at) };
        if !self.shape.is(shape) {
            return None;
        }
        let reader = self.readers.enter(at)?;
        if !shard.open.load(SeqCst) {
            return None;
        }
        // SAFETY: we announced a search and then saw the shard open, so `reshape` waits for us.
        let view = unsafe { &*shard.view.get() };
        let hash = hash | PRESENT;
        let slot = view.index.find(hash, |id| {
            // SAFETY: the id is from the index, and the shape is the table's.
            Some(unsafe { view.pages.get_unchecked(id, shape) }).filter(|slot| slot.hash() == hash)
        })?;
        reader.hold(slot.address());
        Some(Held { slot, reader, stranded: &shard.stranded })
    }
}

impl<W: Default> Table<W> {
    /// Locks a shard, first setting up its `W` if this is its first use.
    #[inline]
    pub(crate) fn lock(&self, at: usize) -> Writer<'_, W> {
        let shard = &self.shards[at];
        let mut ledger = lock(&shard.ledger.0);
        if ledger.is_none() {
            *ledger = Some(Box::default());
        }
        Writer { table: self, shard, at, ledger }
    }

    /// Locks a shard, unless it has never been locked and so has nothing to show.
    pub(crate) fn lock_if_used(&self, at: usize) -> Option<Writer<'_, W>> {
        let shard = &self.shards[at];
        let ledger = lock(&shard.ledger.0);
        ledger.is_some().then_some(Writer { table: self, shard, at, ledger })
    }
}

impl<W> Drop for Shard<W> {
    fn drop(&mut self) {
        let view = &*self.view.get_mut();
        let Some(ledger) = lock(&self.ledger.0).take().filter(|_| view.pages.shape.needs_drop())
        else {
            return;
        };
        let limbo = ledger.limbo.iter().map(|&(id, _)| view.slot(id));
        let full = Slots(view).iter().map(|(_, slot)| slot).chain(limbo);
        // SAFETY: each slot with an entry comes up once, and nothing borrows the table any more.
        crate::unwind::for_each(full, |slot| drop(unsafe { slot.take() }));
    }
}

/// A slot kept in place by a reader's seat.
pub(crate) struct Held<'a> {
    slot: Slot<'a>,
    reader: Reader<'a>,
    stranded: &'a AtomicBool,
}

impl Held<'_> {
    #[inline]
    pub(crate) fn slot(&self) -> Slot<'_> {
        self.slot
    }

    /// Counts a hit on the seat's own cache line, and returns the seat's count.
    #[inline]
    pub(crate) fn count_hit(&self) -> u64 {
        self.reader.count_hit()
    }

    /// Lets go. Returns true if the caller should lock the shard and reclaim, because a writer may
    /// have left this slot to it.
    #[inline]
    pub(crate) fn release(self) -> bool {
        drop(self.reader);
        compiler_fence(SeqCst);
        self.stranded.load(Relaxed)
    }
}

/// A slot kept in place by a note in its shard's ledger, until [`Writer::unpin`].
pub(crate) struct Pinned<'a> {
    slot: Slot<'static>,
    id: u32,
    table: PhantomData<&'a ()>,
}

impl Pinned<'_> {
    pub(crate) fn slot(&self) -> Slot<'_> {
        self.slot
    }
}

/// A locked shard.
pub(crate) struct Writer<'a, W> {
    table: &'a Table<W>,
    shard: &'a Shard<W>,
    at: usize,
    ledger: MutexGuard<'a, Option<Box<Ledger<W>>>>,
}

/// The live slots of a locked shard.
#[derive(Clone, Copy)]
pub(crate) struct Slots<'a>(&'a View);

impl<'a> Slots<'a> {
    #[inline]
    pub(crate) fn get(self, id: u32) -> Option<Slot<'a>> {
        self.0.pages.get(id).filter(|slot| slot.hash() != 0)
    }

    /// Every live id, with its slot.
    pub(crate) fn iter(self) -> impl Iterator<Item = (u32, Slot<'a>)> {
        (0..)
            .map_while(move |id| Some((id, self.0.pages.get(id)?)))
            .filter(|(_, slot)| slot.hash() != 0)
    }

    #[inline]
    pub(crate) fn find(self, hash: u32, matches: impl Fn(Ref<'_>) -> bool) -> Option<u32> {
        let hash = hash | PRESENT;
        let wanted = |slot: Slot<'_>| slot.hash() == hash && matches(slot.key());
        self.0.index.find(hash, |id| wanted(self.0.slot(id)).then_some(id))
    }
}

impl<'a, W> Writer<'a, W> {
    #[inline]
    fn parts(&mut self) -> (&View, &mut Ledger<W>) {
        // SAFETY: only `reshape` changes the view, and it needs `self`, which this borrows. A writer
        // is made only once the ledger exists.
        unsafe { (&*self.shard.view.get(), self.ledger.as_mut().unwrap_unchecked()) }
    }

    #[inline]
    pub(crate) fn split(&mut self) -> (Slots<'_>, &mut W) {
        let (view, ledger) = self.parts();
        (Slots(view), &mut ledger.state)
    }

    #[inline]
    pub(crate) fn shard(&self) -> usize {
        self.at
    }

    /// How many slots are live, how many are in limbo, and the bound on ids.
    #[inline]
    pub(crate) fn census(&mut self) -> (usize, usize, u32) {
        let ledger = self.parts().1;
        (ledger.live, ledger.limbo.len(), ledger.issued)
    }

    /// Adds an entry, and returns its id.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, time: u64, (key, value): Entry) -> u32 {
        let (view, ledger) = self.parts();
        if ledger.live >= view.index.room() {
            self.grow_index();
        }
        let id = self.parts().1.free.pop().unwrap_or_else(|| self.issue());
        let (view, ledger) = self.parts();
        let slot = view.slot(id);
        // SAFETY: the slot is free, so nobody else can reach it until the index says so.
        unsafe { slot.fill(key, value) };
        slot.mark.store(0, Relaxed);
        slot.time.store(time, Relaxed);
        slot.hash.store(hash | PRESENT, Relaxed);
        view.index.insert(hash | PRESENT, id);
        ledger.live += 1;
        id
    }

    #[cold]
    fn grow_index(&mut self) {
        let (view, ledger) = self.parts();
        let index = Index::with_room(ledger.live + 1);
        Slots(view).iter().for_each(|(id, slot)| index.insert(slot.hash(), id));
        self.reshape(|view, _, _| view.index = index);
    }

    fn issue(&mut self) -> u32 {
        let (view, ledger) = self.parts();
        let id = ledger.issued;
        ledger.issued = id.checked_add(1).expect("a shard holds fewer than 2^32 entries");
        if view.pages.is_narrow_for(id) {
            self.reshape(|view, _, _| view.pages.widen());
        }
        self.parts().0.pages.provide(id);
        id
    }

    /// Runs `change` while no reader is searching. Readers may still hold slots, at the addresses
    /// given: `change` must leave the pages of those, and of pins, allocated.
    fn reshape<R>(&mut self, change: impl FnOnce(&mut View, &mut Ledger<W>, &[usize]) -> R) -> R {
        self.shard.open.store(false, SeqCst);
        let held = self.table.readers.survey(self.at);
        // SAFETY: earlier searches are over, later ones see the shard closed, and we have the lock.
        let view = unsafe { &mut *self.shard.view.get() };
        let result = change(view, self.ledger.as_mut().expect("set up by `lock`"), &held);
        self.shard.open.store(true, SeqCst);
        result
    }

    /// Moves a live slot to limbo.
    #[inline]
    pub(crate) fn remove(&mut self, id: u32, cause: Cause) {
        let (view, ledger) = self.parts();
        let slot = Slots(view).get(id).expect("the id is live");
        view.index.remove(slot.hash(), id);
        slot.hash.store(0, Relaxed);
        ledger.live -= 1;
        ledger.limbo.push((id, cause));
    }

    /// Frees each slot in limbo that nobody is using. With a `sink`, their entries go there, and
    /// the last user of any other is told, by [`Held::release`], to come back for it. Without one,
    /// the entries are forgotten.
    #[inline]
    pub(crate) fn reclaim(&mut self, mut sink: Option<impl FnMut(Entry, Cause)>) {
        let (readers, shard, at) = (&self.table.readers, self.shard, self.at);
        let (view, Ledger { limbo, free, pins, .. }) = self.parts();
        let in_limbo =
            |address: usize| limbo.iter().any(|&(id, _)| view.slot(id).address() == address);
        let mut held = Vec::new();
        if readers.hold_any(at, &in_limbo) {
            if sink.is_some() {
                // A reader frees its seat and then reads this flag, with no fence between, which
                // is what keeps a hit cheap. One that missed the flag has a store on its way to
                // us, so look again for a while. Should it take longer still, the entry is dropped
                // by the shard's next user: late, but safely.
                shard.stranded.store(true, SeqCst);
                let _ = (0..PATIENCE).find(|_| !readers.hold_any(at, &in_limbo));
            }
            held = readers.survey(at);
        }
        let mut kept = 0;
        for next in 0..limbo.len() {
            let (id, cause) = limbo[next];
            if pins.contains(&id) || !held.is_empty() && held.contains(&view.slot(id).address()) {
                limbo[kept] = (id, cause);
                kept += 1;
                continue;
            }
            free.push(id);
            if let Some(sink) = &mut sink {
                // SAFETY: it left the index before the survey, and no reader or pin has it. The
                // sink only moves it, so this loop runs to its end.
                sink(unsafe { view.slot(id).take() }, cause);
            }
        }
        limbo.truncate(kept);
        let stranded = sink.is_some() && kept != 0;
        if shard.stranded.load(Relaxed) != stranded {
            shard.stranded.store(stranded, SeqCst);
        }
    }

    /// Keeps a live slot's entry in place after the lock is gone.
    pub(crate) fn pin(&mut self, id: u32) -> Pinned<'a> {
        let (view, ledger) = self.parts();
        let slot = Slots(view).get(id).expect("the id is live");
        ledger.pins.push(id);
        // SAFETY: `reclaim` and `drain` leave a pinned slot alone, and its page never moves.
        Pinned { slot: unsafe { slot.detach(view.pages.shape) }, id, table: PhantomData }
    }

    pub(crate) fn unpin(&mut self, pin: Pinned<'a>) {
        let (view, ledger) = self.parts();
        assert_eq!(view.slot(pin.id).address(), pin.slot.address());
        let at = ledger.pins.iter().position(|&id| id == pin.id).expect("the pin was noted");
        ledger.pins.swap_remove(at);
    }

    /// Takes out every entry, after its id, and frees the shard's memory. Does nothing
    /// while any slot is in limbo or in use.
    pub(crate) fn drain(&mut self) -> Option<Vec<(u32, Option<Drained>)>> {
        self.reshape(|view, ledger, held| {
            if !ledger.pins.is_empty() || !ledger.limbo.is_empty() || view.pages.contain_any(held) {
                return None;
            }
            let old = std::mem::replace(view, View::empty(view.pages.shape));
            (ledger.live, ledger.issued, ledger.free, ledger.limbo) =
                (0, 0, Vec::new(), Vec::new());
            // SAFETY: each live slot comes up once, nobody has it, and its page is freed next.
            let out =
                |slot: Slot<'_>| (slot.hash(), slot.time.load(Relaxed), unsafe { slot.take() });
            Some(Slots(&old).iter().map(|(id, slot)| (id, Some(out(slot)))).collect())
        })
    }
}
