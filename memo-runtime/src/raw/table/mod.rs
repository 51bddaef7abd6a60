//! A sharded table whose readers take no lock.
//!
//! Each shard has one writer at a time. A slot goes round three states:
//!
//! - *free*: no entry, and nobody will look for one there;
//! - *live*: an entry, a non-zero hash, and a place in the index;
//! - *in limbo*: an entry that has been removed, but that a reader or a pin may still be using.
//!
//! Only [`Writer::reclaim`] and its quick form take a slot from limbo to free, and only
//! [`Writer::reshape`] changes what readers walk through. They first survey the readers.
//! [`Writer::recycler`] gives a live slot another entry, if its [mark](super::mark) proves that the
//! old one has no reader. That is the whole safety argument.

mod growth;
mod search;
mod writer;

use std::cell::UnsafeCell;

use self::growth::Growth;
pub(crate) use self::search::Stranded;
pub(crate) use self::writer::{Pinned, Slots, Writer};
use super::copies::{Cells, Copies};
use super::erased::{Owned, Ref};
use super::index::{Index, SHARD_BITS};
use super::lock::Lock;
use super::pages::Pages;
use super::readers::Readers;
use super::slots::{Shape, Slot};
use crate::stats::Cause;
use crate::sync::AtomicBool;

/// Set in every stored hash, so that none is zero and the index can tell an empty lane.
pub(crate) const PRESENT: u32 = 1 << 31;

/// A key and its value.
pub(crate) type Entry = (Owned, Owned);

/// What a reader walks through. Invariant: each id in the index has a slot.
struct View {
    index: Index,
    pages: Pages,
}

impl View {
    fn empty(shape: &'static Shape) -> Self {
        Self { index: Index::default(), pages: Pages::new(shape) }
    }

    #[inline(always)]
    fn slot(&self, id: u32) -> Slot<'_> {
        self.pages.get(id).unwrap_or_else(|| no_such_id())
    }

    /// The first id with `hash` whose key satisfies `matches`. Only the writer may look at keys.
    #[inline(never)]
    fn search(&self, hash: u32, matches: Option<&dyn Fn(Ref<'_>) -> bool>) -> Option<u32> {
        let wanted =
            |slot: Slot<'_>| slot.hash() == hash && matches.is_none_or(|it| it(slot.key()));
        self.index.find(hash, |id| wanted(self.slot(id)).then_some(id))
    }

    fn live(&self) -> impl Iterator<Item = (u32, Slot<'_>)> {
        (0..).map_while(|id| Some((id, self.pages.get(id)?))).filter(|(_, slot)| slot.hash() != 0)
    }
}

/// Unlike `expect`, this costs its callers no instructions on their way past it.
#[cold]
#[inline(never)]
fn no_such_id() -> ! {
    panic!("an id names a slot that is in use")
}

/// What only the writer sees.
struct Ledger<W> {
    state: W,
    live: usize,
    /// Ids from here on have never been used.
    issued: u32,
    /// Ids below this need no more room in the pages, the index or the copies.
    ready: u32,
    free: Vec<u32>,
    limbo: Vec<(u32, Cause)>,
    pins: Vec<u32>,
    growth: Option<Box<Growth>>,
}

impl<W: Default> Default for Ledger<W> {
    fn default() -> Self {
        // A hit that takes the lock pins its entry, and must not allocate.
        let (free, limbo, pins) = (Vec::new(), Vec::new(), Vec::with_capacity(4));
        Self { state: W::default(), live: 0, issued: 0, ready: 0, free, limbo, pins, growth: None }
    }
}

impl<W> Ledger<W> {
    /// A free id, or else a new one if there is room for it.
    #[inline(always)]
    fn take_id(&mut self) -> Option<u32> {
        self.free.pop().or_else(|| {
            let id = self.issued;
            (id < self.ready).then(|| {
                self.issued += 1;
                id
            })
        })
    }
}

struct Flags {
    /// Which shard this is.
    at: u8,
    /// While false, no reader starts to use the view.
    open: AtomicBool,
    /// A writer left entries in limbo, for whoever was using them to reclaim.
    stranded: AtomicBool,
}

/// One cache line, which every hit reads and an ordinary miss does not write to.
#[repr(align(64))]
struct Shard<W> {
    flags: Flags,
    view: UnsafeCell<View>,
    ledger: Lock<Ledger<W>>,
}

/// Entries of one shape, and for each shard a `W` that its lock also guards.
pub(crate) struct Table<W> {
    /// Invariant: the length is a power of two.
    shards: Box<[Shard<W>]>,
    /// That length less one.
    mask: usize,
    readers: Readers,
    /// Invariant: each copy is of a live slot whose mark counts a use.
    copies: Copies,
    shape: &'static Shape,
}

// SAFETY: views are shared as this module describes, and a `W` is reached only under a lock. For the
// entries, see `erased`.
unsafe impl<W: Send> Sync for Table<W> {}

impl<W> Table<W> {
    pub(crate) fn new(shape: &'static Shape, shards: usize, seats: usize) -> Self {
        let shard = |at| Shard {
            flags: Flags {
                at: at as u8,
                open: AtomicBool::new(true),
                stranded: AtomicBool::new(false),
            },
            view: UnsafeCell::new(View::empty(shape)),
            ledger: Lock::new(),
        };
        let shards = 1 << shards.max(1).ilog2().min(SHARD_BITS);
        let mask = shards - 1;
        let (shards, readers) = ((0..shards).map(shard).collect(), Readers::new(seats));
        Self { shards, mask, readers, copies: Copies::default(), shape }
    }

    #[inline]
    pub(crate) fn shards(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub(crate) fn shard_of(&self, hash: u32) -> usize {
        hash as usize & self.mask
    }

    /// A hash will do for `at`.
    #[inline(always)]
    fn shard(&self, at: usize) -> &Shard<W> {
        // SAFETY: the mask is the length less one, and the length is not zero.
        unsafe { self.shards.get_unchecked(at & self.mask) }
    }

    #[inline]
    pub(crate) fn shape(&self) -> &'static Shape {
        self.shape
    }

    /// Whether there is a sign of more than one thread.
    #[inline(always)]
    pub(crate) fn is_shared(&self) -> bool {
        self.readers.seats_used() > 1
    }

    /// All that [`search::Held::count_hit`] and [`Self::count_copied_hit`] have counted.
    pub(crate) fn hits(&self) -> u64 {
        self.readers.hits()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn copies<K: Copy + 'static, V: Copy + 'static>(&self) -> Option<Cells<'_, K, V>> {
        self.copies.typed()
    }

    /// Returns false, having counted nothing, if this thread must do without copies.
    #[inline]
    pub(crate) fn count_copied_hit(&self) -> bool {
        self.readers.count_own_hit()
    }

    /// Whether this thread could use a copy with `hash`, and there is room or `displace` is true.
    #[inline]
    pub(crate) fn wants_copy(&self, hash: u32, displace: bool) -> bool {
        self.readers.provide_counter() && (displace || self.copies.has_room(hash))
    }
}

impl<W> Drop for Shard<W> {
    fn drop(&mut self) {
        let view = &*self.view.get_mut();
        let Some(ledger) = self.ledger.try_lock().filter(|_| view.pages.shape.needs_drop()) else {
            return;
        };
        let limbo = ledger.limbo.iter().map(|&(id, _)| view.slot(id));
        let full = view.live().map(|(_, slot)| slot).chain(limbo);
        // SAFETY: each slot with an entry comes up once, and nothing borrows the table any more.
        crate::unwind::for_each(full, |slot| drop(unsafe { slot.take() }));
    }
}
