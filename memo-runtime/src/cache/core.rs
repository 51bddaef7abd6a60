//! The cache with its types, and the little that the other steps need of them.

use std::mem::needs_drop;
use std::sync::Arc;

use once_cell::sync::OnceCell;

use super::common::Common;
use super::config::Config;
use super::hooks::Hooks;
use super::table::{self, Guard, Table};
use crate::clock::NEVER;
use crate::raw::{Entry, Seats, Types};
use crate::stats::Cause;

/// The cache behind every memoized function, [`Cache`](crate::Cache) and [`Last`](crate::Last).
#[repr(C)]
pub struct Core<K, V> {
    pub(super) types: Types<K, V>,
    pub(super) table: Table,
    pub(crate) common: Common,
    pub(super) hooks: Option<Box<dyn Hooks<K, V>>>,
    /// How two stored keys compare. Only a caller knows, so the first to miss says.
    pub(super) same: Equality<K>,
}

pub(super) struct Equality<K>(OnceCell<fn(&K, &K) -> bool>);

impl<K> Equality<K> {
    pub(super) fn holds(&self, a: &K, b: &K) -> bool {
        matches!(self.0.get(), Some(same) if same(a, b))
    }
}

impl<K, V> Core<K, V> {
    /// Many small caches can have their options and their `seats` in common.
    pub(crate) fn new(
        config: Arc<Config>,
        hooks: Option<Box<dyn Hooks<K, V>>>,
        seats: Option<Seats>,
    ) -> Self {
        let (types, needs_drop) = (Types::new(), const { [needs_drop::<K>(), needs_drop::<V>()] });
        let (table, common) = table::new(config, seats, types.shape(), needs_drop);
        Self { types, table, common, hooks, same: Equality(OnceCell::new()) }
    }

    /// Called before a key is first stored.
    #[inline]
    pub(crate) fn compare_with(&self, same: fn(&K, &K) -> bool) {
        if self.same.0.get().is_none() {
            let _ = self.same.0.set(same);
        }
    }

    /// As [`Hooks::lifetime`].
    pub(crate) fn lifetime(&self, value: &V) -> Option<u64> {
        let Some(hooks) = &self.hooks else { return Some(NEVER) };
        hooks.lifetime(value)
    }

    /// Shows `visit` the key of a pending entry, outside the lock.
    #[cfg(feature = "store")]
    pub(crate) fn with_key<T>(&self, ticket: &super::Ticket, visit: impl FnOnce(&K) -> T) -> T {
        visit(self.types.key(self.any().hold_key(ticket).entry()))
    }

    pub(crate) fn any(&self) -> &dyn AnyCore {
        self
    }
}

impl<K, V> Drop for Core<K, V> {
    fn drop(&mut self) {
        self.table.empty(&self.types);
    }
}

/// A cache of any types.
pub(crate) trait AnyCore {
    fn table(&self) -> &Table;

    fn common(&self) -> &Common;

    /// Whether two entries have equal keys, by the keys' own equality.
    fn same(&self, a: Entry<'_>, b: Entry<'_>) -> bool;

    /// Takes a loose entry out of its shard, unlocks that, tells `on_evict`, and drops the entry.
    fn dispose(&self, guard: Guard<'_>, number: usize, id: u32, cause: Option<Cause>);
}

impl<K, V> AnyCore for Core<K, V> {
    fn table(&self) -> &Table {
        &self.table
    }

    fn common(&self) -> &Common {
        &self.common
    }

    fn same(&self, a: Entry<'_>, b: Entry<'_>) -> bool {
        self.same.holds(self.types.key(a), self.types.key(b))
    }

    fn dispose(&self, mut guard: Guard<'_>, number: usize, id: u32, cause: Option<Cause>) {
        let left = self.types.take(guard.exclude().0.vacate(id));
        self.common.unlock_vacated(guard, number);
        if let (Some(hooks), (Some(key), Some(value)), Some(cause)) = (&self.hooks, &left, cause) {
            hooks.on_evict(key, value, cause);
        }
    }
}
