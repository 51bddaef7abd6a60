//! The hit: a shared read, or else the same look under the lock.

use std::hash::Hash;
use std::mem::needs_drop;
use std::sync::atomic::Ordering::Relaxed;

use super::core::{Core, Guard, Pending};
use super::hashing::Place;
use super::shard::{Age, Lookup};
use super::upkeep;
use crate::key::{Hashed, Query};
use crate::raw::{Header, Slab, State};

/// One hit in this many looks for keys whose objects are gone.
const WATCH_EVERY: u64 = 16;

/// The ready entry with `hash` whose key `matches`.
#[inline]
fn find<'a, K, V>(
    slab: &'a Slab<K, V, Pending<V>>,
    lookup: &Lookup,
    hash: u32,
    matches: impl Fn(&K) -> bool,
) -> Option<(u32, &'a Header)> {
    let mut found = None;
    lookup.index.find(hash, &mut |id| {
        if let Some((header, key, Some(_))) = slab.get(id) {
            if header.hash() == hash && matches(key) {
                found = Some((id, header));
            }
        }
        found.is_some()
    });
    found
}

impl<K, V> Core<K, V> {
    #[inline]
    pub(crate) fn place(&self, key: &impl Hash) -> Place {
        self.common.place(key)
    }

    /// Frees a few entries that are no longer of use.
    pub(crate) fn tidy(&self) {
        upkeep::tidy(self, &self.common, || self.common.clock.recent());
    }

    /// Finds a fresh value, and leaves no trace.
    pub(crate) fn peek(&self, query: impl Query<Owned = K>, clone: fn(&V) -> V) -> Option<V> {
        let (mut guard, place) = self.lock_query(query);
        let (slab, lookup, _) = guard.view();
        let matches = |key: &K| self.hooks.eq.is_some() || query.matches(key);
        let (id, header) = find(slab, lookup, place.hash, matches)?;
        (lookup.age(id, header, &self.common) == Age::Fresh).then_some(())?;
        let held = self.hold(&mut guard, place.shard as usize, id);
        drop(guard);
        Some(clone(held.value()))
    }

    /// Locks the shard of `query`, and gives its place.
    pub(super) fn lock_query(&self, query: impl Query<Owned = K>) -> (Guard<'_, K, V>, Place) {
        if self.hooks.eq.is_some() {
            return self.lock_equal(&query.own());
        }
        let place = self.place(&Hashed(query));
        (self.table.lock(place.shard as usize), place)
    }

    /// Locks the shard of `key`, which is at `place` unless the cache has the user's own `eq`.
    #[inline]
    pub(super) fn lock_key(&self, key: &K, place: Place) -> (Guard<'_, K, V>, Place) {
        if self.hooks.eq.is_some() {
            return self.lock_equal(key);
        }
        (self.table.lock(place.shard as usize), place)
    }

    /// Under `eq` there is one shard, and a key's "hash" is just a name: that of an entry which it
    /// equals, or else one that no entry has. The names hold only while no run begins, so this asks
    /// the user's closure outside the lock, and starts over if one has.
    #[cold]
    fn lock_equal(&self, key: &K) -> (Guard<'_, K, V>, Place) {
        let (eq, clone) = self.hooks.eq.as_ref().expect("the cache has `eq`");
        loop {
            let (mut known, mut unused) = (Vec::new(), 0);
            let mut guard = self.table.lock(0);
            let (slab, _, records) = guard.view();
            let last_run = records.map(|records| records.last_run);
            for state in [State::Ready, State::Pending] {
                for id in 0..slab.id_bound() {
                    match slab.get(id) {
                        Some((header, key, _)) if header.state() == state => {
                            known.push((header.hash(), clone(key)));
                        }
                        _ => {}
                    }
                }
            }
            drop(guard);
            while known.iter().any(|old| old.0 == unused) {
                unused += 1;
            }
            let hash = known.iter().find(|old| eq(&old.1, key)).map_or(unused, |old| old.0);
            drop(known);
            let mut guard = self.table.lock(0);
            if guard.view().2.map(|records| records.last_run) == last_run {
                return (guard, Place { hash, shard: 0 });
            }
        }
    }
}

impl<K, V: Clone> Core<K, V> {
    /// The fresh value of the key at `place` that `matches`, counted as a hit. Under `eq` there is
    /// never one, and the claim finds it.
    #[inline]
    pub(crate) fn get(&self, place: Place, matches: impl Fn(&K) -> bool) -> Option<V> {
        let (common, number) = (&self.common, place.shard as usize);
        if !common.plain_keys && self.hooks.eq.is_some() {
            return None;
        }
        let Some(reader) = self.table.read(number) else { return self.get_locked(place, &matches) };
        let (slab, lookup) = reader.view();
        let (id, header) = find(slab, lookup, place.hash, &matches)?;
        let due = lookup.touch(id, header, common)?;
        if common.reads.as_ref().is_some_and(|reads| !reads.push(id)) {
            drop(reader);
            return self.get_locked(place, &matches);
        }
        let hits = reader.count_hit();
        let value = reader.hold(id, move || self.collect(number)).value().clone();
        if due || needs_drop::<K>() && hits % WATCH_EVERY == 0 && common.watched.load(Relaxed) {
            self.tidy();
        }
        Some(value)
    }

    /// As [`Self::get`], for a thread whose seat is not admitted to the shard. A hit admits it.
    #[inline(never)]
    fn get_locked(&self, place: Place, matches: &dyn Fn(&K) -> bool) -> Option<V> {
        let mut guard = self.table.lock(place.shard as usize);
        let (slab, lookup, _) = guard.view();
        let (id, header) = find(slab, lookup, place.hash, matches)?;
        let due = lookup.touch(id, header, &self.common)?;
        let value = self.serve(guard, place, id, Age::Fresh);
        if due {
            self.tidy();
        }
        Some(value)
    }

    /// Counts a hit under the lock, which is also a use if the entry is fresh, and unlocks.
    pub(super) fn serve(&self, guard: Guard<'_, K, V>, place: Place, id: u32, age: Age) -> V {
        let mut guard: Guard<'_, K, V> = guard;
        let readers = guard.readers();
        if let Some(records) = guard.view().2 {
            records.counts.hits += 1;
            records.apply_reads(readers, &self.common);
            if let (Some(policy), Age::Fresh) = (&mut records.policy, age) {
                policy.touch(&[id]);
            }
        }
        let held = self.hold(&mut guard, place.shard as usize, id);
        guard.admit();
        held.value().clone()
    }
}
