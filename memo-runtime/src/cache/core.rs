//! [`Core`], the cache behind every memoized function, and [`AnyCore`], the same without its types.
//!
//! A core only holds the parts. The operations on it are the functions in [`hit`](super::hit),
//! [`miss`](super::miss), [`invalidate`](super::invalidate) and [`maintenance`](super::maintenance).

use std::mem::needs_drop;
use std::sync::{Arc, OnceLock};

use super::config::Config;
use super::hashing::Location;
use super::hooks::Hooks;
use super::options::eq;
use super::shard::state::{ShardGuard, ShardTable};
use super::shard::{Shard, is_worth_compacting};
use super::shared::SharedState;
use crate::clock::NEVER;
use crate::key::{Hashed, Query};
use crate::raw::{EntryRef, ReaderSlots, SlotLayout, SlotTypes};
use crate::stats::Cause;
use crate::sync::{cores, size};

/// The cache behind every memoized function and [`Cache`](crate::Cache).
#[repr(C)]
pub struct Core<K, V> {
    /// The only way to reach the keys and values in `table`.
    pub(super) types: SlotTypes<K, V>,
    pub(super) table: ShardTable,
    pub(crate) shared: SharedState,
    pub(super) hooks: Option<Box<dyn Hooks<K, V>>>,
    /// Compares two stored keys. `K` need not be `Eq`, since a float is compared by its bits. Only a
    /// caller knows the right function, so the first caller that misses sets it.
    key_eq: OnceLock<fn(&K, &K) -> bool>,
}

impl<K, V> Core<K, V> {
    /// Many small caches can share one `config` and one set of `reader_slots`.
    pub(crate) fn new(
        config: Arc<Config>,
        hooks: Option<Box<dyn Hooks<K, V>>>,
        reader_slots: Option<ReaderSlots>,
    ) -> Self {
        let types = SlotTypes::new();
        let needs_drop = const { NeedsDrop { key: needs_drop::<K>(), value: needs_drop::<V>() } };
        let (table, shared) = untyped_parts(config, reader_slots, types.layout(), needs_drop);
        // A call of `OnceLock::new` at run time could unwind, so a debug build would add code to drop the
        // other fields, for each key and value type. The `const` block avoids that.
        Self { types, table, shared, hooks, key_eq: const { OnceLock::new() } }
    }

    /// Says how stored keys are compared. Each call does this before it compares any.
    #[inline]
    pub(crate) fn set_key_eq(&self, key_eq: fn(&K, &K) -> bool) {
        if self.key_eq.get().is_none() {
            let _ = self.key_eq.set(key_eq);
        }
    }

    pub(crate) fn keys_equal(&self, a: &K, b: &K) -> bool {
        matches!(self.key_eq.get(), Some(key_eq) if key_eq(a, b))
    }

    /// The lifetime that `expires` gives `value`, or `None` if `cache_if` refuses the value.
    pub(crate) fn lifetime(&self, value: &V) -> Option<u64> {
        let Some(hooks) = &self.hooks else { return Some(NEVER) };
        hooks.lifetime(value)
    }

    /// Locks the shard in which `query` belongs, and returns the key's location too.
    pub(super) fn lock_shard_of(&self, query: impl Query<Owned = K>) -> (ShardGuard<'_>, Location) {
        if let (Some(hooks), true) = (&self.hooks, self.shared.config.has_eq) {
            let key = query.own();
            return eq::lock(&self.table, &|| hooks.pseudo_hash(&self.table, &self.types, &key));
        }
        let location = self.shared.locate(&Hashed(query));
        (self.table.lock(location.shard()), location)
    }
}

impl<K, V> Drop for Core<K, V> {
    fn drop(&mut self) {
        self.table.drop_entries(&self.types);
    }
}

struct NeedsDrop {
    key: bool,
    value: bool,
}

/// The part of [`Core::new`] that is compiled only once.
fn untyped_parts(
    config: Arc<Config>,
    reader_slots: Option<ReaderSlots>,
    layout: SlotLayout,
    needs_drop: NeedsDrop,
) -> (ShardTable, SharedState) {
    if config.needs_clock() {
        config.clock.need();
    }
    let reader_slots = match reader_slots {
        Some(slots) => slots,
        None if config.local => ReaderSlots::local(),
        // There are more slots than cores, because a thread that is paused in a hit keeps its slot.
        None => ReaderSlots::new((2 * cores()).max(size(8, 2))),
    };
    let needs_no_drop = !(needs_drop.key || needs_drop.value || config.has_listener);
    let shared = SharedState::new(config, &reader_slots, needs_drop.key);
    (ShardTable::new(shared.shard_count, reader_slots, layout, needs_no_drop), shared)
}

/// A [`Core`] of any key and value types.
pub(crate) trait AnyCore {
    fn table(&self) -> &ShardTable;

    fn shared(&self) -> &SharedState;

    /// Whether two entries have equal keys. This never uses the `eq` option.
    fn have_equal_keys(&self, a: EntryRef<'_>, b: EntryRef<'_>) -> bool;

    /// Takes a reclaimable entry out of the locked shard, and unlocks that. Then it calls `on_evict`,
    /// if there is a `cause`, and drops the key and the value.
    fn drop_entry(&self, guard: ShardGuard<'_>, shard: usize, id: u32, cause: Option<Cause>);
}

impl<K, V> AnyCore for Core<K, V> {
    #[inline]
    fn table(&self) -> &ShardTable {
        &self.table
    }

    #[inline]
    fn shared(&self) -> &SharedState {
        &self.shared
    }

    fn have_equal_keys(&self, a: EntryRef<'_>, b: EntryRef<'_>) -> bool {
        self.keys_equal(self.types.key(a), self.types.key(b))
    }

    fn drop_entry(&self, mut guard: ShardGuard<'_>, shard: usize, id: u32, cause: Option<Cause>) {
        let (mut entries, ..) = guard.exclude_readers();
        let taken = self.types.take(entries.vacate(id));
        compact_and_unlock(&self.shared, guard, shard);
        if let Some(hooks) = &self.hooks {
            hooks.on_evict(&taken, cause);
        }
    }
}

/// Unlocks a shard that has just lost an entry, and first compacts it if it is now mostly empty.
fn compact_and_unlock(shared: &SharedState, mut guard: ShardGuard<'_>, shard: usize) {
    let (slab, ..) = guard.view();
    if is_worth_compacting(slab) {
        Shard::edit(shared, &mut guard, shard).compact();
    }
}
