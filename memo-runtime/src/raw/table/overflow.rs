//! Overflow hazards, which protect the entries that threads found under the shard's lock.
//!
//! Such a thread may have no reader slot, and any number of them can be cloning a value at once. One
//! inline hazard serves the usual case of a single thread. The others are counted in a map, by the
//! address of their entry. So a writer needs one look-up however many readers there are, and a burst
//! of readers leaves nothing behind.
//!
//! The protections of one entry are interchangeable: a reader gives up the inline hazard if that
//! names its entry, and one count otherwise. A release is an atomic exchange or takes the map's
//! mutex, so a reader cannot miss that its entry was removed, and a writer never has to wait for it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use once_cell::race::OnceBox;

use super::reader_slots::FREE;
use super::slab::RetiredEntry;
use crate::sync::modelled::{AtomicBool, AtomicUsize, Mutex, MutexGuard, lock};

/// The counted protections of one entry.
#[derive(Default)]
struct CountedHazard {
    readers: usize,
    /// Set once the entry has been removed, and left for its last reader to reclaim.
    deferred: Option<RetiredEntry>,
}

/// The protections that are not in the inline hazard.
#[derive(Default)]
struct CountedHazards {
    by_address: BTreeMap<usize, CountedHazard>,
    /// The deferred entries whose last reader has left, and is on its way to reclaim them.
    released: Vec<RetiredEntry>,
}

/// The overflow hazards of one shard. Every method but [`Self::release`] needs the shard's lock.
///
/// Invariant: an entry has as many protections here, inline and counted, as it has readers.
#[derive(Default)]
#[repr(C)]
pub(super) struct OverflowHazards {
    /// The address of a protected entry, or [`FREE`].
    inline: AtomicUsize,
    /// Whether `counted` holds anything. This lets a writer skip the mutex. It becomes true only
    /// under the shard's lock, so a writer that loads false can rely on it.
    has_counted: AtomicBool,
    counted: OnceBox<Mutex<CountedHazards>>,
}

impl OverflowHazards {
    /// The address in the inline hazard. Whatever its earlier readers did happens before this returns.
    #[inline]
    fn inline_address(&self) -> usize {
        self.inline.load(Acquire)
    }

    /// If this returns false, whatever the counted readers did happens before it returns.
    #[inline]
    fn has_counted(&self) -> bool {
        self.has_counted.load(Acquire)
    }

    fn lock_counted(&self) -> MutexGuard<'_, CountedHazards> {
        lock(self.counted.get_or_init(Box::default))
    }

    /// Updates [`Self::has_counted`], and unlocks.
    fn unlock_counted(&self, counted: MutexGuard<'_, CountedHazards>) {
        let is_empty = counted.by_address.is_empty() && counted.released.is_empty();
        self.has_counted.store(!is_empty, Release);
    }

    /// Whether any entry is protected, or waits for [`Self::requeue_released`].
    #[inline]
    pub(super) fn in_use(&self) -> bool {
        self.inline_address() != FREE || self.has_counted()
    }

    /// Protects the entry at `address`, until that address is passed to [`Self::release`].
    #[inline]
    pub(super) fn protect(&self, address: usize) {
        if self.inline_address() == FREE {
            self.inline.store(address, Relaxed);
        } else {
            self.protect_counted(address);
        }
    }

    fn protect_counted(&self, address: usize) {
        let mut counted = self.lock_counted();
        counted.by_address.entry(address).or_default().readers += 1;
        self.unlock_counted(counted);
    }

    /// Ends one protection of the entry at `address`. Returns true if the entry has been removed and
    /// the caller was its last reader here. The caller must then reclaim it.
    #[inline]
    pub(super) fn release(&self, address: usize) -> bool {
        if self.inline.compare_exchange(address, FREE, Release, Relaxed).is_ok() {
            return false;
        }
        self.release_counted(address)
    }

    fn release_counted(&self, address: usize) -> bool {
        let mut counted = self.lock_counted();
        let hazard = counted.by_address.get_mut(&address).expect("the entry is protected");
        hazard.readers -= 1;
        if hazard.readers > 0 {
            return false;
        }
        let deferred = hazard.deferred;
        counted.by_address.remove(&address);
        counted.released.extend(deferred);
        self.unlock_counted(counted);
        deferred.is_some()
    }

    /// If the retired `entry` at `address` is protected here, keeps it for its last reader and
    /// returns true.
    pub(super) fn try_defer(&self, address: usize, entry: RetiredEntry) -> bool {
        if self.inline_address() != address && !self.has_counted() {
            return false;
        }
        let mut counted = self.lock_counted();
        // An inline protection becomes a counted one, so that its reader finds the entry in the map.
        // That also frees the inline hazard for other readers, however long this one takes.
        if self.inline.compare_exchange(address, FREE, Relaxed, Acquire).is_ok() {
            counted.by_address.entry(address).or_default().readers += 1;
        }
        let Some(hazard) = counted.by_address.get_mut(&address) else { return false };
        hazard.deferred = Some(entry);
        self.unlock_counted(counted);
        true
    }

    /// Moves the deferred entries whose last reader has left to `retired`.
    #[inline]
    pub(super) fn requeue_released(&self, retired: &mut Vec<RetiredEntry>) {
        if self.has_counted() {
            self.requeue_counted(retired);
        }
    }

    fn requeue_counted(&self, retired: &mut Vec<RetiredEntry>) {
        let mut counted = self.lock_counted();
        retired.extend(std::mem::take(&mut counted.released));
        self.unlock_counted(counted);
    }
}
