//! Appraising, storing and removing single entries.

use super::Core;
use super::books::Facts;
use super::expiry::Life;
use super::locked::Locked;
use super::read::Matches;
use super::rules::mode;
use crate::clock::{NEVER, nanos};
use crate::raw::{Incoming, Owned, Ref, Same};

/// Keeps precision when a cost is divided by a weight.
const COST_SCALE: u128 = 1 << 16;

impl Core {
    /// The coarse clock will do for an entry that only a later `set_ttl` would make expire.
    #[inline(always)]
    pub(super) fn birth_time(&self, precise: bool) -> u64 {
        let clock = self.rules.settings.clock;
        if precise || self.rules.has(mode::TIMED) {
            std::hint::cold_path();
            return clock.now();
        }
        clock.recent()
    }

    /// Asks the user's closures about a value. `None` if it is not to be kept.
    #[inline]
    pub(super) fn appraise(&self, value: Ref<'_>, now: u64, run_time: u64) -> Option<Facts> {
        if self.appraises {
            return self.ask_hooks(value, now, run_time);
        }
        Some(Facts::plain(now, run_time))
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
    pub(super) fn measure(&self, value: Ref<'_>, life: Life, run_time: u64) -> Facts {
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
    #[inline(always)]
    pub(super) fn can_hold(&self, facts: &Facts) -> bool {
        facts.weight.max(1) <= self.rules.capacity()
            && (!self.rules.has(mode::TIMED) || facts.life.deadline(&self.rules) > facts.life.born)
            && self.is_enabled()
    }

    /// Puts `entry` in place of `old`, evicting first so that it is always admitted. Without `facts`
    /// it is not kept, but still outdates `old`. Returns true if this shard had too little to evict,
    /// and the caller must trim the others.
    pub(super) fn store(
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
        self.watch(&key, same);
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
