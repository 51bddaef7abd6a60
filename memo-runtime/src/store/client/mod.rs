//! This process's client of a store: reads, leases and invalidations, all on encoded keys.
//!
//! Nothing here knows the types of keys or values. Each module uses only those listed after it.
//!
//! - [`registry`] opens and closes one client for each store, and runs its background threads.
//! - [`lease`] lets only one process at a time run the body for a key.
//! - [`expire`] rewrites records so that their stale period begins.
//! - [`namespace`] reads and invalidates the records of one cache.
//! - [`tags`] invalidates tags, and stamps the results of tagged runs.
//! - [`generations`] reads and writes the number by which a tag's records are known to be valid.
//! - [`changes`] tracks the invalidations that are in progress or must be retried.
//! - [`versions`] lists a function's versions, so that an invalidation reaches them all.
//! - [`store_client`] sends operations to the work queues, and decides when to skip the store.
//! - [`lease_table`] lists the leases that one cache has.
//! - [`log_reader`] polls the store's log for the invalidations of other processes.
//! - [`message`] encodes the entries of that log.

mod changes;
mod expire;
mod generations;
mod lease;
mod lease_table;
mod log_reader;
mod message;
mod namespace;
mod registry;
mod store_client;
mod tags;
mod versions;

pub(super) use self::expire::StalePeriod;
pub(super) use self::generations::Generation;
pub(super) use self::lease::{IfHeld, Lease, LeaseOutcome, LeaseReply, ReleaseOutcome};
pub(super) use self::message::{tag_for_key, tag_invalidation_ops};
pub(super) use self::namespace::Namespace;
pub(super) use self::registry::{OpenStore, StoreHandle};
pub(super) use self::tags::{TaggedRun, memory_tags};
