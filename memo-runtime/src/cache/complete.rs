//! The last step of a miss: making a pending entry ready or giving it up, and telling its waiters.

use std::mem::needs_drop;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::claim::Ticket;
use super::core::{Core, Pending, Removed, TypedShard};
use super::decide::Rivals;
use super::expiry::Life;
use super::shard::Metadata;
use super::upkeep;
use crate::clock::{NEVER, nanos};
use crate::identity::{Found, inspect};
use crate::policy::Policy;
use crate::raw::{Slots, State};
use crate::wait::{SharedError, Waiters};

/// How a run ended.
pub(crate) enum Completion<'a, V> {
    /// With a value, to be kept if the options allow.
    Value(&'a V),
    /// With a value that is known to be wanted, and whose life does not begin now.
    #[cfg(feature = "store")]
    Dated(&'a V, Life),
    /// With a value that is not to be kept. It still outdates the old one.
    Unwanted(&'a V),
    /// With a value that only the waiters get.
    #[cfg(feature = "store")]
    Outdated(&'a V),
    /// With an error, of which this makes a copy if it can.
    Failed(&'a dyn Fn() -> Option<SharedError>),
}

pub(crate) struct Completed<V> {
    /// Released already. Dropping it calls the queued callbacks.
    pub(crate) waiters: Option<Waiters<V>>,
    /// What to return in place of the error.
    pub(crate) stale: Option<V>,
}

impl<K, V> Core<K, V> {
    /// The coarse clock will do for an entry that only a later `set_ttl` would make expire.
    #[inline]
    fn birth_time(&self, timed_run: bool) -> u64 {
        let common = &self.common;
        let expires = common.ttl().min(common.idle) != NEVER || self.hooks.expires.is_some();
        if timed_run || expires { common.clock.now() } else { common.clock.recent() }
    }

    /// How long `expires` gives a value. `None` if `cache_if` refuses it.
    #[inline]
    pub(crate) fn lifetime(&self, value: &V) -> Option<u64> {
        match (&self.hooks.cache_if, &self.hooks.expires) {
            (Some(wanted), _) if !wanted(value) => None,
            (_, Some(expires)) => Some(nanos(expires(value))),
            (_, None) => Some(NEVER),
        }
    }

    #[inline]
    pub(super) fn life(&self, value: &V, now: u64) -> Option<Life> {
        let lifetime = self.lifetime(value)?;
        let jitter = self.common.draw_jitter(lifetime);
        Some(Life { limit: now.saturating_add(lifetime), jitter, ..Life::from(now) })
    }

    #[inline]
    pub(super) fn metadata(&self, value: &V, life: Life, weight: u64, run_time: u64) -> Metadata {
        Metadata { life, weight, cost: self.hooks.cost(value, weight, run_time) }
    }

    /// The weight of a value under the key of a pending entry.
    #[inline]
    fn weigh(&self, ticket: &Ticket, value: &V) -> u64 {
        let Some(weight) = &self.hooks.weight else { return 1 };
        self.with_key(ticket, |key| weight(key, value)) as u64
    }

    /// Shows `visit` the key of a pending entry, outside the lock.
    #[inline]
    pub(crate) fn with_key<T>(&self, ticket: &Ticket, visit: impl FnOnce(&K) -> T) -> T {
        let number = usize::from(ticket.shard);
        let held = self.table.lock(number).hold_key(ticket.id, || self.collect(number));
        visit(&held)
    }

    /// The key's ready entry, its failures, and its runs that began before that of pending entry `id`.
    pub(super) fn rivals(&self, shard: &TypedShard<'_, K, V>, id: u32) -> Vec<u32> {
        let (header, key) = shard.entries.slab().get(id).expect("it is pending");
        let mut rivals = Vec::new();
        Self::each_match(shard, header.hash(), &|it| self.same(key, it), &mut |id, state, run| {
            if state == State::Ready || run < header.time() || shard.records.failure(id).is_some() {
                rivals.push(id);
            }
        });
        rivals
    }

    /// Starts looking for orphans, the entries whose identities are gone, if `key` could become one.
    #[inline]
    pub(super) fn watch(&self, key: &K) {
        let watched = &self.common.watched;
        if !watched.load(Relaxed) && inspect(|| self.same(key, key)) != Found::Nothing {
            watched.store(true, Relaxed);
        }
    }

    /// Puts `new` in pending entry `id`, in place of its `rivals`, or gives the entry up. It takes
    /// `new` only if that is kept, and calls no code of the user's. Returns the entry's signal, and
    /// whether the caller must trim the other shards.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn resolve(
        shard: &mut TypedShard<'_, K, V>,
        id: u32,
        rivals: &[u32],
        new: &mut Option<(V, Metadata)>,
    ) -> (Pending<V>, bool) {
        let attached = shard.entries.header(id).state() == State::Pending;
        let kept = new.take_if(|new| attached && shard.untyped().can_hold(&new.1));
        if let Some((_, metadata)) = &kept {
            shard.untyped().refit(metadata.life.limit);
        }
        let mut freed = 0;
        for &rival in rivals {
            freed += shard.untyped().replace(rival);
        }
        let Some((value, metadata)) = kept else {
            shard.common.exchange_load(0, freed);
            if attached {
                shard.untyped().detach(id);
            }
            return (shard.entries.resolve(id, None), false);
        };
        let signal = shard.entries.resolve(id, Some((value, metadata.life.born)));
        (signal, shard.untyped().admit(id, &metadata, freed))
    }

    /// As [`Self::resolve`] for a run that failed, but under `retry_after` the entry stays, if there
    /// is an `error` to repeat or a value whose refresh it `holds_back`.
    #[cold]
    fn fail(
        shard: &mut TypedShard<'_, K, V>,
        id: u32,
        error: Option<&SharedError>,
        holds_back: bool,
    ) -> Pending<V> {
        let attached = shard.entries.header(id).state() == State::Pending;
        if !attached || shard.common.retry_after == 0 || error.is_none() && !holds_back {
            return Self::resolve(shard, id, &[], &mut None).0;
        }
        let signal = shard.entries.pending(id).take();
        shard.untyped().remember(id, error.cloned());
        signal
    }

    /// Gives up a run that was dropped unfinished. Its waiters claim again.
    #[cold]
    pub(crate) fn abandon(&self, ticket: &Ticket) {
        let (number, mut waiters) = (usize::from(ticket.shard), None);
        let _removed = self.change(self.table.lock(number), number, &mut |shard| {
            shard.untyped().end_node(ticket.id, None, &[]);
            let panicked = std::thread::panicking() && !Self::is_postponed(shard, ticket.id);
            if panicked {
                self.common.count_failure();
            }
            let holds_back = panicked && ticket.rivals == Rivals::Stale;
            waiters = Self::fail(shard, ticket.id, None, holds_back).map(Waiters);
        });
        drop(waiters);
    }
}

impl<K, V: Clone> Core<K, V> {
    /// The one way to end a run. If this panics with `ticket` still in place, the run has not ended.
    pub(crate) fn complete(
        &self,
        ticket: &mut Option<Ticket>,
        completion: Completion<'_, V>,
    ) -> Completed<V> {
        let own = ticket.expect("a run completes once");
        let (common, number) = (&self.common, usize::from(own.shard));
        let now = self.birth_time(own.stands_for != 0);
        let (value, life, outdates) = match completion {
            Completion::Value(value) => (Some(value), self.life(value, now), true),
            #[cfg(feature = "store")]
            Completion::Dated(value, life) => (Some(value), Some(life), true),
            Completion::Unwanted(value) => (Some(value), None, true),
            #[cfg(feature = "store")]
            Completion::Outdated(value) => (Some(value), None, false),
            Completion::Failed(_) => (None, None, false),
        };
        // All that is the user's is declared before the lock, so that it is dropped after.
        let mut new = None;
        if let (Some(value), Some(life), 1..) = (value, life, common.capacity()) {
            let (weight, run_time) = (self.weigh(&own, value), now.saturating_sub(own.began));
            new = Some((value.clone(), self.metadata(value, life, weight, run_time)));
        }
        let error = match completion {
            Completion::Failed(share) if common.retry_after != 0 => share(),
            _ => None,
        };
        upkeep::tidy(self, common, || now);
        let (mut removed, mut stale) = (Removed::new(self), None);

        let mut guard = self.table.lock(number);
        let mut shard = self.edit(&mut guard, number);
        let (header, key) = shard.entries.slab().get(own.id).expect("it is pending");
        // Whatever else stores this key meanwhile detaches the run, so it gains no rival.
        let contested = own.rivals != Rivals::None && header.state() == State::Pending;
        let rivals = if contested { self.rivals(&shard, own.id) } else { Vec::new() };
        let replaces = (contested && outdates).then(|| header.hash());
        if needs_drop::<K>() && new.is_some() {
            self.watch(key);
        }
        *ticket = None;
        if own.stands_for != 0 {
            let time_all = common.config.policy == Policy::Cost;
            shard.records.counts.end_run(own.stands_for, own.began, now, time_all);
        }
        if shard.records.nodes.is_some() {
            let stand_ins = if value.is_none() { &rivals[..] } else { &[] };
            let limit = shard.untyped().end_node(own.id, life, stand_ins);
            new.iter_mut().for_each(|(_, new)| new.life.limit = new.life.limit.min(limit));
        }
        let outdated = if outdates { &rivals[..] } else { &[] };
        let (signal, overfull) = if value.is_some() {
            Self::resolve(&mut shard, own.id, outdated, &mut new)
        } else {
            let old = shard.untyped().servable(&rivals);
            shard.untyped().forget_failures(&rivals);
            let signal = Self::fail(&mut shard, own.id, error.as_ref(), old.is_some());
            let old = old.filter(|_| own.rivals == Rivals::Stale);
            stale = old.map(|id| self.hold(&mut guard, number, id));
            shard = self.edit(&mut guard, number);
            (signal, false)
        };
        let waiters = signal.map(Waiters);
        self.reclaim(&mut shard, &mut removed);
        drop(guard);

        let dependants = replaces.and_then(|hash| self.outdate_key(hash));
        let trimmed = overfull.then(|| upkeep::trim(self, Some(number)));
        // Before the entries are dropped, so that the user's code there keeps no waiter waiting.
        if let Some(waiters) = waiters.as_ref().filter(|it| Arc::strong_count(&it.0) > 1) {
            waiters.0.release(match (value, completion) {
                (Some(value), _) => Some(Ok(value.clone())),
                (None, Completion::Failed(share)) => error.clone().or_else(share).map(Err),
                _ => None,
            });
        }
        // Now, since a panic in a drop on the way out would leak the result.
        removed.announce();
        if dependants.is_some() || trimmed.is_some() || new.is_some() || error.is_some() {
            drop((dependants, trimmed, new, error));
        }
        let stale = stale.map(|held| V::clone(&held));
        Completed { waiters, stale }
    }
}
