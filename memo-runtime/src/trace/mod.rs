//! The spans and events of the `tracing` feature.
//!
//! A hit never reaches this module, and no key or value is ever passed to it. Without the feature,
//! `untraced.rs` supplies the same interface with no code.

#[cfg_attr(not(feature = "tracing"), path = "untraced.rs")]
mod traced;

#[cfg(feature = "store")]
pub(crate) use self::traced::store_error;
pub(crate) use self::traced::{RunTrace, WaitTrace};
