//! The default policy, which finds its own balance between recency and frequency.
//!
//! Entries sit in two first-in, first-out queues, and a hit only counts a use in the entry's mark.
//!
//! - Newcomers join the *window*. One that reaches its front unused is evicted, so a scan passes
//!   through the window and disturbs nothing else. One use earns another lap, and more earn a place
//!   in main.
//! - *Main* is a clock: the entry at its front spends one use on another lap, and is the next victim
//!   if it has none.
//! - Evicted keys are remembered as [`Ghosts`]. A key that the window let go returns straight to
//!   main if the time between its two uses is shorter than main's next victim has been idle. This is
//!   the test of LIRS. It makes a loop that is too long keep a fixed part, where LRU keeps nothing.
//! - Ghosts also size the window, as in ARC: a key that returns soon after a queue let it go wins
//!   that queue a place from the other.
//!
//! Time is counted in insertions. Marks race with hits, so they only ever steer a choice.

mod ghosts;
#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::Relaxed;

use self::ghosts::{Ghosts, Queue};
use super::{Entries, Evictor};
use crate::column::Column;
use crate::list::{Links, List};
use crate::sync::AtomicU32;

/// The most uses that a mark counts.
const MAX_USES: u32 = 3;
/// The most entries that one eviction moves in each queue.
const MAX_MOVES: usize = 16;
/// A recursion asks again for its last few results, and takes exponential time without them.
const MIN_WINDOW: usize = 4;
/// One place in the window, in the units of [`Adaptive::share`]. Weak evidence is worth one unit.
const PLACE: usize = 16;

/// Records a hit, writing only if that changes the mark.
#[inline]
pub(crate) fn note_use(mark: &AtomicU32) {
    let uses = mark.load(Relaxed);
    if uses < MAX_USES {
        mark.store(uses + 1, Relaxed);
    }
}

/// Whether further hits would tell the policy nothing, until it next sets the mark.
pub(crate) fn is_saturated(mark: &AtomicU32) -> bool {
    mark.load(Relaxed) >= MAX_USES
}

/// An entry's queue, in the lowest bit, and the time at which it last joined the back of it.
#[derive(Clone, Copy, Default)]
struct Stamp(u32);

impl Stamp {
    fn new(queue: Queue, now: u32) -> Self {
        Self(now << 1 | queue as u32)
    }

    fn queue(self) -> Queue {
        if self.0 & 1 == 0 { Queue::Window } else { Queue::Main }
    }

    fn age(self, now: u32) -> usize {
        (now.wrapping_sub(self.0 >> 1) & (u32::MAX >> 1)) as usize
    }
}

#[derive(Default)]
pub(crate) struct Adaptive {
    links: Links,
    window: List,
    main: List,
    stamps: Column<Stamp>,
    ghosts: Ghosts,
    now: u32,
    /// The length that the window aims for, times [`PLACE`].
    share: usize,
    /// How long main's next victim had gone unused at the last eviction, or zero if none was found.
    idle: usize,
}

impl Adaptive {
    fn len(&self) -> usize {
        self.window.len() + self.main.len()
    }

    /// The length that the window aims for. Each queue keeps enough to show that it deserves more.
    #[inline(always)]
    fn target(&self) -> usize {
        let len = self.len();
        (self.share / PLACE).clamp(len / 128, len - len / 8).max(MIN_WINDOW.min(len))
    }

    // Inlined so that `queue` is a constant on the path of a plain miss.
    #[inline(always)]
    fn push(&mut self, queue: Queue, id: u32) {
        self.stamps.set(id, Stamp::new(queue, self.now));
        match queue {
            Queue::Window => self.window.push_back(&mut self.links, id),
            Queue::Main => self.main.push_back(&mut self.links, id),
        }
    }

    #[inline(always)]
    fn unlink(&mut self, queue: Queue, id: u32) {
        match queue {
            Queue::Window => self.window.remove(&mut self.links, id),
            Queue::Main => self.main.remove(&mut self.links, id),
        }
    }

    #[inline(never)]
    fn move_to(&mut self, queue: Queue, id: u32) {
        self.remove(id);
        self.push(queue, id);
    }

    /// Turns an entry of `queue` into a ghost.
    #[inline(always)]
    fn bury(&mut self, entries: &impl Entries, queue: Queue, id: u32) -> u32 {
        self.ghosts.add(entries.hash(id), queue, self.len());
        self.unlink(queue, id);
        id
    }

    /// Places a key that returns `late` evictions after it left `queue`, and learns from it.
    #[inline(never)]
    fn readmit(&mut self, id: u32, queue: Queue, late: usize) {
        let near_miss = late <= self.len() / 8;
        let lap = self.window.front().map_or(0, |id| self.stamps[id].age(self.now));
        // The margin covers the ghosts' coarse times, and stops equals from trading places.
        let beats_main = lap + late < self.idle - self.idle / 4;
        let (change, home) = match queue {
            Queue::Main if near_miss => (-(PLACE as isize), Queue::Window),
            Queue::Main => (0, Queue::Window),
            // Main makes better use of the room, however narrow the miss. Were the window to grow
            // here, a loop just too long for the cache would take all of it and never hit.
            Queue::Window if !beats_main => (-1, Queue::Window),
            Queue::Window if near_miss => (PLACE as isize, Queue::Main),
            // Only a much longer window would have kept it, if any that fits.
            Queue::Window => (isize::from(late < self.main.len()), Queue::Main),
        };
        let share = self.target() * PLACE + self.share % PLACE;
        self.share = share.saturating_add_signed(change);
        self.push(home, id);
    }

    /// Moves used entries off the front of the window, for as long as it is `target` long.
    #[inline(always)]
    fn turn_window(&mut self, entries: &impl Entries, target: usize) {
        for _ in 0..MAX_MOVES {
            let Some(id) = self.window.front().filter(|_| self.window.len() >= target) else {
                return;
            };
            match entries.mark(id) {
                0 => return,
                1 => self.move_to(Queue::Window, id),
                _ => self.move_to(Queue::Main, id),
            }
            entries.set_mark(id, 0);
        }
    }

    /// Turns main's clock until an unused entry is at its front, and returns that one.
    #[inline(always)]
    fn turn_main(&mut self, entries: &impl Entries) -> Option<u32> {
        for _ in 0..MAX_MOVES {
            let id = self.main.front()?;
            match entries.mark(id) {
                0 => return Some(id),
                uses => entries.set_mark(id, uses - 1),
            }
            self.move_to(Queue::Main, id);
        }
        None
    }
}

impl Evictor for Adaptive {
    #[inline(always)]
    fn insert(&mut self, id: u32, hash: u32, _cost: u64) {
        self.now = self.now.wrapping_add(1);
        match self.ghosts.take(hash) {
            None => self.push(Queue::Window, id),
            Some((queue, late)) => self.readmit(id, queue, late),
        }

        // While there is room, main fills untested. Once the cache has been full, the window may run
        // over a little, or entries of uneven weight would pump a scan through main.
        let slack = self.ghosts.span() / 8;
        let overflows = self.window.len() > slack && self.window.len() > self.target() + slack;
        if let Some(oldest) = self.window.front().filter(|_| overflows) {
            self.move_to(Queue::Main, oldest);
        }
    }

    fn remove(&mut self, id: u32) {
        self.unlink(self.stamps[id].queue(), id);
    }

    #[inline(always)]
    fn evict(&mut self, entries: &impl Entries) -> Option<u32> {
        let target = self.target();
        self.turn_window(entries, target);
        let unused = self.turn_main(entries);
        self.idle = unused.map_or(0, |id| self.stamps[id].age(self.now));

        let spare_window = self.window.len() < target && unused.is_some();
        match self.window.front() {
            Some(victim) if !spare_window => Some(self.bury(entries, Queue::Window, victim)),
            _ => Some(self.bury(entries, Queue::Main, self.main.front()?)),
        }
    }
}
