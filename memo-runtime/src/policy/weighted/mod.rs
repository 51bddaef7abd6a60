//! The default policy for a cache with `weight`. Of two entries that are used equally often, it
//! keeps the lighter, which earns its hits with less room.
//!
//! It has the window, the main queue and the ghosts of the [`adaptive`](super::adaptive) policy, and
//! with equal weights it makes nearly the same choices. These are the differences:
//!
//! - In each [`queue`], an entry of half the weight waits twice as long for its next hit. So entries
//!   are ranked by uses over weight, as in GDSF (Cherkasova, 1998).
//! - A new entry that is much lighter than the average skips the window, because a single use
//!   already gives it the rank of an average entry that has several.
//! - A heavy entry that reaches the highest frequency is ranked as an average one for its next turn.
//! - The window's target is a share of the weight, not a number of entries.
//! - The shards compare their victims on a [`Board`]. A small shard does so for every eviction. A
//!   large one is a fair sample of the cache, so it mostly evicts its own entries without asking.

mod board;
mod queue;
#[cfg(all(test, not(memo_shuttle)))]
mod tests;

use std::sync::Arc;

pub(crate) use self::board::Board;
use self::board::window_is_full;
use self::queue::{Class, Node, RankedQueue};
use super::ghosts::{Ghost, Ghosts, Queue};
use super::{EvictionPolicy, MAX_FREQUENCY, MAX_MOVES, PolicyEntries};
use crate::collections::Links;

/// A shard with fewer entries than this turns to the board for every change.
const LARGE_SHARD: usize = 32;
/// A large shard may evict or change one in this many of its entries before it does so again.
const ENTRIES_PER_UNCHECKED_CHANGE: usize = 16;
/// A new entry skips the window if the average entry is more than this many times as heavy.
const SKIP_WINDOW_RATIO: u128 = 2;
/// In a window of more entries than this, no single entry is likely to decide the weight.
const LONG_WINDOW: usize = 16;
/// The part of an entry by which weak evidence moves the window's target.
const WEAK_EVIDENCE: f64 = 1.0 / 16.0;

/// The shards whose entries a victim must rank below.
#[derive(Clone, Copy)]
pub(crate) enum Among {
    OwnShard,
    AllShards { spared: Option<usize> },
}

pub(crate) struct Weighted {
    links: Links<Node>,
    /// Indexed by [`Queue`].
    queues: [RankedQueue; 2],
    ghosts: Ghosts,
    /// The number of insertions so far. It wraps around.
    now: u32,
    /// The class of the latest new entry that had any weight.
    latest_class: Class,
    /// The class of the average weight of all entries, as the board last gave it.
    average_class: Class,
    /// A copy of the board's.
    window_share: f64,
    /// By how many entries the ghosts have asked the window to grow since the last post.
    window_growth: f64,
    changes_since_post: usize,
    /// How many more entries the shard may evict before it compares a victim with the others'.
    unchecked_evictions: usize,
    board: Arc<Board>,
    shard: usize,
}

impl Weighted {
    /// Makes an empty policy for shard number `shard`, and tells the board so.
    pub(super) fn new(board: Arc<Board>, shard: usize) -> Self {
        let mut policy = Self {
            links: Links::default(),
            queues: Default::default(),
            ghosts: Ghosts::default(),
            now: 0,
            latest_class: Class::default(),
            average_class: Class::default(),
            window_share: 0.0,
            window_growth: 0.0,
            changes_since_post: 0,
            unchecked_evictions: 0,
            board,
            shard,
        };
        policy.sync_with_board();
        policy
    }

    fn queue(&self, queue: Queue) -> &RankedQueue {
        &self.queues[queue as usize]
    }

    fn len(&self) -> usize {
        self.queue(Queue::Window).len() + self.queue(Queue::Main).len()
    }

    fn weight(&self) -> u64 {
        self.queue(Queue::Window).weight().wrapping_add(self.queue(Queue::Main).weight())
    }

    /// Posts this shard's state, and takes over what the other shards have posted.
    fn sync_with_board(&mut self) {
        self.board.post(self.shard, &self.queues);
        self.board.raise_floors(&mut self.queues);
        let (len, weight) = self.board.len_and_weight();
        let len = len.max(1) as f64;
        self.average_class = Class::of(((weight / len) as u64).max(1));
        if self.window_growth != 0.0 {
            self.board.grow_window(std::mem::take(&mut self.window_growth) / len);
        }
        self.window_share = self.board.window_share();
        self.changes_since_post = 0;
    }

    fn max_unchecked_changes(&self) -> usize {
        if self.len() < LARGE_SHARD { 0 } else { self.len() / ENTRIES_PER_UNCHECKED_CHANGE }
    }

    fn next_change_is_posted(&self) -> bool {
        self.changes_since_post >= self.max_unchecked_changes()
    }

    /// Counts an entry that has come or gone.
    fn count_change(&mut self) {
        if self.next_change_is_posted() {
            self.sync_with_board();
        } else {
            self.changes_since_post += 1;
        }
    }

    #[inline]
    fn push(&mut self, queue: Queue, id: u32, weight: u64, class: Class) {
        let node = Node { rank: 0.0, joined: self.now, class, queue };
        self.queues[queue as usize].push(&mut self.links, id, weight, node);
    }

    /// Takes out an entry that has reached the front of its queue.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pop(&mut self, id: u32, weight: u64) -> Node {
        let node = self.links.data(id);
        let queue = &mut self.queues[node.queue as usize];
        queue.raise_floor(node.rank);
        queue.remove(&mut self.links, id, weight);
        node
    }

    /// Gives the front of a queue another turn if it has had hits, and returns whether it did.
    #[inline]
    fn spare_if_used(&mut self, entries: &impl PolicyEntries, id: u32) -> bool {
        let frequency = entries.frequency(id);
        if frequency != 0 {
            self.requeue(entries, id, frequency);
        }
        frequency != 0
    }

    /// Moves an entry that has had hits from the front of its queue to the back of one.
    fn requeue(&mut self, entries: &impl PolicyEntries, id: u32, frequency: u32) {
        let weight = entries.weight(id);
        let node = self.pop(id, weight);
        let mut class = if weight == 0 { node.class } else { Class::of(weight) };
        let (to, mut frequency_left) = match node.queue {
            Queue::Window if frequency == 1 => (Queue::Window, 0),
            Queue::Window => (Queue::Main, 0),
            Queue::Main => (Queue::Main, frequency - 1),
        };
        // A heavy entry may need more hits to earn its room than its frequency can count. So at the
        // highest frequency it gets the wait of an average entry, and pays more for that.
        if frequency == u32::from(MAX_FREQUENCY) && class > self.average_class {
            (class, frequency_left) = (self.average_class, 1);
        }
        entries.set_frequency(id, frequency_left);
        self.push(to, id, weight, class);
    }

    /// The room that `id` has taken since it joined its queue: its weight times its wait.
    fn room_taken(&self, id: u32) -> f64 {
        let node = self.links.data(id);
        f64::from(self.now.wrapping_sub(node.joined)) * node.class.weight()
    }

    /// The room that the main queue's next victim has taken without a hit.
    fn room_wasted_in_main(&mut self, entries: &impl PolicyEntries) -> f64 {
        for _ in 0..MAX_MOVES {
            let Some(id) = self.queue(Queue::Main).front() else { return f64::INFINITY };
            if !self.spare_if_used(entries, id) {
                return self.room_taken(id);
            }
        }
        0.0
    }

    /// Chooses the queue for a key that was evicted `from` a queue about `distance` evictions ago,
    /// and adjusts the window's target by what that shows. The reasons are those of the adaptive
    /// policy, with each time multiplied by a weight.
    fn readmit(
        &mut self,
        entries: &impl PolicyEntries,
        class: Class,
        from: Queue,
        distance: usize,
    ) -> Queue {
        let near_miss = distance <= (self.len() / 8).max(1);
        if from == Queue::Main {
            if near_miss {
                self.window_growth -= 1.0;
            }
            return Queue::Window;
        }
        let room_in_window =
            self.queue(Queue::Window).front().map_or(0.0, |id| self.room_taken(id));
        let room_for_a_hit = room_in_window + distance as f64 * class.weight();
        // The margin of a quarter stops equally good keys from replacing each other.
        if room_for_a_hit >= 0.75 * self.room_wasted_in_main(entries) {
            self.window_growth -= WEAK_EVIDENCE;
            return Queue::Window;
        }
        if near_miss {
            self.window_growth += 1.0;
        } else if distance < self.queue(Queue::Main).len() {
            self.window_growth += WEAK_EVIDENCE;
        }
        Queue::Main
    }

    /// Whether this shard's window has reached `share`, if the other shards are like this one.
    fn window_has_reached(&self, share: f64) -> bool {
        let [window, main] = &self.queues;
        let len = window.len() * self.board.shard_count();
        window_is_full(len, window.weight() as f64, main.weight() as f64, share)
    }

    /// Moves the front of the window to the main queue if the window is too heavy. This fills the
    /// main queue while the cache has room. Once the cache has been full, the window must also be
    /// long, so that one heavy value cannot push its neighbours through the main queue.
    fn spill_window(&mut self, entries: &impl PolicyEntries) {
        let has_been_full = self.ghosts.sized_for() != 0;
        let (min_len, margin) = if has_been_full { (LONG_WINDOW, 1.0 / 8.0) } else { (1, 0.0) };
        let window = self.queue(Queue::Window);
        if window.len() > min_len && self.window_has_reached(self.window_share + margin) {
            if let Some(id) = window.front() {
                let weight = entries.weight(id);
                let class = self.pop(id, weight).class;
                self.push(Queue::Main, id, weight, class);
            }
        }
    }

    /// Returns the queue that should lose its front, or `None` if another shard should evict.
    #[inline]
    fn queue_to_evict_from(&self, among: Among) -> Option<Queue> {
        let Among::AllShards { spared } = among else {
            let from_window =
                self.window_has_reached(self.window_share) || self.queue(Queue::Main).len() == 0;
            return Some(if from_window { Queue::Window } else { Queue::Main });
        };
        let (shard, queue) = self.board.choose(spared)?;
        (shard == self.shard).then_some(queue)
    }

    /// Advances the queues to an entry that has had no hits, and returns it without evicting it.
    /// Returns `None` if the shard is empty, or if another shard `among` those has a better victim.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn next_victim(
        &mut self,
        entries: &impl PolicyEntries,
        among: Among,
    ) -> Option<u32> {
        for _ in 0..MAX_MOVES {
            let queue = self.queue_to_evict_from(among)?;
            let front = self.queue(queue).front();
            if front.is_some_and(|id| !self.spare_if_used(entries, id)) {
                return front;
            }
            if let Among::AllShards { .. } = among {
                self.sync_with_board();
            }
        }
        self.queue(Queue::Window).front().or(self.queue(Queue::Main).front())
    }

    /// Forgets the entry that [`Self::next_victim`] has returned.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn evict_victim(&mut self, entries: &impl PolicyEntries, id: u32, among: Among) {
        self.ghosts.fit(self.len());
        let queue = self.pop(id, entries.weight(id)).queue;
        self.ghosts.add_evicted(entries.hash(id), queue);
        match among {
            Among::OwnShard => self.count_change(),
            // Otherwise the board would go on choosing this shard.
            Among::AllShards { .. } => self.sync_with_board(),
        }
    }

    #[inline]
    fn evict_among(&mut self, entries: &impl PolicyEntries, among: Among) -> Option<u32> {
        let id = self.next_victim(entries, among)?;
        self.evict_victim(entries, id, among);
        Some(id)
    }
}

impl EvictionPolicy for Weighted {
    fn insert(&mut self, entries: &impl PolicyEntries, id: u32, hash: u32, _cost: u64) {
        if self.next_change_is_posted() {
            self.board.raise_floors(&mut self.queues);
        }
        self.now = self.now.wrapping_add(1);
        let weight = entries.weight(id);
        // An entry that weighs nothing is treated like the one before it. If it were favoured, such
        // entries would never leave, although they do take memory.
        let mut is_light = false;
        if weight != 0 {
            self.latest_class = Class::of(weight);
            is_light = u128::from(weight) * SKIP_WINDOW_RATIO * (self.len() as u128)
                < self.weight().into();
        }
        let class = self.latest_class;
        let queue = match self.ghosts.take(hash) {
            None => Queue::Window,
            Some(Ghost::Evicted { queue, distance }) => {
                self.readmit(entries, class, queue, distance)
            }
            Some(Ghost::Removed { frequency }) => {
                entries.set_frequency(id, frequency);
                Queue::Main
            }
        };
        self.push(if is_light { Queue::Main } else { queue }, id, weight, class);
        self.spill_window(entries);
        self.count_change();
    }

    fn remove(&mut self, entries: &impl PolicyEntries, id: u32) {
        let queue = self.links.data(id).queue;
        self.queues[queue as usize].remove(&mut self.links, id, entries.weight(id));
        let frequency = entries.frequency(id);
        if queue == Queue::Main && frequency != 0 {
            self.ghosts.add_removed(entries.hash(id), frequency);
        }
        self.count_change();
    }

    fn evict(&mut self, entries: &impl PolicyEntries) -> Option<u32> {
        self.evict_among(entries, Among::OwnShard)
    }

    /// The shard must evict until its own entries leave room for the new one. So the other shards
    /// can always free the rest, and the new entry need never be the victim.
    fn evict_or_defer(&mut self, entries: &impl PolicyEntries, max_weight: u64) -> Option<u32> {
        // A shard whose window is empty would take from its main queue, which is rarely the best.
        let may_skip_check = self.unchecked_evictions != 0 && self.queue(Queue::Window).len() != 0;
        if may_skip_check || self.weight() > max_weight {
            self.unchecked_evictions = self.unchecked_evictions.saturating_sub(1);
            return self.evict(entries);
        }
        self.unchecked_evictions = self.max_unchecked_changes();
        self.evict_among(entries, Among::AllShards { spared: None })
    }

    fn entries(&self) -> Vec<(u32, u64)> {
        let [window, main] = self.queues.each_ref().map(|queue| queue.sorted(&self.links));
        main.into_iter().chain(window).map(|id| (id, 0)).collect()
    }
}
