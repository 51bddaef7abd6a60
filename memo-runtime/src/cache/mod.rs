//! The core: one table, and the parts that its options call for.
//!
//! Only what touches keys and values is generic. The [`rules`] and the [`books`] deal in ids, and
//! are compiled once.

mod books;
mod expiry;
mod hashing;
mod locked;
mod read;
mod rules;
mod settings;
mod tags;
#[cfg(feature = "store")]
mod tiered;
mod upkeep;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::sync::OnceCell;

use self::books::Books;
pub(crate) use self::hashing::custom_hasher;
use self::rules::Rules;
pub(crate) use self::settings::{Hooks, Settings};
#[cfg(feature = "store")]
pub(crate) use self::tiered::Terms;
use crate::control::registry;
use crate::flight::Flights;
use crate::raw::Table;

/// What a shard's lock guards, beside its entries.
struct State<K, V> {
    books: Books,
    flights: Flights<K, V>,
}

impl<K, V> Default for State<K, V> {
    fn default() -> Self {
        Self { books: Books::default(), flights: Flights::default() }
    }
}

/// The cache behind every memoized function and every [`Cache`](crate::Cache).
pub struct Core<K, V> {
    table: Table<(K, V), State<K, V>>,
    rules: Rules,
    hooks: Hooks<K, V>,
    /// How keys compare, once one has been seen to hold an identity.
    watched: OnceCell<fn(&K, &K) -> bool>,
}

impl<K, V> Core<K, V> {
    pub(crate) fn new(settings: Settings, hooks: Hooks<K, V>) -> Self {
        let table = Table::new(settings.shards(), settings.seats());
        let rules = Rules::new(settings, table.shards());
        Self { table, rules, hooks, watched: OnceCell::new() }
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Core<K, V> {
    /// Lets `invalidate_tag` find this cache, and `caches` too if it has a name.
    pub(crate) fn register(this: &Arc<Self>) {
        this.rules.registered.get_or_init(|| registry::add(Arc::<Self>::downgrade(this)));
    }

    /// Does what `name`, `store` and `sweep` ask for, all of which hand the cache to other threads.
    pub(crate) fn publish(this: &Arc<Self>) {
        if this.rules.settings.name.is_some() {
            Self::register(this);
        }
        if let Some(tier) = &this.rules.settings.tier {
            tier.attach(Arc::<Self>::clone(this), this.rules.settings.version);
        }
        if let Some(period) = this.rules.settings.sweep {
            let core = Arc::downgrade(this);
            let sweep =
                move || core.upgrade().inspect(|core| registry::Control::sweep(&**core)).is_some();
            crate::timer::every(period, sweep);
        }
    }
}

impl<K, V> Core<K, V> {
    pub(crate) fn is_enabled(&self) -> bool {
        self.rules.enabled.load(Relaxed)
    }
}
