//! What the `tracing` and `metrics` features report. Nothing here is reached by a hit, or is ever
//! given a key or a value.

#[cfg(feature = "metrics")]
mod metrics;
#[cfg_attr(not(feature = "tracing"), path = "untraced.rs")]
mod traced;

#[cfg(feature = "metrics")]
pub use self::metrics::record_metrics;
#[cfg(feature = "store")]
pub(crate) use self::traced::store_error;
pub(crate) use self::traced::{RunTrace, WaitTrace};
