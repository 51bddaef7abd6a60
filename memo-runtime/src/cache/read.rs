//! Finding values.

use std::hash::{Hash, Hasher};
use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::hashing::hash_with;
use super::locked::{Age, Locked, Pin};
use super::rules::mode;
use crate::key::{Hashed, Query};
use crate::policy::note_use;
use crate::raw::{Held, Owned, PRESENT, Ref, Shape, Slot};

/// One hit in this many looks for keys whose objects are gone.
const WATCH_EVERY: u64 = 16;

/// A test for the key that is wanted.
pub(crate) type Matches<'a> = &'a dyn Fn(Ref<'_>) -> bool;

/// A fresh entry, found without a lock. Its key has yet to be compared.
struct Reading<'a> {
    /// `None` once released.
    held: Option<Held<'a>>,
    core: &'a Core,
    hash: u32,
    mode: u8,
    now: u64,
}

impl Reading<'_> {
    #[inline]
    fn slot(&self) -> Slot<'_> {
        self.held.as_ref().expect("not yet released").slot()
    }

    /// Counts the hit. It writes only to this thread's seat, unless the entry's mark changes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn finish(self) {
        let Self { core, mode, now, .. } = self;
        note_use(&self.slot().mark);
        let hits = self.held.as_ref().map_or(0, Held::count_hit);
        drop(self);
        if mode & mode::TIMED != 0 && core.rules.is_due(now) {
            core.free_expired(now);
        }
        if mode & mode::WATCHED != 0 && hits.is_multiple_of(WATCH_EVERY) {
            core.free_orphans();
        }
    }
}

impl Drop for Reading<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if self.held.take().is_some_and(Held::release) {
            self.core.collect(self.hash);
        }
    }
}

/// The generic part of a look-up, which is all that is compiled for each type of key and value.
impl Core {
    /// The hit path: the value, or else the hash. It may overlook a value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn try_get<K: 'static, V: Clone + 'static>(
        &self,
        key: &impl Hash,
        matches: impl Fn(&K) -> bool,
    ) -> Result<V, u32> {
        let (hash, mode) = (self.rules.seed.hash(key), self.rules.mode.load(Relaxed));
        if mode & !mode::TIMED != 0 {
            return self.try_get_unusual(hash, &|mut hasher| key.hash(&mut hasher), &|stored| {
                matches(stored.get())
            });
        }
        let Some(reading) = self.read(hash, mode, Shape::of::<K, V>()) else { return Err(hash) };
        if !matches(reading.slot().key().get()) {
            return Err(hash);
        }
        let value = reading.slot().value().get::<V>().clone();
        reading.finish();
        Ok(value)
    }

    #[cold]
    #[inline(never)]
    fn try_get_unusual<V: Clone + 'static>(
        &self,
        hash: u32,
        feed: &dyn Fn(&mut dyn Hasher),
        matches: Matches<'_>,
    ) -> Result<V, u32> {
        let mut result =
            Err(self.rules.settings.hasher.as_ref().map_or(hash, |hasher| hash_with(hasher, feed)));
        if let Err(hash) = result {
            self.visit_unusual(hash, matches, &mut |value| result = Ok(value.get::<V>().clone()));
        }
        result
    }

    pub(crate) fn hash_of(&self, key: &impl Hash) -> u32 {
        match &self.rules.settings.hasher {
            None => self.rules.seed.hash(key),
            Some(hasher) => hash_with(hasher, &|mut hasher| key.hash(&mut hasher)),
        }
    }

    /// Calls `action` with the hash of `query` and a test for its key.
    pub(crate) fn locate<R>(
        &self,
        query: &impl Query<Owned: 'static>,
        action: impl FnOnce(u32, Matches<'_>) -> R,
    ) -> R {
        if self.hooks.eq.is_some()
            && let Some((name, _)) = self.alias(Ref::new(&query.own()))
        {
            return action(name, &|_| true);
        }
        action(self.hash_of(&Hashed(query)), &|key| query.matches(key.get()))
    }
}

impl Core {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read(&self, hash: u32, mode: u8, shape: &'static Shape) -> Option<Reading<'_>> {
        let held = Some(self.table.read(hash, shape)?);
        let mut reading = Reading { held, core: self, hash, mode, now: 0 };
        if mode & mode::TIMED != 0 {
            let deadline = reading.slot().time.load(Relaxed);
            reading.now = self.rules.settings.clock.against(deadline);
            if reading.now >= deadline {
                return None;
            }
        }
        Some(reading)
    }

    /// Drops what a writer removed while a reader was using it.
    #[cold]
    #[inline(never)]
    fn collect(&self, hash: u32) {
        self.lock_for(hash).dirty = true;
    }

    /// Shows `visit` the value, for the caches whose hits do more than most.
    fn visit_unusual(&self, hash: u32, matches: Matches<'_>, visit: &mut dyn FnMut(Ref<'_>)) {
        let mode = self.rules.mode.load(Relaxed);
        if mode & mode::LOCKED == 0 {
            if let Some(reading) = self.read(hash, mode, self.table.shape())
                && matches(reading.slot().key())
            {
                visit(reading.slot().value());
                reading.finish();
            }
        } else if self.hooks.eq.is_none()
            && let Some(pin) = self.get_locked(hash, matches)
        {
            visit(pin.slot().value());
        }
    }

    /// For a cache with the user's own `eq`, where a key's "hash" is just a name: the name of the
    /// stored or running key that equals `key`, or else a new one. Also returns how many runs had
    /// started, since a later one may be for an equal key.
    #[cold]
    pub(super) fn alias(&self, key: Ref<'_>) -> Option<(u32, u64)> {
        let (eq, clone) = self.hooks.eq.as_ref()?;
        let mut known: Vec<(u32, Owned)> = Vec::new();
        let mut locked = self.lock(0);
        known.extend(locked.slots().iter().map(|(_, slot)| (slot.hash(), clone(slot.key()))));
        let running = locked.flights().iter_mut().filter(|flight| !flight.doomed);
        known.extend(running.map(|flight| (flight.hash, clone(flight.key.as_ref()))));
        let started = locked.flights().started();
        drop(locked);
        let name = known.iter().find(|old| eq(old.1.as_ref(), key)).map(|old| old.0);
        Some((
            name.unwrap_or_else(|| self.rules.busy.turns.fetch_add(1, Relaxed) | PRESENT),
            started,
        ))
    }

    /// Finds a fresh value for certain, and counts it as a hit.
    pub(crate) fn get_locked(&self, hash: u32, matches: Matches<'_>) -> Option<Pin<'_>> {
        self.tidy(None);
        self.fresh(hash, matches).map(|(locked, id)| locked.serve(id, Age::Fresh))
    }

    /// Finds a fresh value, and leaves no trace.
    pub(crate) fn peek(&self, hash: u32, matches: Matches<'_>) -> Option<Pin<'_>> {
        self.fresh(hash, matches).map(|(locked, id)| locked.pin(id))
    }

    fn fresh(&self, hash: u32, matches: Matches<'_>) -> Option<(Locked<'_>, u32)> {
        let mut locked = self.lock_for(hash);
        let id = locked.find(hash, matches)?;
        (locked.age(id) == Age::Fresh).then_some((locked, id))
    }
}
