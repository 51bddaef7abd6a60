//! A hash index from hashes to entry ids, which one thread writes while any number read.
//!
//! It is open addressing over groups of six. Ids never move, and there are no tombstones: a group
//! counts the ids that passed it by because it was full, and a search stops where that is zero.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::prefetch;
use crate::sync::{AtomicU32, AtomicU64, size};

/// The lowest bits of a hash choose its shard, so they are the same throughout one index.
pub(super) const SHARD_BITS: u32 = 4;
const LANES: usize = 6;
/// The most ids a group holds on average. Above this, searches lengthen quickly.
const LOAD: usize = 4;
/// An index of up to this many groups can afford to hold one fewer, which few ids overflow.
const SMALL: usize = size(1024, 0);
const LOW_BITS: u64 = 0x0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;
const PASSED: u64 = 1 << (8 * LANES);

#[derive(Default)]
#[repr(align(32))]
struct Group {
    /// A byte for each lane, zero if empty and otherwise the top byte of the hash, whose highest
    /// bit is always set. Above those, the count of ids that passed by.
    control: AtomicU64,
    ids: [AtomicU32; LANES],
}

pub(super) enum Guess {
    Absent,
    Likely(u32),
    Unknown,
}

/// Invariant: the number of groups is zero or a power of two.
#[derive(Default)]
pub(super) struct Index(Box<[Group]>);

/// An index whose memory is still being cleared, and the groups that it is to have.
pub(super) struct Blank(Vec<Group>, usize);

impl Blank {
    pub(super) fn with_room(ids: usize) -> Self {
        let fewest = ids.div_ceil(LOAD).next_power_of_two();
        let groups = if room(fewest) < ids { 2 * fewest } else { fewest };
        Self(Vec::with_capacity(groups), groups)
    }

    /// Clears up to `groups` more, and returns the index if those were the last.
    pub(super) fn clear(&mut self, groups: usize) -> Option<Index> {
        self.0.resize_with(self.1.min(self.0.len() + groups), Group::default);
        (self.0.len() == self.1).then(|| Index(std::mem::take(&mut self.0).into()))
    }
}

impl Index {
    #[inline]
    pub(super) fn room(&self) -> usize {
        room(self.0.len())
    }

    /// The group that is `step` after the first for `hash`. `None` only if there are no groups.
    #[inline(always)]
    fn group(&self, hash: u32, step: usize) -> Option<&Group> {
        self.0.get(((hash >> SHARD_BITS) as usize + step) & self.0.len().wrapping_sub(1))
    }

    #[inline(always)]
    pub(super) fn is_large(&self) -> bool {
        self.0.len() > SMALL
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u32) {
        self.group(hash, 0).inspect(|&group| prefetch(group));
    }

    /// The first step of [`Self::find`], which settles most searches.
    #[inline(always)]
    pub(super) fn guess(&self, hash: u32) -> Guess {
        let Some(group) = self.group(hash, 0) else { return Guess::Absent };
        // `SeqCst` orders this load after the reader's announcement.
        let control = group.control.load(SeqCst);
        match candidates(control, hash) {
            0 if control < PASSED => Guess::Absent,
            0 => Guess::Unknown,
            lanes => Guess::Likely(group.ids[first(lanes)].load(Acquire)),
        }
    }

    /// Whether [`Self::guess`] is [`Guess::Absent`], for a caller that expects it to be.
    #[inline(always)]
    pub(super) fn lacks(&self, hash: u32) -> bool {
        let Some(group) = self.group(hash, 0) else { return true };
        let control = group.control.load(Relaxed);
        candidates(control, hash) | (control / PASSED) == 0
    }

    /// Offers `visit` each id that may have `hash`, until it returns something.
    #[inline]
    pub(super) fn find<R>(&self, hash: u32, mut visit: impl FnMut(u32) -> Option<R>) -> Option<R> {
        for step in 0..self.0.len() {
            let group = self.group(hash, step)?;
            let control = group.control.load(SeqCst);
            let mut lanes = candidates(control, hash);
            while lanes != 0 {
                if let Some(found) = visit(group.ids[first(lanes)].load(Acquire)) {
                    return Some(found);
                }
                lanes &= lanes - 1;
            }
            if control < PASSED {
                break;
            }
        }
        None
    }

    /// Every id, in order. Where few are left, this is far quicker than a walk over the slots.
    pub(super) fn ids(&self) -> Vec<u32> {
        let mut ids = Vec::new();
        for group in &self.0 {
            let mut lanes = group.control.load(Relaxed) & HIGH_BITS;
            while lanes != 0 {
                ids.push(group.ids[first(lanes)].load(Relaxed));
                lanes &= lanes - 1;
            }
        }
        ids.sort_unstable();
        ids
    }

    /// The caller has checked `room`.
    #[inline(always)]
    pub(super) fn insert(&self, hash: u32, id: u32) {
        if !self.group(hash, 0).is_some_and(|group| group.take(hash, id)) {
            self.insert_further(hash, id);
        }
    }

    #[cold]
    #[inline(never)]
    fn insert_further(&self, hash: u32, id: u32) {
        self.pass(hash, PASSED, |group| group.take(hash, id));
    }

    /// The caller has checked that `id` is present.
    #[inline(always)]
    pub(super) fn remove(&self, hash: u32, id: u32) {
        if !self.group(hash, 0).is_some_and(|group| group.give_up(hash, id)) {
            self.remove_further(hash, id);
        }
    }

    #[cold]
    #[inline(never)]
    fn remove_further(&self, hash: u32, id: u32) {
        self.pass(hash, PASSED.wrapping_neg(), |group| group.give_up(hash, id));
    }

    /// Goes from group to group until one is `done`, and adds `count` to each that it passes.
    fn pass(&self, hash: u32, count: u64, done: impl Fn(&Group) -> bool) {
        for group in (0..self.0.len()).filter_map(|step| self.group(hash, step)) {
            if done(group) {
                return;
            }
            // A count that reached its limit no longer knows its true value, so it stays.
            let control = group.control.load(Relaxed);
            if control.checked_add(PASSED).is_some() {
                group.control.store(control.wrapping_add(count), Release);
            }
        }
        unreachable!("the index has room, and every live id");
    }
}

impl Group {
    /// Returns false if it is full.
    #[inline(always)]
    fn take(&self, hash: u32, id: u32) -> bool {
        let control = self.control.load(Relaxed);
        let empty = !control & HIGH_BITS;
        if empty == 0 {
            cold_path();
            return false;
        }
        let lane = first(empty);
        self.ids[lane].store(id, Release);
        self.control.store(control | u64::from(hash >> 24) << (8 * lane), Release);
        true
    }

    /// Returns false if it does not have `id`.
    #[inline(always)]
    fn give_up(&self, hash: u32, id: u32) -> bool {
        let control = self.control.load(Relaxed);
        let mut lanes = candidates(control, hash);
        while lanes != 0 {
            let lane = first(lanes);
            if self.ids[lane].load(Relaxed) == id {
                self.control.store(control & !(0xff << (8 * lane)), Release);
                return true;
            }
            cold_path();
            lanes &= lanes - 1;
        }
        false
    }
}

#[inline]
fn room(groups: usize) -> usize {
    groups * if groups > SMALL { LOAD } else { LOAD - 1 }
}

/// The high bit of each lane whose byte matches `hash`. It may name other occupied lanes too, but
/// never an empty one.
#[inline]
fn candidates(control: u64, hash: u32) -> u64 {
    let difference = control ^ (u64::from(hash >> 24) * LOW_BITS);
    difference.wrapping_sub(LOW_BITS) & !difference & HIGH_BITS
}

#[inline]
fn first(lanes: u64) -> usize {
    lanes.trailing_zeros() as usize / 8
}
