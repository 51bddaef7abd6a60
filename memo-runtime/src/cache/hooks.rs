//! The options that are closures, such as `cache_if`, `weight` and `on_evict`.
//!
//! A closure is the user's code and may call the memoized function. So none of them is ever called
//! while a lock is held.

use std::time::Duration;

use super::options::eq::{self, CustomEq, PseudoHash};
use super::shard::WeightAndCost;
use super::shard::state::ShardTable;
use crate::clock::{NEVER, nanos};
use crate::raw::SlotTypes;
use crate::stats::Cause;

/// A cost is multiplied by this before it is divided by a weight, to keep its precision.
const COST_SCALE: u128 = 1 << 16;

/// The calls of a cache's closures. This is a trait so that a program compiles them only for the
/// caches that have a closure.
pub(crate) trait Hooks<K, V>: Send + Sync {
    fn closures(&mut self) -> &mut HookFns<K, V>;

    /// The lifetime that `expires` gives `value`, or `None` if `cache_if` refuses the value.
    fn lifetime(&self, value: &V) -> Option<u64>;

    /// Calls `weight` and `importance`. Only [`Weigher::WithKey`] needs the key.
    fn weigh(&self, key: Option<&K>, value: &V, run_time: u64) -> WeightAndCost;

    /// Calls `on_evict` for an entry that has left its slot, if it had a value and has a `cause`.
    fn on_evict(&self, entry: &(Option<K>, Option<V>), cause: Option<Cause>);

    /// Finds the pseudo-hash of `key`, in a cache with `eq`.
    fn pseudo_hash(&self, table: &ShardTable, types: &SlotTypes<K, V>, key: &K) -> PseudoHash;
}

type ValueFn<V, R> = Box<dyn Fn(&V) -> R + Send + Sync>;
type EntryFn<K, V, R> = Box<dyn Fn(&K, &V) -> R + Send + Sync>;
type EvictionListener<K, V> = Box<dyn Fn(&K, &V, Cause) + Send + Sync>;

/// The `weight` closure. A miss must lock its shard once more to read the key, so it does that only
/// for a closure that takes the key.
pub(crate) enum Weigher<K, V> {
    OfValue(ValueFn<V, usize>),
    WithKey(EntryFn<K, V, usize>),
}

pub(crate) struct HookFns<K, V> {
    pub(crate) cache_if: Option<ValueFn<V, bool>>,
    pub(crate) expires: Option<ValueFn<V, Duration>>,
    pub(crate) weight: Option<Weigher<K, V>>,
    pub(crate) importance: Option<ValueFn<V, u64>>,
    pub(crate) on_evict: Option<EvictionListener<K, V>>,
    pub(crate) eq: Option<CustomEq<K>>,
}

impl<K, V> HookFns<K, V> {
    pub(crate) const NONE: Self = Self {
        cache_if: None,
        expires: None,
        weight: None,
        importance: None,
        on_evict: None,
        eq: None,
    };
}

impl<K, V> Hooks<K, V> for HookFns<K, V> {
    fn closures(&mut self) -> &mut Self {
        self
    }

    fn lifetime(&self, value: &V) -> Option<u64> {
        match (&self.cache_if, &self.expires) {
            (Some(cache_if), _) if !cache_if(value) => None,
            (_, Some(expires)) => Some(nanos(expires(value))),
            (_, None) => Some(NEVER),
        }
    }

    fn weigh(&self, key: Option<&K>, value: &V, run_time: u64) -> WeightAndCost {
        let weight = match (&self.weight, key) {
            (Some(Weigher::OfValue(weigher)), _) => Some(weigher(value) as u64),
            (Some(Weigher::WithKey(weigher)), Some(key)) => Some(weigher(key, value) as u64),
            _ => None,
        };
        let cost = match &self.importance {
            Some(importance) => importance(value),
            None => run_time,
        };
        let Some(weight) = weight else { return WeightAndCost::unweighted(cost) };
        let cost_per_weight = u128::from(cost) * COST_SCALE / u128::from(weight.max(1));
        WeightAndCost { weight, cost: u64::try_from(cost_per_weight).unwrap_or(u64::MAX) }
    }

    fn on_evict(&self, entry: &(Option<K>, Option<V>), cause: Option<Cause>) {
        let Some(listener) = &self.on_evict else { return };
        if let ((Some(key), Some(value)), Some(cause)) = (entry, cause) {
            listener(key, value, cause);
        }
    }

    fn pseudo_hash(&self, table: &ShardTable, types: &SlotTypes<K, V>, key: &K) -> PseudoHash {
        eq::pseudo_hash(self.eq.as_ref().expect("the cache has `eq`"), table, types, key)
    }
}
