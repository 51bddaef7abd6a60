//! What a used `Last` holds: its entry, and the core in which its calls miss.
//!
//! A run's result goes into the entry just before the run completes in the core. A call that has
//! missed must not overlook a result that arrives before its claim, or the body would run twice:
//!
//! - The call first *enters* the core, and then looks at the entry again. That finds each result
//!   that was stored before it entered.
//! - Once two calls have been in a core together, the core stores each result too. The claim then
//!   finds each result that was stored later. Such a second copy goes when the core does.
//!
//! The last call to leave frees the core. But making a core costs more than the rest of a miss, so
//! a `Last` whose key has changed keeps a core that was never shared, and is therefore empty.
//!
//! One lock covers the entry and the [`Misses`]. It is taken before the core's own lock.

use std::ops::Deref;
use std::sync::Arc;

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
    /// The entry. Its lock also guards the [`Misses`].
    pub(super) entry: HazardCell<Entry<K, V>, Misses<K, V>>,
    /// The entry's copy in the front cache.
    pub(super) copy: SingleCopy,
}

type LockedEntry<'a, K, V> = CellGuard<'a, Entry<K, V>, Misses<K, V>>;

/// The core of a `Last`, and what decides how long it lives.
pub(super) struct Misses<K, V> {
    core: Option<Arc<Core<K, V>>>,
    /// How many [`EnteredCore`]s exist.
    calls: u32,
    /// Two calls have been in this core at the same time.
    core_is_shared: bool,
    /// A result has replaced the entry of another key since the last `clear`, so more misses are
    /// likely. This never happens in a `Slot`.
    key_has_changed: bool,
}

impl<K, V> Misses<K, V> {
    /// Counts one more call, and returns the core, which it makes if there is none.
    fn enter(&mut self, key_eq: fn(&K, &K) -> bool) -> Arc<Core<K, V>> {
        self.core_is_shared |= self.calls != 0;
        self.calls += 1;
        Arc::clone(self.core.get_or_insert_with(|| new_core(key_eq)))
    }

    /// Takes the core if no call is in it, unless it is to be kept for the next miss.
    fn take_unneeded_core(&mut self) -> Option<Arc<Core<K, V>>> {
        let is_worth_keeping = self.key_has_changed && !self.core_is_shared;
        if self.calls != 0 || is_worth_keeping {
            return None;
        }
        self.core_is_shared = false;
        self.core.take()
    }
}

fn new_core<K, V>(key_eq: fn(&K, &K) -> bool) -> Arc<Core<K, V>> {
    let (reader_slots, config) = Lazy::force(&SHARED_PARTS).clone();
    let core = Arc::new(Core::new(config, None, Some(reader_slots)));
    core.set_key_eq(key_eq);
    core
}

impl<K, V> LastState<K, V> {
    pub(super) fn new() -> Self {
        let misses = Misses { core: None, calls: 0, core_is_shared: false, key_has_changed: false };
        Self { entry: HazardCell::new(misses), copy: SingleCopy::new() }
    }

    /// Enters the core for a call that has missed. `key_eq` compares two stored keys.
    pub(super) fn enter_core(self: &Arc<Self>, key_eq: fn(&K, &K) -> bool) -> EnteredCore<K, V> {
        let mut locked = self.entry.lock();
        // No call can ask for a key that holds the `Identity` of a dropped object.
        let is_orphan = locked
            .value()
            .is_some_and(|entry| liveness(|| key_eq(&entry.key, &entry.key)) == Liveness::Gone);
        let orphan = if is_orphan { self.replace(&mut locked, None) } else { Removed::new() };
        let core = locked.writer_state().enter(key_eq);
        drop(locked);
        // This comes first, so that the call leaves the core again if the orphan's `Drop` panics.
        let entered = EnteredCore { core, state: Arc::clone(self) };
        drop(orphan);
        entered
    }

    /// Removes the entry, detaches the runs in flight, and frees a core that no call is in.
    pub(super) fn clear(&self) {
        let mut locked = self.entry.lock();
        // The entry goes first, so that a run which is not detached cannot have read it.
        let removed = self.replace(&mut locked, None);
        let misses = locked.writer_state();
        misses.key_has_changed = false;
        let idle_core = misses.take_unneeded_core();
        let busy_core = misses.core.clone();
        let garbage = busy_core.as_deref().map(|core| invalidate::clear(core));
        drop(locked);
        drop((removed, garbage, idle_core));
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

/// One call's use of the core. The call leaves the core when this is dropped.
pub(super) struct EnteredCore<K, V> {
    core: Arc<Core<K, V>>,
    /// The body may move or drop the `Last`, so this cannot be a borrow.
    state: Arc<LastState<K, V>>,
}

impl<K, V> Drop for EnteredCore<K, V> {
    fn drop(&mut self) {
        let mut locked = self.state.entry.lock();
        let misses = locked.writer_state();
        misses.calls -= 1;
        let unneeded = misses.take_unneeded_core();
        drop(locked);
        drop(unneeded);
    }
}

/// A reference to a `Last`, for the length of a miss. It is neither `Taggable`, `Expirable` nor
/// `Trackable`, so `tags`, `ttl` and `track` fail to compile.
pub struct LastHandle<K, V>(Arc<MissingCall<K, V>>);

struct MissingCall<K, V> {
    entered: EnteredCore<K, V>,
    /// The key for the new entry. The call's other copy of it moves into the core.
    key: Mutex<Option<K>>,
    /// The entry that the call's result has replaced. It is dropped when the call ends, so that a
    /// slow `Drop` cannot keep the run's waiters waiting.
    replaced: Mutex<Removed<Entry<K, V>>>,
}

impl<K, V> LastHandle<K, V> {
    pub(super) fn new(entered: EnteredCore<K, V>, key: K) -> Self {
        let (key, replaced) = (Mutex::new(Some(key)), Mutex::new(Removed::new()));
        Self(Arc::new(MissingCall { entered, key, replaced }))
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
        &self.0.entered.core
    }
}

impl<K, V> CacheHandle<K, V> for LastHandle<K, V> {
    type Tier = MemoryOnly;

    fn store_outside_core(&self, ticket: Option<&Ticket>, value: &V, is_wanted: bool) -> bool
    where
        V: Clone,
    {
        let MissingCall { entered, key, replaced } = &*self.0;
        let EnteredCore { core, state } = entered;
        let ticket = ticket.expect("the run has begun");
        // These two are declared before the guard, so that they are dropped after the unlock.
        let value = if is_wanted { Some(value.clone()) } else { None };
        let mut key = lock(key);

        let mut locked = state.entry.lock();
        if !ticket.supersede_older_entries(&**core) {
            return false;
        }
        let Some(own_key) = &*key else { unreachable!("a run completes once") };
        let has_same_key = locked.value().map(|old| core.keys_equal(&old.key, own_key));
        if let Some(value) = value {
            locked.writer_state().key_has_changed |= has_same_key == Some(false);
            let entry = key.take().map(|key| Entry { key, value });
            *lock(replaced) = state.replace(&mut locked, entry);
        } else if has_same_key == Some(true) {
            // A result that `cache_if` refuses still replaces the older value of its key.
            *lock(replaced) = state.replace(&mut locked, None);
        }
        is_wanted && locked.writer_state().core_is_shared
    }
}
