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
//! - A used key of main that is invalidated, replaced or expires has lost only its value. Once the
//!   cache has been full it leaves a ghost too, by which it returns to main.
//!
//! Time is counted in insertions.

mod ghosts;
#[cfg(test)]
mod tests;

use self::ghosts::{Ghost, Ghosts, Queue};
use super::{Entries, Evict};
use crate::collections::{Links, List};

/// The most entries that one eviction moves in each queue.
const MAX_MOVES: usize = 16;
/// A recursion asks again for its last few results, and takes exponential time without them.
const MIN_WINDOW: usize = 4;
/// One place in the window, in the units of [`Adaptive::share`]. Weak evidence is worth one unit.
const PLACE: usize = 16;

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
    links: Links<Stamp>,
    window: List,
    main: List,
    now: u32,
    /// The length that the window aims for, times [`PLACE`].
    share: usize,
    /// The [`Self::target`] at an eviction from `fitted` entries. Zero entries if `share` has changed.
    goal: u32,
    fitted: u32,
    ghosts: Ghosts,
}

impl Adaptive {
    fn len(&self) -> usize {
        self.window.len() + self.main.len()
    }

    /// The length that the window aims for. Each queue keeps enough to show that it deserves more.
    fn target(&self) -> usize {
        let len = self.len();
        (self.share / PLACE).max(len / 128).min(len - len / 8).max(MIN_WINDOW.min(len))
    }

    /// Works out what evictions from this many entries have in common.
    #[inline(never)]
    fn fit(&mut self) {
        (self.goal, self.fitted) = (self.target() as u32, self.len() as u32);
        self.ghosts.fit(self.len());
    }

    fn list(&mut self, queue: Queue) -> (&mut List, &mut Links<Stamp>) {
        (if queue == Queue::Window { &mut self.window } else { &mut self.main }, &mut self.links)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn push(&mut self, queue: Queue, id: u32) {
        let stamp = Stamp::new(queue, self.now);
        let (list, links) = self.list(queue);
        list.push_back(links, id, stamp);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pop(&mut self, queue: Queue) -> Option<u32> {
        let (list, links) = self.list(queue);
        list.pop_front(links)
    }

    /// Moves the front of one queue to the back of another, or of the same.
    #[inline(never)]
    fn pass(&mut self, from: Queue, to: Queue) {
        if let Some(id) = self.pop(from) {
            self.push(to, id);
        }
    }

    fn age(&self, id: u32) -> usize {
        self.links.note(id).age(self.now)
    }

    /// Places a key that returns `late` evictions after it left `queue`, and learns from it.
    #[inline(never)]
    fn readmit(&mut self, entries: &impl Entries, id: u32, queue: Queue, late: usize) {
        let near_miss = late <= self.len() / 8;
        let lap = self.window.front().map_or(0, |id| self.age(id));
        // The margin covers the ghosts' coarse times, and stops equals from trading places.
        let idle = self.turn_main(entries).map_or(0, |id| self.age(id));
        let beats_main = lap + late < idle - idle / 4;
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
        (self.share, self.fitted) = (share.saturating_add_signed(change), 0);
        self.push(home, id);
    }

    /// Gives a removed key its place back.
    fn reinstate(&mut self, entries: &impl Entries, id: u32, uses: u32) {
        self.push(Queue::Main, id);
        entries.set_mark(id, uses);
    }

    /// The front of the window, if the window is long enough to give it up.
    fn due(&self) -> Option<u32> {
        if self.window.len() < self.goal as usize { None } else { self.window.front() }
    }

    /// Moves used entries off the front of the window, for as long as they are due.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn turn_window(&mut self, entries: &impl Entries) {
        for _ in 0..MAX_MOVES {
            let Some(id) = self.due() else { return };
            match entries.mark(id) {
                0 => return,
                uses => {
                    self.pass(Queue::Window, if uses == 1 { Queue::Window } else { Queue::Main })
                }
            }
            entries.set_mark(id, 0);
        }
    }

    /// Turns main's clock until an unused entry is at its front, and returns that one.
    #[inline(never)]
    fn turn_main(&mut self, entries: &impl Entries) -> Option<u32> {
        for _ in 0..MAX_MOVES {
            let id = self.main.front()?;
            match entries.mark(id) {
                0 => return Some(id),
                uses => entries.set_mark(id, uses - 1),
            }
            self.pass(Queue::Main, Queue::Main);
        }
        None
    }

    /// While there is room, main fills untested. Once the cache has been full, the window may run
    /// over a little, or entries of uneven weight would pump a scan through main.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn spill(&mut self) {
        let target =
            if self.len() == self.fitted as usize { self.goal as usize } else { self.target() };
        if self.window.len() > target + self.ghosts.span() / 8 {
            self.pass(Queue::Window, Queue::Main);
        }
    }
}

impl Evict for Adaptive {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn insert(&mut self, entries: &impl Entries, id: u32, hash: u32, _cost: u64) {
        self.now = self.now.wrapping_add(1);
        match self.ghosts.take(hash) {
            None => self.push(Queue::Window, id),
            Some(Ghost::Evicted { queue, late }) => self.readmit(entries, id, queue, late),
            Some(Ghost::Removed { uses }) => self.reinstate(entries, id, uses),
        }
        self.spill();
    }

    #[inline]
    fn likely_victim(&self) -> Option<u32> {
        self.window.front()
    }

    #[inline]
    fn prefetch(&self, hash: u32) {
        self.ghosts.prefetch(hash);
        self.window.prefetch_ends(&self.links);
    }

    fn entries(&self) -> Vec<(u32, u64)> {
        self.main.iter(&self.links).chain(self.window.iter(&self.links)).map(|id| (id, 0)).collect()
    }

    fn remove(&mut self, entries: &impl Entries, id: u32) {
        let (queue, uses) = (self.links.note(id).queue(), entries.mark(id));
        let (list, links) = self.list(queue);
        list.remove(links, id);
        // Without the test for uses, keys that are only ever written could fill main.
        if queue == Queue::Main && uses != 0 {
            self.ghosts.add_removed(entries.hash(id), uses);
        }
    }

    /// Evicts from the window if it is long enough, or main has nothing unused.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict(&mut self, entries: &impl Entries) -> Option<u32> {
        if self.len() != self.fitted as usize {
            self.fit();
        }
        self.turn_window(entries);
        let window =
            self.due().is_some() || self.turn_main(entries).is_none() && self.window.len() != 0;
        let queue = if window { Queue::Window } else { Queue::Main };
        let id = self.pop(queue)?;
        self.ghosts.add(entries.hash(id), queue);
        Some(id)
    }
}
