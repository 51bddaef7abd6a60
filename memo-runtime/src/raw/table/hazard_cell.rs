//! [`HazardCell`], a table's way of reading applied to a single value.
//!
//! The value is in an `Arc`, which a mutex guards. A reader could lock that and clone the `Arc`, but
//! that takes four atomic exchanges on cache lines that all readers share. Instead it takes a
//! [reader slot](super::reader_slots), with one exchange on a line of its own:
//!
//! 1. It stores the cell's address in the slot's hazard.
//! 2. It loads the pointer to the value, and stores that address in the hazard instead.
//! 3. It uses the value, and releases the slot.
//!
//! A writer replaces the pointer, and then waits until no hazard names the cell. Each side writes
//! before it reads, so a reader either loads the new pointer, or is waited for until its hazard
//! names the old value. If a hazard does name the old value, the writer *defers* it: the value stays
//! in the cell, and its last reader drops it. So a writer never waits for the user's code.
//!
//! A reader learns that its value may have been deferred by seeing that the pointer has changed. It
//! can miss a change that is made just as it leaves, and the writer makes up for that in the same
//! way as in [`hazards`](super::hazards).

use std::mem::take;
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use once_cell::sync::Lazy;

use super::hazards::SETTLE_SPINS;
use super::reader_slots::{ReaderSlot, ReaderSlots};
use crate::sync::{
    AtomicPtr, Mutex, MutexGuard, cores, fence, global, lock, size, spin_loop, wait_until,
};

global! {
    /// The reader slots of all cells. There are more slots than cores, because a thread that is
    /// paused in a read keeps its slot.
    static READER_SLOTS: Lazy<ReaderSlots> = Lazy::new(|| ReaderSlots::new(size(4, 2) * cores()));
}

/// An optional value `T` that is read without a lock, and a *writer state* `W` that only the holder
/// of the lock sees. The `Arc` in `locked` makes this `Send` and `Sync` only if `T` is both.
pub(crate) struct HazardCell<T, W> {
    /// Invariant: null, or the address of the value in [`Locked::current`].
    pointer: AtomicPtr<T>,
    locked: Mutex<Locked<T, W>>,
}

struct Locked<T, W> {
    current: Option<Arc<T>>,
    /// The replaced values that a reader was still using.
    deferred: Box<[Arc<T>]>,
    writer_state: W,
}

/// Values that have left a cell. They are here only to be dropped, once the cell is unlocked.
pub(crate) type Removed<T> = Vec<Arc<T>>;

impl<T, W> HazardCell<T, W> {
    pub(crate) fn new(writer_state: W) -> Self {
        let locked = Locked { current: None, deferred: Box::default(), writer_state };
        Self { pointer: AtomicPtr::new(null_mut()), locked: Mutex::new(locked) }
    }

    /// What a hazard holds while its reader is loading the pointer.
    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Returns what `visit` makes of the value, or `None` if there is no value. No lock is held
    /// during `visit`, which may use the cell in any way.
    #[inline]
    pub(crate) fn read<R>(&self, visit: impl FnOnce(&T) -> Option<R>) -> Option<R> {
        let slots: &ReaderSlots = &READER_SLOTS;
        let slot = slots.preferred();
        if !slots.try_take(slot, self.address()) {
            return self.read_counted(visit);
        }
        let pointer = self.pointer.load(SeqCst);
        if pointer.is_null() {
            slot.release();
            return None;
        }
        slot.narrow_to(pointer.addr());
        let _reader = Reader { cell: self, slot, pointer };
        // SAFETY: The pointer is that of an `Arc` which the cell held when the pointer was loaded.
        // Our hazard has named the cell or that value since before the load, and does so until
        // `_reader` is dropped. The cell gives up an `Arc` only after it has replaced the pointer,
        // seen each hazard not name the cell, and then seen that none names the value. The
        // reference cannot outlive `visit`, and the cell cannot move or be dropped while borrowed.
        visit(unsafe { &*pointer })
    }

    /// [`Self::read`] for a thread whose reader slot is taken.
    fn read_counted<R>(&self, visit: impl FnOnce(&T) -> Option<R>) -> Option<R> {
        let value = lock(&self.locked).current.clone()?;
        visit(&value)
    }

    /// Keeps other writers out. Readers go on.
    pub(crate) fn lock(&self) -> CellGuard<'_, T, W> {
        CellGuard { cell: self, locked: lock(&self.locked) }
    }

    /// Drops the deferred values that have no reader any more.
    fn reclaim(&self) {
        let released = self.lock().take_released();
        drop(released);
    }
}

/// A reader's use of a value. Dropping this releases the reader's slot.
struct Reader<'a, T, W> {
    cell: &'a HazardCell<T, W>,
    slot: &'a ReaderSlot,
    pointer: *mut T,
}

impl<T, W> Drop for Reader<'_, T, W> {
    #[inline]
    fn drop(&mut self) {
        self.slot.release();
        // This only stops the compiler from swapping the two steps. The processor still may.
        compiler_fence(SeqCst);
        if self.cell.pointer.load(Relaxed) != self.pointer {
            self.cell.reclaim();
        }
    }
}

/// A locked cell.
pub(crate) struct CellGuard<'a, T, W> {
    cell: &'a HazardCell<T, W>,
    locked: MutexGuard<'a, Locked<T, W>>,
}

impl<T, W> CellGuard<'_, T, W> {
    pub(crate) fn value(&self) -> Option<&T> {
        self.locked.current.as_deref()
    }

    pub(crate) fn writer_state(&mut self) -> &mut W {
        &mut self.locked.writer_state
    }

    /// Replaces the value. The old one is in the result, unless it was left to a reader.
    #[must_use]
    pub(crate) fn replace(&mut self, value: Option<T>) -> Removed<T> {
        let new = value.map(Arc::new);
        let pointer = new.as_ref().map_or(null_mut(), |new| Arc::as_ptr(new).cast_mut());
        let old = std::mem::replace(&mut self.locked.current, new);
        self.cell.pointer.store(pointer, SeqCst);
        let Some(old) = old else { return Removed::new() };

        // The fence orders the new pointer before the loads of the hazards. A reader whose hazard
        // those loads miss is therefore sure to load the new pointer.
        fence(SeqCst);
        wait_for_readers_to_leave(self.cell.address());
        let mut removed = self.take_released();
        if stays_protected(Arc::as_ptr(&old).addr()) {
            let mut deferred = take(&mut self.locked.deferred).into_vec();
            deferred.push(old);
            self.locked.deferred = deferred.into();
        } else {
            removed.push(old);
        }
        removed
    }

    /// Takes the deferred values that no hazard names.
    fn take_released(&mut self) -> Removed<T> {
        if self.locked.deferred.is_empty() {
            return Removed::new();
        }
        let deferred = take(&mut self.locked.deferred).into_vec();
        let (protected, released): (Vec<Arc<T>>, Removed<T>) =
            deferred.into_iter().partition(|value| is_protected(Arc::as_ptr(value).addr()));
        self.locked.deferred = protected.into();
        released
    }
}

/// Waits for each reader that is loading the pointer of the cell at `address`.
fn wait_for_readers_to_leave(address: usize) {
    for slot in READER_SLOTS.all() {
        wait_until(|| slot.hazard() != address);
    }
}

fn is_protected(address: usize) -> bool {
    READER_SLOTS.all().iter().any(|slot| slot.hazard() == address)
}

/// As [`is_protected`], but watches for a moment, in case a reader has left without seeing that the
/// pointer has changed.
fn stays_protected(address: usize) -> bool {
    for slot in READER_SLOTS.all() {
        let mut spins_left = SETTLE_SPINS;
        while slot.hazard() == address {
            if spins_left == 0 {
                return true;
            }
            spin_loop();
            spins_left -= 1;
        }
    }
    false
}
