//! The options that are closures of the user's. None is ever called under a lock.

use std::time::Duration;

use super::hashing::Place;
use super::shard::Measures;
use super::table::Table;
use crate::clock::{NEVER, nanos};
use crate::raw::{State, Types};
use crate::stats::Cause;
use crate::wait::RunId;

/// Keeps precision when a cost is divided by a weight.
const COST_SCALE: u128 = 1 << 16;

/// Under `eq` there is one shard, and a key's "hash" is just a name: that of an entry which it
/// equals, or else one that no entry has. It holds until a run begins after `last_run`.
pub(crate) struct Name {
    pub(super) place: Place,
    pub(super) last_run: RunId,
}

/// Behind a `dyn`, so that a program compiles them only for the caches that have any.
pub(crate) trait Hooks<K, V>: Send + Sync {
    fn closures(&mut self) -> &mut Closures<K, V>;

    /// How long `expires` gives a value. `None` if `cache_if` refuses it.
    fn lifetime(&self, value: &V) -> Option<u64>;

    /// Only a cache with `weight` needs the key.
    fn measure(&self, key: Option<&K>, value: &V, run_time: u64) -> Measures;

    fn on_evict(&self, key: &K, value: &V, cause: Cause);

    fn name(&self, table: &Table, types: &Types<K, V>, key: &K) -> Name;
}

type Measure<V, R> = Option<Box<dyn Fn(&V) -> R + Send + Sync>>;
type Weigher<K, V> = Box<dyn Fn(&K, &V) -> usize + Send + Sync>;
type Listener<K, V> = Box<dyn Fn(&K, &V, Cause) + Send + Sync>;
type Equality<K> = (Box<dyn Fn(&K, &K) -> bool + Send + Sync>, fn(&K) -> K);

pub(crate) struct Closures<K, V> {
    pub(crate) cache_if: Measure<V, bool>,
    pub(crate) expires: Measure<V, Duration>,
    pub(crate) weight: Option<Weigher<K, V>>,
    pub(crate) importance: Measure<V, u64>,
    pub(crate) on_evict: Option<Listener<K, V>>,
    /// With a way to copy keys out from under the lock, to compare them.
    pub(crate) eq: Option<Equality<K>>,
}

impl<K, V> Closures<K, V> {
    pub(crate) const NONE: Self = Self {
        cache_if: None,
        expires: None,
        weight: None,
        importance: None,
        on_evict: None,
        eq: None,
    };
}

impl<K, V> Hooks<K, V> for Closures<K, V> {
    fn closures(&mut self) -> &mut Self {
        self
    }

    fn lifetime(&self, value: &V) -> Option<u64> {
        match (&self.cache_if, &self.expires) {
            (Some(wanted), _) if !wanted(value) => None,
            (_, Some(expires)) => Some(nanos(expires(value))),
            (_, None) => Some(NEVER),
        }
    }

    fn measure(&self, key: Option<&K>, value: &V, run_time: u64) -> Measures {
        let weight = self.weight.as_ref().zip(key).map(|(weigh, key)| weigh(key, value) as u64);
        let cost = self.importance.as_ref().map_or(run_time, |measure| measure(value));
        let Some(weight) = weight else { return Measures::plain(cost) };
        let scaled = u128::from(cost) * COST_SCALE / u128::from(weight.max(1));
        Measures { weight, cost: u64::try_from(scaled).unwrap_or(u64::MAX) }
    }

    fn on_evict(&self, key: &K, value: &V, cause: Cause) {
        if let Some(listener) = &self.on_evict {
            listener(key, value, cause);
        }
    }

    fn name(&self, table: &Table, types: &Types<K, V>, key: &K) -> Name {
        let (eq, clone) = self.eq.as_ref().expect("the cache has `eq`");
        let (mut known, mut unused) = (Vec::new(), 0);
        let mut guard = table.lock(0);
        let (slab, _, records) = guard.view();
        let last_run = records.last_run;
        for state in [State::Ready, State::Pending] {
            for (id, header) in slab.headers() {
                if header.state() == state {
                    known.push((header.hash(), clone(types.key(slab.entry(id)))));
                }
            }
        }
        drop(guard);
        while known.iter().any(|old| old.0 == unused) {
            unused += 1;
        }
        let hash = known.iter().find(|old| eq(&old.1, key)).map_or(unused, |old| old.0);
        Name { place: Place::first(hash), last_run }
    }
}
