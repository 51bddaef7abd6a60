//! The key and the value that one call brings to the cache, or takes from it.
//!
//! The steps of a miss are compiled once for all types, so they cannot touch a key or a value
//! themselves. They get the call's [`Payload`] as an [`AnyPayload`], and ask that to do it.

use crate::cache::core::{AnyCore, Core};
use crate::cache::hashing::Location;
use crate::cache::options::eq::{self, PseudoHash};
use crate::cache::shard::WeightAndCost;
use crate::cache::shard::expiry::Timestamps;
use crate::cache::shard::state::ShardGuard;
use crate::cache::shared::SharedState;
use crate::raw::{EntryRef, UninitSlot};

pub(crate) struct Payload<'a, K, V> {
    pub(crate) core: &'a Core<K, V>,
    /// The call's key, until it moves into a pending entry.
    pub(crate) key: &'a mut Option<K>,
    /// The value that the body has returned. The caller keeps it, and the cache stores a clone.
    pub(crate) result: Option<&'a V>,
    /// A value on its way into the cache, or out of it to the caller.
    pub(crate) value: Option<V>,
    /// This stands in for a `Clone` bound, because `Cache::insert` takes values that have none.
    pub(crate) clone: fn(&V) -> V,
    /// The call's `valid_if`, while it claims.
    pub(crate) valid_if: Option<&'a dyn Fn(&V) -> bool>,
}

/// A [`Payload`] of any key and value types.
pub(crate) trait AnyPayload {
    /// Whether the key equals the key of `entry`. Without an entry, it compares the key with itself.
    /// This never uses the `eq` option.
    fn key_matches(&self, entry: Option<EntryRef<'_>>) -> bool;

    /// The key's pseudo-hash, in a cache with `eq`.
    fn pseudo_hash(&self) -> PseudoHash;

    /// The lifetime that `expires` gives the value, or `None` if `cache_if` refuses the value.
    fn lifetime(&self) -> Option<u64>;

    /// Calls `weight` and `importance`. If the key has moved into an entry, that is `entry`.
    fn weigh(&self, entry: Option<EntryRef<'_>>, run_time: u64) -> WeightAndCost;

    fn has_valid_if(&self) -> bool;

    /// Whether the value of `entry`, or else the payload's own, passes the call's `valid_if`.
    fn is_valid(&self, entry: Option<EntryRef<'_>>) -> bool;

    /// Drops the payload's value, which `valid_if` has rejected.
    fn drop_value(&mut self);

    /// Sets the payload's value to a clone of the value of `entry`.
    fn clone_from_entry(&mut self, entry: EntryRef<'_>);

    /// Sets the payload's value to a clone of the result, unless it still has such a clone.
    fn clone_result(&mut self);

    /// Moves the key into `slot`.
    fn put_key(&mut self, slot: UninitSlot<'_>);

    /// Moves the value into `slot`.
    fn put_value(&mut self, slot: UninitSlot<'_>);
}

/// Panics because a step needs a `part` that the payload does not have. `Option::expect` would do the
/// same, but a debug build would compile it again for each key and value type.
#[cold]
fn missing(part: &str) -> ! {
    unreachable!("the payload has no {part}")
}

impl<K, V> Payload<'_, K, V> {
    fn own_value(&self) -> &V {
        match (self.result, &self.value) {
            (Some(value), _) | (None, Some(value)) => value,
            (None, None) => missing("value"),
        }
    }

    #[inline]
    pub(crate) fn take_value(&mut self) -> V {
        let Some(value) = self.value.take() else { missing("value") };
        value
    }
}

impl<K, V> AnyPayload for Payload<'_, K, V> {
    fn key_matches(&self, entry: Option<EntryRef<'_>>) -> bool {
        let Some(key) = &*self.key else { missing("key") };
        let other = if let Some(entry) = entry { self.core.types.key(entry) } else { key };
        self.core.keys_equal(key, other)
    }

    fn pseudo_hash(&self) -> PseudoHash {
        let (Some(hooks), Some(key)) = (&self.core.hooks, &*self.key) else {
            missing("key, or its cache has no `eq`")
        };
        hooks.pseudo_hash(&self.core.table, &self.core.types, key)
    }

    fn lifetime(&self) -> Option<u64> {
        self.core.lifetime(self.own_value())
    }

    fn weigh(&self, entry: Option<EntryRef<'_>>, run_time: u64) -> WeightAndCost {
        let Some(hooks) = &self.core.hooks else { return WeightAndCost::unweighted(run_time) };
        let key = match entry {
            Some(entry) => Some(self.core.types.key(entry)),
            None => self.key.as_ref(),
        };
        hooks.weigh(key, self.own_value(), run_time)
    }

    fn has_valid_if(&self) -> bool {
        self.valid_if.is_some()
    }

    fn is_valid(&self, entry: Option<EntryRef<'_>>) -> bool {
        let Some(test) = self.valid_if else { return true };
        let value = match entry {
            Some(entry) => self.core.types.value(entry),
            None => self.own_value(),
        };
        test(value)
    }

    fn drop_value(&mut self) {
        self.value = None;
    }

    fn clone_from_entry(&mut self, entry: EntryRef<'_>) {
        self.value = Some((self.clone)(self.core.types.value(entry)));
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn clone_result(&mut self) {
        if let (Some(result), None) = (self.result, &self.value) {
            self.value = Some((self.clone)(result));
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put_key(&mut self, slot: UninitSlot<'_>) {
        let Some(key) = self.key.take() else { missing("key") };
        self.core.types.put_key(slot, key);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put_value(&mut self, slot: UninitSlot<'_>) {
        let value = self.take_value();
        self.core.types.put_value(slot, value);
    }
}

/// Locks the shard of the payload's key. That key is at `location`, unless the cache has `eq`, so
/// the true location is returned too.
#[inline]
pub(super) fn lock_shard_of<'a>(
    core: &'a dyn AnyCore,
    payload: &dyn AnyPayload,
    location: Location,
) -> (ShardGuard<'a>, Location) {
    if core.shared().config.has_eq {
        return eq::lock(core.table(), &|| payload.pseudo_hash());
    }
    (core.table().lock(location.shard()), location)
}

/// The timestamps for the payload's value if it is stored `now`, or `None` if `cache_if` refuses it.
/// `ttl` is the call's own limit on the lifetime.
#[inline]
pub(super) fn timestamps(
    shared: &SharedState,
    payload: &dyn AnyPayload,
    now: u64,
    ttl: u64,
) -> Option<Timestamps> {
    let lifetime = payload.lifetime()?.min(ttl);
    let jitter = shared.draw_jitter(lifetime);
    Some(Timestamps { limit: now.saturating_add(lifetime), jitter, ..Timestamps::created_at(now) })
}
