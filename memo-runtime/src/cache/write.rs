//! Storing and removing entries at the user's wish.

use super::core::{Core, Guard, TypedShard};
use super::hashing::Place;
use super::invalidations::Invalidation;
use super::lookup::Age;
use super::upkeep;
use crate::key::Query;
use crate::raw::State;
use crate::track::Outdated;

impl<K, V> Core<K, V> {
    /// Stores a value that no run computed: its entry begins and completes under one lock.
    pub(crate) fn insert(&self, place: Place, key: K, value: V, tags: &[String]) {
        let (common, now) = (&self.common, self.common.clock.now());
        let weight = || self.hooks.weight.as_ref().map_or(1, |weigh| weigh(&key, &value) as u64);
        let metadata = self.life(&value, now).map(|life| {
            // It costs what the cache's runs do on average.
            let mut run_time = 0;
            if common.reads.is_some() {
                run_time = self.table.lock(0).view().2.map_or(0, |it| it.counts.mean_nanos());
            }
            self.metadata(&value, life, weight(), run_time)
        });
        upkeep::tidy(self, common, || now);
        self.watch(&key);
        let (mut new, mut key) = (metadata.map(|metadata| (value, metadata)), Some(key));
        let (guard, place) = self.lock_key(key.as_ref().expect("it was just set"), place);
        let (number, mut overfull) = (place.shard(), false);
        let _removed = self.change(guard, number, &mut |shard| {
            let mut rivals = Vec::new();
            let matches = |other: &K| key.as_ref().is_some_and(|key| self.same(key, other));
            self.detach_under_eq(shard);
            Self::each_match(shard, place.hash(), &matches, &mut |id, _, _| rivals.push(id));
            let (id, _) = Self::begin(shard, place.hash(), key.take().expect("once"), tags, false);
            overfull = Self::resolve(shard, id, &rivals, &mut new).1;
        });
        let _dependants = self.outdate_key(place.hash());
        if overfull {
            upkeep::trim(self, Some(number));
        }
    }

    /// The user's `eq` need not be transitive, so a key may equal runs of several names.
    fn detach_under_eq(&self, shard: &mut TypedShard<'_, K, V>) {
        if self.hooks.eq.is_some() {
            shard.untyped().detach_all();
        }
    }

    /// Returns true if there was an entry that could still have been served.
    pub(crate) fn invalidate(&self, query: impl Query<Owned = K>) -> bool {
        let (guard, place) = self.lock_query(query);
        self.remove(guard, place, &|key| self.hooks.eq.is_some() || query.matches(key))
    }

    /// As [`Self::invalidate`], in a cache without `eq`.
    pub(crate) fn invalidate_at(&self, place: Place, matches: &dyn Fn(&K) -> bool) -> bool {
        self.remove(self.table.lock(place.shard()), place, matches)
    }

    fn remove(&self, guard: Guard<'_, K, V>, place: Place, matches: &dyn Fn(&K) -> bool) -> bool {
        let mut served = false;
        let removed = self.change(guard, place.shard(), &mut |shard| {
            self.detach_under_eq(shard);
            loop {
                let mut found = None;
                Self::each_match(shard, place.hash(), matches, &mut |id, _, _| found = Some(id));
                let Some(id) = found else { break };
                served |= shard.untyped().invalidate(id);
            }
        });
        drop((removed, self.outdate_key(place.hash())));
        served
    }

    /// Detaches every run. One that was to replace a fresh value must not leave that in its place.
    fn discard_runs(&self, shard: &mut TypedShard<'_, K, V>) {
        for id in shard.untyped().ids(State::Pending) {
            if shard.records.failure(id).is_none() {
                let rivals = self.rivals(shard, id);
                let shard = shard.untyped();
                if let Some(old) = shard.servable(&rivals).filter(|&id| shard.age(id) == Age::Fresh)
                {
                    shard.invalidate(old);
                }
            }
        }
        shard.untyped().detach_all();
    }

    /// Runs in flight have no value to show `test`, so none of them is stored.
    pub(crate) fn invalidate_if(&self, test: &mut dyn FnMut(&K, &V) -> bool) {
        let underway = Invalidation::of_cache(&self.common.invalidations);
        let (predicate, mut any) = (underway.predicate(), false);
        for number in 0..self.common.shards {
            // Each entry is held until the next is, which keeps the ids from changing.
            let mut held = None;
            self.change(self.table.lock(number), number, &mut |shard| self.discard_runs(shard));
            let mut guard = self.table.lock(number);
            let mut ids = 0..guard.view().0.id_bound();
            loop {
                let (slab, lookup, _) = guard.view();
                let next = ids.find(|&id| {
                    let age = slab.ready(id).map(|it| lookup.age(id, it.header(), &self.common));
                    age.is_some_and(|age| age != Age::Expired)
                });
                let Some(id) = next else { break };
                let key = guard.hold_key(id, move || self.collect(number));
                let next = (key, self.hold(&mut guard, number, id));
                drop(guard);
                drop(held.replace(next));
                let entry = held.as_ref().expect("it was just set");
                let doomed = test(&entry.0, &entry.1);
                any |= doomed;
                guard = self.table.lock(number);
                let ready = guard.view().0.ready(id).map(|entry| entry.header().hash());
                if let Some(hash) = ready.filter(|_| doomed) {
                    // It is held, so letting go of it drops it.
                    let removed =
                        self.change(guard, number, &mut |it| _ = it.untyped().invalidate(id));
                    drop((removed, self.outdate_key(hash)));
                    guard = self.table.lock(number);
                }
            }
        }
        let garbage = any.then(|| upkeep::invalidate_tag(self, &predicate.tag()));
        // `test` has not seen the values that are gone or have expired, and might have doomed them.
        let dependants = self.common.is_in_graph().then(|| {
            upkeep::sweep(self);
            self.common.outdate(Outdated::Departed)
        });
        drop((predicate, underway, garbage, dependants));
    }
}
