//! One cache's use of a store: where the memory cache's miss path meets the store's client.
//!
//! The code that `#[memoize]` writes enters through these modules:
//!
//! - [`setup`] gives the function's cache a tier when the cache is built.
//! - [`call`] wraps a single call, [`batch`] a `batch` call, and [`handle`] the handle's methods.
//! - [`cache_ref`] lets a `StoredCache` take the same steps as the cache of such a function.
//! - [`codec`] checks the serde bounds, and [`release_mode`] whether the result is `Send`.
//!
//! These modules do the work:
//!
//! - [`run`] takes a single call through the steps before and after the body.
//! - [`valid_if`] takes the steps before the body for a call that tests each value.
//! - [`lease_state`] has the steps themselves, which single and `batch` calls have in common.
//! - [`store_tier`] looks a key up in the store, commits a result, and counts errors.
//! - [`call_tags`] decides which records a call with tags may use.
//! - [`lease_retry`] paces a caller that waits for another process's lease.
//! - [`held_back`] applies `retry_after` to stale records that memory does not have.
//! - [`loaded`] turns a record into a value with times on the cache's clock.

mod batch;
pub(super) mod cache_ref;
mod call;
mod call_tags;
pub(crate) mod codec;
pub(super) mod handle;
mod held_back;
mod lease_retry;
mod lease_state;
mod loaded;
mod release_mode;
mod run;
mod setup;
pub(super) mod store_tier;
mod valid_if;
