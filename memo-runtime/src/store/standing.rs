//! How a claimed key stands with the store, from the store's verdict to the end of its lease.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Record;
use super::codec::{Codec, StaticMiss};
use super::error::Result;
use super::format::Life;
use super::link::{Key, Lease};
use super::tier::{self, Found, Outdates, Tier, Verdict};
use crate::cache::{self, Completion, Core, Mode, Rivals};
use crate::call::caller::Caller;
use crate::call::outcome::Whole;
use crate::clock::NEVER;
use crate::stats::Source;
use crate::wait::{Inside, Pace};

/// Its holder drops it before the key's `Miss`, so that a waiter that takes over finds no lease.
pub(super) struct Standing<K: 'static, V: 'static> {
    pub lease: Option<Lease>,
    core: &'static Core<K, V>,
    codec: &'static Codec<K, V>,
    pub pace: Pace,
    stale: Option<Found<V>>,
    /// Set when the store has left it to the body.
    key: Option<Key>,
    outdates: Outdates,
}

/// A value on its way into both tiers.
pub(super) struct Fresh<V> {
    pub value: V,
    /// Its birth and limit on the cache's clock, if it is to be kept.
    pub times: Option<(u64, u64)>,
}

/// The value of a run that has ended, or else one whose lease is still to end with its record.
pub(super) type Success<V> = ControlFlow<V, (Fresh<V>, Option<Record>)>;

impl<K, V: Clone> Standing<K, V> {
    /// For a run that has just been claimed.
    pub(super) fn new(core: &'static Core<K, V>, codec: &'static Codec<K, V>, pace: Pace) -> Self {
        Tier::of(core).counts.bodiless.fetch_add(1, Relaxed);
        Self { lease: None, core, codec, pace, stale: None, key: None, outdates: Outdates::Nothing }
    }

    /// The key about which to ask the store, if there is one. A run that bypasses the cache breaks
    /// a cycle of waits, or its cache is disabled.
    pub(super) fn subject(miss: &StaticMiss<K, V>, key: Result<Key>) -> Option<Key> {
        (miss.caller.request.mode != Mode::Bypass).then(|| Tier::of(miss.core).count(key).ok())?
    }

    /// Ends the run with the store's answer, or else readies it for the body.
    pub(super) fn heed(
        &mut self,
        miss: &mut StaticMiss<K, V>,
        verdict: Option<(Key, Result<Verdict<V>>)>,
    ) -> Option<V> {
        let tier = Tier::of(self.core);
        match verdict.map(|(key, verdict)| (key, tier.count(verdict))) {
            Some((_, Ok(Verdict::Answer { found, waited }))) => {
                return Some(self.answer(miss, found, waited));
            }
            Some((key, Ok(Verdict::Run { lease, stale, outdates }))) => {
                (self.key, self.lease, self.stale, self.outdates) =
                    (Some(key), lease, stale, outdates);
            }
            _ => {}
        }
        tier.counts.bodiless.fetch_sub(1, Relaxed);
        let rivals = miss.caller.ticket.expect("the run has begun").rivals;
        if let Some(stale) = self.stale.as_ref().filter(|_| rivals != Rivals::Stale) {
            Self::forestall(miss, &stale.value);
        }
        miss.caller
            .ticket
            .iter_mut()
            .for_each(|ticket| ticket.began = self.core.common.clock.now());
        None
    }

    pub(super) fn answer(&self, miss: &mut StaticMiss<K, V>, found: Found<V>, waited: bool) -> V {
        match waited {
            _ if miss.caller.is_postponed() => {}
            true => self.core.common.count_wait(),
            false => _ = Tier::of(self.core).counts.hits.fetch_add(1, Relaxed),
        }
        let Found { value, born, limit, stale_until } = found;
        miss.caller.tell(match (stale_until, waited) {
            (Some(_), _) => Source::Stale,
            (None, true) => Source::Waited,
            (None, false) => Source::Hit,
        });
        Self::leave_untimed(miss);
        self.complete(miss, Fresh { value, times: Some((born, limit)) }, stale_until.is_none())
    }

    /// Gives a `stale` value to all who join the run while it goes on.
    fn forestall(miss: &mut StaticMiss<K, V>, stale: &V) {
        if let (Caller { ticket: Some(ticket), .. }, mut cargo) = miss.split(Some(stale)) {
            cargo.core.any().forestall(ticket, &mut cargo);
        }
    }

    /// Keeps a run without a body out of the mean run time.
    pub(super) fn leave_untimed(miss: &mut StaticMiss<K, V>) {
        miss.caller.ticket.iter_mut().for_each(|ticket| ticket.stands_for = 0);
    }

    /// Ends the run with `fresh`. Unless it is `current`, only the waiters get it.
    pub(super) fn complete(
        &self,
        miss: &mut StaticMiss<K, V>,
        fresh: Fresh<V>,
        current: bool,
    ) -> V {
        let (Fresh { value, times }, used) = (fresh, self.core.common.clock.now());
        let life = times.map(|(born, limit)| cache::Life { born, used, limit, jitter: 0 });
        let completion = match &life {
            _ if !current => Completion::Outdated,
            None => Completion::Unwanted,
            Some(life) => Completion::Dated(life),
        };
        // Not `Miss::enter`, which would trace a run that the store answered.
        let _inside = miss.caller.ticket.map(|ticket| Inside::enter(ticket.run, self.pace));
        miss.end(Some(&value), completion, None);
        value
    }

    /// Dates a value, and makes its record if it is to be kept.
    pub(super) fn appraise(&self, key: &[u8], value: V) -> (Fresh<V>, Result<Option<Record>>) {
        let terms = self.core.common.terms();
        let (own, born) = tier::now(terms);
        let lifetime = self.core.lifetime(&value).map(|lifetime| lifetime.min(terms.ttl));
        let Some(lifetime) = lifetime.filter(|lifetime| *lifetime.min(&terms.idle) > 0) else {
            return (Fresh { value, times: None }, Ok(None));
        };
        let jitter = if lifetime == NEVER { 0 } else { self.core.common.draw_jitter(lifetime) };
        let lifetime = lifetime - jitter;
        let keep = lifetime.min(terms.idle).saturating_add(terms.stale);
        let keep = (keep != NEVER).then(|| Duration::from_nanos(keep));
        let bytes =
            (self.codec.write)(key, &value, Life { born, expires: born.saturating_add(lifetime) });
        let fresh = Fresh { value, times: Some((own, own.saturating_add(lifetime))) };
        (fresh, bytes.map(|bytes| Some(Record { bytes, keep })))
    }

    /// Ends the run with the body's value, unless there is a lease to [commit](Self::commit) first.
    pub(super) fn succeed(&mut self, miss: &mut StaticMiss<K, V>, value: V) -> Success<V> {
        let tier = Tier::of(self.core);
        if let Some(lease) = &self.lease {
            let (fresh, record) = self.appraise(&lease.key, value);
            return Continue((fresh, tier.count(record).ok().flatten()));
        }
        if let (Outdates::AllVersions, Some(key), Ok(namespace)) =
            (self.outdates, self.key.take(), tier.namespace())
        {
            namespace.invalidate_later(key);
        }
        Break(miss.complete::<V, Whole>(value, None))
    }

    /// Ends the lease with the run's `record`. Gives whether the run's value is current.
    pub(super) fn commit(
        &mut self,
        pace: Pace,
        record: Option<Record>,
    ) -> impl Future<Output = bool> + use<K, V> {
        let lease = self.lease.take().expect("a run without a lease has ended");
        Tier::of(self.core).commit(pace, lease, record, self.outdates)
    }

    /// The store's stale value, if it can stand in for the body's error. The waiters get it too.
    pub(super) fn stand_in(&mut self, miss: &mut StaticMiss<K, V>) -> Option<V> {
        let now = self.core.common.clock.now();
        let stale = self.stale.take().filter(|stale| stale.stale_until > Some(now))?;
        Self::forestall(miss, &stale.value);
        miss.caller.tell(Source::Stale);
        Some(stale.value)
    }

    /// Ends the lease of a run that has failed, if it has one.
    pub(super) fn release(&mut self) -> Option<impl Future<Output = ()> + use<K, V>> {
        let (tier, released) = (Tier::of(self.core), self.lease.take()?.release(None));
        Some(async move { _ = tier.count(released.await) })
    }
}
