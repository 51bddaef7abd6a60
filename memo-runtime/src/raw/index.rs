//! A hash index from hashes to entry ids, which one thread writes while any number read.
//!
//! It is open addressing over groups of six. Ids never move, and there are no tombstones: a group
//! counts the ids that passed it by because it was full, and a search stops where that is zero.

use std::hint::cold_path;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::prefetch;
use crate::sync::{AtomicU32, AtomicU64, size, unchanging};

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

#[repr(align(32))]
struct Group {
    /// A byte for each lane, zero if empty and otherwise the top byte of the hash, whose highest
    /// bit is always set. Above those, the count of ids that passed by.
    control: AtomicU64,
    ids: [AtomicU32; LANES],
}

/// [`Index::group`] finds one by masking an offset in bytes.
const _: () = assert!(size_of::<Group>().is_power_of_two());

pub(super) enum Guess {
    Absent,
    Likely(u32),
    Unknown,
}

/// Stands in for the groups of an index with no room, so that a search need not ask.
fn no_groups() -> NonNull<Group> {
    unchanging!(Group = Group::empty())
}

pub(super) struct Index {
    /// Invariant: a box of two or more, a power of two, or else [`no_groups`].
    groups: NonNull<Group>,
    /// How many bytes after the first group the last one starts.
    last: usize,
}

// SAFETY: it owns its groups, which are atomics.
unsafe impl Send for Index {}

impl Default for Index {
    fn default() -> Self {
        Self { groups: no_groups(), last: 0 }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        if self.last != 0 {
            // SAFETY: the invariant.
            drop(unsafe { Box::from_raw(self.all().as_ptr()) });
        }
    }
}

/// An index whose memory is still being cleared, and the groups that it is to have.
pub(super) struct Blank(Vec<Group>, usize);

impl Blank {
    pub(super) fn with_room(ids: usize) -> Self {
        let fewest = ids.div_ceil(LOAD).next_power_of_two().max(2);
        let groups = if room(fewest) < ids { 2 * fewest } else { fewest };
        Self(Vec::with_capacity(groups), groups)
    }

    /// Clears up to `groups` more, and returns the index if those were the last.
    pub(super) fn clear(&mut self, groups: usize) -> Option<Index> {
        self.0.resize_with(self.1.min(self.0.len() + groups), Group::empty);
        (self.0.len() == self.1).then(|| Index {
            groups: NonNull::from_mut(Box::leak(std::mem::take(&mut self.0).into_boxed_slice()))
                .cast(),
            last: (self.1 - 1) * size_of::<Group>(),
        })
    }
}

impl Index {
    #[inline(always)]
    fn len(&self) -> usize {
        self.last / size_of::<Group>() + 1
    }

    fn all(&self) -> NonNull<[Group]> {
        NonNull::slice_from_raw_parts(self.groups, self.len())
    }

    #[inline]
    pub(super) fn room(&self) -> usize {
        if self.last == 0 { 0 } else { room(self.len()) }
    }

    /// The group that is `step` after the first for `hash`.
    #[inline(always)]
    fn group(&self, hash: u32, step: usize) -> &Group {
        let offset = (hash as usize)
            .wrapping_mul(size_of::<Group>() >> SHARD_BITS)
            .wrapping_add(step * size_of::<Group>());
        // SAFETY: the mask leaves a whole number of groups, and no more than `last`.
        unsafe { self.groups.byte_add(offset & self.last).as_ref() }
    }

    #[inline(always)]
    pub(super) fn is_large(&self) -> bool {
        self.last + size_of::<Group>() > SMALL * size_of::<Group>()
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.group(hash, 0));
    }

    /// The first step of [`Self::find`], which settles most searches.
    #[inline(always)]
    pub(super) fn guess(&self, hash: u32) -> Guess {
        let group = self.group(hash, 0);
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
        let control = self.group(hash, 0).control.load(Relaxed);
        candidates(control, hash) | (control / PASSED) == 0
    }

    /// Offers `visit` each id that may have `hash`, until it returns something.
    #[inline]
    pub(super) fn find<R>(&self, hash: u32, mut visit: impl FnMut(u32) -> Option<R>) -> Option<R> {
        for step in 0..self.len() {
            let group = self.group(hash, step);
            let control = group.control.load(SeqCst);
            let mut ids = each(candidates(control, hash)).map(|lane| group.ids[lane].load(Acquire));
            if let Some(found) = ids.find_map(&mut visit) {
                return Some(found);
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
        // SAFETY: the invariant.
        for group in unsafe { self.all().as_ref() } {
            let lanes = each(group.control.load(Relaxed) & HIGH_BITS);
            ids.extend(lanes.map(|lane| group.ids[lane].load(Relaxed)));
        }
        ids.sort_unstable();
        ids
    }

    /// The caller has checked `room`, so this never writes to [`no_groups`].
    #[inline(always)]
    pub(super) fn insert(&self, hash: u32, id: u32) {
        debug_assert_ne!(self.room(), 0);
        if !self.group(hash, 0).take(hash, id) {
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
        let group = self.group(hash, 0);
        let control = group.control.load(Relaxed);
        let lanes = candidates(control, hash);
        if lanes == 0 || !group.give_up(control, first(lanes), id) {
            self.remove_further(hash, id);
        }
    }

    #[cold]
    #[inline(never)]
    fn remove_further(&self, hash: u32, id: u32) {
        self.pass(hash, PASSED.wrapping_neg(), |group| {
            let control = group.control.load(Relaxed);
            each(candidates(control, hash)).any(|lane| group.give_up(control, lane, id))
        });
    }

    /// Goes from group to group until one is `done`, and adds `count` to each that it passes.
    fn pass(&self, hash: u32, count: u64, done: impl Fn(&Group) -> bool) {
        for group in (0..self.len()).map(|step| self.group(hash, step)) {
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
    const fn empty() -> Self {
        Self { control: AtomicU64::new(0), ids: [const { AtomicU32::new(0) }; LANES] }
    }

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

    /// Empties a lane that is in use, if it has `id`.
    #[inline(always)]
    fn give_up(&self, control: u64, lane: usize, id: u32) -> bool {
        if self.ids[lane].load(Relaxed) != id {
            cold_path();
            return false;
        }
        self.control.store(control & (!0xff_u64).rotate_left(8 * lane as u32), Release);
        true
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
    difference.wrapping_sub(LOW_BITS) & control & HIGH_BITS
}

#[inline]
fn first(lanes: u64) -> usize {
    lanes.trailing_zeros() as usize / 8
}

#[inline]
fn each(mut lanes: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (lanes != 0).then(|| first(lanes))?;
        lanes &= lanes - 1;
        Some(lane)
    })
}
