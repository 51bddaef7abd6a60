//! The lock of a shard: a mutex, with two ways past it.
//!
//! **Reader bias.** A reader slot that has been *granted* bias may read without the mutex. The
//! reader takes its slot, stores the lock's address in the slot's hazard, and then checks that the
//! grant still stands. A writer takes the mutex, *revokes* every grant, and then waits until no
//! hazard names the lock. Each side writes before it reads, so at least one of them sees the other.
//! The writer looks only at the slots that had a grant, however many threads there are.
//!
//! **The biased lock.** A slot that has had the shard to itself for a while becomes the *bias
//! owner*. It is then the only slot with a grant, and may write as well as read. The next thread to
//! take the mutex revokes this grant like any other. On one thread, this makes a recursive solver 1.5
//! times as fast, and a skewed load 17% faster.
//!
//! A reader stays inside the lock only to find its entry. It then protects just that entry, which
//! is the subject of [`hazards`](super::hazards).

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::hazards::ShardHazards;
use super::reader_slots::{ReaderSlot, ReaderSlots};
use crate::sync::modelled::{
    AtomicBool, AtomicU64, Mutex, MutexGuard, fence, lock_briefly_held, try_lock, wait_until,
};
use crate::sync::size;

/// How many times in a row a slot must take the mutex to become the bias owner, once another slot
/// has used the shard. The first user of a shard becomes the owner at once.
const TURNS_FOR_BIAS: u8 = size(32, 1) as u8;

/// Tracks whether one reader slot keeps taking the mutex.
#[derive(Default)]
struct Streak {
    /// The number of the preferred slot of the thread that took the mutex last.
    slot: Option<u8>,
    /// How many more times that slot must take the mutex to become the bias owner.
    turns_left: u8,
}

/// The lock of one shard. The fields that readers load come last, on another cache line than the
/// mutex.
///
/// Invariant: a lock is always used with the same [`ReaderSlots`].
#[derive(Default)]
#[repr(C)]
pub(super) struct ShardLock {
    mutex: Mutex<Streak>,
    pub(super) hazards: ShardHazards,
    /// The mask of the slots that may read without the mutex. Only the mutex's holder changes it.
    granted: AtomicU64,
    /// Whether the one slot in `granted` may also write. This changes only while `granted` is zero.
    biased: AtomicBool,
}

impl ShardLock {
    /// What a slot's hazard holds while its reader is inside this shard.
    #[inline]
    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Enters the shard without the mutex. Returns `None` if this thread's slot has no grant, or
    /// another reader has that slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn try_read<'a>(&self, slots: &'a ReaderSlots) -> Option<SlotGuard<'a>> {
        let slot = slots.preferred();
        if !slots.try_take(slot, self.address()) {
            return None;
        }
        let guard = SlotGuard { slot };
        // If this check passes, any writer that revokes will see our hazard.
        if self.granted.load(SeqCst) & slot.bit == 0 {
            return None;
        }
        Some(guard)
    }

    /// Locks the shard, as the bias owner if possible, and otherwise with the mutex.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock<'a>(&'a self, slots: &'a ReaderSlots) -> LockGuard<'a> {
        if self.biased.load(Relaxed) {
            if let Some(guard) = self.try_read(slots).and_then(|read| self.try_upgrade(read, slots))
            {
                return guard;
            }
        }
        LockGuard {
            lock: self,
            slots,
            bias_owner: None,
            mutex: ManuallyDrop::new(Some(self.lock_mutex(slots))),
            excludes_readers: false,
        }
    }

    /// Turns a read of this shard into a lock, if the reader's slot is the bias owner. Otherwise the
    /// reader leaves.
    #[inline]
    pub(super) fn try_upgrade<'a>(
        &'a self,
        read: SlotGuard<'a>,
        slots: &'a ReaderSlots,
    ) -> Option<LockGuard<'a>> {
        // Only a load from inside the shard counts. Before that, the slot may lose the biased lock and
        // get a reader's grant.
        if !self.biased.load(Relaxed) {
            return None;
        }
        Some(LockGuard {
            lock: self,
            slots,
            bias_owner: Some(read.keep()),
            mutex: ManuallyDrop::new(None),
            excludes_readers: true,
        })
    }

    /// Takes the mutex, and takes the biased lock away from its owner, if there is one.
    #[inline(never)]
    fn lock_mutex(&self, slots: &ReaderSlots) -> MutexGuard<'_, Streak> {
        slots.check_owner();
        let number = slots.preferred().number() as u8;
        let mut streak = lock_briefly_held(&self.mutex);
        if streak.slot.is_none_or(|previous| previous == number) {
            streak.turns_left = streak.turns_left.saturating_sub(1);
        } else {
            streak.turns_left = TURNS_FOR_BIAS;
        }
        streak.slot = Some(number);
        if self.biased.load(Relaxed) {
            self.revoke_bias(slots);
            self.biased.store(false, Relaxed);
        }
        streak
    }

    /// Unlocks the mutex. A thread that `wrote`, and has completed its streak, first makes its slot
    /// the bias owner.
    #[inline(never)]
    fn unlock_mutex(
        &self,
        slots: &ReaderSlots,
        mutex: Option<MutexGuard<'_, Streak>>,
        wrote: bool,
    ) {
        if wrote && mutex.as_ref().is_some_and(|streak| streak.turns_left == 0) {
            self.biased.store(true, Relaxed);
            self.granted.store(slots.preferred().bit, Release);
        }
    }

    /// Revokes every grant, unless a thread has the mutex or is inside the shard. In a forked child,
    /// such a thread may not exist, and waiting for it would never end.
    pub(super) fn try_revoke_bias(&self, slots: &ReaderSlots) {
        let Some(_streak) = try_lock(&self.mutex) else { return };
        let granted = self.granted.load(Relaxed);
        if slots.in_mask(granted).all(|slot| slot.hazard() != self.address()) {
            self.revoke_bias(slots);
            self.biased.store(false, Relaxed);
        }
    }

    /// Revokes every grant, and waits for the readers that are inside. The caller has the mutex.
    #[inline]
    fn revoke_bias(&self, slots: &ReaderSlots) {
        if self.granted.load(Relaxed) != 0 {
            self.revoke_and_wait(slots);
        }
    }

    fn revoke_and_wait(&self, slots: &ReaderSlots) {
        let revoked = self.granted.swap(0, SeqCst);
        // The fence orders the revocation before the loads of the hazards. A reader whose hazard
        // those loads miss is therefore sure to see that its grant is gone.
        fence(SeqCst);
        for slot in slots.in_mask(revoked) {
            wait_until(|| slot.hazard() != self.address());
        }
        self.hazards.watch_slots(revoked);
    }
}

/// A reader's stay inside a shard. Dropping the guard releases the reader's slot.
pub(super) struct SlotGuard<'a> {
    pub(super) slot: &'a ReaderSlot,
}

impl<'a> SlotGuard<'a> {
    /// Gives up the guard but not the slot, which the caller must release.
    #[inline]
    pub(super) fn keep(self) -> &'a ReaderSlot {
        ManuallyDrop::new(self).slot
    }
}

impl Drop for SlotGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.slot.release();
    }
}

/// A held lock. It keeps out other writers, and after [`Self::exclude_readers`] the readers too.
///
/// Invariant: exactly one of `bias_owner` and `mutex` is `Some`.
pub(super) struct LockGuard<'a> {
    lock: &'a ShardLock,
    pub(super) slots: &'a ReaderSlots,
    bias_owner: Option<&'a ReaderSlot>,
    /// [`ShardLock::unlock_mutex`] drops this out of line, which keeps the bias owner's unlock short.
    mutex: ManuallyDrop<Option<MutexGuard<'a, Streak>>>,
    excludes_readers: bool,
}

impl LockGuard<'_> {
    /// Whether this thread locked the shard as the bias owner.
    #[inline]
    pub(super) fn is_biased(&self) -> bool {
        self.bias_owner.is_some()
    }

    /// The mask of the slots that may have read since [`ShardHazards::forget_idle_slots`].
    pub(super) fn recent_readers(&self) -> u64 {
        // While another thread waits for the bias owner to leave, the owner is in neither mask.
        let own = self.bias_owner.map_or(0, |slot| slot.bit);
        own | self.lock.granted.load(Relaxed) | self.lock.hazards.watched_slots()
    }

    /// Waits until no reader is inside the shard, and keeps readers out until the unlock.
    #[inline]
    pub(super) fn exclude_readers(&mut self) {
        if !self.excludes_readers {
            self.lock.revoke_bias(self.slots);
            self.excludes_readers = true;
        }
    }

    /// Unlocks, and lets this thread's slot read without the mutex. A guard that has excluded the
    /// readers only unlocks, since its unlock may make a slot the bias owner.
    pub(super) fn unlock_and_grant_bias(self) {
        if !self.excludes_readers {
            let granted = self.lock.granted.load(Relaxed) | self.slots.preferred().bit;
            self.lock.granted.store(granted, Release);
        }
    }
}

impl Drop for LockGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        match self.bias_owner {
            Some(slot) => slot.release(),
            None => self.lock.unlock_mutex(self.slots, self.mutex.take(), self.excludes_readers),
        }
    }
}
