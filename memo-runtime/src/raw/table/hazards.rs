//! Which entries of a shard are in use outside its lock, and who reclaims those that are removed.
//!
//! A *hazard* is an address that a thread publishes, so that no writer frees or moves what is there.
//! A reader that found its entry without the mutex protects it with the hazard of its reader slot.
//! A thread that found its entry under the lock uses an [overflow hazard](super::overflow).
//!
//! A writer that removes a protected entry *defers* it: the entry leaves the slab's list of retired
//! entries, and is recorded with a hazard that protects it. Later writers do not see the entry, so a
//! reader that is paused costs them no waiting. When the reader releases its hazard, it locks the
//! shard, *requeues* the entry on the list, and reclaims it. If another reader still protects the
//! entry, that step defers it again.
//!
//! A reader in a slot learns of a deferral from a flag, which it loads after releasing the slot. A
//! fence between those two steps would slow every hit, so there is none, and the reader can miss a
//! flag that is set at that very moment. The writer makes up for that. After it has set flags, it
//! watches the slots for a moment, and takes back each entry whose reader turns out to have left.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use once_cell::race::OnceBox;

use super::overflow::OverflowHazards;
use super::reader_slots::{FREE, ReaderSlot, ReaderSlots};
use super::slab::{RetiredEntry, Slab};
use crate::sync::modelled::{AtomicU64, Mutex, MutexGuard, fence, lock, spin_loop};
use crate::sync::{AtomicUsize, size};

/// How long a writer watches the slots that it has just flagged. This many spins last many times as
/// long as a store takes to reach another core. If a release ever takes longer to show, its entry is
/// only dropped late, by the next call of [`ShardHazards::requeue_released`].
pub(super) const SETTLE_SPINS: usize = size(200, 0);

/// What protects an entry.
#[derive(Clone, Copy)]
pub(super) enum Hazard<'a> {
    Slot(&'a ReaderSlot),
    Overflow,
}

/// A removed entry that was left for the reader in a slot to reclaim.
struct SlotDeferral {
    slot_bit: u64,
    address: usize,
    entry: RetiredEntry,
}

impl SlotDeferral {
    fn is_still_protected(&self, slots: &ReaderSlots) -> bool {
        slots.in_mask(self.slot_bit).any(|slot| slot.hazard() == self.address)
    }
}

/// The mask of the slots that `deferrals` were left to.
fn slot_mask(deferrals: &[SlotDeferral]) -> u64 {
    deferrals.iter().fold(0, |mask, deferral| mask | deferral.slot_bit)
}

/// Moves to `retired` the entry of each deferral whose reader has released its slot.
fn take_released(
    deferrals: &mut Vec<SlotDeferral>,
    slots: &ReaderSlots,
    retired: &mut Vec<RetiredEntry>,
) {
    deferrals.retain(|deferral| {
        let is_protected = deferral.is_still_protected(slots);
        if !is_protected {
            retired.push(deferral.entry);
        }
        is_protected
    });
}

/// While this exists, the entries of a shard keep their ids. They can still be removed and freed.
pub(crate) struct StableIds<'a> {
    scans: &'a AtomicUsize,
}

impl Drop for StableIds<'_> {
    fn drop(&mut self) {
        self.scans.fetch_sub(1, Relaxed);
    }
}

/// The hazards on one shard's entries. Every method but [`Self::release`] needs the shard's lock.
///
/// The fields that every writer loads come first, on the cache line of the shard's mutex.
#[derive(Default)]
#[repr(C)]
pub(super) struct ShardHazards {
    /// The mask of the slots whose bias was revoked, and which may still protect an entry. While
    /// readers are excluded, no other slot can.
    watched_slots: AtomicU64,
    overflow: OverflowHazards,
    /// The flags that readers load: the mask of the slots in `slot_deferrals`.
    needs_reclaim: AtomicU64,
    slot_deferrals: OnceBox<Mutex<Vec<SlotDeferral>>>,
    /// The address of the entry that [`Self::protects_any_entry`] last found in a slot, or [`FREE`].
    last_protected: AtomicUsize,
    /// How many [`StableIds`] exist.
    scans: AtomicUsize,
}

impl ShardHazards {
    /// Protects the entry at `address` with an overflow hazard.
    #[inline]
    pub(super) fn protect(&self, address: usize) -> Hazard<'static> {
        self.overflow.protect(address);
        Hazard::Overflow
    }

    /// Ends the protection of the entry at `address`. Returns true if an entry may have been
    /// deferred to the caller, which must then lock the shard, requeue and reclaim.
    #[inline]
    pub(super) fn release(&self, hazard: Hazard<'_>, address: usize) -> bool {
        match hazard {
            Hazard::Slot(slot) => {
                slot.release();
                // This only stops the compiler from swapping the two steps. The processor still may.
                compiler_fence(SeqCst);
                self.needs_reclaim.load(Relaxed) & slot.bit != 0
            }
            Hazard::Overflow => self.overflow.release(address),
        }
    }

    #[inline]
    pub(super) fn watched_slots(&self) -> u64 {
        self.watched_slots.load(Relaxed)
    }

    /// Records that the slots in `mask` have lost their bias, but may still protect an entry.
    pub(super) fn watch_slots(&self, mask: u64) {
        self.watched_slots.store(self.watched_slots() | mask, Relaxed);
    }

    pub(super) fn keep_ids_stable(&self) -> StableIds<'_> {
        self.scans.fetch_add(1, Relaxed);
        StableIds { scans: &self.scans }
    }

    pub(super) fn must_keep_ids(&self) -> bool {
        self.scans.load(Relaxed) != 0
    }

    fn lock_slot_deferrals(&self) -> MutexGuard<'_, Vec<SlotDeferral>> {
        lock(self.slot_deferrals.get_or_init(Box::default))
    }
}

/// These methods also need the readers to be excluded, so that no new hazard can appear.
impl ShardHazards {
    /// A quick test. If it returns false, no entry is protected.
    #[inline]
    pub(super) fn may_protect_any(&self) -> bool {
        self.watched_slots() != 0 || self.overflow.in_use()
    }

    /// The exact test of whether an entry of `slab` is protected.
    pub(super) fn protects_any_entry(&self, slab: &Slab, slots: &ReaderSlots) -> bool {
        if self.overflow.in_use() {
            return true;
        }
        // A slot may protect an entry of another shard, and telling that takes a search of the
        // pages. The last answer is tried first, so that a paused reader causes only one search.
        let last = self.last_protected.load(Relaxed);
        if last != FREE && self.slot_protecting(last, slots).is_some() {
            return true;
        }
        let mut hazards = slots.in_mask(self.watched_slots()).map(ReaderSlot::hazard);
        let found = hazards.find(|&address| address != FREE && slab.contains(address));
        self.last_protected.store(found.unwrap_or(FREE), Relaxed);
        found.is_some()
    }

    fn slot_protecting<'a>(
        &self,
        address: usize,
        slots: &'a ReaderSlots,
    ) -> Option<&'a ReaderSlot> {
        slots.in_mask(self.watched_slots()).find(|slot| slot.hazard() == address)
    }

    /// Stops watching the slots that protect no entry. A slot that holds `lock_address` is about to
    /// find that it has no bias.
    #[inline]
    pub(super) fn forget_idle_slots(&self, slots: &ReaderSlots, lock_address: usize) {
        let mut busy = 0;
        for slot in slots.in_mask(self.watched_slots()) {
            let hazard = slot.hazard();
            if hazard != FREE && hazard != lock_address {
                busy |= slot.bit;
            }
        }
        self.watched_slots.store(busy, Relaxed);
    }

    /// Defers each of the slab's retired entries that is protected. No hazard names the entries
    /// that are on the list afterwards.
    pub(super) fn defer_protected(&self, slab: &mut Slab, slots: &ReaderSlots) {
        let mut retired = std::mem::take(&mut slab.retired);
        loop {
            let mut deferrals = Vec::new();
            retired.retain(|&entry| {
                let address = slab.address(entry.id);
                if self.overflow.try_defer(address, entry) {
                    return false;
                }
                let Some(slot) = self.slot_protecting(address, slots) else { return true };
                deferrals.push(SlotDeferral { slot_bit: slot.bit, address, entry });
                false
            });
            if deferrals.is_empty() {
                break;
            }
            // An entry that this puts back may have a second reader, so the loop looks again.
            self.defer_to_slots(deferrals, slots, &mut retired);
        }
        slab.retired = retired;
    }

    /// Flags the slots of `deferrals`, and waits once for all of them in case a reader has missed
    /// its flag. The entries whose readers have left by then go back to `retired`.
    fn defer_to_slots(
        &self,
        mut deferrals: Vec<SlotDeferral>,
        slots: &ReaderSlots,
        retired: &mut Vec<RetiredEntry>,
    ) {
        let earlier_flags = self.needs_reclaim.load(Relaxed);
        self.needs_reclaim.store(earlier_flags | slot_mask(&deferrals), Relaxed);
        // The wait must not start before the readers can see the flags.
        fence(SeqCst);
        let mut spins_left = SETTLE_SPINS;
        while spins_left > 0 && deferrals.iter().any(|it| it.is_still_protected(slots)) {
            spin_loop();
            spins_left -= 1;
        }
        take_released(&mut deferrals, slots, retired);
        // A flag that stayed set for nothing would send the slot's next hit to the lock.
        self.needs_reclaim.store(earlier_flags | slot_mask(&deferrals), Relaxed);
        self.lock_slot_deferrals().append(&mut deferrals);
    }

    /// Moves the deferred entries whose readers have left back to `retired`.
    #[inline]
    pub(super) fn requeue_released(&self, slots: &ReaderSlots, retired: &mut Vec<RetiredEntry>) {
        self.overflow.requeue_released(retired);
        if self.needs_reclaim.load(Relaxed) != 0 {
            self.requeue_from_slots(slots, retired);
        }
    }

    fn requeue_from_slots(&self, slots: &ReaderSlots, retired: &mut Vec<RetiredEntry>) {
        let mut deferrals = self.lock_slot_deferrals();
        take_released(&mut deferrals, slots, retired);
        self.needs_reclaim.store(slot_mask(&deferrals), Relaxed);
    }
}
