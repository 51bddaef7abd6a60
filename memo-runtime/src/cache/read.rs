//! Finding values.

use std::hash::{Hash, Hasher};
use std::hint::cold_path;
use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::hashing::hash_with;
use super::locked::{Age, Locked, Pin};
use super::rules::mode;
use crate::key::{Hashed, Query};
use crate::raw::{Owned, PRESENT, Ref, Saturation, Shape, Slot, Stranded};

/// One hit in this many looks for keys whose objects are gone.
const WATCH_EVERY: u64 = 16;

/// A test for the key that is wanted.
pub(crate) type Matches<'a> = &'a dyn Fn(Ref<'_>) -> bool;

/// What is known of a hit that took no lock.
pub(super) struct Hit {
    /// How many hits its seat has counted.
    pub(super) number: u64,
    pub(super) saturation: Saturation,
    /// Whether the table is large.
    pub(super) among_many: bool,
}

/// Dropped after a slot is let go, to drop its entry if a writer removed that meanwhile.
struct Collector<'a>(&'a Core, Stranded<'a>);

impl Drop for Collector<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if let Some(shard) = self.1.check() {
            self.0.collect(shard);
        }
    }
}

/// The generic part of a look-up, which is all that is compiled for each type of key and value.
impl Core {
    /// The hit path: the value, or else the hash. It may overlook a value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn try_get<K: 'static, V: Clone + 'static>(
        &self,
        key: impl Hash,
        matches: impl Fn(&K) -> bool,
    ) -> Result<V, u32> {
        let hash = self.rules.seed.hash(&key);
        let mode = self.rules.mode.load(Relaxed);
        if mode & mode::UNUSUAL != 0 {
            return self.try_get_unusual(hash, key, matches);
        }
        self.read_value(hash, mode, matches).map(|(value, _)| value).ok_or(hash)
    }

    /// Clones the value that [`Self::read`] finds.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn read_value<K: 'static, V: Clone + 'static>(
        &self,
        hash: u32,
        mode: u8,
        matches: impl Fn(&K) -> bool,
    ) -> Option<(V, Hit)> {
        let copy =
            |slot: Slot<'_>| matches(slot.key().get()).then(|| slot.value().get::<V>().clone());
        self.read(hash, mode, Shape::of::<K, V>(), copy)
    }

    /// Shows `visit` a fresh entry with `hash`, without a lock. If it returns something that is a
    /// hit, which writes only to this thread's seat unless the entry's mark changes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<R>(
        &self,
        hash: u32,
        mode: u8,
        shape: &'static Shape,
        visit: impl FnOnce(Slot<'_>) -> Option<R>,
    ) -> Option<(R, Hit)> {
        let collector;
        let (held, stranded) = self.table.search(hash, shape)?;
        collector = Collector(self, stranded);
        // First, because a look at an entry that has expired is no use of it.
        let (deadline, now) = if mode & mode::TIMED == 0 {
            (None, None)
        } else {
            cold_path();
            let deadline = held.time();
            (Some(deadline), Some(self.rules.settings.clock.before(deadline)?))
        };
        let (slot, saturation) = held.note_use(deadline)?;
        let found = visit(slot)?;
        let hit = Hit { number: held.count_hit(), saturation, among_many: held.among_many };
        drop(held);
        drop(collector);
        if let Some(now) = now {
            cold_path();
            if self.rules.is_due(now) {
                self.free_expired(now);
            }
        }
        Some((found, hit))
    }

    #[cold]
    #[inline(never)]
    fn try_get_unusual<K: 'static, V: Clone + 'static>(
        &self,
        hash: u32,
        key: impl Hash,
        matches: impl Fn(&K) -> bool,
    ) -> Result<V, u32> {
        let feed = &|mut hasher: &mut dyn Hasher| key.hash(&mut hasher);
        let matches = &|stored: Ref<'_>| matches(stored.get());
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
        action(self.hash_of(&Hashed(*query)), &|key| query.matches(key.get()))
    }
}

impl Core {
    /// Drops what a writer removed while a reader was using it.
    #[cold]
    #[inline(never)]
    fn collect(&self, shard: usize) {
        self.lock(shard).dirty = true;
    }

    /// Shows `visit` the value, for the caches whose hits do more than most.
    fn visit_unusual(&self, hash: u32, matches: Matches<'_>, visit: &mut dyn FnMut(Ref<'_>)) {
        let mode = self.rules.mode.load(Relaxed);
        if mode & mode::LOCKED == 0 {
            let show = |slot: Slot<'_>| matches(slot.key()).then(|| visit(slot.value()));
            if let Some(((), hit)) = self.read(hash, mode, self.table.shape(), show)
                && mode & mode::WATCHED != 0
                && hit.number.is_multiple_of(WATCH_EVERY)
            {
                self.free_orphans();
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
        self.fresh(hash, matches).map(|(mut locked, id)| locked.pin(id))
    }

    fn fresh(&self, hash: u32, matches: Matches<'_>) -> Option<(Locked<'_>, u32)> {
        let mut locked = self.lock_for(hash);
        let id = locked.find(hash, matches)?;
        (locked.age(id) == Age::Fresh).then_some((locked, id))
    }
}
