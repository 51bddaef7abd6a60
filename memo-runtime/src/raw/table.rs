//! A sharded table whose readers take no lock.
//!
//! Each shard has one writer at a time. Items live in slots that never move and have small dense
//! ids, so the rest of the cache keeps its records in plain arrays. A slot goes round three states:
//!
//! - *free*: no item, and nobody can reach it;
//! - *live*: an item, a non-zero hash, and a place in the index;
//! - *in limbo*: an item that has been removed, but that a reader or a pin may still be using.
//!
//! Only [`Writer::reclaim`] takes a slot from limbo to free, and only [`Writer::reshape`] changes
//! what readers walk through. Both first survey the readers; that is the whole safety argument.

use std::cell::UnsafeCell;
use std::mem::{MaybeUninit, needs_drop, take};
use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use super::index::{Index, SHARD_BITS};
use super::readers::{Reader, Readers};
use crate::stats::Cause;
use crate::sync::{AtomicBool, AtomicU32, AtomicU64, Mutex, MutexGuard, lock, size};

/// Set in every stored hash, so that none is zero and the index can tell an empty lane.
pub(crate) const PRESENT: u32 = 1 << 31;
/// How often a writer looks again at a held slot before it leaves the slot to its reader.
const PATIENCE: usize = size(100, 1);

/// An item and its header. Outside this file a `&Slot` always has an item.
pub(crate) struct Slot<T> {
    /// Zero unless the slot is live.
    hash: AtomicU32,
    /// For the eviction policy.
    pub(crate) mark: AtomicU32,
    /// For expiry.
    pub(crate) time: AtomicU64,
    item: UnsafeCell<MaybeUninit<T>>,
}

impl<T> Slot<T> {
    /// Slots are allocated in pages of about 512 bytes.
    const PER_PAGE: usize = (512 / size_of::<Self>() / 2 + 1).next_power_of_two();

    fn free() -> Self {
        Self {
            hash: AtomicU32::new(0),
            mark: AtomicU32::new(0),
            time: AtomicU64::new(0),
            item: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    #[inline]
    pub(crate) fn hash(&self) -> u32 {
        self.hash.load(Relaxed)
    }

    #[inline]
    pub(crate) fn item(&self) -> &T {
        // SAFETY: slots are lent out only while live or in limbo, and stay so for the whole loan.
        unsafe { (*self.item.get()).assume_init_ref() }
    }

    /// # Safety
    /// The slot has an item, nobody else can reach it, and it counts as free afterwards.
    unsafe fn take(&self) -> T {
        // SAFETY: the caller's promise.
        unsafe { (*self.item.get()).assume_init_read() }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

type Page<T> = OnceLock<Box<[Slot<T>]>>;

/// What a reader walks through.
struct View<T> {
    index: Index,
    pages: Vec<Page<T>>,
}

impl<T> View<T> {
    fn empty() -> Self {
        Self { index: Index::default(), pages: Vec::new() }
    }

    #[inline]
    fn slot(&self, id: u32) -> Option<&Slot<T>> {
        let id = id as usize;
        self.pages.get(id / Slot::<T>::PER_PAGE)?.get()?.get(id % Slot::<T>::PER_PAGE)
    }

    /// Offers `visit` each live slot that has `hash`.
    #[inline]
    fn find<'a, R>(
        &'a self,
        hash: u32,
        mut visit: impl FnMut(u32, &'a Slot<T>) -> Option<R>,
    ) -> Option<R> {
        let hash = hash | PRESENT;
        self.index.find(hash, |id| visit(id, self.slot(id).filter(|slot| slot.hash() == hash)?))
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

struct Shard<T, W> {
    /// While false, no reader starts to use `view`.
    open: AtomicBool,
    /// A writer left items in limbo, for whoever was using them to reclaim.
    stranded: AtomicBool,
    view: UnsafeCell<View<T>>,
    /// Apart from the fields above, which every hit reads.
    ledger: Line<Mutex<Option<Box<Ledger<W>>>>>,
}

/// Items of type `T`, and for each shard a `W` that its lock also guards.
pub(crate) struct Table<T, W> {
    /// Invariant: the length is a power of two.
    shards: Box<[Shard<T, W>]>,
    readers: Readers,
}

// SAFETY: threads share items by reference and move them out; a `W` is reached only under a lock.
unsafe impl<T: Send + Sync, W: Send> Sync for Table<T, W> {}

impl<T, W> Table<T, W> {
    pub(crate) fn new(shards: usize, seats: usize) -> Self {
        let shard = |_| Shard {
            open: AtomicBool::new(true),
            stranded: AtomicBool::new(false),
            view: UnsafeCell::new(View::empty()),
            ledger: Line(Mutex::new(None)),
        };
        let shards = 1 << shards.max(1).ilog2().min(SHARD_BITS);
        Self { shards: (0..shards).map(shard).collect(), readers: Readers::new(seats) }
    }

    #[inline]
    pub(crate) fn shards(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub(crate) fn shard_of(&self, hash: u32) -> usize {
        hash as usize & (self.shards.len() - 1)
    }

    /// The sum of all [`Held::count_hit`] calls.
    pub(crate) fn hits(&self) -> u64 {
        self.readers.hits()
    }

    /// Finds a slot with `hash`, without a lock. It may miss one that is there, and looks no further
    /// than the first, so a caller that is not satisfied asks again under the lock.
    #[inline]
    pub(crate) fn read(&self, hash: u32) -> Option<Held<'_, T>> {
        let at = self.shard_of(hash);
        let shard = self.shards.get(at)?;
        let reader = self.readers.enter(at)?;
        if !shard.open.load(SeqCst) {
            return None;
        }
        // SAFETY: we announced a search and then saw the shard open, so `reshape` waits for us.
        let view = unsafe { &*shard.view.get() };
        let slot = view.find(hash, |_, slot| Some(slot))?;
        reader.hold(slot.address());
        Some(Held { slot, reader })
    }

    /// Whether a reader that has just let go of a slot should lock the shard and reclaim.
    #[inline]
    pub(crate) fn is_stranded(&self, shard: usize) -> bool {
        compiler_fence(SeqCst);
        self.shards.get(shard).is_some_and(|shard| shard.stranded.load(Relaxed))
    }
}

impl<T, W: Default> Table<T, W> {
    /// Locks a shard, first setting up its `W` if this is its first use.
    #[inline]
    pub(crate) fn lock(&self, at: usize) -> Writer<'_, T, W> {
        let shard = &self.shards[at];
        let mut ledger = lock(&shard.ledger.0);
        if ledger.is_none() {
            *ledger = Some(Box::default());
        }
        Writer { table: self, shard, at, ledger }
    }

    /// Locks a shard, unless it has never been locked and so has nothing to show.
    pub(crate) fn lock_if_used(&self, at: usize) -> Option<Writer<'_, T, W>> {
        let shard = &self.shards[at];
        let ledger = lock(&shard.ledger.0);
        ledger.is_some().then_some(Writer { table: self, shard, at, ledger })
    }
}

impl<T, W> Drop for Shard<T, W> {
    fn drop(&mut self) {
        let Some(ledger) = lock(&self.ledger.0).take().filter(|_| needs_drop::<T>()) else {
            return;
        };
        let view = &*self.view.get_mut();
        let live =
            (0..ledger.issued).filter_map(|id| view.slot(id)).filter(|slot| slot.hash() != 0);
        let limbo = ledger.limbo.iter().filter_map(|&(id, _)| view.slot(id));
        // SAFETY: each slot with an item comes up once, and nothing borrows the table any more.
        crate::unwind::for_each(live.chain(limbo), |slot| drop(unsafe { slot.take() }));
    }
}

/// A slot kept in place by a reader's seat.
pub(crate) struct Held<'a, T> {
    slot: &'a Slot<T>,
    reader: Reader<'a>,
}

impl<T> Held<'_, T> {
    /// Counts a hit on the seat's own cache line, and returns the seat's count.
    #[inline]
    pub(crate) fn count_hit(&self) -> u64 {
        self.reader.count_hit()
    }
}

impl<T> Deref for Held<'_, T> {
    type Target = Slot<T>;

    #[inline]
    fn deref(&self) -> &Slot<T> {
        self.slot
    }
}

/// A slot kept in place by a note in its shard's ledger, until [`Writer::unpin`].
pub(crate) struct Pinned<'a, T> {
    slot: &'a Slot<T>,
    id: u32,
}

impl<T> Deref for Pinned<'_, T> {
    type Target = Slot<T>;

    fn deref(&self) -> &Slot<T> {
        self.slot
    }
}

/// A locked shard.
pub(crate) struct Writer<'a, T, W> {
    table: &'a Table<T, W>,
    shard: &'a Shard<T, W>,
    at: usize,
    ledger: MutexGuard<'a, Option<Box<Ledger<W>>>>,
}

/// The live slots of a locked shard.
pub(crate) struct Slots<'a, T>(&'a View<T>);

impl<'a, T> Slots<'a, T> {
    #[inline]
    pub(crate) fn get(&self, id: u32) -> Option<&'a Slot<T>> {
        self.0.slot(id).filter(|slot| slot.hash() != 0)
    }

    /// Every live id, with its slot.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &'a Slot<T>)> + use<'a, T> {
        let view = self.0;
        (0..).map_while(|id| Some((id, view.slot(id)?))).filter(|(_, slot)| slot.hash() != 0)
    }

    #[inline]
    pub(crate) fn find(&self, hash: u32, mut matches: impl FnMut(&T) -> bool) -> Option<u32> {
        self.0.find(hash, |id, slot| matches(slot.item()).then_some(id))
    }
}

impl<'a, T, W> Writer<'a, T, W> {
    #[inline]
    fn parts(&mut self) -> (&View<T>, &mut Ledger<W>) {
        // SAFETY: only `reshape` changes the view, and it needs `self`, which this borrows.
        let view = unsafe { &*self.shard.view.get() };
        (view, self.ledger.as_mut().expect("set up by `lock`"))
    }

    #[inline]
    pub(crate) fn split(&mut self) -> (Slots<'_, T>, &mut W) {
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

    /// Adds an item, and returns its id.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, time: u64, item: T) -> u32 {
        let (view, ledger) = self.parts();
        if ledger.live >= view.index.room() {
            self.grow_index();
        }
        let id = self.parts().1.free.pop().unwrap_or_else(|| self.issue());
        let (view, ledger) = self.parts();
        let slot = view.slot(id).expect("an issued id has a slot");
        // SAFETY: the slot is free, so nobody else can reach it until the index says so.
        unsafe { (*slot.item.get()).write(item) };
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
        let page = id as usize / Slot::<T>::PER_PAGE;
        if page == view.pages.len() {
            self.reshape(|view, _, _| view.pages.resize_with(2 * page + 1, Page::new));
        }
        let slots = || (0..Slot::<T>::PER_PAGE).map(|_| Slot::free()).collect();
        self.parts().0.pages[page].get_or_init(slots);
        id
    }

    /// Runs `change` while no reader is searching. Readers may still hold slots, at the addresses
    /// given: `change` must leave the pages of those, and of pins, allocated.
    fn reshape<R>(
        &mut self,
        change: impl FnOnce(&mut View<T>, &mut Ledger<W>, &[usize]) -> R,
    ) -> R {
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

    /// Hands `sink` each item in limbo that nobody is using. If `prompt`, the last user of any other
    /// is told, through [`Table::is_stranded`], to come back for it.
    pub(crate) fn reclaim(&mut self, prompt: bool, mut sink: impl FnMut(T, Cause)) {
        let (readers, shard, at) = (&self.table.readers, self.shard, self.at);
        let (view, Ledger { limbo, free, pins, .. }) = self.parts();
        let slot = |id: u32| view.slot(id).expect("an issued id has a slot");
        let in_limbo = |address: usize| limbo.iter().any(|&(id, _)| slot(id).address() == address);
        let mut held = Vec::new();
        if readers.hold_any(at, &in_limbo) {
            if prompt {
                // A reader frees its seat and then reads this flag, with no fence between, which
                // is what keeps a hit cheap. One that missed the flag has a store on its way to
                // us, so look again for a while. Should it take longer still, the item is dropped
                // by the shard's next user: late, but safely.
                shard.stranded.store(true, SeqCst);
                let _ = (0..PATIENCE).find(|_| !readers.hold_any(at, &in_limbo));
            }
            held = readers.survey(at);
        }
        let mut at = 0;
        let mut rest = take(limbo);
        while let Some(&(id, cause)) = rest.get(at) {
            at += 1;
            if held.contains(&slot(id).address()) || pins.contains(&id) {
                limbo.push((id, cause));
            } else {
                free.push(id);
                // SAFETY: it left the index before the survey, and no reader or pin has it.
                sink(unsafe { slot(id).take() }, cause);
            }
        }
        let stranded = prompt && !limbo.is_empty();
        if limbo.is_empty() {
            rest.clear();
            *limbo = rest;
        }
        if shard.stranded.load(Relaxed) != stranded {
            shard.stranded.store(stranded, SeqCst);
        }
    }

    /// Keeps a live slot's item in place after the lock is gone.
    pub(crate) fn pin(&mut self, id: u32) -> Pinned<'a, T> {
        let (view, ledger) = self.parts();
        let slot = std::ptr::from_ref(Slots(view).get(id).expect("the id is live"));
        ledger.pins.push(id);
        // SAFETY: `reclaim` and `drain` leave a pinned slot alone, and its page never moves.
        Pinned { slot: unsafe { &*slot }, id }
    }

    pub(crate) fn unpin(&mut self, pin: Pinned<'a, T>) {
        let (view, ledger) = self.parts();
        assert!(view.slot(pin.id).is_some_and(|slot| std::ptr::eq(slot, pin.slot)));
        let at = ledger.pins.iter().position(|&id| id == pin.id).expect("the pin was noted");
        ledger.pins.swap_remove(at);
    }

    /// Takes out every item, indexed by id and with its hash and time, and frees the shard's memory. Does
    /// nothing while any slot is in limbo or in use.
    pub(crate) fn drain(&mut self) -> Option<Vec<Option<(u32, u64, T)>>> {
        self.reshape(|view, ledger, held| {
            let ours = |page: &[Slot<T>]| {
                let page = page.as_ptr_range();
                held.iter().any(|address| (page.start.addr()..page.end.addr()).contains(address))
            };
            let idle = ledger.pins.is_empty() && ledger.limbo.is_empty();
            if !idle || view.pages.iter().filter_map(Page::get).any(|page| ours(page)) {
                return None;
            }
            let (old, issued) = (std::mem::replace(view, View::empty()), ledger.issued);
            (ledger.live, ledger.issued, ledger.free, ledger.limbo) =
                (0, 0, Vec::new(), Vec::new());
            // SAFETY: each live slot comes up once, nobody has it, and its page is freed next.
            let out =
                |slot: &Slot<T>| (slot.hash(), slot.time.load(Relaxed), unsafe { slot.take() });
            Some((0..issued).map(|id| Slots(&old).get(id).map(out)).collect())
        })
    }
}
