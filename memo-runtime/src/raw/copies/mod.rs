//! Copies of a table's hottest entries, where keys and values are small and `Copy`.
//!
//! A reader of these announces nothing, so it writes nothing. It copies a cell's bytes, and trusts
//! them if the cell's version has not changed meanwhile: a sequence lock. That needs memory which
//! is never freed under a reader, so the cells are few and stay until the table is dropped.
//!
//! A hash has a pair of cells. Its lowest bits choose both the pair and the shard, so the shard's
//! lock admits one writer to the pair. A cell is laid out as a slot, with its version in `mark`:
//! odd while the cell has an entry.

mod shortcut;

use std::any::TypeId;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

pub(crate) use self::shortcut::{Shortcut, Tag};
use super::erased::Contents;
use super::slots::{Block, Header, Shape, Slot};
use crate::sync::{fence, size};

/// The largest slot that is worth copying, in bytes.
const LARGEST: usize = size(64, usize::MAX);
const FEWEST_PAIRS: usize = size(16, 1);
const MOST_PAIRS: usize = 4096;
/// Outgrown sheets cannot be freed. Growing fast keeps them to a third of the newest.
const GROWTH: usize = 4;

/// The address of no tag.
const OUTGROWN: *mut TypeId = std::ptr::dangling_mut();

/// A copied entry.
pub(crate) struct Copied<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) deadline: u64,
}

/// Invariant: `shape` is that of a key and a value that are `Copy`.
struct Sheet {
    cells: Block,
    /// The number of pairs less one. That is a power of two, and no less than the number of shards.
    mask: usize,
    /// The same for the pairs in use, which are the first. It rises when a copy finds no room, so
    /// that calls which find no copy do not draw empty cells into the processor's caches. A copy
    /// that this leaves in the wrong pair is like one in an outgrown sheet.
    reach: AtomicUsize,
    shape: Shape,
    /// It is outgrown once a shard has more entries than this.
    suits: usize,
    older: *mut Sheet,
    /// Null, or the tag of the [`Shortcut`] that may use it, or [`OUTGROWN`].
    tag: AtomicPtr<TypeId>,
}

impl Sheet {
    #[inline]
    fn pair<'a>(&self, hash: u32, shape: &'a Shape) -> [Slot<'a>; 2] {
        let first = 2 * (hash as usize & self.reach.load(Relaxed));
        // SAFETY: the block has two cells for each pair, and callers pass the sheet's shape.
        unsafe { [self.cells.slot(first, shape), self.cells.slot(first + 1, shape)] }
    }

    /// The cell where `hash` is, or else one where it would displace no copy that can be found.
    #[inline]
    fn room_for(&self, hash: u32) -> Option<Slot<'_>> {
        let (reach, pair) = (self.reach.load(Relaxed), self.pair(hash, &self.shape));
        let vacant = |held: u32| held == 0 || (held ^ hash) as usize & reach != 0;
        let own = pair.into_iter().find(|cell| cell.hash() == hash);
        own.or_else(|| pair.into_iter().find(|cell| vacant(cell.hash())))
    }

    /// Takes more pairs into use, if there are more.
    fn spread(&self) {
        let reach = self.reach.load(Relaxed);
        if reach < self.mask {
            self.reach.fetch_max((GROWTH * (reach + 1) - 1).min(self.mask), Relaxed);
        }
    }
}

/// The newest sheet, if there is one. An older one may hold entries that have since been removed,
/// but only a call that began before their removal can be reading it.
#[derive(Default)]
pub(super) struct Copies(AtomicPtr<Sheet>);

impl Copies {
    #[inline]
    fn sheet(&self) -> Option<&Sheet> {
        // SAFETY: a sheet stays until `self` is dropped.
        NonNull::new(self.0.load(Acquire)).map(|sheet| unsafe { sheet.as_ref() })
    }

    /// Starts to keep copies for a table whose shape is `own`. Returns false if it did already, or
    /// they would be too large.
    #[inline]
    pub(super) fn start<K: Copy + 'static, V: Copy + 'static>(
        &self,
        own: &Shape,
        shards: usize,
    ) -> bool {
        let shape = Shape::of::<K, V>();
        let starts = shape.fits_in(LARGEST) && self.sheet().is_none() && own.is(shape);
        if starts {
            self.replace(None, shape, FEWEST_PAIRS.max(shards), shards);
        }
        starts
    }

    /// Grows to suit `shards` shards of `len` entries each, and returns how many it now suits.
    pub(super) fn suit(&self, len: usize, shards: usize) -> usize {
        while let Some(sheet) = self.sheet().filter(|sheet| len > sheet.suits) {
            let pairs = (GROWTH * (sheet.mask + 1)).min(MOST_PAIRS);
            self.replace(Some(sheet), &sheet.shape, pairs, shards);
        }
        self.sheet().map_or(usize::MAX, |sheet| sheet.suits)
    }

    #[cold]
    fn replace(&self, older: Option<&Sheet>, shape: &Shape, pairs: usize, shards: usize) {
        let older = match older {
            None => null_mut(),
            Some(older) => match self.0.load(Acquire) {
                newest if std::ptr::eq(newest, older) => {
                    // First, because removals will not reach it once the new one is out.
                    older.tag.store(OUTGROWN, Release);
                    newest
                }
                _ => return,
            },
        };
        let suits = if pairs == MOST_PAIRS { usize::MAX } else { pairs / shards };
        let cells = Block::new(2 * pairs, shape);
        let new = Box::into_raw(Box::new(Sheet {
            cells,
            mask: pairs - 1,
            reach: AtomicUsize::new(FEWEST_PAIRS.max(shards) - 1),
            shape: *shape,
            suits,
            older,
            tag: AtomicPtr::default(),
        }));
        if self.0.compare_exchange(older, new, AcqRel, Relaxed).is_err() {
            // SAFETY: another thread was first, so nobody has seen ours.
            drop(unsafe { Box::from_raw(new) });
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn typed<K: Copy + 'static, V: Copy + 'static>(&self) -> Option<Cells<'_, K, V>> {
        let sheet = self.sheet().filter(|sheet| sheet.shape.is(Shape::of::<K, V>()))?;
        Some(Cells(sheet, PhantomData))
    }

    /// Whether an entry with `hash` could be copied without displacing another.
    #[inline]
    pub(super) fn has_room(&self, hash: u32) -> bool {
        self.sheet().is_some_and(|sheet| {
            let may_spread = || sheet.reach.load(Relaxed) < sheet.mask;
            sheet.room_for(hash).map_or_else(may_spread, |cell| cell.hash() != hash)
        })
    }

    /// Copies `slot` under `hash`. If both of its cells are taken, `coin` says which to use.
    ///
    /// # Safety
    /// The slot is live, `hash` is of its shard, and the caller has that shard's lock.
    pub(super) unsafe fn write(&self, hash: u32, slot: Slot<'_>, deadline: u64, coin: bool) {
        let Some(sheet) = self.sheet() else { return };
        let cell = sheet.room_for(hash).unwrap_or_else(|| {
            sheet.spread();
            sheet.room_for(hash).unwrap_or(sheet.pair(hash, &sheet.shape)[usize::from(coin)])
        });
        let version = empty(&cell);
        fence(Release);
        cell.hash.store(hash, Relaxed);
        cell.time.store(deadline, Relaxed);
        // SAFETY: the entry is `Copy`, and the lock keeps it live and other writers away.
        unsafe { cell.copy_entry(slot) };
        cell.mark.0.store(version + 1, Release);
    }

    /// Forgets the copy with `hash`. The caller has its shard's lock.
    #[inline]
    pub(super) fn withdraw(&self, hash: u32) {
        let Some(sheet) = self.sheet() else { return };
        for cell in sheet.pair(hash, &sheet.shape) {
            if cell.hash() == hash {
                empty(&cell);
            }
        }
    }
}

impl Drop for Copies {
    fn drop(&mut self) {
        let mut next = *self.0.get_mut();
        while !next.is_null() {
            // SAFETY: `replace` made it from a box, and nothing borrows `self` any more.
            next = unsafe { Box::from_raw(next) }.older;
        }
    }
}

/// Empties a cell, and returns its version, which is even.
fn empty(cell: &Header) -> u32 {
    let version = (cell.mark.0.load(Relaxed) | 1).wrapping_add(1);
    cell.mark.0.store(version, Release);
    cell.hash.store(0, Relaxed);
    version
}

/// A sheet that is known to hold keys `K` and values `V`.
pub(crate) struct Cells<'a, K, V>(&'a Sheet, Contents<K, V>);

impl<K: Copy + 'static, V: Copy + 'static> Cells<'_, K, V> {
    /// The entry most likely to have `hash`. Its key has yet to be compared.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read(&self, hash: u32) -> Option<Copied<K, V>> {
        let [first, second] = self.0.pair(hash, Shape::of::<K, V>());
        let cell = first.or(second, first.hash() != hash);
        // First, since the version of another key's cell is hard to predict.
        if cell.hash() != hash {
            return None;
        }
        let version = cell.mark.0.load(Acquire);
        if version.is_multiple_of(2) {
            return None;
        }
        let [key, value] = cell.places();
        // SAFETY: the places have these types, unboxed. The reads may race with `write`, for which
        // Rust has no atomic copy yet; volatile reads that are not trusted until they are checked
        // are the accepted stand-in. The load between them lets the model checker tear the pair.
        let (key, deadline, value) = unsafe {
            (
                key.cast::<MaybeUninit<K>>().read_volatile(),
                cell.time.load(Relaxed),
                value.cast::<MaybeUninit<V>>().read_volatile(),
            )
        };
        fence(Acquire);
        // SAFETY: the cell had an entry, and no `write` has begun on it since.
        (cell.mark.0.load(Relaxed) == version).then(|| unsafe {
            Copied { key: key.assume_init(), value: value.assume_init(), deadline }
        })
    }
}
