//! The hit: a copy if there is one, or a shared read, or else the same look under the lock.

use std::hash::Hash;
use std::mem::needs_drop;
use std::sync::atomic::Ordering::Relaxed;

use super::core::{Core, Guard, Pending};
use super::hashing::Place;
use super::lookup::{Age, Lookup};
use super::nodes::Entry;
use super::upkeep;
use crate::clock::NEVER;
use crate::copies::{self, Copies, Scalar, Words};
use crate::key::{Hashed, Query};
use crate::policy::MAX_USES;
use crate::raw::{Ready, Slab, State, usual_seat};
use crate::wait::{RunId, tracked_run};

/// One hit in this many looks for keys whose objects are gone.
const WATCH_EVERY: u64 = 16;

/// The ready entry with `hash` whose key `matches`.
#[cfg_attr(not(debug_assertions), inline(always))]
fn find<'a, K, V>(
    slab: &'a Slab<K, V, Pending<V>>,
    lookup: &Lookup,
    hash: u32,
    matches: impl Fn(&K) -> bool,
) -> Option<Ready<'a, K, V>> {
    let mut found = None;
    lookup.index.find(hash, &mut |id| {
        found =
            slab.ready(id).filter(|entry| entry.header().hash() == hash && matches(entry.key()));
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
    #[inline(never)]
    pub(crate) fn tidy(&self) {
        upkeep::tidy(self, &self.common, || self.common.clock.recent());
    }

    /// Finds a fresh value, and leaves no trace.
    pub(crate) fn peek(&self, query: impl Query<Owned = K>, clone: fn(&V) -> V) -> Option<V> {
        let (mut guard, place) = self.lock_query(query);
        let (slab, lookup, _) = guard.view();
        let matches = |key: &K| self.hooks.eq.is_some() || query.matches(key);
        let entry = find(slab, lookup, place.hash(), matches)?;
        let id = entry.id;
        (lookup.age(id, entry.header(), &self.common) == Age::Fresh).then_some(())?;
        let held = self.hold(&mut guard, place.shard(), id);
        drop(guard);
        Some(clone(&held))
    }

    /// Locks the shard of `query`, and gives its place.
    pub(super) fn lock_query(&self, query: impl Query<Owned = K>) -> (Guard<'_, K, V>, Place) {
        if self.hooks.eq.is_some() {
            return self.lock_key(&query.own(), Place::default());
        }
        let place = self.place(&Hashed(query));
        (self.table.lock(place.shard()), place)
    }

    /// Locks the shard of `key`, which is at `place` unless the cache has the user's own `eq`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock_key(&self, key: &K, place: Place) -> (Guard<'_, K, V>, Place) {
        loop {
            let named = self.hooks.eq.is_some().then(|| self.name(key));
            let place = named.map_or(place, |named| named.0);
            let mut guard = self.table.lock(place.shard());
            if named.is_none_or(|named| named.1 == guard.view().2.map(|it| it.last_run)) {
                return (guard, place);
            }
        }
    }

    /// Under `eq` there is one shard, and a key's "hash" is just a name: that of an entry which it
    /// equals, or else one that no entry has. The user's closure is asked outside the lock, and the
    /// name holds only until a run begins, so this also returns the latest run.
    #[cold]
    fn name(&self, key: &K) -> (Place, Option<RunId>) {
        let (eq, clone) = self.hooks.eq.as_ref().expect("the cache has `eq`");
        let (mut known, mut unused) = (Vec::new(), 0);
        let mut guard = self.table.lock(0);
        let (slab, _, records) = guard.view();
        let last_run = records.map(|records| records.last_run);
        for state in [State::Ready, State::Pending] {
            for id in 0..slab.id_bound() {
                match slab.get(id) {
                    Some((header, key)) if header.state() == state => {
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
        (Place::first(hash), last_run)
    }
}

impl<K: Scalar, V: Scalar> Core<K, V> {
    /// As [`Self::get`], but a hot entry is read from its copy.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get_scalar(
        &self,
        key: impl Hash + Copy,
        matches: impl Fn(&K) -> bool + Copy,
    ) -> Result<V, Place> {
        let common = &self.common;
        if !copies::fit::<K, V>() {
            return self.get(key, matches);
        }
        if common.copies.exist() {
            // If expired entries are due to be freed, the longer way sees to it.
            let fresh =
                |deadline| common.clock.before(deadline).is_some_and(|now| now < common.due());
            let accept = |key: &K, deadline| matches(key) && (deadline == NEVER || fresh(deadline));
            if let Some(value) = common.copies.get(common.default_place(&key).hash(), accept) {
                return Ok(value);
            }
        }
        self.read::<true>(key, matches, copies::pack)
    }
}

impl<K, V: Clone> Core<K, V> {
    /// The fresh value of the key that `matches`, counted as a hit, or else the key's place.
    #[inline]
    pub(crate) fn get(
        &self,
        key: impl Hash,
        matches: impl Fn(&K) -> bool + Copy,
    ) -> Result<V, Place> {
        self.read::<false>(key, matches, |_, _| Words::default())
    }

    /// The shared read. With `COPY`, it copies an entry once more hits would tell the policy nothing.
    #[inline(never)]
    fn read<const COPY: bool>(
        &self,
        key: impl Hash,
        matches: impl Fn(&K) -> bool + Copy,
        pack: impl Fn(&K, &V) -> Words,
    ) -> Result<V, Place> {
        let common = &self.common;
        if COPY && common.may_copy {
            Copies::prepare_thread();
        }
        let place = if common.plain_keys {
            common.default_place(&key)
        } else if self.hooks.eq.is_none() {
            self.custom_place(key)
        } else {
            // Under `eq` it is for the claim to find the value.
            return Err(Place::default());
        };
        let number = place.shard();
        let (mut due, mut noted) = (false, true);
        // Asked now, since a key's `Eq` may use another cache, and so change it.
        let seat = usual_seat();
        let Some(reader) = self.table.read(number) else {
            return self.get_locked(place, &{ matches }, None);
        };
        let held = reader.hold(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |slab, lookup, hits| {
                let entry = find(slab, lookup, place.hash(), matches)?;
                due = lookup.touch(entry.id, entry.header(), common)?;
                due |= needs_drop::<K>() && hits % WATCH_EVERY == 0 && common.watched.load(Relaxed);
                if COPY && common.may_copy {
                    let hot = entry.header().mark.load(Relaxed) == MAX_USES;
                    if hot && Copies::wants(place.hash(), hits, slab.len() * common.shards) {
                        lookup.copy(
                            entry.id,
                            entry.header(),
                            pack(entry.key(), entry.value()),
                            common,
                        );
                    }
                }
                noted = common.reads.as_ref().is_none_or(|reads| reads.push(seat, entry.id));
                noted.then_some(entry)
            },
            move || self.collect(number),
        );
        let Some(held) = held else {
            return if noted { Err(place) } else { self.get_locked(place, &{ matches }, None) };
        };
        let value = V::clone(&held);
        drop(held);
        if due {
            self.tidy();
        }
        Ok(value)
    }

    #[inline(never)]
    fn custom_place(&self, key: impl Hash) -> Place {
        self.place(&key)
    }

    /// As [`Self::get`], inside a tracked run.
    #[cold]
    #[inline(never)]
    pub(crate) fn get_recorded(&self, query: impl Query<Owned = K>) -> Result<V, Place> {
        if self.hooks.eq.is_some() {
            return Err(Place::default());
        }
        self.get_locked(self.place(&Hashed(query)), &|key| query.matches(key), tracked_run())
    }

    /// As [`Self::get`], for a thread whose seat is not admitted to the shard, which a hit admits, or
    /// for a tracked run, which becomes a `user` of the entry.
    #[inline(never)]
    fn get_locked(
        &self,
        place: Place,
        matches: &dyn Fn(&K) -> bool,
        user: Option<RunId>,
    ) -> Result<V, Place> {
        let mut guard = self.table.lock(place.shard());
        let (slab, lookup, records) = guard.view();
        let entry = find(slab, lookup, place.hash(), matches).ok_or(place)?;
        let id = entry.id;
        let due = lookup.touch(id, entry.header(), &self.common).ok_or(place)?;
        if let (Some(user), Some(records)) = (user, records) {
            let life = lookup.life(id, entry.header());
            let entry =
                Entry { common: &self.common, shard: place.shard(), hash: place.hash(), id };
            records.record_use(user, entry, Some(life)).then_some(()).ok_or(place)?;
        }
        let value = self.serve(guard, place.shard(), id, Age::Fresh);
        if due {
            self.tidy();
        }
        Ok(value)
    }

    /// Counts a hit under the lock, which is also a use if the entry is fresh, and unlocks.
    pub(super) fn serve(&self, guard: Guard<'_, K, V>, number: usize, id: u32, age: Age) -> V {
        let mut guard: Guard<'_, K, V> = guard;
        let readers = guard.readers();
        if let Some(records) = guard.view().2 {
            records.counts.hits += 1;
            records.apply_reads(readers, &self.common);
            if let (Some(policy), Age::Fresh) = (&mut records.policy, age) {
                policy.touch(&[id]);
            }
        }
        let held = self.hold(&mut guard, number, id);
        guard.admit();
        V::clone(&held)
    }
}
