//! The board, on which the shards of a weighted cache compare their victims.
//!
//! All shards share one capacity, and the number of entries cannot be known in advance. A shard may
//! hold only two entries, or get a value that outweighs all of them. So the best victim is often in
//! another shard. Each shard posts the size and the lowest rank of its two queues here, and the
//! board chooses as if there were one window and one main queue.
//!
//! The board takes no lock and may be a little out of date. That can cost a hit, but the capacity
//! never depends on it. So its atomics are the standard ones, and add no steps to a schedule check.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::queue::RankedQueue;
use crate::policy::ghosts::Queue;
use crate::policy::{MIN_WINDOW, Policy};

/// The bounds of the window's share of the weight. Each queue keeps some, so that it can still show
/// that it should grow.
const MIN_WINDOW_SHARE: f64 = 1.0 / 128.0;
const MAX_WINDOW_SHARE: f64 = 7.0 / 8.0;

/// A number that is never negative, so its bits are ordered as its values are.
#[derive(Default)]
struct AtomicF64(AtomicU64);

impl AtomicF64 {
    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Relaxed);
    }

    fn raise_to(&self, value: f64) {
        if value > self.get() {
            self.0.fetch_max(value.to_bits(), Relaxed);
        }
    }
}

#[derive(Default)]
struct QueuePost {
    len: AtomicUsize,
    weight: AtomicF64,
    lowest_rank: AtomicF64,
}

/// What one shard has posted about each [`Queue`], on a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct ShardPost([QueuePost; 2]);

pub(crate) struct Board {
    shards: Box<[ShardPost]>,
    /// The highest floor of any shard, for each queue. Ranks are comparable because every shard
    /// keeps up with these.
    floors: [AtomicF64; 2],
    /// The part of the total weight that the window aims for.
    window_share: AtomicF64,
}

impl Board {
    /// Makes a board if a cache with these options runs the weighted policy.
    pub(crate) fn for_cache(
        policy: Policy,
        has_weight: bool,
        shard_count: usize,
    ) -> Option<Arc<Self>> {
        if policy != Policy::Adaptive || !has_weight {
            return None;
        }
        Some(Arc::new(Self {
            shards: (0..shard_count).map(|_| ShardPost::default()).collect(),
            floors: Default::default(),
            window_share: AtomicF64(AtomicU64::new(MIN_WINDOW_SHARE.to_bits())),
        }))
    }

    pub(super) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    pub(super) fn post(&self, shard: usize, queues: &[RankedQueue; 2]) {
        for (index, queue) in queues.iter().enumerate() {
            let post = &self.shards[shard].0[index];
            post.len.store(queue.len(), Relaxed);
            post.weight.set(queue.weight() as f64);
            post.lowest_rank.set(queue.lowest_rank());
            self.floors[index].raise_to(queue.floor());
        }
    }

    /// Raises the floors of a shard's queues to those of the cache.
    pub(super) fn raise_floors(&self, queues: &mut [RankedQueue; 2]) {
        for (queue, floor) in queues.iter_mut().zip(&self.floors) {
            queue.raise_floor(floor.get());
        }
    }

    pub(super) fn window_share(&self) -> f64 {
        self.window_share.get()
    }

    /// The number of entries in all shards, and their total weight.
    pub(super) fn len_and_weight(&self) -> (usize, f64) {
        let (mut len, mut weight) = (0, 0.0);
        for post in self.shards.iter().flat_map(|shard| &shard.0) {
            len += post.len.load(Relaxed);
            weight += post.weight.get();
        }
        (len, weight)
    }

    /// Adds `change`, which may be negative, to the window's share.
    pub(super) fn grow_window(&self, change: f64) {
        let share = self.window_share() + change;
        self.window_share.set(share.clamp(MIN_WINDOW_SHARE, MAX_WINDOW_SHARE));
    }

    /// Returns the shard that has the best victim, but never the `spared` one.
    pub(crate) fn shard_to_evict_from(&self, spared: Option<usize>) -> Option<usize> {
        self.choose(spared).map(|(shard, _)| shard)
    }

    /// As [`Self::shard_to_evict_from`], with the victim's queue.
    pub(super) fn choose(&self, spared: Option<usize>) -> Option<(usize, Queue)> {
        let (mut window_len, mut window_weight, mut main_weight) = (0, 0.0, 0.0);
        for ShardPost([window, main]) in &self.shards {
            window_len += window.len.load(Relaxed);
            window_weight += window.weight.get();
            main_weight += main.weight.get();
        }
        let [first, second] =
            if window_is_full(window_len, window_weight, main_weight, self.window_share()) {
                [Queue::Window, Queue::Main]
            } else {
                [Queue::Main, Queue::Window]
            };
        self.lowest_ranked(first, spared).or_else(|| self.lowest_ranked(second, spared))
    }

    fn lowest_ranked(&self, queue: Queue, spared: Option<usize>) -> Option<(usize, Queue)> {
        let (mut lowest, mut lowest_rank) = (None, f64::INFINITY);
        for (shard, posts) in self.shards.iter().enumerate() {
            let post = &posts.0[queue as usize];
            let rank = post.lowest_rank.get();
            if rank < lowest_rank && post.len.load(Relaxed) != 0 && spared != Some(shard) {
                (lowest, lowest_rank) = (Some((shard, queue)), rank);
            }
        }
        lowest
    }
}

/// Whether a window of `len` entries and this `weight` has reached its `share` of the total weight.
pub(super) fn window_is_full(len: usize, weight: f64, main_weight: f64, share: f64) -> bool {
    len >= MIN_WINDOW && weight >= (weight + main_weight) * share
}
