//! [`Scope`], the cache of one outermost call: its table, its capacity and its options.

use std::cell::RefCell;
use std::hash::Hash;

use super::capacity::CapacityLimit;
use super::table::{ScopeTable, ShortHash};
use crate::cache::{Config, Hooks, LocationMask, Seed, WeightAndCost};
use crate::policy::Policy;

struct ScopeContents<K, V> {
    table: ScopeTable<K, V>,
    limit: Option<CapacityLimit>,
}

pub(super) struct Scope<K, V> {
    /// A key's `Eq` and a value's `Clone` run while this is borrowed. If they call the function,
    /// that inner call cannot borrow it, and runs without the cache.
    contents: RefCell<ScopeContents<K, V>>,
    /// Compares two stored keys.
    same: fn(&K, &K) -> bool,
    seed: Seed,
    config: Config,
    hooks: Option<Box<dyn Hooks<K, V>>>,
}

impl<K, V: Clone> Scope<K, V> {
    pub(super) fn new(
        config: Config,
        hooks: Option<Box<dyn Hooks<K, V>>>,
        same: fn(&K, &K) -> bool,
    ) -> Self {
        if config.policy == Policy::Cost {
            config.clock.need();
        }
        let limit = config
            .capacity
            .map(|capacity| CapacityLimit::new(config.policy, config.has_weight, capacity as u64));
        let contents = RefCell::new(ScopeContents { table: ScopeTable::new(), limit });
        Self { contents, same, seed: Seed::random(), config, hooks }
    }

    /// Hashes a key with the `hasher` option, or else with the default hasher.
    #[inline]
    pub(super) fn hash(&self, key: impl Hash) -> ShortHash {
        let hash = match self.config.hasher {
            None => self.seed.locate(None, &key, LocationMask::new(1)).hash(),
            Some(_) => self.custom_hash(key),
        };
        ShortHash::new(hash).unwrap_or(ShortHash::MIN)
    }

    fn custom_hash(&self, key: impl Hash) -> u32 {
        self.seed.locate(self.config.hasher.as_ref(), &key, LocationMask::new(1)).hash()
    }

    /// Returns the time if the policy needs to know how long runs take, and otherwise zero.
    #[inline]
    pub(super) fn now(&self) -> u64 {
        if self.config.policy == Policy::Cost { self.config.clock.now() } else { 0 }
    }

    /// Returns a clone of the value whose key has `hash` and `matches`, and records the hit.
    #[inline]
    pub(super) fn get(&self, hash: ShortHash, matches: impl Fn(&K) -> bool) -> Option<V> {
        let ScopeContents { table, limit } = &mut *self.contents.try_borrow_mut().ok()?;
        let (id, value) = table.find(hash, matches)?;
        if let Some(limit) = limit {
            limit.touch(id);
        }
        Some(value.clone())
    }

    /// Stores the value of a run that started at `began`, if the options allow. The key may have an
    /// entry already, if the body called the function with the same key. That entry is replaced.
    #[inline]
    pub(super) fn put(&self, hash: ShortHash, key: K, value: &V, began: u64) {
        if self.config.capacity.is_some() || self.hooks.is_some() {
            return self.put_with_options(hash, key, value, began);
        }
        let value = value.clone();
        let Ok(mut contents) = self.contents.try_borrow_mut() else { return };
        let replaced = contents.table.insert(hash, key, value, self.same);
        // End the borrow first, because the old entry's `Drop` may call the function.
        drop(contents);
        drop(replaced);
    }

    /// The slow path of [`Self::put`], for a scope with a capacity or with closures.
    fn put_with_options(&self, hash: ShortHash, key: K, value: &V, began: u64) {
        let wanted = self.hooks.as_ref().is_none_or(|hooks| hooks.lifetime(value).is_some());
        let mut weight = 1;
        let mut cost = 0;
        let mut fits = true;
        if let (true, Some(capacity)) = (wanted, self.config.capacity) {
            let run_time = self.now().saturating_sub(began);
            let measures =
                self.hooks.as_ref().map(|hooks| hooks.weigh(Some(&key), value, run_time));
            WeightAndCost { weight, cost } =
                measures.unwrap_or(WeightAndCost::unweighted(run_time));
            fits = weight.max(1) <= capacity as u64;
        }
        // Dropping a key or a value may call the function. These two are declared before
        // `contents`, so that on every path they are dropped after the borrow has ended.
        let mut value = if wanted && fits { Some(value.clone()) } else { None };
        let mut removed = Vec::new();
        let Ok(mut contents) = self.contents.try_borrow_mut() else { return };
        let ScopeContents { table, limit } = &mut *contents;
        if let Some((old, _)) = table.find(hash, |other| (self.same)(&key, other)) {
            if let Some(limit) = limit {
                limit.remove(old);
            }
            removed.push(table.remove(old));
        }
        let Some(value) = value.take() else { return };
        while let Some(victim) = limit.as_mut().and_then(|limit| limit.evict_for(weight)) {
            removed.push(table.remove(victim));
        }
        let (id, _) = table.insert(hash, key, value, self.same);
        if let Some(limit) = limit {
            limit.insert(id, hash.get(), weight, cost);
        }
    }
}
