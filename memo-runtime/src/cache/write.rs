//! Starting and ending runs, and storing and removing single entries.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Core;
use super::books::Facts;
use super::departed::Departed;
use super::expiry::Life;
use super::locked::{Age, Locked};
use super::read::Matches;
use super::rules::mode;
use crate::clock::{NEVER, nanos};
use crate::flight::{
    Claim, Company, Ended, Ending, Home, Landed, Landing, Manner, Request, Start, Stopwatch,
};
use crate::key::{Hashed, Query};
use crate::raw::{Incoming, Owned, Ref, Same};
use crate::stats::Cause;

/// Keeps precision when a cost is divided by a weight.
const COST_SCALE: u128 = 1 << 16;

impl Home for Core {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look_up<V: Clone + 'static>(&self, query: impl Query<Owned: 'static>) -> Result<V, u32> {
        self.try_get(Hashed(query), move |key| query.matches(key))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn copy<V: Copy + 'static>(&self, query: impl Query<Owned: Copy + 'static>) -> Option<V> {
        self.get_copy(&self.copies()?, query)
    }

    #[inline]
    fn look_up_original<V: Copy + 'static>(
        &self,
        query: impl Query<Owned: Copy + 'static>,
    ) -> Result<V, u32> {
        self.try_get_original(query)
    }

    #[inline]
    fn hash(&self, query: impl Query) -> u32 {
        self.hash_of(&Hashed(query))
    }

    fn claim(&self, request: &mut Request, start: &mut Option<Start>) -> Claim {
        if self.hooks.eq.is_none() && self.is_enabled() {
            let mut locked = self.lock_for(request.hash);
            let stored = locked.find(request.hash, &|key| request.is_for(key)).is_some();
            if !stored && !locked.flights().may_have(request.hash) {
                *start = Some(self.start(&mut locked, request, Company::None));
                return Claim::Run;
            }
        }
        self.claim_among_others(request, start)
    }

    fn land(
        &self,
        start: &mut Option<Start>,
        landing: Landing<'_>,
        ending: &dyn Fn() -> Option<Ending>,
    ) -> Landed {
        let Start { ticket, clone, stopwatch, company } = start.expect("a run lands once");
        let now = self.birth_time(stopwatch.stands_for != 0);
        let run_time = now.saturating_sub(stopwatch.began);
        // All that is the user's is declared before the lock, so that it is dropped after.
        let kept = match landing {
            Landing::Value(value) => {
                self.appraise(value, now, run_time).map(|facts| (facts, value))
            }
            #[cfg(feature = "store")]
            Landing::Dated { value, born, limit } => {
                Some((self.measure(value, Life { born, used: now, limit }, run_time), value))
            }
            _ => None,
        };
        let mut value = match kept {
            Some((_, value)) => clone(value),
            None => Owned::nothing(),
        };
        if !matches!(landing, Landing::Abandoned) {
            self.tidy(Some(now));
        }
        let (mut key, waiters, departed);
        let (mut stale, mut overfull) = (None, false);
        {
            let mut locked = self.lock_for(ticket.hash);
            let (same, tags, doomed);
            let hash = ticket.hash;
            Ended { key, same, tags, doomed, waiters } = locked.flights().end(ticket);
            *start = None;
            locked.books().counts.end_run(stopwatch, now);
            let matches = |other: Ref<'_>| same(other, key.as_ref());
            match landing {
                _ if doomed => {}
                Landing::Error if company == Company::Stale => {
                    let old = locked.find(hash, &matches);
                    stale =
                        old.filter(|&id| locked.age(id) != Age::Expired).map(|id| locked.pin(id));
                }
                Landing::Error | Landing::Abandoned => {}
                _ => {
                    // Whatever else stores this key meanwhile dooms the run.
                    let old = (company != Company::None).then(|| {
                        locked.flights().doom_older(ticket, &matches);
                        locked.find(hash, &matches)
                    });
                    self.watch(key.as_ref(), same);
                    let entry = (&mut key, &mut value);
                    overfull = self.store(
                        &mut locked,
                        old.flatten(),
                        hash,
                        entry,
                        kept.as_ref().map(|kept| &kept.0),
                        &tags,
                    );
                }
            }
            departed = locked.departed();
        }
        let trimmed = if overfull {
            self.trim(Some(self.table.shard_of(ticket.hash)))
        } else {
            Departed::default()
        };
        let landed = Landed::release(waiters, ending);
        // Now, since a panic in a drop on the way out would leak `landed`.
        drop((departed, trimmed, key, value));
        Landed { stale: stale.map(|pin| Box::new(clone(pin.slot().value()))), ..landed }
    }

    fn patience(&self) -> Option<Duration> {
        self.rules.settings.wait
    }

    fn count_wait(&self) {
        self.rules.busy.waits.fetch_add(1, Relaxed);
    }

    fn label(&self) -> Option<&str> {
        self.rules.settings.name.as_deref()
    }
}

impl Core {
    /// The rest of `claim`, for a key that may have an entry or a run already.
    #[inline(never)]
    fn claim_among_others(&self, request: &mut Request, start: &mut Option<Start>) -> Claim {
        loop {
            let mut locked = self.lock_request(request);
            if !self.is_enabled() {
                request.manner = Manner::Aside;
            }
            let entry = locked
                .find(request.hash, &|key| request.is_for(key))
                .map(|id| (id, locked.age(id)));
            let running = locked.flights().find(request);
            let wants_value = request.wants_value();
            let company = match (entry, running) {
                // Its user code must not run once we own a run, so unlock and start over.
                (Some((id, Age::Expired)), _) => {
                    locked.remove(id, Cause::Expired);
                    continue;
                }
                (Some((id, age @ Age::Fresh)), _) | (Some((id, age)), Some(_)) if wants_value => {
                    return Claim::Hit((request.clone)(locked.serve(id, age).slot().value()));
                }
                (_, Some(place)) if request.manner == Manner::Share => {
                    return Claim::Wait(locked.flights().join(place));
                }
                (Some(_), _) if wants_value => Company::Stale,
                (None, None) => Company::None,
                _ => Company::Some,
            };
            *start = Some(self.start(&mut locked, request, company));
            return Claim::Run;
        }
    }

    #[inline(always)]
    fn start(&self, locked: &mut Locked<'_>, request: &mut Request, company: Company) -> Start {
        let stands_for = locked.books().counts.begin_run(&self.rules);
        let began = if stands_for == 0 { 0 } else { self.rules.settings.clock.now() };
        let (ticket, stopwatch) =
            (locked.flights().start(request), Stopwatch { began, stands_for });
        Start { ticket, clone: request.clone, stopwatch, company }
    }

    /// Locks the shard for `request`, after giving it its name if keys have no hash.
    fn lock_request(&self, request: &mut Request) -> Locked<'_> {
        while let Some((name, started)) = self.alias(request.key.as_ref()) {
            request.hash = name;
            request.same = |_, _| true;
            let mut locked = self.lock(0);
            if locked.flights().started() == started {
                return locked;
            }
        }
        self.lock_for(request.hash)
    }

    /// The coarse clock will do for an entry that only a later `set_ttl` would make expire.
    #[inline]
    fn birth_time(&self, precise: bool) -> u64 {
        let clock = self.rules.settings.clock;
        if precise || self.rules.has(mode::TIMED) { clock.now() } else { clock.recent() }
    }

    /// Asks the user's closures about a value. `None` if it is not to be kept.
    #[inline]
    fn appraise(&self, value: Ref<'_>, now: u64, run_time: u64) -> Option<Facts> {
        if self.appraises {
            return self.ask_hooks(value, now, run_time);
        }
        Some(Facts { life: Life::from(now), weight: 1, cost: run_time })
    }

    #[inline(never)]
    fn ask_hooks(&self, value: Ref<'_>, now: u64, run_time: u64) -> Option<Facts> {
        let limit = now.saturating_add(self.lifetime(value)?);
        Some(self.measure(value, Life { limit, ..Life::from(now) }, run_time))
    }

    /// How long `expires` gives a value. `None` if `cache_if` refuses it.
    #[inline]
    pub(crate) fn lifetime(&self, value: Ref<'_>) -> Option<u64> {
        let wanted = self.hooks.cache_if.as_ref().is_none_or(|wanted| wanted(value));
        wanted.then(|| self.hooks.expires.as_ref().map_or(NEVER, |expires| nanos(expires(value))))
    }

    #[inline]
    fn measure(&self, value: Ref<'_>, life: Life, run_time: u64) -> Facts {
        let hooks = &self.hooks;
        let cost = hooks.importance.as_ref().map_or(run_time, |importance| importance(value));
        let weight = hooks.weight.as_ref().map_or(1, |weight| weight(value) as u64);
        let cost = self.cost_for_weight(cost, weight);
        Facts { life, weight, cost }
    }

    #[inline]
    fn cost_for_weight(&self, cost: u64, weight: u64) -> u64 {
        if !self.rules.settings.weighted {
            return cost;
        }
        u64::try_from(u128::from(cost) * COST_SCALE / u128::from(weight.max(1))).unwrap_or(u64::MAX)
    }

    /// Asked under the lock, so that a change of limits either shows here or finds the entry.
    #[inline]
    fn can_hold(&self, facts: &Facts) -> bool {
        facts.weight.max(1) <= self.rules.capacity()
            && (!self.rules.has(mode::TIMED) || facts.life.deadline(&self.rules) > facts.life.born)
            && self.is_enabled()
    }

    /// Puts `entry` in place of `old`, evicting first so that it is always admitted. Without `facts`
    /// it is not kept, but still outdates `old`. Returns true if this shard had too little to evict,
    /// and the caller must trim the others.
    #[inline(always)]
    fn store(
        &self,
        locked: &mut Locked<'_>,
        old: Option<u32>,
        hash: u32,
        entry: Incoming<'_>,
        facts: Option<&Facts>,
        tags: &[String],
    ) -> bool {
        let mut freed = old.map_or(0, |id| locked.replace(id));
        let Some(facts) = facts.filter(|facts| self.can_hold(facts)) else {
            self.rules.exchange_load(0, freed);
            return false;
        };
        let (mut owed, mut overfull) =
            (if locked.books().policy.is_some() { facts.weight } else { 0 }, false);
        while freed < owed && !overfull {
            if self.rules.try_load(owed - freed) {
                owed = freed;
            } else if let Some(weight) = locked.evict() {
                freed += weight;
            } else {
                overfull = true;
            }
        }
        self.rules.exchange_load(owed, freed);
        locked.insert(hash, entry, facts, tags);
        overfull
    }

    /// Locks a key's shard, dooms its runs, and finds its entry.
    fn seize(&self, hash: u32, matches: Matches<'_>) -> (Locked<'_>, Option<u32>) {
        let mut locked = self.lock_for(hash);
        if self.hooks.eq.is_some() {
            // The user's `eq` need not be transitive, so a key may equal runs of several names.
            locked.flights().doom_all();
        }
        locked.flights().doom_key(hash, matches);
        let id = locked.find(hash, matches);
        (locked, id)
    }

    /// Stores a value that no run of ours computed.
    pub(crate) fn insert(
        &self,
        mut key: Owned,
        mut hash: u32,
        mut same: Same,
        mut value: Owned,
        tags: Box<[String]>,
    ) {
        let now = self.birth_time(true);
        let mut facts = self.appraise(value.as_ref(), now, 0);
        self.tidy(Some(now));
        self.watch(key.as_ref(), same);
        if let Some((name, _)) = self.alias(key.as_ref()) {
            hash = name;
            same = |_, _| true;
        }
        let (mut locked, old) = self.seize(hash, &|other| same(other, key.as_ref()));
        if let Some(facts) = facts.as_mut().filter(|_| self.hooks.importance.is_none()) {
            facts.cost = self.cost_for_weight(locked.books().counts.mean_nanos(), facts.weight);
        }
        let overfull =
            self.store(&mut locked, old, hash, (&mut key, &mut value), facts.as_ref(), &tags);
        let _departed = locked.departed();
        drop(locked);
        if overfull {
            drop(self.trim(Some(self.table.shard_of(hash))));
        }
    }

    /// Returns true if there was an entry that could still have been served.
    pub(crate) fn invalidate(&self, hash: u32, matches: Matches<'_>) -> bool {
        let (mut locked, id) = self.seize(hash, matches);
        id.is_some_and(|id| locked.invalidate(id))
    }
}
