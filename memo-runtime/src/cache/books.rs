//! A shard's records of its entries, by id. Each part exists only if an option needs it.

use std::hint::cold_path;
use std::sync::atomic::Ordering::Relaxed;

use super::expiry::{Expiry, Life};
use super::rules::{Rules, mode};
use super::tags::Tags;
use crate::clock::NEVER;
use crate::column::Column;
use crate::control::registry::Summary;
use crate::flight::Stopwatch;
use crate::policy::{AnyEvictor, Entries, Evictor, Policy};
use crate::stats::Cause;
use crate::sync::AtomicU64;

/// Reading the clock twice would cost a quick run a good part of its time, so once this many have
/// been quick in a row, only a sample is timed, at first one in this many. Runs that end in quick
/// succession count as quick, as those of a recursion do, each of which lasts as long as all that it
/// calls.
const SAMPLE: u32 = 64;
/// The samples thin out for as long as they stay quick, down to one in this many.
const SPARSEST: u32 = 256;
const QUICK_NANOS: u64 = 10_000;
/// Longer, because a shard sees only some of the runs.
const QUICK_PACE: u64 = 200_000;

/// All that the books hold about one entry, but for its tags.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) life: Life,
    pub(super) weight: u64,
    pub(super) cost: u64,
}

impl Facts {
    /// Of a value about which no hook has anything to say.
    #[inline(always)]
    pub(super) fn plain(now: u64, run_time: u64) -> Self {
        Self { life: Life::from(now), weight: 1, cost: run_time }
    }
}

#[derive(Default)]
pub(super) struct Counts {
    /// Only those that took the lock.
    pub(super) hits: u64,
    evictions: u64,
    expirations: u64,
    timed_runs: u64,
    timed_nanos: u64,
    /// When a timed run last ended.
    last_end: u64,
    quick_runs: u32,
    untimed_runs: u32,
    /// How many runs go untimed between two that are timed.
    spared: u32,
    /// The policy needs the time of every run.
    times_all: bool,
}

impl Counts {
    pub(super) fn add_to(&self, all: &mut Summary) {
        all.stats.hits += self.hits;
        all.stats.evictions += self.evictions;
        all.stats.expirations += self.expirations;
        all.timed_runs += self.timed_runs;
        all.timed_nanos = all.timed_nanos.saturating_add(self.timed_nanos);
    }

    pub(super) fn mean_nanos(&self) -> u64 {
        self.timed_nanos / self.timed_runs.max(1)
    }

    /// Counts a run, and returns for how many its time will stand: zero if it is not to be timed.
    #[inline]
    pub(super) fn begin_run(&mut self) -> u32 {
        self.untimed_runs += 1;
        if self.untimed_runs <= self.spared {
            return 0;
        }
        cold_path();
        std::mem::take(&mut self.untimed_runs)
    }

    #[inline]
    pub(super) fn end_run(&mut self, stopwatch: Stopwatch, now: u64) {
        if stopwatch.stands_for != 0 {
            self.end_timed_run(stopwatch, now);
        }
    }

    #[cold]
    #[inline(never)]
    fn end_timed_run(&mut self, stopwatch: Stopwatch, now: u64) {
        let (took, runs) = (now.saturating_sub(stopwatch.began), u64::from(stopwatch.stands_for));
        self.timed_runs += runs;
        self.timed_nanos = self.timed_nanos.saturating_add(took.saturating_mul(runs));
        let pace = now.saturating_sub(std::mem::replace(&mut self.last_end, now)) / runs;
        let quick = (took < QUICK_NANOS || pace < QUICK_PACE) && !self.times_all;
        self.quick_runs = if quick { self.quick_runs.saturating_add(1) } else { 0 };
        self.spared = if self.quick_runs >= SAMPLE { self.quick_runs.min(SPARSEST) - 1 } else { 0 };
    }
}

/// The parts that few caches have.
#[derive(Default)]
struct Extras {
    weights: Column<u64>,
    costs: Column<u64>,
    tags: Tags,
}

#[derive(Default)]
pub(super) struct Books {
    pub(super) edition: u32,
    /// The same if [`Self::is_plain`], and else an earlier one.
    plain_edition: u32,
    /// Walks over the ids now under way, during which the ids must not change.
    pub(super) walks: u32,
    /// Where the search for identities that are gone has got to.
    pub(super) cursor: u32,
    pub(super) policy: Option<AnyEvictor>,
    /// With this part a slot's `time` is its deadline; without it, its birth.
    pub(super) expiry: Option<Box<Expiry>>,
    extras: Option<Box<Extras>>,
    pub(super) counts: Counts,
}

impl Books {
    /// Whether they are up to date, keys have hashes, and an entry with [`Facts::plain`] can be kept.
    #[inline(always)]
    pub(super) fn is_plain(&self, rules: &Rules) -> bool {
        self.plain_edition == rules.edition()
    }

    /// What goes in the `time` of a new slot.
    #[inline]
    pub(super) fn slot_time(&self, life: Life, rules: &Rules) -> u64 {
        if self.expiry.is_some() {
            cold_path();
            return life.deadline(rules);
        }
        life.born
    }

    #[inline(always)]
    pub(super) fn enter(
        &mut self,
        entries: &impl Entries,
        id: u32,
        hash: u32,
        facts: &Facts,
        tags: &[String],
        rules: &Rules,
    ) {
        if let Some(policy) = &mut self.policy {
            policy.insert(entries, id, hash, facts.cost);
        }
        self.record(id, facts, tags, rules);
    }

    /// Strikes out a victim and enters the entry that has its id. The policy knows already.
    #[inline(always)]
    pub(super) fn replace(&mut self, id: u32, now: u64, shard: usize, rules: &Rules) {
        if self.expiry.is_some() | self.extras.is_some() {
            return self.replace_in_parts(id, now, shard, rules);
        }
        self.counts.evictions += 1;
    }

    #[cold]
    #[inline(never)]
    fn replace_in_parts(&mut self, id: u32, now: u64, shard: usize, rules: &Rules) {
        self.strike(id, Cause::Capacity);
        self.record(id, &Facts::plain(now, 0), &[], rules);
        self.publish_due(shard, rules);
    }

    /// Enters an entry in all but the policy.
    #[inline(always)]
    fn record(&mut self, id: u32, facts: &Facts, tags: &[String], rules: &Rules) {
        if let Some(expiry) = &mut self.expiry {
            cold_path();
            expiry.insert(id, facts.life, rules);
        }
        if self.extras.is_some() || !tags.is_empty() {
            self.enter_extras(id, facts.weight, facts.cost, tags, rules);
        }
    }

    #[cold]
    #[inline(never)]
    fn enter_extras(&mut self, id: u32, weight: u64, cost: u64, tags: &[String], rules: &Rules) {
        let extras = self.extras.get_or_insert_default();
        if rules.settings.weighted {
            extras.weights.set(id, weight);
        }
        if rules.settings.policy == Policy::Cost {
            extras.costs.set(id, cost);
        }
        if !tags.is_empty() {
            extras.tags.insert(id, tags);
        }
    }

    /// Strikes an entry out, and returns its share of the load. The policy knows already.
    #[inline(always)]
    pub(super) fn strike(&mut self, id: u32, cause: Cause) -> u64 {
        self.counts.evictions += u64::from(cause == Cause::Capacity);
        self.counts.expirations += u64::from(cause == Cause::Expired);
        if let Some(expiry) = &mut self.expiry {
            cold_path();
            expiry.remove(id);
        }
        if let Some(extras) = &mut self.extras {
            cold_path();
            extras.tags.remove(id);
        }
        if self.policy.is_some() { self.weight(id) } else { 0 }
    }

    #[inline]
    fn weight(&self, id: u32) -> u64 {
        self.extras.as_ref().and_then(|extras| extras.weights.get(id).copied()).unwrap_or(1)
    }

    /// Records a hit that took the lock.
    pub(super) fn touch(&mut self, id: u32, time: &AtomicU64, rules: &Rules) {
        if let Some(policy) = &mut self.policy {
            policy.touch(id);
        }
        if let Some(expiry) = self.expiry.as_mut().filter(|_| rules.idle != NEVER) {
            time.store(expiry.touch(id, rules.settings.clock.now(), rules), Relaxed);
        }
    }

    pub(super) fn tagged(&self, tag: &str) -> Vec<u32> {
        self.extras.as_ref().map(|extras| extras.tags.entries(tag)).unwrap_or_default()
    }

    fn life(&self, id: u32, time: u64) -> Life {
        self.expiry.as_ref().map_or(Life::from(time), |expiry| expiry.life(id))
    }

    pub(super) fn facts(&self, id: u32, time: u64) -> Facts {
        let extras = self.extras.as_ref();
        Facts {
            life: self.life(id, time),
            weight: self.weight(id),
            cost: extras.and_then(|extras| extras.costs.get(id).copied()).unwrap_or(0),
        }
    }

    pub(super) fn tags(&self, id: u32) -> Box<[String]> {
        self.extras.as_ref().map(|extras| extras.tags.of(id)).unwrap_or_default()
    }

    /// Catches up with the rules, given each entry's id and `time`.
    pub(super) fn refit(
        &mut self,
        mut slots: Vec<(u32, &AtomicU64)>,
        entries: &impl Entries,
        rules: &Rules,
    ) {
        self.edition = rules.edition();
        self.counts.times_all = rules.settings.policy == Policy::Cost;
        if rules.settings.weighted || self.counts.times_all {
            self.extras.get_or_insert_default();
        }
        let fits = rules.capacity().min(rules.ttl()).min(rules.idle) != 0;
        let plain = fits && !rules.settings.own_equality;
        self.plain_edition = self.edition.wrapping_sub(u32::from(!plain));
        slots.sort_by_key(|&(id, time)| self.life(id, time.load(Relaxed)).born);
        if self.policy.is_none() && rules.needs_policy() {
            let mut policy = rules.settings.policy.evictor();
            for &(id, _) in &slots {
                policy.insert(entries, id, entries.hash(id), 0);
                rules.exchange_load(self.weight(id), 0);
            }
            self.policy = Some(policy);
        }
        if rules.has(mode::TIMED) {
            let mut expiry = Box::<Expiry>::default();
            for (id, time) in slots {
                let life = self.life(id, time.load(Relaxed));
                expiry.insert(id, life, rules);
                time.store(life.deadline(rules), Relaxed);
            }
            self.expiry = Some(expiry);
        }
    }

    /// Starts afresh with the same parts, and returns the old records.
    pub(super) fn renew(&mut self, rules: &Rules) -> Self {
        Self {
            policy: self
                .policy
                .as_mut()
                .map(|old| std::mem::replace(old, rules.settings.policy.evictor())),
            expiry: self.expiry.as_mut().map(std::mem::take),
            extras: self.extras.as_mut().map(std::mem::take),
            ..Self::default()
        }
    }

    /// The `ids`, after those that the policy has put in order.
    pub(super) fn order(&self, ids: Vec<u32>) -> Vec<u32> {
        [self.policy.as_ref().map(|policy| policy.order()).unwrap_or_default(), ids].concat()
    }

    /// Tells the rules when this shard next has an entry to free.
    #[inline(always)]
    pub(super) fn publish_due(&self, shard: usize, rules: &Rules) {
        if let Some(expiry) = &self.expiry {
            cold_path();
            rules.set_due(shard, expiry.first(rules).map_or(NEVER, |first| first.0));
        }
    }
}
