//! The lock of a shard: a mutex, which readers that have been admitted pass by.
//!
//! - A reader takes a seat, names the lock in its hazard, and then checks that the seat is still
//!   admitted. A writer withdraws every admission, and then waits for the hazards that name the
//!   lock. Each writes before it reads, so one of them sees the other. A writer looks only at the
//!   seats that were admitted since the last, however many threads there are.
//! - A seat that has had the shard to itself becomes its *sole* user, and may write too. That spares
//!   a solver the mutex, which costs as much as the rest of a miss.
//! - Whoever has found an entry narrows a hazard to that entry's address, and leaves the shard. So a
//!   value is cloned with no lock held, and a slow clone holds up nobody.

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::compiler_fence;

use once_cell::sync::OnceCell;

use super::seats::{Hazard, Seat, Seats};
use crate::sync::{
    AtomicBool, AtomicU64, Mutex, MutexGuard, fence, lock_briefly_held, size, spin_loop, wait_until,
};

/// How many times in a row a seat must take the mutex to become the sole user again.
const STREAK: u8 = size(32, 1) as u8;
/// Spins that outlast a store's way from one core to another many times over.
const SETTLE: usize = size(200, 0);

/// The hazards of those who found their entry under the lock. The chain grows to as many as are
/// ever in use at once.
#[derive(Default)]
struct Pin {
    hazard: Hazard,
    next: OnceCell<Box<Pin>>,
}

/// The seat that took the mutex last, and how many more turns it needs.
#[derive(Default)]
struct Streak {
    seat: Option<u8>,
    left: u8,
}

/// What readers look at comes last, a cache line away from the mutex.
///
/// Invariant: it is always used with the same [`Seats`].
#[derive(Default)]
#[repr(C)]
pub(super) struct Lock {
    mutex: Mutex<Streak>,
    /// The seats that are no longer admitted, but may still hold an entry. Used under the lock.
    holders: AtomicU64,
    pins: Pin,

    /// A bit for each seat that may read without the mutex.
    admitted: AtomicU64,
    /// The seats that hold an entry which has been removed. They collect it when they let go.
    owing: AtomicU64,
    /// The same for the pins.
    pins_owing: AtomicBool,
    /// The one seat that is admitted may also write. It changes only while none is admitted.
    sole: AtomicBool,
}

/// A reader's seat, which it gives up on drop.
pub(super) struct Seated<'a>(pub(super) &'a Seat);

impl Drop for Seated<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.hazard.release();
    }
}

/// Keeps out every other holder of the lock, and after [`Self::exclude`] the readers too.
pub(super) struct Locked<'a> {
    lock: &'a Lock,
    pub(super) seats: &'a Seats,
    /// It has either the sole seat or the mutex.
    sole: Option<&'a Seat>,
    /// Unlocked out of line, so that the sole seat's way out is short.
    mutex: ManuallyDrop<Option<MutexGuard<'a, Streak>>>,
    excludes: bool,
}

impl Lock {
    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Enters the shard from this thread's seat, if that is admitted and free.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn read<'a>(&self, seats: &'a Seats) -> Option<Seated<'a>> {
        let seat = seats.usual();
        // This first look only spares a thread that has no chance the taking of its seat.
        if self.admitted.load(Relaxed) & seat.hazard.bit == 0 {
            return None;
        }
        let seated = Seated(seats.take(seat, self.address())?);
        (self.admitted.load(SeqCst) & seat.hazard.bit != 0).then_some(seated)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock<'a>(&'a self, seats: &'a Seats) -> Locked<'a> {
        let sole = self.take_sole(seats).map(|seated| ManuallyDrop::new(seated).0);
        let mutex = if sole.is_none() { Some(self.lock_mutex(seats)) } else { None };
        Locked {
            lock: self,
            seats,
            excludes: sole.is_some(),
            sole,
            mutex: ManuallyDrop::new(mutex),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_sole<'a>(&self, seats: &'a Seats) -> Option<Seated<'a>> {
        let seated = self.sole.load(Relaxed).then(|| self.read(seats))??;
        self.sole.load(Relaxed).then_some(seated)
    }

    #[inline(never)]
    fn lock_mutex(&self, seats: &Seats) -> MutexGuard<'_, Streak> {
        seats.check_owner();
        let (number, mut streak) =
            (seats.usual().hazard.bit.trailing_zeros() as u8, lock_briefly_held(&self.mutex));
        let same = streak.seat.replace(number).is_none_or(|last| last == number);
        streak.left = if same { streak.left.saturating_sub(1) } else { STREAK };
        if self.sole.load(Relaxed) {
            self.withdraw(seats);
            self.sole.store(false, Relaxed);
        }
        streak
    }

    /// A writer that has had its streak becomes the sole user.
    #[inline(never)]
    fn unlock_mutex(&self, seats: &Seats, mutex: Option<MutexGuard<'_, Streak>>, wrote: bool) {
        if wrote && mutex.as_ref().is_some_and(|streak| streak.left == 0) {
            self.sole.store(true, Relaxed);
            self.admitted.store(seats.usual().hazard.bit, Release);
        }
    }

    /// Ends every admission, and waits for those who are inside. The caller has the mutex.
    #[inline]
    fn withdraw(&self, seats: &Seats) {
        if self.admitted.load(Relaxed) != 0 {
            self.withdraw_some(seats);
        }
    }

    #[inline(never)]
    fn withdraw_some(&self, seats: &Seats) {
        let readers = self.admitted.swap(0, SeqCst);
        fence(SeqCst);
        for hazard in seats.each(readers) {
            wait_until(|| hazard.address() != Some(self.address()));
        }
        self.holders.store(self.holders.load(Relaxed) | readers, Relaxed);
    }

    /// Lets go of an entry that was held from a seat, or by a pin.
    /// Returns true if a writer has left a removed entry for this reader to collect.
    #[inline]
    pub(super) fn release(&self, hazard: &Hazard) -> bool {
        hazard.release();
        // A full fence would slow every hit, so `is_held` makes up for the lack of one.
        compiler_fence(SeqCst);
        match hazard.bit {
            0 => self.pins_owing.load(Relaxed),
            bit => self.owing.load(Relaxed) & bit != 0,
        }
    }

    fn pins(&self) -> impl Iterator<Item = &Hazard> {
        let all = std::iter::successors(Some(&self.pins), |pin| pin.next.get().map(|next| &**next));
        all.map(|pin| &pin.hazard)
    }
}

impl<'a> Locked<'a> {
    #[inline]
    pub(super) fn is_sole(&self) -> bool {
        self.sole.is_some()
    }

    /// The seats that may have read since [`Lock::review_holders`].
    pub(super) fn readers(&self) -> u64 {
        // The sole seat is in neither set while a writer waits for it to leave.
        let own = self.sole.map_or(0, |seat| seat.hazard.bit);
        own | self.lock.admitted.load(Relaxed) | self.lock.holders.load(Relaxed)
    }

    #[inline]
    pub(super) fn exclude(&mut self) {
        if !self.excludes {
            self.lock.withdraw(self.seats);
            self.excludes = true;
        }
    }

    /// Lets this thread's seat read without the mutex, from when this is dropped.
    pub(super) fn admit(self) {
        if !self.excludes {
            let admitted = self.lock.admitted.load(Relaxed) | self.seats.usual().hazard.bit;
            self.lock.admitted.store(admitted, Release);
        }
    }

    /// Holds the entry at `address`, until the hazard is given to [`Lock::release`].
    pub(super) fn pin(&self, address: usize) -> &'a Hazard {
        let mut pin = &self.lock.pins;
        while pin.hazard.address().is_some() {
            pin = pin.next.get_or_init(Box::default);
        }
        pin.hazard.set(address);
        &pin.hazard
    }
}

/// For one who has the lock, and has excluded the readers.
impl Lock {
    /// Whether anybody may hold an entry, or did at the last review.
    #[inline]
    pub(super) fn has_holders(&self) -> bool {
        let Lock { holders, pins_owing, .. } = self;
        holders.load(Relaxed) != 0 || pins_owing.load(Relaxed) || self.has_pins()
    }

    #[inline]
    pub(super) fn has_pins(&self) -> bool {
        let Pin { hazard, next } = &self.pins;
        hazard.address().is_some() || next.get().is_some() && self.has_later_pins()
    }

    #[inline(never)]
    fn has_later_pins(&self) -> bool {
        self.pins().any(|pin| pin.address().is_some())
    }

    /// Forgets the seats that have let go. What those owed, the caller is about to collect.
    pub(super) fn review_holders(&self, seats: &Seats) {
        let holders = &self.holders;
        let busy = seats
            .each(holders.load(Relaxed))
            .filter(|seat| seat.address().is_some_and(|it| it != self.address()));
        holders.store(busy.fold(0, |all, seat| all | seat.bit), Relaxed);
        self.cancel_debts();
    }

    /// Tells every holder that there is nothing to collect.
    pub(super) fn cancel_debts(&self) {
        let Lock { owing, pins_owing, .. } = self;
        if owing.load(Relaxed) != 0 || pins_owing.load(Relaxed) {
            owing.store(0, Relaxed);
            pins_owing.store(false, Relaxed);
        }
    }

    /// Somebody who holds the entry at `address`.
    pub(super) fn holder<'a>(&'a self, seats: &'a Seats, address: usize) -> Option<&'a Hazard> {
        let mut all = seats.each(self.holders.load(Relaxed)).chain(self.pins());
        all.find(|hazard| hazard.address() == Some(address))
    }

    /// Whether a removed entry is still held. If so, its holder will be told to collect it.
    pub(super) fn is_held(&self, seats: &Seats, address: usize) -> bool {
        while let Some(hazard) = self.holder(seats, address) {
            match hazard.bit {
                0 => self.pins_owing.store(true, Relaxed),
                bit => self.owing.store(self.owing.load(Relaxed) | bit, Relaxed),
            }
            fence(SeqCst);
            // A holder that missed the note has let go already, and that shows in a moment. Were it
            // ever to take longer, the entry would only be dropped late, by the next writer.
            let holds = |_| (spin_loop(), hazard.address() == Some(address)).1;
            if (0..=SETTLE).all(holds) {
                return true;
            }
        }
        false
    }
}

impl Drop for Locked<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        match self.sole {
            Some(seat) => seat.hazard.release(),
            None => self.lock.unlock_mutex(self.seats, self.mutex.take(), self.excludes),
        }
    }
}
