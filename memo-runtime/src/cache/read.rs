//! The hit: a copy if there is one, or a shared read, or else the same look under the lock.

use std::sync::atomic::Ordering::Relaxed;

use super::core::{AnyCore, Core};
use super::hashing::Place;
use super::lookup::{Age, Lookup};
use super::nodes::Subject;
use super::removed::Held;
use super::seek::{Matcher, Named, Seek, Sought};
use super::table::Guard;
use super::{prefetch, upkeep};
use crate::clock::NEVER;
use crate::copies::{self, Copies, Scalar, Words};
use crate::key::{Hashed, Query};
use crate::policy::MAX_USES;
use crate::raw::{Entry, Ready, Shape, Slab, Types, usual_seat};
use crate::wait::{RunId, tracked_run};

/// One hit in this many looks for keys whose objects are gone.
const WATCH_EVERY: u64 = 16;

/// Gives an entry's key and value as a copy holds them.
type Pack<'a> = Option<&'a dyn Fn(Entry<'_>) -> Words>;

/// A fresh entry, counted as a hit, and whether others are due to be freed.
type Hit<'a> = (Held<'a>, bool);

enum Read<'a> {
    Hit(Hit<'a>),
    Absent,
    /// It takes the lock to tell.
    Refused,
}

impl<K: Scalar, V: Scalar> Core<K, V> {
    /// As [`Self::get`], but a hot entry is read from its copy.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get_scalar(&self, key: impl Sought<K>) -> Result<V, Place> {
        let common = &self.common;
        if !copies::fit::<K, V>() {
            return self.get(key);
        }
        if common.copies.are_consulted() {
            // If expired entries are due to be freed, the longer way sees to it.
            let fresh =
                |deadline| common.clock.before(deadline).is_some_and(|now| now < common.due());
            let accept =
                |copy: &K, deadline| key.matches(copy) && (deadline == NEVER || fresh(deadline));
            if let Some(value) = common.copies.get(common.default_place(&key).hash(), accept) {
                return Ok(value);
            }
        }
        self.get_and_copy(key)
    }

    #[inline(never)]
    fn get_and_copy(&self, key: impl Sought<K>) -> Result<V, Place> {
        let pack = |entry: Entry<'_>| copies::pack(self.types.key(entry), self.types.value(entry));
        self.read(key, Some(&pack))
    }
}

impl<K, V: Clone> Core<K, V> {
    /// The fresh value of `key`, counted as a hit, or else the key's place.
    #[inline(never)]
    pub(crate) fn get(&self, key: impl Sought<K>) -> Result<V, Place> {
        self.read(key, None)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read(&self, key: impl Sought<K>, pack: Pack<'_>) -> Result<V, Place> {
        let common = &self.common;
        let place = if common.plain_keys {
            common.default_place(&key)
        } else if !common.config.own_equality {
            common.custom_place(key)
        } else {
            // Under `eq` it is for the claim to find the value.
            return Err(Place::default());
        };
        // In a local, which lets the compiler check an entry's brand just once.
        let seek = Seek(self.types, key);
        match <dyn AnyCore>::read(self, &seek.0.shape(), place, &seek, pack) {
            Read::Hit(hit) => Ok(self.clone_hit(&seek.0, hit)),
            Read::Absent => Err(place),
            Read::Refused => self.get_locked(key, place, None),
        }
    }

    /// As [`Self::get`], inside a tracked run.
    #[cold]
    #[inline(never)]
    pub(crate) fn get_recorded(&self, key: impl Sought<K>) -> Result<V, Place> {
        if self.common.config.own_equality {
            return Err(Place::default());
        }
        self.get_locked(key, self.common.place(&key), tracked_run())
    }

    #[inline(never)]
    fn get_locked(&self, key: impl Sought<K>, at: Place, user: Option<RunId>) -> Result<V, Place> {
        match <dyn AnyCore>::read_locked(self, at, &Seek(self.types, key), user) {
            Some(hit) => Ok(self.clone_hit(&self.types, hit)),
            None => Err(at),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn clone_hit(&self, types: &Types<K, V>, (held, due): Hit<'_>) -> V {
        let value = V::clone(types.value(held.entry()));
        drop(held);
        if due {
            <dyn AnyCore>::tidy(self);
        }
        value
    }
}

impl<K, V> Core<K, V> {
    /// Finds a fresh value, and leaves no trace.
    pub(crate) fn peek(&self, query: impl Query<Owned = K>, clone: fn(&V) -> V) -> Option<V> {
        let (guard, place) = self.lock_query(query);
        let held = self.any().peek(guard, place, &Seek(self.types, Hashed(query)))?;
        Some(clone(self.types.value(held.entry())))
    }

    /// Locks the shard of `query`, and gives its place.
    pub(super) fn lock_query(&self, query: impl Query<Owned = K>) -> (Guard<'_>, Place) {
        let common = &self.common;
        if let Some(hooks) = self.hooks.as_ref().filter(|_| common.config.own_equality) {
            let key = query.own();
            return self.any().lock_named(&|| hooks.name(&self.table, &self.types, &key));
        }
        let place = common.place(&Hashed(query));
        (self.table.lock(place.shard()), place)
    }
}

/// The ready entry with `hash` and `key`.
#[cfg_attr(not(debug_assertions), inline(always))]
fn find<'a>(
    slab: &'a Slab,
    shape: &Shape,
    lookup: &Lookup,
    hash: u32,
    key: &dyn Matcher,
) -> Option<Ready<'a>> {
    lookup.index.find(
        hash,
        #[cfg_attr(not(debug_assertions), inline(always))]
        |id| match slab.ready_by(shape, id) {
            Some(ready) if ready.header.hash() == hash && key.matches(ready.entry) => Some(ready),
            _ => None,
        },
    )
}

impl dyn AnyCore + '_ {
    /// The shared read. With `pack`, it copies an entry once more hits would tell the policy nothing.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<'a>(
        &'a self,
        shape: &Shape,
        place: Place,
        key: &dyn Matcher,
        pack: Pack<'_>,
    ) -> Read<'a> {
        let common = self.common();
        if pack.is_some() && common.may_copy {
            Copies::prepare_thread();
        }
        let (mut due, mut noted) = (false, true);
        // Asked now, since a key's `Eq` may use another cache, and so change it.
        let seat = usual_seat();
        let Some(reader) = self.table().read(place.shard()) else { return Read::Refused };
        let held = reader.hold(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |slab, lookup, hits| {
                let Ready { id, header, entry } = find(slab, shape, lookup, place.hash(), key)?;
                due = lookup.touch(id, header, common)?;
                // A key that can be copied holds no identity.
                due |= pack.is_none() && common.watched.load(Relaxed) && hits % WATCH_EVERY == 0;
                let copying =
                    |_: &_| common.may_copy && common.copies.suit(slab.len() * common.shards);
                if let Some(pack) = pack.filter(copying) {
                    if header.mark.load(Relaxed) == MAX_USES && Copies::wants(place.hash(), hits) {
                        lookup.copy(id, header, pack(entry), common);
                    }
                }
                noted = common.reads.as_ref().is_none_or(|reads| reads.push(seat, id));
                noted.then_some(entry)
            },
            self.collector(place.shard()),
        );
        match held {
            Some(held) => Read::Hit((held, due)),
            None if noted => Read::Absent,
            None => Read::Refused,
        }
    }

    /// For a thread whose seat is not admitted to the shard, which a hit admits, or for a tracked
    /// run, which becomes a `user` of the entry.
    fn read_locked<'a>(
        &'a self,
        place: Place,
        key: &dyn Matcher,
        user: Option<RunId>,
    ) -> Option<Hit<'a>> {
        let (common, hash, shard) = (self.common(), place.hash(), place.shard());
        let mut guard = self.table().lock(shard);
        let (slab, lookup, records) = guard.view();
        prefetch::records(records);
        let Some(Ready { id, header, .. }) = find(slab, slab.shape(), lookup, hash, key) else {
            prefetch::newcomer(slab, lookup, records, hash);
            return None;
        };
        let due = lookup.touch(id, header, common)?;
        if let Some(user) = user {
            let (subject, life) = (Subject { common, shard, hash, id }, lookup.life(id, header));
            records.record_use(user, subject, Some(life)).then_some(())?;
        }
        Some((self.serve(guard, shard, id, Age::Fresh), due))
    }

    /// Frees a few entries that are no longer of use.
    #[inline(never)]
    pub(crate) fn tidy(&self) {
        upkeep::tidy(self, self.common(), || self.common().clock.recent());
    }

    fn peek<'a>(&'a self, mut guard: Guard<'a>, at: Place, key: &dyn Matcher) -> Option<Held<'a>> {
        let (common, (slab, lookup, _)) = (self.common(), guard.view());
        let key = if common.config.own_equality { &Named } else { key };
        let Ready { id, header, .. } = find(slab, slab.shape(), lookup, at.hash(), key)?;
        (lookup.age(id, header, common) == Age::Fresh).then_some(())?;
        Some(self.hold(&mut guard, at.shard(), id))
    }

    /// Counts a hit under the lock, which is also a use if the entry is fresh, and unlocks.
    pub(super) fn serve<'a>(
        &'a self,
        mut guard: Guard<'a>,
        number: usize,
        id: u32,
        age: Age,
    ) -> Held<'a> {
        let readers = guard.readers();
        let records = guard.view().2;
        records.counts.hits += 1;
        records.apply_reads(readers, self.common());
        if let (Some(policy), Age::Fresh) = (&mut records.policy, age) {
            policy.touch(&[id]);
        }
        let held = self.hold(&mut guard, number, id);
        guard.admit();
        held
    }
}
