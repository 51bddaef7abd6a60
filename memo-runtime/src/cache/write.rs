//! Starting and ending runs, and storing and removing single entries.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Core;
use super::books::Facts;
use super::expiry::Life;
use super::locked::{Age, Locked};
use super::read::Matches;
use super::rules::mode;
use crate::clock::{NEVER, nanos};
use crate::flight::{
    Claim, Ending, Flight, Home, Landed, Landing, Manner, Request, Start, Stopwatch,
};
use crate::key::{Hashed, Query};
use crate::raw::{Entry, Owned, Ref, Same};
use crate::stats::Cause;

/// Keeps precision when a cost is divided by a weight.
const COST_SCALE: u128 = 1 << 16;

impl Home for Core {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look_up<V: Clone + 'static>(&self, query: &impl Query<Owned: 'static>) -> Result<V, u32> {
        self.try_get(&Hashed(query), |key| query.matches(key))
    }

    fn hash(&self, query: &impl Query) -> u32 {
        self.hash_of(&Hashed(query))
    }

    fn claim(&self, request: &mut Request) -> Claim {
        loop {
            let mut locked = self.lock_request(request);
            if !self.is_enabled() {
                request.manner = Manner::Aside;
            }
            let entry =
                locked.find(request.hash, |key| request.is_for(key)).map(|id| (id, locked.age(id)));
            let running = locked.flights().find(request);
            let wants_value = request.wants_value();
            match (entry, running) {
                // Its user code must not run once we own a run, so unlock and start over.
                (Some((id, Age::Expired)), _) => locked.remove(id, Cause::Expired),
                (Some((id, age @ Age::Fresh)), _) | (Some((id, age)), Some(_)) if wants_value => {
                    return Claim::Hit((request.clone)(locked.serve(id, age).slot().value()));
                }
                (_, Some(place)) if request.manner == Manner::Share => {
                    return Claim::Wait(locked.flights().join(place));
                }
                _ => {
                    let stands_for = locked.books().counts.begin_run(&self.rules);
                    let ticket = locked.flights().start(request, running.is_some());
                    drop(locked);
                    let began = if stands_for == 0 { 0 } else { self.rules.settings.clock.now() };
                    let stopwatch = Stopwatch { began, stands_for };
                    return Claim::Run(Start {
                        ticket,
                        clone: request.clone,
                        stopwatch,
                        over_stale: wants_value && entry.is_some(),
                    });
                }
            }
        }
    }

    fn land(
        &self,
        start: &mut Option<Start>,
        landing: Landing<'_>,
        ending: &dyn Fn() -> Option<Ending>,
    ) -> Landed {
        let Start { ticket, clone, stopwatch, over_stale } = start.expect("a run lands once");
        let now = self.birth_time(stopwatch.stands_for != 0);
        // All that is the user's is declared before the lock, so that it is dropped after.
        let mut newcomer = match landing {
            Landing::Value(value) => self
                .appraise(value, now, now.saturating_sub(stopwatch.began))
                .map(|facts| (clone(value), facts)),
            #[cfg(feature = "store")]
            Landing::Dated { value, born, limit } => {
                let life = Life { born, used: now, limit };
                Some((clone(value), self.measure(value, life, now.saturating_sub(stopwatch.began))))
            }
            _ => None,
        };
        if !matches!(landing, Landing::Abandoned) {
            self.tidy(Some(now));
        }
        let flight: Flight;
        let mut locked = self.lock_for(ticket.hash);
        flight = locked.flights().end(ticket);
        *start = None;
        locked.books().counts.end_run(stopwatch, now);
        let (hash, same) = (flight.hash, flight.same);
        let (mut stale, mut departed, mut overfull) = (None, None, false);
        match landing {
            _ if !flight.doomed && !matches!(landing, Landing::Error | Landing::Abandoned) => {
                locked.flights().doom_older(&flight);
                let old = locked.find(hash, |key| same(key, flight.key.as_ref()));
                self.watch(flight.key.as_ref(), same);
                match newcomer.take_if(|newcomer| self.can_hold(&newcomer.1)) {
                    Some((value, facts)) => {
                        let facts = Facts { tags: flight.tags, ..facts };
                        overfull = self.store(&mut locked, old, hash, (flight.key, value), &facts);
                    }
                    None => Self::outdate(&mut locked, old),
                }
                departed = Some(locked.unlock());
            }
            Landing::Error if over_stale && !flight.doomed => {
                let old = locked.find(hash, |key| same(key, flight.key.as_ref()));
                stale =
                    old.filter(|&id| locked.age(id) != Age::Expired).map(move |id| locked.pin(id));
            }
            _ => drop(locked),
        }
        let trimmed = overfull.then(|| self.trim(Some(self.table.shard_of(hash))));
        let landed = Landed::release(flight.waiters, ending);
        drop((departed, trimmed));
        Landed { stale: stale.map(|pin| clone(pin.slot().value())), ..landed }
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
    /// Locks the shard for `request`, after giving it its name if keys have no hash.
    #[inline]
    fn lock_request(&self, request: &mut Request) -> Locked<'_> {
        while self.hooks.eq.is_some()
            && let Some((name, started)) =
                request.key.as_ref().and_then(|key| self.alias(key.as_ref()))
        {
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
        Facts { life, weight, cost, tags: Box::default() }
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
            && facts.life.deadline(&self.rules) > facts.life.born
            && self.is_enabled()
    }

    /// Puts `entry` in place of `old`, evicting first so that it is always admitted. Returns true
    /// if this shard had too little to evict, and the caller must trim the others.
    #[inline]
    fn store(
        &self,
        locked: &mut Locked<'_>,
        old: Option<u32>,
        hash: u32,
        entry: Entry,
        facts: &Facts,
    ) -> bool {
        let mut freed = old.map_or(0, |id| {
            let cause = locked.cause(id, Cause::Replaced);
            locked.take_out(id, cause)
        });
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
        locked.insert(hash, entry, facts);
        overfull
    }

    /// A newer result outdates the entry even if it is not itself kept.
    fn outdate(locked: &mut Locked<'_>, old: Option<u32>) {
        if let Some(id) = old {
            let cause = locked.cause(id, Cause::Replaced);
            locked.remove(id, cause);
        }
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
        key: Owned,
        mut hash: u32,
        mut same: Same,
        value: Owned,
        tags: Box<[String]>,
    ) {
        let now = self.birth_time(true);
        let facts = self.appraise(value.as_ref(), now, 0).map(|facts| Facts { tags, ..facts });
        self.tidy(Some(now));
        self.watch(key.as_ref(), same);
        if let Some((name, _)) = self.alias(key.as_ref()) {
            hash = name;
            same = |_, _| true;
        }
        let (mut locked, old) = self.seize(hash, &|other| same(other, key.as_ref()));
        let Some(mut facts) = facts.filter(|facts| self.can_hold(facts)) else {
            return Self::outdate(&mut locked, old);
        };
        if self.hooks.importance.is_none() {
            facts.cost = self.cost_for_weight(locked.books().counts.mean_nanos(), facts.weight);
        }
        let overfull = self.store(&mut locked, old, hash, (key, value), &facts);
        let _departed = locked.unlock();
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
