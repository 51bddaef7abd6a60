//! The core: one table, and the parts that its options call for.
//!
//! It knows keys and values only with their types erased, so all but the first step of a look-up
//! is compiled once.

mod alone;
mod books;
mod copied;
mod departed;
mod expiry;
mod hashing;
mod locked;
mod read;
mod rules;
mod runs;
mod settings;
mod shard;
mod tags;
#[cfg(feature = "store")]
mod tiered;
mod upkeep;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::sync::OnceCell;

use self::alone::EndAlone;
use self::books::Books;
pub(crate) use self::hashing::custom_hasher;
use self::rules::Rules;
pub(crate) use self::settings::{Hooks, Settings};
#[cfg(feature = "store")]
pub(crate) use self::tiered::Terms;
use crate::control::registry;
use crate::flight::Flights;
use crate::raw::{Same, Shape, Table};
use crate::timer::Alarm;

/// What a shard's lock guards, beside its entries.
#[derive(Default)]
struct State {
    books: Books,
    flights: Flights,
}

/// The cache behind every memoized function and every [`Cache`](crate::Cache).
pub struct Core {
    table: Table<State>,
    rules: Rules,
    hooks: Hooks,
    /// The user can tell when an entry is dropped.
    drops_show: bool,
    /// A hook has something to say about each value.
    appraises: bool,
    /// How a run that is alone lands when there is no room.
    end_when_full: EndAlone,
    /// How keys compare, once one has been seen to hold an identity.
    watched: OnceCell<Same>,
    /// For the `sweep` option.
    sweeper: OnceCell<Alarm>,
}

impl Core {
    pub(crate) fn new(shape: &'static Shape, settings: Settings, hooks: Hooks) -> Self {
        let table = Table::new(shape, settings.shards(), settings.seats());
        let rules = Rules::new(settings, table.shards());
        let drops_show = shape.needs_drop() || hooks.on_evict.is_some();
        let appraises = hooks.any_appraises();
        let end_when_full = Self::choose_end(rules.settings.policy, drops_show);
        let (watched, sweeper) = (OnceCell::new(), OnceCell::new());
        Self { table, rules, hooks, drops_show, appraises, end_when_full, watched, sweeper }
    }

    /// Lets `invalidate_tag` find this cache, and `caches` too if it has a name. As for `publish`,
    /// its keys and values must be `Send + Sync`.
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
                move || _ = core.upgrade().inspect(|core| registry::Control::sweep(&**core));
            if let Some(alarm) = Alarm::every(period, sweep) {
                let _ = this.sweeper.set(alarm);
            }
        }
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.rules.enabled.load(Relaxed)
    }
}
