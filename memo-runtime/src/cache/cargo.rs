//! The key and the value that one call brings to the cache, or takes away.

use super::core::Core;
use super::hooks::Name;
use super::shard::Measures;
use crate::raw::{Entry, Room};

pub(crate) struct Cargo<'a, K, V> {
    pub(crate) core: &'a Core<K, V>,
    /// Until it moves into a pending entry.
    pub(crate) key: &'a mut Option<K>,
    /// What the run has returned, which stays the caller's.
    pub(crate) result: Option<&'a V>,
    /// On its way into the cache, or out of it.
    pub(crate) value: Option<V>,
    /// In place of a bound, since values need not be `Clone` to be inserted.
    pub(crate) clone: fn(&V) -> V,
}

/// A cargo of any types.
pub(crate) trait AnyCargo {
    /// Compares the key with that of `entry`, or else with itself, by the key's own equality.
    fn matches(&self, entry: Option<Entry<'_>>) -> bool;

    /// The key's name, in a cache with `eq`.
    fn name(&self) -> Name;

    /// As [`Hooks::lifetime`](super::Hooks::lifetime).
    fn lifetime(&self) -> Option<u64>;

    /// As [`Hooks::measure`](super::Hooks::measure). The key may have moved into an `entry`.
    fn measure(&self, entry: Option<Entry<'_>>, run_time: u64) -> Measures;

    /// Takes on a clone of the value of `entry`.
    fn load(&mut self, entry: Entry<'_>);

    /// Takes on a clone of the result, unless it still has one that the cache did not keep.
    fn load_result(&mut self);

    fn put_key(&mut self, room: Room<'_>);

    fn put_value(&mut self, room: Room<'_>);
}

impl<K, V> Cargo<'_, K, V> {
    /// The value that is to be stored.
    fn subject(&self) -> &V {
        match (self.result, &self.value) {
            (Some(value), _) | (None, Some(value)) => value,
            (None, None) => unreachable!("there is a value"),
        }
    }
}

impl<K, V> AnyCargo for Cargo<'_, K, V> {
    fn matches(&self, entry: Option<Entry<'_>>) -> bool {
        let Some(key) = &*self.key else { unreachable!("the run has not begun") };
        self.core.same.holds(key, if let Some(it) = entry { self.core.types.key(it) } else { key })
    }

    fn name(&self) -> Name {
        let (Some(hooks), Some(key)) = (&self.core.hooks, &*self.key) else {
            unreachable!("the cache has `eq`, and the run has not begun")
        };
        hooks.name(&self.core.table, &self.core.types, key)
    }

    fn lifetime(&self) -> Option<u64> {
        self.core.lifetime(self.subject())
    }

    fn measure(&self, entry: Option<Entry<'_>>, run_time: u64) -> Measures {
        let Some(hooks) = &self.core.hooks else { return Measures::plain(run_time) };
        let key = match entry {
            Some(entry) => Some(self.core.types.key(entry)),
            None => self.key.as_ref(),
        };
        hooks.measure(key, self.subject(), run_time)
    }

    fn load(&mut self, entry: Entry<'_>) {
        self.value = Some((self.clone)(self.core.types.value(entry)));
    }

    fn load_result(&mut self) {
        if let (Some(result), None) = (self.result, &self.value) {
            self.value = Some((self.clone)(result));
        }
    }

    fn put_key(&mut self, room: Room<'_>) {
        let Some(key) = self.key.take() else { unreachable!("the run has not begun") };
        self.core.types.put_key(room, key);
    }

    fn put_value(&mut self, room: Room<'_>) {
        let Some(value) = self.value.take() else { unreachable!("a value was loaded") };
        self.core.types.put_value(room, value);
    }
}
