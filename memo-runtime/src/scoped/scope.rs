//! The cache of one outermost call.

use std::cell::RefCell;
use std::hash::Hash;

use super::bound::Bound;
use super::table::{ShortHash, Table};
use crate::cache::{Config, Hooks, Measures, Seed};
use crate::policy::Policy;

struct Contents<K, V> {
    table: Table<K, V>,
    bound: Option<Bound>,
}

pub(super) struct Scope<K, V> {
    /// A key's `Eq` and a value's `Clone` run while this is borrowed. If they call the function,
    /// that call goes without the cache.
    contents: RefCell<Contents<K, V>>,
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
        let bound = config.capacity.map(|capacity| Bound::new(config.policy, capacity as u64));
        let contents = RefCell::new(Contents { table: Table::new(), bound });
        Self { contents, same, seed: Seed::random(), config, hooks }
    }

    #[inline]
    pub(super) fn hash(&self, key: impl Hash) -> ShortHash {
        let hash = match self.config.hasher {
            None => self.seed.place(None, &key, 1).hash(),
            Some(_) => self.custom_hash(key),
        };
        ShortHash::new(hash).unwrap_or(ShortHash::MIN)
    }

    #[inline(never)]
    fn custom_hash(&self, key: impl Hash) -> u32 {
        self.seed.place(self.config.hasher.as_ref(), &key, 1).hash()
    }

    /// The time, if the policy goes by how long runs take.
    #[inline]
    pub(super) fn now(&self) -> u64 {
        if self.config.policy == Policy::Cost { self.config.clock.now() } else { 0 }
    }

    #[inline]
    pub(super) fn get(&self, hash: ShortHash, matches: impl Fn(&K) -> bool) -> Option<V> {
        let Contents { table, bound } = &mut *self.contents.try_borrow_mut().ok()?;
        let (id, value) = table.find(hash, matches)?;
        if let Some(bound) = bound {
            bound.touch(id);
        }
        Some(value.clone())
    }

    /// Stores the value of a run that `began` then, if the options allow. It replaces that of a
    /// call which the run made with its own key.
    #[inline]
    pub(super) fn put(&self, hash: ShortHash, key: K, value: &V, began: u64) {
        if self.config.capacity.is_some() || self.hooks.is_some() {
            return self.put_if_allowed(hash, key, value, began);
        }
        let value = value.clone();
        let Ok(mut contents) = self.contents.try_borrow_mut() else { return };
        let replaced = contents.table.insert(hash, key, value, self.same);
        drop((contents, replaced));
    }

    #[inline(never)]
    fn put_if_allowed(&self, hash: ShortHash, key: K, value: &V, began: u64) {
        let wanted = self.hooks.as_ref().is_none_or(|hooks| hooks.lifetime(value).is_some());
        let (mut weight, mut cost, mut fits) = (1, 0, true);
        if let Some(capacity) = self.config.capacity.filter(|_| wanted) {
            let run_time = self.now().saturating_sub(began);
            let measures = self.hooks.as_ref().map(|it| it.measure(Some(&key), value, run_time));
            Measures { weight, cost } = measures.unwrap_or(Measures::plain(run_time));
            fits = weight.max(1) <= capacity as u64;
        }
        // Declared before the borrow, so that they are dropped after it.
        let (mut value, mut removed) = ((wanted && fits).then(|| value.clone()), Vec::new());
        let Ok(mut contents) = self.contents.try_borrow_mut() else { return };
        let Contents { table, bound } = &mut *contents;
        if let Some((old, _)) = table.find(hash, |other| (self.same)(&key, other)) {
            bound.iter_mut().for_each(|bound| bound.remove(old));
            removed.push(table.remove(old));
        }
        let Some(value) = value.take() else { return };
        while let Some(victim) = bound.as_mut().and_then(|bound| bound.victim(weight)) {
            removed.push(table.remove(victim));
        }
        let (id, _) = table.insert(hash, key, value, self.same);
        if let Some(bound) = bound {
            bound.insert(id, hash.get(), weight, cost);
        }
    }
}
