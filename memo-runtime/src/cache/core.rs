//! The cache with its types: locking a shard, and seeing off the entries that leave it.

use std::mem::needs_drop;
use std::ops::Deref;
use std::sync::Arc;

use once_cell::sync::OnceCell;

use super::common::Common;
use super::config::{Config, Hooks};
use super::counts::Summary;
use super::lookup::Lookup;
use super::records::Records;
use super::shard::Shard;
use super::upkeep::{AnyCore, Garbage, Removal};
use crate::identity::{Found, inspect};
use crate::raw::{self, Entries, Held, Seats, Slots, Table};
use crate::stats::Cause;
use crate::sync::{cores, size};
use crate::track::{Dependants, Label, Outdated};
use crate::unwind;
use crate::wait::{SharedError, Signal};

/// The most entries that a call moves in passing, to compact a shard. More wait for a sweep.
const FEW: usize = 512;

/// What a pending entry has in place of a value.
pub(super) type Pending<V> = Option<Arc<Signal<V>>>;
pub(super) type Guard<'a, K, V> = raw::Guard<'a, K, V, Pending<V>, Lookup, Records>;
pub(super) type TypedShard<'a, K, V> = Shard<'a, Entries<'a, K, V, Pending<V>>>;

/// The cache behind every memoized function, [`Cache`](crate::Cache) and [`Last`](crate::Last).
#[repr(C)]
pub struct Core<K, V> {
    pub(super) table: Table<K, V, Pending<V>, Lookup, Records>,
    pub(super) hooks: Hooks<K, V>,
    /// How two stored keys compare. Only a caller knows, so the first to miss says.
    same: OnceCell<fn(&K, &K) -> bool>,
    pub(crate) common: Common,
}

fn seats(config: &Config) -> Seats {
    // More than there are cores, because a thread that loses its core mid-hit keeps its seat.
    if config.local { Seats::local() } else { Seats::new((2 * cores()).max(size(8, 2))) }
}

impl<K, V> Core<K, V> {
    pub(crate) fn new(config: Config, hooks: Hooks<K, V>) -> Self {
        Self::sharing(seats(&config), Arc::new(config), hooks)
    }

    /// One of many small caches that have their options and their seats in common.
    pub(crate) fn sharing(seats: Seats, config: Arc<Config>, hooks: Hooks<K, V>) -> Self {
        let common = Common::new(config, &seats, hooks.eq.is_some());
        Self { table: Table::new(common.shards, seats), hooks, same: OnceCell::new(), common }
    }

    /// Called before a key is first stored.
    #[inline]
    pub(crate) fn compare_with(&self, same: fn(&K, &K) -> bool) {
        if self.same.get().is_none() {
            let _ = self.same.set(same);
        }
    }

    /// Under `eq`, equal hashes have settled it already.
    pub(super) fn same(&self, a: &K, b: &K) -> bool {
        self.hooks.eq.is_some() || self.same.get().is_some_and(|same| same(a, b))
    }

    /// Shuts the readers out of a locked shard, to change it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn edit<'a>(
        &'a self,
        guard: &'a mut Guard<'_, K, V>,
        number: usize,
    ) -> TypedShard<'a, K, V> {
        let (entries, lookup, records) = guard.edit();
        if self.common.reads.is_some() {
            records.apply_reads(entries.readers(), &self.common);
        }
        Shard { common: &self.common, number, lookup, records, entries }
    }

    /// Takes out the entries that have left a shard, for the caller to drop once it has unlocked.
    #[inline]
    pub(super) fn reclaim(
        &self,
        shard: &mut TypedShard<'_, K, V>,
        into: &mut Removed<impl Deref<Target = Self>, K, V>,
    ) {
        if shard.entries.has_retired() {
            self.reclaim_some(shard, into);
        }
    }

    fn reclaim_some(
        &self,
        shard: &mut TypedShard<'_, K, V>,
        into: &mut Removed<impl Deref<Target = Self>, K, V>,
    ) {
        let matters = needs_drop::<(K, V)>() || self.hooks.on_evict.is_some();
        shard.entries.reclaim(|key, value, cause| match &mut into.first {
            _ if !matters => {}
            Some(_) => into.rest.push((key, value, cause)),
            first => *first = Some((key, value, cause)),
        });
        if let Some(failures) = &mut shard.records.failures {
            into.errors = std::mem::take(&mut failures.forgotten);
        }
        let usage = shard.entries.usage();
        if usage.0 <= FEW && Shard::is_sparse(usage) {
            shard.untyped().compact();
        }
    }

    /// Locks a shard, lets `action` change it, and drops what that removed once it is unlocked.
    pub(super) fn change(
        &self,
        mut guard: Guard<'_, K, V>,
        number: usize,
        action: &mut dyn FnMut(&mut TypedShard<'_, K, V>),
    ) -> Removed<&Self, K, V> {
        let mut shard = self.edit(&mut guard, number);
        action(&mut shard);
        let mut removed = Removed::new(self);
        self.reclaim(&mut shard, &mut removed);
        removed
    }

    /// Removes what was made from the entries that the key with `hash` has had. Under `eq` a key has
    /// no lasting hash.
    #[inline]
    pub(super) fn outdate_key(&self, hash: u32) -> Option<Dependants> {
        let by_hash = Outdated::Labelled(Label::Key(hash));
        self.common.outdate(if self.hooks.eq.is_some() { Outdated::Departed } else { by_hash })
    }

    /// Drops the entries that were removed while a reader held them.
    #[cold]
    pub(super) fn collect(&self, number: usize) {
        self.change(self.table.lock(number), number, &mut |_| {});
    }

    /// Keeps a value in place, for use once the guard is gone.
    pub(super) fn hold<'a>(
        &'a self,
        guard: &mut Guard<'a, K, V>,
        number: usize,
        id: u32,
    ) -> Held<'a, V, impl FnMut() + use<'a, K, V>> {
        guard.hold(id, move || self.collect(number))
    }
}

impl<K, V> AnyCore for Core<K, V> {
    fn common(&self) -> &Common {
        &self.common
    }

    fn counts(&self) -> Summary {
        let mut all = Summary::default();
        all.stats.hits = self.table.seats().hits();
        for number in 0..self.common.shards {
            if let (slab, _, Some(records)) = self.table.lock(number).view() {
                all.stats.entries += slab.len() as u64;
                records.counts.add_to(&mut all);
            }
        }
        all
    }

    fn edit<'a>(
        &'a self,
        number: usize,
        garbage: &mut Garbage<'a>,
        action: &mut dyn FnMut(&mut Shard<'_>),
    ) {
        let mut guard = self.table.lock(number);
        if guard.view().2.is_some() {
            let removed = self.change(guard, number, &mut |shard| action(shard.untyped()));
            if !removed.is_empty() {
                garbage.push(Box::new(removed));
            }
        }
    }

    fn free_orphans(&self, number: usize, most: u32) -> u32 {
        let (mut guard, mut seen) = (self.table.lock(number), 0);
        if guard.view().0.len() == 0 {
            return 0;
        }
        self.change(guard, number, &mut |shard| {
            let bound = shard.entries.slab().id_bound();
            let from =
                if shard.records.cursor < bound && most < bound { shard.records.cursor } else { 0 };
            seen = most.min(bound - from);
            shard.records.cursor = from + seen;
            for id in from..from + seen {
                if let Some(key) = shard.entries.slab().ready(id).map(|entry| entry.key()) {
                    if inspect(|| self.same(key, key)) == Found::Gone {
                        shard.untyped().remove(id, Cause::Expired);
                    }
                }
            }
        });
        seen
    }
}

/// A key, its value if it had one, and why it left if it had ever been in the cache.
type Left<K, V> = (K, Option<V>, Option<Cause>);

/// Entries that have left a cache. Dropping this tells `on_evict` of them, and drops them.
pub(super) struct Removed<C: Deref<Target = Core<K, V>>, K, V> {
    core: C,
    /// Apart from the rest, so that the usual single eviction allocates nothing.
    first: Option<Left<K, V>>,
    rest: Vec<Left<K, V>>,
    errors: Vec<SharedError>,
}

impl<C: Deref<Target = Core<K, V>>, K, V> Removed<C, K, V> {
    #[inline]
    pub(super) fn new(core: C) -> Self {
        Self { core, first: None, rest: Vec::new(), errors: Vec::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none() && self.errors.is_empty()
    }

    /// Does now what dropping it would.
    #[inline]
    pub(super) fn announce(&mut self) {
        if self.first.is_some() {
            self.announce_some();
        }
    }

    #[inline(never)]
    fn announce_some(&mut self) {
        self.rest.reverse();
        unwind::repeat(&mut || {
            let left = if self.first.is_some() { self.first.take() } else { self.rest.pop() };
            if let (Some((key, Some(value), Some(cause))), Some(on_evict)) =
                (&left, &self.core.hooks.on_evict)
            {
                on_evict(key, value, *cause);
            }
            left.is_some()
        });
    }
}

impl<K, V> Removal for Removed<&Core<K, V>, K, V> {}

impl<C: Deref<Target = Core<K, V>>, K, V> Drop for Removed<C, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.announce();
    }
}
