//! What the `tracing` feature reports. Nothing here is reached by a hit, or is ever given a key or a
//! value.

#[cfg_attr(not(feature = "tracing"), path = "untraced.rs")]
mod traced;

#[cfg(feature = "store")]
pub(crate) use self::traced::store_error;
pub(crate) use self::traced::{RunTrace, WaitTrace};
