//! Control of caches without their types, one at a time or all together.

mod any_cache;
#[cfg(feature = "metrics")]
mod metrics;
pub(crate) mod registry;
mod report;
#[cfg(feature = "testing")]
pub(crate) mod sandbox;

#[cfg(feature = "metrics")]
pub use self::metrics::record_metrics;
#[cfg(feature = "store")]
pub(crate) use any_cache::invalidate_tag_in;
pub use any_cache::{AnyCache, caches, clear_all, invalidate_tag};
pub use report::report;
#[cfg(feature = "testing")]
pub(crate) use sandbox::Sandbox;
