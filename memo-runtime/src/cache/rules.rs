//! What all of a cache's shards share: its limits, and how near it is to them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use once_cell::sync::OnceCell;

use super::Settings;
use super::hashing::Seed;
use crate::clock::{NEVER, nanos};
use crate::control::registry::Registration;
use crate::policy::Policy;
use crate::sync::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

/// Bits of [`Rules::mode`]: what a hit must do beyond finding its entry.
pub(super) mod mode {
    /// Check the entry's deadline.
    pub(crate) const TIMED: u8 = 1;
    /// Now and then, look for keys whose objects are gone.
    pub(crate) const WATCHED: u8 = 2;
    /// Use the user's hasher.
    pub(crate) const OWN_HASHER: u8 = 4;
    /// Take the lock, to update the books.
    pub(crate) const LOCKED: u8 = 8;
    /// Any of these takes a hit off the inlined path.
    pub(crate) const UNUSUAL: u8 = WATCHED | OWN_HASHER | LOCKED;
}

const UNBOUNDED: u64 = u64::MAX;

/// What changes often, on a cache line that hits do not read.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Busy {
    /// The total weight of the entries that have a policy.
    load: AtomicU64,
    pub(super) waits: AtomicU64,
    /// Hands out turns, and names to keys that cannot be hashed.
    pub(super) turns: AtomicU32,
}

pub(super) struct Rules {
    pub(super) mode: AtomicU8,
    /// The options allow copies of entries.
    pub(super) may_copy: bool,
    pub(super) seed: Seed,
    pub(super) settings: Settings,
    pub(super) enabled: AtomicBool,
    ttl: AtomicU64,
    capacity: AtomicU64,
    pub(super) idle: u64,
    pub(super) stale: u64,
    /// Rises when `ttl` or `capacity` changes. A shard that is behind refits its books.
    edition: AtomicU32,
    /// When each shard next has an entry to free.
    dues: Box<[AtomicU64]>,
    /// No later than any of `dues`, except while `review_due` runs.
    due: AtomicU64,
    pub(super) registered: OnceCell<Registration>,
    pub(super) busy: Busy,
}

impl Rules {
    pub(super) fn new(settings: Settings, shards: usize) -> Self {
        let ttl = settings.ttl.map_or(NEVER, nanos);
        let idle = settings.idle.map_or(NEVER, nanos);
        let bit = |on: bool, bit: u8| if on { bit } else { 0 };
        let locked = idle != NEVER || settings.policy != Policy::Adaptive || settings.own_equality;
        let mode = bit(ttl.min(idle) != NEVER || settings.own_lifetimes, mode::TIMED)
            | bit(settings.hasher.is_some(), mode::OWN_HASHER)
            | bit(locked, mode::LOCKED);
        Self {
            mode: AtomicU8::new(mode),
            may_copy: mode & mode::UNUSUAL == 0,
            seed: Seed::random(),
            enabled: AtomicBool::new(true),
            ttl: AtomicU64::new(ttl),
            capacity: AtomicU64::new(settings.capacity.map_or(UNBOUNDED, |n| n as u64)),
            idle,
            stale: nanos(settings.stale),
            edition: AtomicU32::new(1),
            dues: (0..shards).map(|_| AtomicU64::new(NEVER)).collect(),
            due: AtomicU64::new(NEVER),
            registered: OnceCell::new(),
            busy: Busy::default(),
            settings,
        }
    }

    #[inline]
    pub(super) fn has(&self, mode: u8) -> bool {
        self.mode.load(Relaxed) & mode != 0
    }

    #[inline]
    pub(super) fn edition(&self) -> u32 {
        self.edition.load(SeqCst)
    }

    #[inline]
    pub(super) fn ttl(&self) -> u64 {
        self.ttl.load(Relaxed)
    }

    pub(super) fn set_ttl(&self, ttl: u64) {
        self.ttl.store(ttl, Relaxed);
        self.keep_time();
    }

    /// Has every shard work out its deadlines anew, and hits check them.
    pub(super) fn keep_time(&self) {
        self.mode.fetch_or(mode::TIMED, SeqCst);
        self.edition.fetch_add(1, SeqCst);
    }

    #[inline]
    pub(super) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub(super) fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity as u64, Relaxed);
        self.edition.fetch_add(1, SeqCst);
    }

    /// The exact policies keep their order even with no bound, in case one is set later. Weights
    /// can add up to more than even `UNBOUNDED`.
    pub(super) fn needs_policy(&self) -> bool {
        self.capacity() != UNBOUNDED
            || self.settings.policy != Policy::Adaptive
            || self.settings.weighted
    }

    /// Adds `weight` to the load if it fits.
    #[inline]
    pub(super) fn try_load(&self, weight: u64) -> bool {
        let fits = |load: u64| load.checked_add(weight).filter(|&load| load <= self.capacity());
        self.busy.load.try_update(SeqCst, SeqCst, fits).is_ok()
    }

    /// Takes `weight` off the load if the load is over capacity.
    pub(super) fn try_unload(&self, weight: u64) -> bool {
        let over = |load: u64| (load > self.capacity()).then(|| load - weight);
        self.busy.load.try_update(SeqCst, SeqCst, over).is_ok()
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.busy.load.load(SeqCst) >= self.capacity()
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.busy.load.load(SeqCst) > self.capacity()
    }

    /// An exchange of like for like, the usual case in a full cache, writes nothing.
    #[inline]
    pub(super) fn exchange_load(&self, added: u64, removed: u64) {
        if added != removed {
            self.busy.load.fetch_add(added.wrapping_sub(removed), SeqCst);
        }
    }

    /// Whether some shard may have an entry to free.
    #[inline]
    pub(super) fn is_due(&self, now: u64) -> bool {
        self.due.load(Relaxed) <= now
    }

    pub(super) fn shard_is_due(&self, shard: usize, now: u64) -> bool {
        self.dues[shard].load(Relaxed) <= now
    }

    /// Called under the shard's lock.
    pub(super) fn set_due(&self, shard: usize, due: u64) {
        if self.dues[shard].load(Relaxed) != due {
            self.dues[shard].store(due, SeqCst);
            if due < self.due.load(SeqCst) {
                self.due.fetch_min(due, SeqCst);
            }
        }
    }

    /// Raises `due` to the least of `dues`. A `set_due` that this scan misses sees the reset.
    pub(super) fn review_due(&self) {
        self.due.store(NEVER, SeqCst);
        let least = self.dues.iter().map(|due| due.load(SeqCst)).min();
        self.due.fetch_min(least.unwrap_or(NEVER), SeqCst);
    }
}
