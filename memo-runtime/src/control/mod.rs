//! Operations on caches whose key and value types are not known, one at a time or all together.
//!
//! Every function's cache, and each owned cache that other threads must reach, is in the
//! [`registry`]. `caches`, `clear_all`, `invalidate_tag`, `configure`, `report` and `record_metrics`
//! work from there. In an isolated test, a sandbox takes the place of the registry.
//!
//! `flush` waits for the [`pending`] work of all caches and stores.

mod any_cache;
mod configure;
#[cfg(feature = "metrics")]
mod metrics;
mod pending;
pub(crate) mod registry;
mod report;
#[cfg(feature = "testing")]
pub(crate) mod sandbox;

#[cfg(feature = "metrics")]
pub use self::metrics::record_metrics;
pub use any_cache::{AnyCache, caches, clear_all, invalidate_tag};
#[cfg(feature = "store")]
pub(crate) use any_cache::{
    QUEUE_TAG_FOR_STORES, expire_tag_in, invalidate_tag_in, invalidate_tag_in_process,
};
pub(crate) use configure::Configurers;
pub use configure::configure;
pub(crate) use pending::PendingWork;
pub use pending::{flush, flush_async};
pub use report::report;
#[cfg(feature = "testing")]
pub(crate) use sandbox::Sandbox;
