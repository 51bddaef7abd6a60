//! Storing and removing entries at the user's wish.

use super::cargo::{AnyCargo, Cargo};
use super::core::{AnyCore, Core};
use super::hashing::Place;
use super::invalidations::Invalidation;
use super::lookup::Age;
use super::seek::{Matcher, Seek, Sought};
use super::shard::{Metadata, Shard};
use super::table::Guard;
use super::upkeep;
use crate::key::{Hashed, Query};
use crate::raw::{Entry, State};
use crate::track::Outdated;

impl<K, V> Core<K, V> {
    /// Stores a value that no run computed.
    pub(crate) fn insert(&self, place: Place, key: K, value: V, tags: &[String]) {
        let (key, value, clone) = (&mut Some(key), Some(value), |_: &V| unreachable!("it moves"));
        self.any().insert(place, &mut Cargo { core: self, key, result: None, value, clone }, tags);
    }

    /// Returns true if there was an entry that could still have been served.
    pub(crate) fn invalidate(&self, query: impl Query<Owned = K>) -> bool {
        let (guard, place) = self.lock_query(query);
        self.any().invalidate(guard, place, &Seek(self.types, Hashed(query)))
    }

    /// As [`Self::invalidate`], in a cache without `eq`.
    pub(crate) fn invalidate_sought(&self, key: impl Sought<K>) -> bool {
        let place = self.common.place(&key);
        self.any().invalidate(self.table.lock(place.shard()), place, &Seek(self.types, key))
    }

    pub(crate) fn invalidate_if(&self, test: &mut dyn FnMut(&K, &V) -> bool) {
        self.any().invalidate_if(&mut |it| test(self.types.key(it), self.types.value(it)));
    }
}

impl Shard<'_> {
    /// The user's `eq` need not be transitive, so a key may equal runs of several names.
    fn detach_under_eq(&mut self) {
        if self.common.config.own_equality {
            self.detach_all();
        }
    }
}

impl dyn AnyCore + '_ {
    /// The entry begins and completes under one lock.
    fn insert(&self, place: Place, cargo: &mut dyn AnyCargo, tags: &[String]) {
        let (common, now) = (self.common(), self.common().clock.now());
        let new = common.life(cargo, now).map(|life| {
            // It costs what the cache's runs do on average.
            let mut run_time = 0;
            if common.reads.is_some() {
                run_time = self.table().lock(0).view().2.counts.mean_nanos();
            }
            Metadata { life, measures: cargo.measure(None, run_time) }
        });
        upkeep::tidy(self, common, || now);
        common.watch(|| cargo.matches(None));
        let (guard, place) = self.lock_key(cargo, place);
        let (number, mut overfull) = (place.shard(), false);
        let _removed = self.change(guard, number, &mut |shard| {
            let mut rivals = Vec::new();
            shard.detach_under_eq();
            shard.each_match(
                place.hash(),
                |it| cargo.matches(Some(it)),
                |id, _, _| rivals.push(id),
            );
            let (id, _) = shard.begin(place.hash(), cargo, tags, false);
            let freed = shard.replace(&rivals);
            overfull = shard.resolve(id, new.as_ref(), freed, cargo);
        });
        let _dependants = common.outdate_key(place.hash());
        if overfull {
            upkeep::trim(self, Some(number));
        }
    }

    fn invalidate(&self, guard: Guard<'_>, place: Place, key: &dyn Matcher) -> bool {
        let mut served = false;
        let removed = self.change(guard, place.shard(), &mut |shard| {
            shard.detach_under_eq();
            loop {
                let mut found = None;
                shard.each_match(place.hash(), |it| key.matches(it), |id, _, _| found = Some(id));
                let Some(id) = found else { break };
                served |= shard.invalidate(id);
            }
        });
        drop((removed, self.common().outdate_key(place.hash())));
        served
    }

    /// Detaches every run. One that was to replace a fresh value must not leave that in its place.
    fn discard_runs(&self, shard: &mut Shard<'_>) {
        for id in shard.ids(State::Pending) {
            if shard.records.failure(id).is_none() {
                let old = shard.servable(&self.rivals(shard, id));
                if let Some(old) = old.filter(|&id| shard.age(id) == Age::Fresh) {
                    shard.invalidate(old);
                }
            }
        }
        shard.detach_all();
    }

    /// Runs in flight have no value to show `test`, so none of them is stored.
    fn invalidate_if(&self, test: &mut dyn FnMut(Entry<'_>) -> bool) {
        let (common, table) = (self.common(), self.table());
        let underway = Invalidation::of_cache(&common.invalidations);
        let (predicate, mut any) = (underway.predicate(), false);
        for number in 0..common.shards {
            // Each entry is held until the next is, which keeps the ids from changing.
            let mut held = None;
            let Some(guard) = table.lock_if_used(number) else { continue };
            drop(self.change(guard, number, &mut |shard| self.discard_runs(shard)));
            let mut guard = table.lock(number);
            let mut ids = 0..guard.view().0.id_bound();
            loop {
                let (slab, lookup, _) = guard.view();
                let next = ids.find(|&id| {
                    let age = slab.ready(id).map(|it| lookup.age(id, it.header, common));
                    age.is_some_and(|age| age != Age::Expired)
                });
                let Some(id) = next else { break };
                let next = self.hold(&mut guard, number, id);
                drop(guard);
                drop(held.replace(next));
                let doomed = test(held.as_ref().expect("it was just set").entry());
                any |= doomed;
                guard = table.lock(number);
                let ready = guard.view().0.ready(id).map(|entry| entry.header.hash());
                if let Some(hash) = ready.filter(|_| doomed) {
                    // It is held, so letting go of it drops it.
                    let removed = self.change(guard, number, &mut |shard| _ = shard.invalidate(id));
                    drop((removed, common.outdate_key(hash)));
                    guard = table.lock(number);
                }
            }
        }
        let garbage = any.then(|| upkeep::invalidate_tag(self, &predicate.tag()));
        // `test` has not seen the values that are gone or have expired, and might have doomed them.
        let dependants = common.is_in_graph().then(|| {
            upkeep::sweep(self);
            common.outdate(Outdated::Departed)
        });
        drop((predicate, underway, garbage, dependants));
    }
}
