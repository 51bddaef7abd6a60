//! The default policy, which finds its own balance between recency and frequency.
//!
//! Entries are in two first-in, first-out queues. A hit only raises the entry's frequency, so it
//! needs no lock. Time is counted in insertions.
//!
//! - A new entry joins the *window* queue. If it reaches the front without a hit, it is evicted, so
//!   a scan passes through the window and disturbs nothing else. With one hit it goes round the
//!   window again, and with more it moves to the main queue.
//! - The *main* queue uses the CLOCK algorithm. The entry at its front is the next victim if its
//!   frequency is zero. Otherwise it loses one from its frequency and moves to the back.
//! - Evicted keys are remembered as [`Ghosts`]. A key that was evicted from the window returns
//!   straight to the main queue if the time between its two uses is shorter than the time for which
//!   that queue's next victim has been idle. This test comes from LIRS. With it, a loop that is too
//!   long for the cache keeps a fixed part of its keys, where LRU would keep none.
//! - Ghosts also set the size of the window, as in ARC. If a key returns soon after a queue evicted
//!   it, that queue grows by one entry and the other shrinks.
//! - A key in the main queue that has had hits stays protected when its value is invalidated,
//!   replaced or expired. Once the cache has been full, such a key leaves a ghost too, through
//!   which it returns to the main queue.

#[cfg(test)]
mod tests;

use super::ghosts::{Ghost, Ghosts, Queue};
use super::{EvictionPolicy, MAX_MOVES, MIN_WINDOW, PolicyEntries};
use crate::collections::{Links, List};

/// The size of one entry in [`Adaptive::window_units`]. Strong evidence moves the window's target
/// by a whole entry, and weak evidence by one unit.
const UNITS_PER_ENTRY: usize = 16;

/// An entry's queue, in the lowest bit, and the time at which it last joined the back of that
/// queue.
#[derive(Clone, Copy, Default)]
struct QueueStamp(u32);

impl QueueStamp {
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
    links: Links<QueueStamp>,
    window: List,
    main: List,
    /// The number of insertions so far. It wraps around.
    now: u32,
    /// The length that the window aims for, multiplied by [`UNITS_PER_ENTRY`].
    window_units: usize,
    /// The result of [`Self::window_target`] when there are `cached_len` entries. A full cache has
    /// the same length at every eviction, so it rarely computes the target.
    cached_target: u32,
    /// Zero if `window_units` has changed since `cached_target` was computed.
    cached_len: u32,
    ghosts: Ghosts,
}

impl Adaptive {
    fn len(&self) -> usize {
        self.window.len() + self.main.len()
    }

    /// Returns the length that the window aims for. Each queue keeps a minimum length, so that it
    /// can still show that it should grow.
    fn window_target(&self) -> usize {
        let len = self.len();
        (self.window_units / UNITS_PER_ENTRY)
            .max(len / 128)
            .min(len - len / 8)
            .max(MIN_WINDOW.min(len))
    }

    /// Recomputes the window's target, and resizes the ghosts, for the current number of entries.
    #[inline(never)]
    fn refresh_cached_target(&mut self) {
        self.cached_target = self.window_target() as u32;
        self.cached_len = self.len() as u32;
        self.ghosts.fit(self.len());
    }

    fn list(&mut self, queue: Queue) -> (&mut List, &mut Links<QueueStamp>) {
        (if queue == Queue::Window { &mut self.window } else { &mut self.main }, &mut self.links)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn push(&mut self, queue: Queue, id: u32) {
        let stamp = QueueStamp::new(queue, self.now);
        let (list, links) = self.list(queue);
        list.push_back(links, id, stamp);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pop(&mut self, queue: Queue) -> Option<u32> {
        let (list, links) = self.list(queue);
        list.pop_front(links)
    }

    /// Moves the front entry of `from` to the back of `to`, which may be the same queue.
    #[inline(never)]
    fn move_front(&mut self, from: Queue, to: Queue) {
        if let Some(id) = self.pop(from) {
            self.push(to, id);
        }
    }

    /// Returns how many insertions ago `id` joined the back of its queue.
    fn age(&self, id: u32) -> usize {
        self.links.data(id).age(self.now)
    }

    /// Inserts a key that was evicted from `queue` about `distance` evictions ago, and adjusts the
    /// window's target by what that shows.
    #[inline(never)]
    fn readmit(&mut self, entries: &impl PolicyEntries, id: u32, queue: Queue, distance: usize) {
        let near_miss = distance <= self.len() / 8;
        let window_time = self.window.front().map_or(0, |id| self.age(id));
        // The margin of a quarter allows for the ghosts' coarse times, and stops equally good keys
        // from replacing each other.
        let main_idle_time = self.advance_main(entries).map_or(0, |id| self.age(id));
        let beats_main = window_time + distance < main_idle_time - main_idle_time / 4;
        let (change, destination) = match queue {
            Queue::Main if near_miss => (-(UNITS_PER_ENTRY as isize), Queue::Window),
            Queue::Main => (0, Queue::Window),
            // The main queue makes better use of the room, even after a near miss. If the window
            // grew here, a loop slightly too long for the cache would fill the window and never
            // hit.
            Queue::Window if !beats_main => (-1, Queue::Window),
            Queue::Window if near_miss => (UNITS_PER_ENTRY as isize, Queue::Main),
            // Only a much longer window would have kept the key. That is weak evidence, and none if
            // such a window would not fit.
            Queue::Window => (isize::from(distance < self.main.len()), Queue::Main),
        };
        let window_units =
            self.window_target() * UNITS_PER_ENTRY + self.window_units % UNITS_PER_ENTRY;
        self.window_units = window_units.saturating_add_signed(change);
        self.cached_len = 0;
        self.push(destination, id);
    }

    /// Returns a removed key to the main queue, with the frequency that it had.
    fn reinstate(&mut self, entries: &impl PolicyEntries, id: u32, frequency: u32) {
        self.push(Queue::Main, id);
        entries.set_frequency(id, frequency);
    }

    /// Returns the front of the window, if the window has reached its target length.
    fn window_candidate(&self) -> Option<u32> {
        if self.window.len() < self.cached_target as usize { None } else { self.window.front() }
    }

    /// Moves entries that have had hits off the front of the window, while the window is long
    /// enough.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn advance_window(&mut self, entries: &impl PolicyEntries) {
        for _ in 0..MAX_MOVES {
            let Some(id) = self.window_candidate() else { return };
            match entries.frequency(id) {
                0 => return,
                frequency => self.move_front(
                    Queue::Window,
                    if frequency == 1 { Queue::Window } else { Queue::Main },
                ),
            }
            entries.set_frequency(id, 0);
        }
    }

    /// Advances the main queue's clock until an entry with zero frequency is at the front, and
    /// returns that entry. Returns `None` if the queue is empty, or after [`MAX_MOVES`] moves.
    #[inline(never)]
    fn advance_main(&mut self, entries: &impl PolicyEntries) -> Option<u32> {
        for _ in 0..MAX_MOVES {
            let id = self.main.front()?;
            match entries.frequency(id) {
                0 => return Some(id),
                frequency => entries.set_frequency(id, frequency - 1),
            }
            self.move_front(Queue::Main, Queue::Main);
        }
        None
    }

    /// Evicts from the window if it has reached its target, or if the main queue offers no victim.
    #[inline(never)]
    fn advance_and_evict(&mut self, entries: &impl PolicyEntries) -> Option<u32> {
        if self.len() != self.cached_len as usize {
            self.refresh_cached_target();
        }
        self.advance_window(entries);
        let from_window = self.window_candidate().is_some()
            || (self.advance_main(entries).is_none() && self.window.len() != 0);
        let queue = if from_window { Queue::Window } else { Queue::Main };
        let id = self.pop(queue)?;
        self.ghosts.add_evicted(entries.hash(id), queue);
        Some(id)
    }

    /// Moves the front of the window to the main queue if the window is too long. This fills the
    /// main queue while the cache has room. Once the cache has been full, the window may exceed its
    /// target a little. Otherwise a shard whose length varies would push a scan through the main
    /// queue.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn spill_window(&mut self) {
        let window_target = if self.len() == self.cached_len as usize {
            self.cached_target as usize
        } else {
            self.window_target()
        };
        if self.window.len() > window_target + self.ghosts.sized_for() / 8 {
            self.move_front(Queue::Window, Queue::Main);
        }
    }
}

impl EvictionPolicy for Adaptive {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn insert(&mut self, entries: &impl PolicyEntries, id: u32, hash: u32, _cost: u64) {
        self.now = self.now.wrapping_add(1);
        match self.ghosts.take(hash) {
            None => self.push(Queue::Window, id),
            Some(Ghost::Evicted { queue, distance }) => self.readmit(entries, id, queue, distance),
            Some(Ghost::Removed { frequency }) => self.reinstate(entries, id, frequency),
        }
        self.spill_window();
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

    fn remove(&mut self, entries: &impl PolicyEntries, id: u32) {
        let queue = self.links.data(id).queue();
        let frequency = entries.frequency(id);
        let (list, links) = self.list(queue);
        list.remove(links, id);
        // The key must have had hits, or keys that are only ever written could fill the main queue.
        if queue == Queue::Main && frequency != 0 {
            self.ghosts.add_removed(entries.hash(id), frequency);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict(&mut self, entries: &impl PolicyEntries) -> Option<u32> {
        // Usually the front of the window is the victim, and nothing has to move.
        if self.len() == self.cached_len as usize {
            if let Some(id) = self.window_candidate().filter(|&id| entries.frequency(id) == 0) {
                let hash = entries.hash(id);
                self.pop(Queue::Window);
                self.ghosts.add_evicted(hash, Queue::Window);
                return Some(id);
            }
        }
        self.advance_and_evict(entries)
    }
}
