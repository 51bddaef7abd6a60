//! What a used `Last` holds: its entry, and a core for as long as any call is missing.
//!
//! A run's result goes into the entry just before the run completes in the core. A call that has
//! missed must not overlook a result that arrives before its claim, or the body would run twice:
//!
//! - The call first takes a reference to the core, and then looks at the entry again. That finds
//!   each result that was stored before it had the reference.
//! - A run that sees another call's reference has the core store its result too. The claim then
//!   finds each result that was stored later. Such a second copy goes when the core does.
//!
//! One lock covers the entry and the making of references. It is taken before the core's own lock.

use std::ops::Deref;
use std::sync::{Arc, Weak};

use once_cell::sync::Lazy;

use crate::cache::{Config, Core, Ticket, invalidate};
use crate::call::CacheHandle;
use crate::call::tier::MemoryOnly;
use crate::front_cache::{Scalar, SingleCopy};
use crate::identity::{Liveness, liveness};
use crate::raw::{CellGuard, HazardCell, ReaderSlots, Removed};
use crate::sync::{Mutex, cores, global, lock};

global! {
    /// The reader slots and the configuration that the core of every `Last` uses.
    static SHARED_PARTS: Lazy<(ReaderSlots, Arc<Config>)> = Lazy::new(|| {
        let config = Config { capacity: Some(1), counts_hits: false, ..Config::DEFAULT };
        (ReaderSlots::new(4 * cores()), Arc::new(config))
    });
}

pub(super) struct Entry<K, V> {
    pub(super) key: K,
    pub(super) value: V,
}

pub(super) struct LastState<K, V> {
    /// The entry. Under its lock is also the way to the runs, if any call is missing.
    pub(super) entry: HazardCell<Entry<K, V>, Weak<Runs<K, V>>>,
    /// The entry's copy in the front cache.
    pub(super) copy: SingleCopy,
}

type LockedEntry<'a, K, V> = CellGuard<'a, Entry<K, V>, Weak<Runs<K, V>>>;

impl<K, V> LastState<K, V> {
    pub(super) fn new() -> Self {
        Self { entry: HazardCell::new(Weak::new()), copy: SingleCopy::new() }
    }

    /// Returns the runs of the calls that are missing, and makes their core if there is none.
    /// `key_eq` compares two stored keys.
    pub(super) fn share_runs(self: &Arc<Self>, key_eq: fn(&K, &K) -> bool) -> Arc<Runs<K, V>> {
        let mut locked = self.entry.lock();
        // No call can ask for a key that holds the `Identity` of a dropped object.
        let is_orphan = locked
            .value()
            .is_some_and(|entry| liveness(|| key_eq(&entry.key, &entry.key)) == Liveness::Gone);
        let orphan = if is_orphan { self.replace(&mut locked, None) } else { Removed::new() };
        let runs = locked.writer_state().upgrade().unwrap_or_else(|| {
            let runs = Arc::new(Runs::new(Arc::clone(self), key_eq));
            *locked.writer_state() = Arc::downgrade(&runs);
            runs
        });
        drop(locked);
        drop(orphan);
        runs
    }

    /// Removes the entry, and detaches the runs in flight.
    pub(super) fn clear(&self) {
        let mut locked = self.entry.lock();
        // The entry goes first, so that a run which is not detached cannot have read it.
        let removed = self.replace(&mut locked, None);
        let runs = locked.writer_state().upgrade();
        let garbage = runs.as_ref().map(|runs| invalidate::clear(&runs.core));
        drop(locked);
        drop((removed, garbage));
    }

    fn replace(
        &self,
        locked: &mut LockedEntry<'_, K, V>,
        entry: Option<Entry<K, V>>,
    ) -> Removed<Entry<K, V>> {
        self.copy.remove();
        locked.replace(entry)
    }
}

impl<K: Scalar, V: Scalar> LastState<K, V> {
    /// Copies the entry, if there still is one, to the front cache.
    pub(super) fn copy_to_front_cache(&self) {
        let locked = self.entry.lock();
        if let Some(entry) = locked.value() {
            self.copy.insert(&entry.key, &entry.value);
        }
    }
}

/// The runs in flight of one `Last`. Each call that is missing has one reference to this.
pub(super) struct Runs<K, V> {
    core: Core<K, V>,
    /// The body may move or drop the `Last`, so this cannot be a borrow.
    state: Arc<LastState<K, V>>,
}

impl<K, V> Runs<K, V> {
    fn new(state: Arc<LastState<K, V>>, key_eq: fn(&K, &K) -> bool) -> Self {
        let (reader_slots, config) = Lazy::force(&SHARED_PARTS).clone();
        let core = Core::new(config, None, Some(reader_slots));
        core.set_key_eq(key_eq);
        Self { core, state }
    }
}

impl<K, V> Drop for Runs<K, V> {
    /// Drops the state's weak reference, which would keep this allocated. A new call may have
    /// replaced that reference already.
    fn drop(&mut self) {
        let mut locked = self.state.entry.lock();
        if locked.writer_state().strong_count() == 0 {
            *locked.writer_state() = Weak::new();
        }
    }
}

/// A reference to a `Last`, for the length of a miss. It is neither `Taggable`, `Expirable` nor
/// `Trackable`, so `tags`, `ttl` and `track` fail to compile.
pub struct LastHandle<K, V>(Arc<MissingCall<K, V>>);

struct MissingCall<K, V> {
    runs: Arc<Runs<K, V>>,
    /// The key for the new entry. The call's other copy of it moves into the core.
    key: Mutex<Option<K>>,
    /// The entry that the call's result has replaced. It is dropped when the call ends, so that a
    /// slow `Drop` cannot keep the run's waiters waiting.
    replaced: Mutex<Removed<Entry<K, V>>>,
}

impl<K, V> LastHandle<K, V> {
    pub(super) fn new(runs: Arc<Runs<K, V>>, key: K) -> Self {
        let (key, replaced) = (Mutex::new(Some(key)), Mutex::new(Removed::new()));
        Self(Arc::new(MissingCall { runs, key, replaced }))
    }
}

impl<K, V> Clone for LastHandle<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V> Deref for LastHandle<K, V> {
    type Target = Core<K, V>;

    #[inline]
    fn deref(&self) -> &Core<K, V> {
        &self.0.runs.core
    }
}

impl<K, V> CacheHandle<K, V> for LastHandle<K, V> {
    type Tier = MemoryOnly;

    fn store_outside_core(&self, ticket: Option<&Ticket>, value: &V, is_wanted: bool) -> bool
    where
        V: Clone,
    {
        let MissingCall { runs, key, replaced } = &*self.0;
        let Runs { core, state } = &**runs;
        let ticket = ticket.expect("the run has begun");
        // These two are declared before the guard, so that they are dropped after the unlock.
        let value = if is_wanted { Some(value.clone()) } else { None };
        let mut key = lock(key);

        let mut locked = state.entry.lock();
        if !ticket.supersede_older_entries(core) {
            return false;
        }
        let Some(own_key) = &*key else { unreachable!("a run completes once") };
        if let Some(value) = value {
            let entry = key.take().map(|key| Entry { key, value });
            *lock(replaced) = state.replace(&mut locked, entry);
        } else if locked.value().is_some_and(|old| core.keys_equal(&old.key, own_key)) {
            // A result that `cache_if` refuses still replaces the older value of its key.
            *lock(replaced) = state.replace(&mut locked, None);
        }
        let has_other_callers = Arc::strong_count(runs) > 1;
        is_wanted && has_other_callers
    }
}
