//! Finding values.

use std::hash::Hash;
use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::hashing::hash_with;
use super::locked::{Age, Locked};
use super::rules::mode;
use crate::key::{Hashed, Query};
use crate::policy::note_use;
use crate::raw::PRESENT;

/// One hit in this many looks for keys whose objects are gone.
const WATCH_EVERY: u64 = 16;

/// Dropped after a reader lets go of its entry, in case a writer removed it meanwhile and left it
/// for the reader to drop.
struct LastOut<'a, K, V>(&'a Core<K, V>, u32);

impl<K, V> Drop for LastOut<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.0.table.is_stranded(self.0.table.shard_of(self.1)) {
            self.0.collect(self.1);
        }
    }
}

impl<K, V> Core<K, V> {
    #[cold]
    #[inline(never)]
    fn collect(&self, hash: u32) {
        self.lock_for(hash).dirty = true;
    }

    #[inline]
    pub(crate) fn hash_of(&self, query: &impl Hash) -> u32 {
        match &self.rules.settings.hasher {
            None => self.rules.seed.hash(query),
            Some(hasher) => hash_with(hasher, query),
        }
    }

    /// For a cache with the user's own `eq`, where a key's "hash" is just a name: the name of the
    /// stored or running key that equals `key`, or else a new one. Also returns how many runs had
    /// started, since a later one may be for an equal key.
    pub(super) fn alias(&self, key: &K) -> Option<(u32, u64)> {
        let (eq, clone) = self.hooks.eq.as_ref()?;
        let mut known = Vec::new();
        let mut locked = self.lock(0);
        known.extend(locked.slots().iter().map(|(_, slot)| (slot.hash(), clone(&slot.item().0))));
        let running = locked.flights().iter_mut().filter(|flight| !flight.doomed);
        known.extend(running.map(|flight| (flight.hash, clone(&flight.key))));
        let started = locked.flights().started();
        drop(locked);
        let name = known.iter().find(|old| eq(&old.1, key)).map(|old| old.0);
        Some((
            name.unwrap_or_else(|| self.rules.busy.turns.fetch_add(1, Relaxed) | PRESENT),
            started,
        ))
    }

    /// Finds a fresh value, and leaves no trace.
    pub(crate) fn peek(
        &self,
        hash: u32,
        matches: &dyn Fn(&K) -> bool,
        clone: fn(&V) -> V,
    ) -> Option<V> {
        self.fresh(hash, matches).map(|(locked, id)| clone(&locked.pin(id).slot().item().1))
    }

    fn fresh(&self, hash: u32, matches: &dyn Fn(&K) -> bool) -> Option<(Locked<'_, K, V>, u32)> {
        let mut locked = self.lock_for(hash);
        let id = locked.find(hash, matches)?;
        (locked.age(id) == Age::Fresh).then_some((locked, id))
    }

    /// Calls `action` with the hash of `query` and a test for its key.
    pub(crate) fn locate<R>(
        &self,
        query: &impl Query<Owned = K>,
        action: impl FnOnce(u32, &dyn Fn(&K) -> bool) -> R,
    ) -> R {
        match self.hooks.eq.as_ref().and_then(|_| self.alias(&query.own())) {
            Some((name, _)) => action(name, &|_| true),
            None => action(self.hash_of(&Hashed(query)), &|key| query.matches(key)),
        }
    }
}

impl<K, V: Clone> Core<K, V> {
    /// The hit path: the value, or else the hash. It may overlook a value.
    #[inline]
    pub(crate) fn try_get(
        &self,
        query: &impl Hash,
        matches: impl Fn(&K) -> bool,
    ) -> Result<V, u32> {
        let mode = self.rules.mode.load(Relaxed);
        if mode & !mode::TIMED != 0 {
            return self.try_get_unusual(query, mode, matches);
        }
        let hash = self.rules.seed.hash(query);
        self.read(hash, mode, matches).ok_or(hash)
    }

    #[cold]
    #[inline(never)]
    fn try_get_unusual(
        &self,
        query: &impl Hash,
        mode: u8,
        matches: impl Fn(&K) -> bool,
    ) -> Result<V, u32> {
        let hash = self.hash_of(query);
        if mode & mode::LOCKED == 0 {
            self.read(hash, mode, matches).ok_or(hash)
        } else if self.hooks.eq.is_none() {
            self.get_locked(hash, &matches).ok_or(hash)
        } else {
            Err(hash)
        }
    }

    /// Takes no lock, and writes only to this thread's seat, unless the entry's mark changes.
    #[inline(always)]
    fn read(&self, hash: u32, mode: u8, matches: impl Fn(&K) -> bool) -> Option<V> {
        let last_out = LastOut(self, hash);
        let slot = self.table.read(hash)?;
        let (key, value) = slot.item();
        if !matches(key) {
            return None;
        }
        let mut now = 0;
        if mode & mode::TIMED != 0 {
            let deadline = slot.time.load(Relaxed);
            now = self.rules.settings.clock.against(deadline);
            if now >= deadline {
                return None;
            }
        }
        let value = value.clone();
        note_use(&slot.mark);
        let hits = slot.count_hit();
        drop(slot);
        drop(last_out);
        if mode & mode::TIMED != 0 && self.rules.is_due(now) {
            self.free_expired(now);
        }
        if mode & mode::WATCHED != 0 && hits.is_multiple_of(WATCH_EVERY) {
            self.free_orphans();
        }
        Some(value)
    }

    /// Finds a fresh value for certain, and counts it as a hit.
    pub(crate) fn get_locked(&self, hash: u32, matches: &dyn Fn(&K) -> bool) -> Option<V> {
        self.tidy(None);
        self.fresh(hash, matches).map(|(locked, id)| Self::serve(locked, id, Age::Fresh))
    }

    /// Counts a hit, unlocks, and clones the value.
    pub(super) fn serve(mut locked: Locked<'_, K, V>, id: u32, age: Age) -> V {
        locked.count_hit(id, age);
        locked.pin(id).slot().item().1.clone()
    }
}
