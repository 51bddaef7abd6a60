//! What all of a cache's shards share: its limits, and how near it is to them.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use once_cell::sync::OnceCell;

use super::config::Config;
use super::hashing::{Place, Seed};
use super::invalidations::Underway;
use super::reads::Reads;
use crate::clock::{Clock, NEVER, nanos};
use crate::copies::Copies;
use crate::policy::Policy;
use crate::raw::{Header, Seats};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, random};
use crate::track::{self, Dependants, Label, Outdated, Owner};

const UNBOUNDED: u64 = u64::MAX;

/// The limits on a value's life, in nanoseconds.
#[cfg(feature = "store")]
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) clock: Clock,
    pub(crate) ttl: u64,
    pub(crate) idle: u64,
    pub(crate) stale: u64,
}

/// In this order, so that what hits read is a cache line away from what changes often.
#[repr(C)]
pub(crate) struct Common {
    seed: Seed,
    pub(super) shards: usize,
    /// Keys have the default hasher and their own equality.
    pub(super) plain_keys: bool,
    /// Keys could hold an [`Identity`](crate::Identity): they have something to drop, and no `eq`.
    pub(super) keys_own: bool,
    /// A key has been seen to hold one.
    pub(super) watched: AtomicBool,
    pub(super) enabled: AtomicBool,
    /// A hit needs to tell nobody but the entry's mark, so a copy can answer it.
    pub(super) may_copy: bool,
    /// Options other than `ttl` have a say in what a value counts for, or in how long it lives.
    pub(super) appraises: bool,
    /// Options other than `ttl` make entries expire.
    expires: bool,
    pub(super) copies: Copies,
    pub(crate) clock: Clock,
    pub(super) reads: Option<Reads>,
    /// No later than any of `dues`, except while `review_due` runs.
    due: AtomicU64,

    pub(crate) config: Arc<Config>,
    ttl: AtomicU64,
    pub(super) idle: u64,
    pub(super) stale: u64,
    jitter: u64,
    pub(super) retry_after: u64,
    capacity: AtomicU64,
    /// When each shard next has an entry to free.
    dues: Box<[AtomicU64]>,
    pub(super) invalidations: Underway,
    /// What lasts as long as the cache, such as its place in the registry.
    pub(crate) ties: OnceCell<Box<dyn Send + Sync>>,
    /// Set once an entry is tracked, or is used by a tracked run.
    owner: OnceCell<Arc<Owner>>,

    /// The total weight of the entries that have a policy.
    load: AtomicU64,
    pub(super) waits: AtomicU64,
    pub(super) failures: AtomicU64,
    /// How many failures the shards remember.
    pub(super) remembered: AtomicU64,
    /// Where the next pass over the shards begins.
    turn: AtomicUsize,
}

impl Common {
    /// `keys_own` says that its keys have something to drop.
    pub(super) fn new(config: Arc<Config>, seats: &Seats, keys_own: bool) -> Self {
        let shards = config.shards();
        Self {
            seed: Seed::random(),
            shards,
            plain_keys: config.hasher.is_none() && !config.own_equality,
            keys_own: keys_own && !config.own_equality,
            watched: AtomicBool::new(false),
            enabled: AtomicBool::new(true),
            may_copy: config.policy == Policy::Adaptive
                && config.idle.is_none()
                && config.hasher.is_none()
                && !config.local,
            appraises: config.hooked || !config.jitter.is_zero(),
            expires: config.idle.map_or(NEVER, nanos) != NEVER || config.expires,
            copies: Copies::default(),
            clock: config.clock,
            reads: (config.policy != Policy::Adaptive).then(|| Reads::new(seats.len())),
            due: AtomicU64::new(NEVER),
            ttl: AtomicU64::new(config.ttl.map_or(NEVER, nanos)),
            idle: config.idle.map_or(NEVER, nanos),
            stale: nanos(config.stale),
            jitter: nanos(config.jitter),
            retry_after: nanos(config.retry_after),
            capacity: AtomicU64::new(config.capacity.map_or(UNBOUNDED, |n| n as u64)),
            dues: (0..shards).map(|_| AtomicU64::new(NEVER)).collect(),
            invalidations: Underway::new(),
            ties: OnceCell::new(),
            owner: OnceCell::new(),
            load: AtomicU64::new(0),
            waits: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            remembered: AtomicU64::new(0),
            turn: AtomicUsize::new(0),
            config,
        }
    }

    #[inline]
    pub(crate) fn place(&self, key: &impl Hash) -> Place {
        self.seed.place(self.config.hasher.as_ref(), key, self.shards)
    }

    #[inline(never)]
    pub(super) fn custom_place(&self, key: impl Hash) -> Place {
        self.place(&key)
    }

    #[inline]
    pub(super) fn default_place(&self, key: &impl Hash) -> Place {
        Place::new(self.seed.hash(key), self.shards)
    }

    #[inline]
    pub(crate) fn name(&self) -> Option<&str> {
        self.config.name.as_deref()
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// Withdraws an entry's copy, if it has one. Readers are excluded from its shard.
    #[inline]
    pub(super) fn withdraw_copy(&self, header: &Header) {
        if header.copied.load(Relaxed) {
            header.copied.store(false, Relaxed);
            self.copies.withdraw(header.hash());
        }
    }

    pub(crate) fn owner(&self) -> &Arc<Owner> {
        self.owner.get_or_init(|| {
            self.clock.0.inspect(|_| track::watch_manual_clocks());
            Arc::new(Owner::new(self.clock))
        })
    }

    pub(super) fn is_in_graph(&self) -> bool {
        self.owner.get().is_some()
    }

    /// The one place that hears of outdated results. Whatever invalidates or replaces entries calls
    /// it once they have left their shards, with no shard locked.
    #[inline]
    pub(super) fn outdate(&self, which: Outdated) -> Option<Dependants> {
        Some(track::outdate(self.owner.get()?, which))
    }

    /// Removes what was made from the entries that the key with `hash` has had. Under `eq` a key has
    /// no lasting hash.
    pub(super) fn outdate_key(&self, hash: u32) -> Option<Dependants> {
        let by_hash = Outdated::Labelled(Label::Key(hash));
        self.outdate(if self.config.own_equality { Outdated::Departed } else { by_hash })
    }

    /// A call was answered by another's run.
    pub(crate) fn count_wait(&self) {
        self.waits.fetch_add(1, Relaxed);
    }

    /// A run returned an error, or panicked.
    pub(crate) fn count_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    /// Every shard, from a different one each time.
    pub(super) fn shards_in_turn(&self) -> impl Iterator<Item = usize> {
        let first = self.turn.fetch_add(1, Relaxed) % self.shards;
        (first..self.shards).chain(0..first)
    }

    #[cfg(feature = "store")]
    pub(crate) fn terms(&self) -> Terms {
        Terms { clock: self.clock, ttl: self.ttl(), idle: self.idle, stale: self.stale }
    }

    #[inline]
    pub(super) fn ttl(&self) -> u64 {
        self.ttl.load(Relaxed)
    }

    /// Whether its options make entries expire.
    #[inline]
    pub(super) fn is_timed(&self) -> bool {
        self.ttl() != NEVER || self.expires
    }

    /// By how much to shorten a life that would last for `lifetime`, or for `ttl` if that is less.
    #[inline]
    pub(crate) fn draw_jitter(&self, lifetime: u64) -> u64 {
        if self.jitter == 0 {
            return 0;
        }
        random() % (self.jitter.min(lifetime.min(self.ttl()) / 2) + 1)
    }

    /// Returns the old one. The caller then visits each shard, and so for `set_capacity`.
    pub(super) fn set_ttl(&self, ttl: u64) -> u64 {
        self.ttl.swap(ttl, SeqCst)
    }

    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub(super) fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity as u64, SeqCst);
    }

    /// The exact policies keep their order even with no bound, in case one is set later. Weights
    /// can add up to more than even `UNBOUNDED`.
    #[inline]
    pub(super) fn needs_policy(&self) -> bool {
        self.capacity() != UNBOUNDED || self.reads.is_some() || self.config.weighted
    }

    /// Adds `weight` to the load if it fits.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn try_load(&self, weight: u64) -> bool {
        let fits = |load: u64| load.checked_add(weight).filter(|&load| load <= self.capacity());
        self.load.fetch_update(SeqCst, SeqCst, fits).is_ok()
    }

    /// Takes `weight` off the load if the load is over capacity.
    pub(super) fn try_unload(&self, weight: u64) -> bool {
        let over = |load: u64| (load > self.capacity()).then(|| load - weight);
        self.load.fetch_update(SeqCst, SeqCst, over).is_ok()
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.load.load(SeqCst) > self.capacity()
    }

    /// An exchange of like for like, the usual case in a full cache, writes nothing.
    #[inline]
    pub(super) fn exchange_load(&self, added: u64, removed: u64) {
        if added != removed {
            self.load.fetch_add(added.wrapping_sub(removed), SeqCst);
        }
    }

    /// When some shard may next have an entry to free.
    #[inline]
    pub(super) fn due(&self) -> u64 {
        self.due.load(Relaxed)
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
